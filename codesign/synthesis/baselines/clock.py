"""The longest period at which a Kalman filter on regular samples meets a budget."""

import math
from typing import NamedTuple

import numpy as np

from ...errors import SolverError, budget_too_tight
from ...model.plant import Plant, state_noise
from ...model.visibility import reduced_plant
from ...numerics.arrays import Array
from ...numerics.kalman import steady_kalman
from ..detectability import check_detectable

LONGEST_PERIOD = 2**30


class _Silence(NamedTuple):
    """Steps with no sample. They take P to A P Aᵀ + H, and their errors sum to tr(G P) + c."""

    A: Array
    H: Array
    G: Array
    c: float
    steps: int

    def then(self, later: "_Silence") -> "_Silence":
        return _Silence(
            later.A @ self.A,
            later.A @ self.H @ later.A.T + later.H,
            self.G + self.A.T @ later.G @ self.A,
            self.c + later.c + float(np.sum(later.G * self.H)),
            self.steps + later.steps,
        )


class Clock(NamedTuple):
    """A period, and its exact RMS error under the plant's Gaussian noise."""

    period: float
    rms: float


def longest_period(plant: Plant, W: Array, budget: float) -> Clock:
    def rms(silence: _Silence) -> float:
        try:
            with np.errstate(all="ignore"):
                P = steady_kalman(silence.A, silence.H, plant.C, plant.R).posterior
        except (SolverError, np.linalg.LinAlgError):
            return math.inf
        return math.sqrt(abs(np.sum(silence.G * P) + silence.c) / silence.steps)

    check_detectable(plant, W=W)
    if (reduced := reduced_plant(plant, W, np.ones(plant.n_sensors, dtype=bool))) is not None:
        return longest_period(reduced.plant, reduced.W, budget)
    powers = [_Silence(plant.A, state_noise(plant), W.T @ W, 0.0, 1)]
    if rms(powers[0]) > budget:
        raise budget_too_tight(budget, rms(powers[0]), "the Kalman filter")
    while rms(doubled := powers[-1].then(powers[-1])) <= budget:
        if doubled.steps >= LONGEST_PERIOD:
            return Clock(math.inf, rms(doubled))
        powers.append(doubled)
    best = powers.pop()
    for power in reversed(powers):
        if rms(longer := best.then(power)) <= budget:
            best = longer
    return Clock(best.steps, rms(best))
