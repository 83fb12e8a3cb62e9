"""How long an error in the first estimate lasts."""

import math

import numpy as np

from ..numerics.arrays import Array
from ..numerics.observability import influences, visible_part
from .plant import Plant

SETTLED = 0.02
# A mode this near the unit circle may as well be on it.
ROUNDING = 1e-13


def settling_steps(plant: Plant, W: Array, L: Array) -> float:
    """The steps in which the slowest mode of the weighted error falls to 2%, with the gain L."""
    A, C = plant.A, plant.C[L.any(axis=0)]
    F = A - L @ (plant.C @ A)
    shown = influences(F, W)
    steps = decay_steps(F[np.ix_(shown, shown)])
    if math.isinf(steps) and (visible := visible_part(A, np.vstack((C, W)))) is not None:
        return decay_steps(visible.reduce @ F @ visible.lift)
    return steps


def decay_steps(F: Array) -> float:
    radius = np.abs(np.linalg.eigvals(F)).max(initial=0)
    if radius >= 1 - ROUNDING:
        return math.inf
    return 1 if radius <= SETTLED else math.ceil(math.log(SETTLED) / math.log(radius))
