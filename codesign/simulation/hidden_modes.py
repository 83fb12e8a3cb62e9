"""Growing modes that nothing measures, weighs or feeds back, which a long run must leave out.

They have no effect on the outputs or on the weighted error, until they overflow or their rounding
errors swamp the other modes.
"""

from typing import NamedTuple

import numpy as np

from ..model.ends import Estimator, Trigger
from ..model.plant import Plant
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


def without_unseen_growth(
    plant: Plant, trigger: Trigger, estimator: Estimator | None, steps: int, *views: Array | None
) -> Visible:
    """`views` are the matrices, besides the sensors in use, through which the state counts."""
    views += (trigger._norm(plant) if trigger.sends_estimate else None,)
    return without_hidden_growth(plant, trigger._in_use(plant, estimator), steps, *views)


def without_hidden_growth(plant: Plant, used: Mask, steps: int, *views: Array | None) -> Visible:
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
    return without_unseen_growth(plant, trigger, estimator, FOR_GOOD, W)
