"""The longest period at which a Kalman filter on regular samples meets a budget.

The error is not monotone in the period: samples half a cycle apart miss an oscillation that samples
further apart see again.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...errors import SolverError, budget_too_tight
from ...model.plant import Plant, state_noise
from ...model.statistics import reduced_plant
from ...numerics.arrays import Array
from ...numerics.kalman import steady_kalman
from ..detectability import check_detectable

LONGEST_PERIOD = 2**30
# Of the periods that no bound rules out, this many are tried: fewer where states³ times that many
# would pass the work allowed.
MOST_TRIES, FEWEST_TRIES, WORK_ALLOWED = 512, 4, 2e7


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

    def rms(self, P: Array) -> float:
        """Over these steps, from an error of covariance P."""
        rms = math.sqrt(abs(np.sum(self.G * P) + self.c) / self.steps)
        return math.inf if math.isnan(rms) else rms


class Clock(NamedTuple):
    """A period, and its exact RMS error under the plant's Gaussian noise."""

    period: float
    rms: float


@np.errstate(all="ignore")
def longest_period(plant: Plant, W: Array, budget: float) -> Clock:
    """All sensors are read together. The period is infinite if the budget needs no sample."""
    check_detectable(plant, W=W)
    if (reduced := reduced_plant(plant, W, np.ones(plant.n_sensors, dtype=bool))) is not None:
        return longest_period(reduced.plant, reduced.W, budget)
    step = _Silence(plant.A, state_noise(plant), W.T @ W, 0.0, 1)
    powers = [step]

    def silence(period: int) -> _Silence:
        while len(powers) < period.bit_length():
            powers.append(powers[-1].then(powers[-1]))
        return reduce(_Silence.then, (power for power in powers if period & power.steps))

    def rms(period: int) -> float:
        gap = silence(period)
        try:
            return gap.rms(steady_kalman(gap.A, gap.H, plant.C, plant.R).posterior)
        except (SolverError, np.linalg.LinAlgError):
            return math.inf

    if (least := rms(1)) > budget:
        raise budget_too_tight(budget, least, "the Kalman filter")
    # No sample leaves less error than the full-rate filter has, and from there the error only
    # grows. That gives a lower bound which is monotone in the period.
    full_rate = steady_kalman(step.A, step.H, plant.C, plant.R).posterior
    ceiling = last_passing(lambda period: silence(period).rms(full_rate) <= budget, 1)
    if ceiling == LONGEST_PERIOD and (silent := rms(ceiling)) <= budget:
        return Clock(math.inf, silent)
    tries = int(np.clip(WORK_ALLOWED / plant.n_states**3, FEWEST_TRIES, MOST_TRIES))
    period = longest_passing(lambda period: rms(period) <= budget, 1, ceiling, tries)
    return Clock(period, rms(period))


def last_passing(passes: Callable[[int], bool], good: int, bad: int = LONGEST_PERIOD + 1) -> int:
    """A period that passes while the next does not, by doubling from `good` and then bisection."""
    while bad - good > 1:
        period = min(2 * good, (good + bad) // 2)
        good, bad = (period, bad) if passes(period) else (good, period)
    return good


def longest_passing(passes: Callable[[int], bool], good: int, ceiling: int, tries: int) -> int:
    """As `last_passing`, but up to `tries` periods beyond that edge get a chance too."""
    edge = last_passing(passes, good, ceiling + 1)
    spacing = np.linspace if ceiling - edge <= tries else np.geomspace
    periods = np.rint(spacing(ceiling, edge + 1, tries, endpoint=False)).astype(int)
    bad = ceiling + 1
    for period in dict.fromkeys(periods[periods > edge + 1].tolist()):
        if passes(period):
            return last_passing(passes, period, bad)
        bad = period
    return edge
