"""Which sensors to use at all."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import InfeasibleError, SolverError
from ...numerics.arrays import Mask
from ..hidden_modes import Solution, VisibleRoute
from .traffic import Traffic

# Dropping a sensor is worth this relative rise in the traffic.
WORTH_OF_A_SENSOR = 1e-3


def select_sensors(
    route: VisibleRoute, traffic: Traffic, budget: float, guess: Mask | None = None
) -> Solution:
    """The best of the route's solutions over a search of the sets of sensors.

    The alternation only approaches σ = ∞, and stalls between equal sensors. So sensors are also
    dropped outright while that lowers the traffic, and each is tried alone and left out. From a
    `guess` at the sensors, none is added but in place of all the others.
    """
    single_sensors = np.eye(len(traffic.costs), dtype=bool)
    if len(single_sensors) == 1:
        return route.max_allowances(single_sensors[0], traffic, budget)
    first = np.ones(len(single_sensors), dtype=bool) if guess is None else guess
    search = _SubsetSearch(route, traffic, budget, first)
    # Leaving out a sensor that is idle among them all would only find the same optimum again.
    busy = search.busy & first.all()
    search.drop_sensors()
    start = search.best
    for sensor in single_sensors:
        search.attempt(sensor)
    for sensor in single_sensors[busy]:
        search.attempt(~sensor)
    if search.best is not start:
        search.drop_sensors()
    return search.best


class _SubsetSearch:
    """Remembers each set of sensors tried, and the best so far."""

    def __init__(self, route: VisibleRoute, traffic: Traffic, budget: float, first: Mask) -> None:
        self._route, self._traffic, self._budget = route, traffic, budget
        self.best = route.max_allowances(first, traffic, budget)
        self._tried: dict[bytes, Solution | None] = {}
        self._remember(first, self.best)

    @property
    def used(self) -> Mask:
        return np.isfinite(self.best.allowances)

    @property
    def busy(self) -> Mask:
        return self._traffic.is_busy(self.best.allowances)

    def drop_sensors(self) -> None:
        """The idle ones together, then the others in turn, until no more can go."""
        single_sensors, start = np.eye(len(self.used), dtype=bool), None
        while self.best is not start:
            start = self.best
            self.attempt(self.busy, may_give_up=False)
            used = self.used
            for sensor in sorted(single_sensors[used], key=lambda one: self.attempt(used & ~one)):
                self.attempt(self.used & ~sensor)

    def attempt(self, used: Mask, may_give_up: bool = True) -> float:
        """The traffic with these sensors, which become the best if they beat it."""
        if (key := used.tobytes()) not in self._tried:
            ceiling = self._traffic.costs.sum() * (1 - 1 / (1 + self._traffic_to_beat(used)))
            self._remember(used, self._solve(used, ceiling if may_give_up else math.inf))
        if (solution := self._tried[key]) is None:
            return math.inf
        traffic = self._traffic.sent_per_saved(solution.allowances)
        if traffic < self._traffic_to_beat(np.isfinite(solution.allowances)):
            self.best = solution
        return traffic

    def _remember(self, used: Mask, solution: Solution | None) -> None:
        """Also under the sensors that it uses, as a route may drop some by itself."""
        self._tried[used.tobytes()] = solution
        if solution is not None:
            self._tried.setdefault(np.isfinite(solution.allowances).tobytes(), solution)

    def _solve(self, used: Mask, ceiling: float) -> Solution | None:
        traffic = replace(self._traffic, ceiling=ceiling)
        with suppress(InfeasibleError, SolverError, np.linalg.LinAlgError):
            least = np.where(used, traffic.least_allowances, np.inf)
            if used.any() and not self._route.rules_out(least):
                return self._route.max_allowances(used, traffic, self._budget)
        return None

    def _traffic_to_beat(self, used: Mask) -> float:
        dropped = int(self.used.sum()) - int(used.sum())
        best = self._traffic.sent_per_saved(self.best.allowances)
        return best * (1 + WORTH_OF_A_SENSOR) ** dropped
