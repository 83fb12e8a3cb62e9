"""Growing modes that nothing measures, weighs or feeds back, which a long run must leave out.

They have no effect on the outputs or on the weighted error, until they overflow or their rounding
errors swamp the other modes.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..model.estimators import Estimator, GainScheduledObserver
from ..model.plant import Plant
from ..model.triggers import AdaptiveTrigger, ModelTrigger, SendOnDelta, Trigger
from ..numerics.arrays import Array, Mask
from ..numerics.observability import influences, visible_part

# How far hidden modes may grow in a run: in states of their own, and mixed into other states.
MAX_SEPARATE_GROWTH, MAX_MIXED_GROWTH = 1e10, 1e3
# A deployed estimator is taken to run for this many steps.
FOR_GOOD = 10**7


class Visible(NamedTuple):
    """A plant that gives the same outputs in use, and the same weighted state.

    The states `left_out` no longer follow the original's. Nothing depends on those `unread`; the
    others still count in sums that the hidden modes do not reach.
    """

    plant: Plant
    left_out: Mask
    unread: Mask


def sensors_in_use(plant: Plant, trigger: Trigger, estimator: Estimator | None) -> Mask:
    """Those whose readings can move an estimate or cause a message."""
    everything = np.ones(plant.n_sensors, dtype=bool)
    if not isinstance(trigger, SendOnDelta | AdaptiveTrigger | ModelTrigger):
        return everything
    gain = trigger.gain
    if isinstance(estimator, GainScheduledObserver):
        gain = np.vstack((estimator.L0, estimator.L1))
    # Sizes that do not fit the plant are reported when the machine is laid out.
    with suppress(ValueError):
        is_read = np.isfinite(trigger.max_interval) if gain is None else gain.any(axis=0)
        can_trigger = np.isfinite(trigger.delta) & (not isinstance(trigger, ModelTrigger))
        return np.broadcast_to(is_read | can_trigger, plant.n_sensors)
    return everything


def without_hidden_growth(plant: Plant, used: Mask, steps: int, *views: Array | None) -> Visible:
    """`views` are the matrices, besides the sensors `used`, through which the state counts."""
    A, none = plant.A, np.zeros(plant.n_states, dtype=bool)
    rows = np.vstack([plant.C[used], *(view for view in views if view is not None)])
    if (visible := visible_part(A, rows)) is None:
        return Visible(plant, none, none)
    kept, is_read = visible.lift @ visible.reduce, influences(A, rows)
    hidden = np.eye(len(A)) - kept
    limit = MAX_MIXED_GROWTH if len(visible.reduce) < is_read.sum() else MAX_SEPARATE_GROWTH
    with np.errstate(all="ignore"):
        growth = np.abs(np.linalg.matrix_power(hidden @ A @ hidden, steps)).max()
    if growth <= limit * np.abs(hidden).max():
        return Visible(plant, none, none)
    return Visible(plant.replace(A=kept @ A), np.count_nonzero(hidden, axis=1) > 0, ~is_read)


def deployed_plant(
    plant: Plant, trigger: Trigger, estimator: Estimator | None, W: Array | None
) -> Visible:
    """The model to run for good, which must not overflow in a mode that does not count."""
    return without_hidden_growth(plant, sensors_in_use(plant, trigger, estimator), FOR_GOOD, W)
