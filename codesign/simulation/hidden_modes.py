"""Growing modes that nothing measures, weighs or feeds back, which a long run must leave out.

They have no effect on the outputs or on the weighted error, until they overflow or their rounding
errors swamp the other modes.
"""

from typing import NamedTuple

import numpy as np

from ..model.plant import Plant
from ..numerics.arrays import Array, Mask
from ..numerics.observability import influences, visible_part

# How far hidden modes may grow in a run: in states of their own, and mixed into other states.
MAX_SEPARATE_GROWTH, MAX_MIXED_GROWTH = 1e10, 1e3


class Visible(NamedTuple):
    """A plant with the same outputs, and the states that no longer follow the original's."""

    plant: Plant
    left_out: Mask


def without_hidden_growth(plant: Plant, steps: int, *views: Array | None) -> Visible:
    """`views` are the matrices, besides C, through which the state has an effect."""
    A, whole = plant.A, Visible(plant, np.zeros(plant.n_states, dtype=bool))
    rows = np.vstack([plant.C, *(view for view in views if view is not None)])
    if (visible := visible_part(A, rows)) is None:
        return whole
    kept = visible.lift @ visible.reduce
    hidden = np.eye(len(A)) - kept
    is_mixed = len(visible.reduce) < influences(A, rows).sum()
    limit = MAX_MIXED_GROWTH if is_mixed else MAX_SEPARATE_GROWTH
    with np.errstate(all="ignore"):
        growth = np.abs(np.linalg.matrix_power(hidden @ A @ hidden, steps)).max()
    if growth <= limit * np.abs(hidden).max():
        return whole
    return Visible(plant.replace(A=kept @ A), hidden.any(axis=1))
