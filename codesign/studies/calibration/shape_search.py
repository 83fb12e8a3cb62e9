"""How several sensors share a budget: the ratios of their thresholds that cost the least traffic.

Thresholds are compared by the traffic that they would have if scaled to meet the budget. That
follows from one trial and the local slopes, so most moves need no search of their own.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ..trials import RUNS, Ends
from .error_curve import MAX_STEP_DOWN, SLOPE_ERROR
from .scale_search import SCAN_RUNS, ScaleSearch

# A threshold is tried without its sensor, then moved by each of these factors in turn.
FACTORS = (2.0, 1.3)
# A move must cut the log of the traffic by this much, and is repeated at most this often.
LEAST_GAIN, REPEATS = 0.005, 3
# The slopes are trusted for a change this large in the log of the scale. Else a trial is repeated.
TRUSTED_STEP, RESCALINGS = 0.08, 5
# The moves may together take about this part of the longest run.
WORK_SHARE = 0.3


class Candidate(NamedTuple):
    """Thresholds that about meet the budget, and the log of their cost per step."""

    log_traffic: float
    deltas: Array


class _Reading(NamedTuple):
    excess: float
    log_traffic: float


class ShapeSearch:
    """Move one threshold at a time while the traffic falls. All trials share their noise."""

    def __init__(self, search: ScaleSearch, ends: Callable[[Array], Ends], costs: Array) -> None:
        self._search, self._ends, self._costs = search, ends, costs
        self._steps = search.steps * RUNS // SCAN_RUNS
        affordable = WORK_SHARE * search.study.longest / search.steps
        self._moves_left = max(2 * len(costs), int(affordable))

    def cheapest(self, starts: Sequence[Array]) -> Array:
        """The first start is the one that the search located. The others may have any scale."""
        best = Candidate(math.inf, starts[0])
        for start in starts:
            best = self._better(best, start)
        for sensor in range(len(self._costs)):
            best = self._moved(best, sensor, math.inf)
        for factor in FACTORS:
            for sensor in range(len(self._costs)):
                raised = self._moved(best, sensor, factor)
                best = self._moved(best, sensor, 1 / factor) if raised is best else raised
        return best.deltas

    def _moved(self, best: Candidate, sensor: int, factor: float) -> Candidate:
        for _ in range(REPEATS):
            used = np.isfinite(best.deltas)
            if not used[sensor] or used.sum() == 1 or not self._moves_left:
                break
            self._moves_left -= 1
            deltas = best.deltas.copy()
            deltas[sensor] *= factor
            if (moved := self._better(best, deltas)) is best:
                break
            best = moved
        return best

    def _better(self, best: Candidate, deltas: Array) -> Candidate:
        """`deltas` scaled to the budget if they then cost less than `best`, and else `best`."""
        for _ in range(RESCALINGS):
            if (reading := self._read(deltas)) is None:
                break
            step = -reading.excess / self._search.slope
            correction = self._search.rate_slope * step
            log_traffic = reading.log_traffic + correction
            is_trusted = abs(step) <= TRUSTED_STEP
            doubt = 0.0 if is_trusted else SLOPE_ERROR * abs(correction)
            if log_traffic - doubt > best.log_traffic - LEAST_GAIN:
                break
            deltas = deltas * math.exp(np.clip(step, -MAX_STEP_DOWN, MAX_STEP_DOWN))
            if is_trusted:
                return Candidate(log_traffic, deltas)
        return best

    def _read(self, deltas: Array) -> _Reading | None:
        """None if the trial diverged, or was too short for these thresholds."""
        trial = self._search.measure(self._ends(deltas), self._steps)
        if trial is None or not trial.is_long:
            return None
        traffic = float(self._costs @ trial.result.rates)
        if not (traffic and trial.usage):
            return None
        return _Reading(math.log(trial.usage), math.log(traffic))
