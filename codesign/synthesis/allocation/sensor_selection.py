"""Which sensors to use at all."""

import math
from collections.abc import Callable
from typing import Generic

import numpy as np

from ...errors import InfeasibleError, SolverError
from ...numerics.arrays import Mask
from ..route import Solution
from .traffic import Traffic

# Dropping a sensor is worth this relative rise in the traffic.
WORTH_OF_A_SENSOR = 1e-3
# A sensor with less than this part of the mean traffic is on its way to not being needed.
IDLE_SHARE = 1e-2


def select_sensors(traffic: Traffic, max_allowances: Callable[[Mask], Solution]) -> Solution:
    """The best of `max_allowances(used)` over a search of the sets of sensors.

    The alternation only approaches σ = ∞, and stalls between equal sensors. So sensors are also
    dropped outright while that lowers the traffic, and each is tried alone and left out.
    """
    search = _SubsetSearch(traffic, max_allowances)
    single_sensors = np.eye(len(traffic.costs), dtype=bool)
    while True:
        start = search.best
        load = traffic.per_sensor(start.allowances)
        search.attempt(load > IDLE_SHARE * load.mean())
        used = search.used
        for sensor in sorted(single_sensors[used], key=lambda one: search.attempt(used & ~one)):
            search.attempt(search.used & ~sensor)
        if search.best is start:
            break
    for sensor in single_sensors:
        search.attempt(sensor)
        search.attempt(~sensor)
    return search.best


class _SubsetSearch(Generic[Solution]):
    """Remembers each set of sensors tried, and the best so far."""

    def __init__(self, traffic: Traffic, max_allowances: Callable[[Mask], Solution]) -> None:
        self._traffic, self._max_allowances = traffic, max_allowances
        everything = np.ones(len(traffic.costs), dtype=bool)
        self.best = max_allowances(everything)
        self._tried: dict[bytes, Solution | None] = {everything.tobytes(): self.best}

    @property
    def used(self) -> Mask:
        return np.isfinite(self.best.allowances)

    def attempt(self, used: Mask) -> float:
        """The traffic with these sensors, which become the best if they beat it."""
        key = used.tobytes()
        if key not in self._tried:
            try:
                self._tried[key] = self._max_allowances(used) if used.any() else None
            except (InfeasibleError, SolverError):
                self._tried[key] = None
        if (solution := self._tried[key]) is None:
            return math.inf
        traffic = self._traffic.sent_per_saved(solution.allowances)
        if traffic < self._traffic_to_beat(used):
            self.best = solution
        return traffic

    def _traffic_to_beat(self, used: Mask) -> float:
        dropped = int(self.used.sum()) - int(used.sum())
        best = self._traffic.sent_per_saved(self.best.allowances)
        return best * (1 + WORTH_OF_A_SENSOR) ** dropped
