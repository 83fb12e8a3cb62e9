"""The longest period at which a Kalman filter on regular samples meets a budget.

The error is not monotone in the period: samples half a cycle apart miss an oscillation that samples
further apart see again.
"""

import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...model.budgets import Goal
from ...model.plant import Plant, state_noise
from ...model.statistics import reduced_plant, two_sided_quantile
from ...numerics.arrays import Array
from ...numerics.kalman import SteadyFilter, steady_kalman
from ...numerics.peak_gains import peak_gains
from ...numerics.root_search import LONGEST_PERIOD, last_passing, longest_passing
from ..hidden_modes import check_detectable

# A budget for each row is judged at this many steps of a period, and a peak at this many, for
# periods of up to this length.
PHASES, PEAK_PHASES, LONGEST_FOR_PEAKS = 256, 4, 2**12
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
def longest_period(plant: Plant, goal: Goal, shortest: int = 1) -> Clock:
    """All sensors are read together. The period is infinite if the budget needs no sample."""
    check_detectable(plant, W=goal.W)
    if (reduced := reduced_plant(plant, goal.W, np.ones(plant.n_sensors, dtype=bool))) is not None:
        plant, goal = (
            reduced.plant.replace(w_max=plant.w_max, v_max=plant.v_max),
            replace(goal, W=reduced.W),
        )
    clock = _Periods(plant, goal)
    if goal.rate is not None:
        period = max(shortest, period_for_rate(goal.rate))
        return Clock(period, clock.rms(period))
    if clock.usage(shortest) > 1:
        raise goal.too_tight(clock.best(shortest), "sampled as often as it may be")
    longest = LONGEST_FOR_PEAKS if goal.is_hard else LONGEST_PERIOD
    ceiling = last_passing(lambda period: clock.least_usage(period) <= 1, shortest, longest + 1)
    if ceiling == longest and clock.usage(ceiling) <= 1:
        return Clock(math.inf if longest == LONGEST_PERIOD else longest, clock.rms(ceiling))
    tries = int(np.clip(WORK_ALLOWED / plant.n_states**3, FEWEST_TRIES, MOST_TRIES))
    tries = tries if goal.row_limits is None else FEWEST_TRIES
    period = longest_passing(lambda period: clock.usage(period) <= 1, shortest, ceiling, tries)
    return Clock(period, clock.rms(period))


def period_for_rate(rate: float) -> int:
    return math.ceil(round(1 / rate, 9))


class _Periods:
    """The errors of a Kalman filter on regular samples, and the part of the goal that they use."""

    def __init__(self, plant: Plant, goal: Goal) -> None:
        self._plant, self._goal = plant, goal
        self._powers = [_Silence(plant.A, state_noise(plant), goal.W.T @ goal.W, 0.0, 1)]
        self._full_rate = self._filter(1)

    def rms(self, period: int) -> float:
        steady = self._filter(period)
        return math.inf if steady is None else self._silence(period).rms(steady.posterior)

    def usage(self, period: int) -> float:
        return self._usage(period, self._filter(period))

    def least_usage(self, period: int) -> float:
        """A lower bound that is monotone in the period.

        No sample leaves less error than the full-rate filter has, and from there the error grows.
        """
        if self._goal.is_hard:
            return float(
                np.max(np.abs(self._goal.W @ self._pushes(period - 1)).sum(1) / self._goal.limits)
            )
        return self._usage(period, self._full_rate)

    def best(self, period: int) -> Array | float:
        """The least budget that this period meets."""
        goal, steady = self._goal, self._filter(period)
        if goal.row_limits is None or steady is None:
            return self.rms(period)
        if goal.is_hard:
            return self._peaks(period, steady)
        variances = self._variances(period, steady)
        if goal.share is None:
            return np.sqrt(variances.mean(axis=0))
        return two_sided_quantile(goal.share) * np.sqrt(variances.max(axis=0))

    def _usage(self, period: int, steady: SteadyFilter | None) -> float:
        goal = self._goal
        if steady is None:
            return math.inf
        if goal.row_limits is None:
            return self._silence(period).rms(steady.posterior) / goal.rms_max
        if goal.is_hard:
            return float(np.max(self._peaks(period, steady) / goal.limits))
        return float(
            np.nan_to_num(goal.gaussian_usage(self._variances(period, steady)), nan=np.inf)
        )

    def _silence(self, steps: int) -> _Silence:
        while len(self._powers) < steps.bit_length():
            self._powers.append(self._powers[-1].then(self._powers[-1]))
        return reduce(_Silence.then, (power for power in self._powers if steps & power.steps))

    def _filter(self, period: int) -> SteadyFilter | None:
        gap = self._silence(period)
        try:
            return steady_kalman(gap.A, gap.H, self._plant.C, self._plant.R)
        except (SolverError, np.linalg.LinAlgError):
            return None

    def _variances(self, period: int, steady: SteadyFilter) -> Array:
        """Of each row, at evenly spaced steps of the period."""
        stride = math.ceil(period / PHASES)
        gap, P, variances = self._silence(stride), steady.posterior, []
        for _ in range(0, period, stride):
            variances.append(self._goal.row_squares(P))
            P = gap.A @ P @ gap.A.T + gap.H
        return np.array(variances)

    def _pushes(self, steps: int) -> Array:
        """What each channel of w, at its bound, leaves in the state from each of these steps."""
        pushes = [self._plant.Bw * self._plant.w_max]  # type: ignore[operator]
        for _ in range(steps - 1):
            pushes.append(self._plant.A @ pushes[-1])
        return np.hstack(pushes) * (steps > 0)

    def _peaks(self, period: int, steady: SteadyFilter) -> Array:
        plant, W = self._plant, self._goal.W
        kept = np.eye(plant.n_states) - steady.gain @ plant.C
        F = kept @ self._silence(period).A
        B = np.hstack((kept @ self._pushes(period), steady.gain * plant.v_max))  # type: ignore[operator]
        peaks = [
            peak_gains(F, B, W @ np.linalg.matrix_power(plant.A, age)).sum(axis=1)
            + np.abs(W @ self._pushes(age)).sum(axis=1)
            for age in {*np.linspace(0, period - 1, PEAK_PHASES).astype(int).tolist()}
        ]
        return np.max(peaks, axis=0)
