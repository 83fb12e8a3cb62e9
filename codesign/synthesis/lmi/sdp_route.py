"""The any-noise certificate from the compact LMI: one SDP for one sensor."""

import math

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array, Mask
from ..allocation.alternation import Allocator
from ..balanced import BalancedSystem
from ..certificates.any_noise import AnyNoiseRoute, Solution
from ..certificates.filter import Filter
from ..problem import Problem

# The SDP is solved again, in better coordinates, while the log of its answer is this far from the
# guess that scaled it.
MAX_LOG_MISMATCH = 1.5
MAX_RESCALINGS = 8
MAX_SHARED_STATES = 20


def takes_minutes(problem: Problem) -> bool:
    """At most. Sharing a budget among several sensors takes hundreds of SDPs."""
    m, n = problem.plant.C.shape
    return n <= MAX_SHARED_STATES or m == 1 or problem.budget is None


class SdpRoute(AnyNoiseRoute):
    name = "lmi"
    max_states = 60

    def optimise(self, system: BalancedSystem, allowances: Array) -> Filter:
        from . import compact

        levels = self.levels(system.used, allowances) / system.sensor_unit
        return compact.least_bound(system, levels, self.solver)

    def search(self, used: Mask, allocator: Allocator) -> Solution | None:
        if used.sum() == 1 and (found := self._single_sdp(used, allocator)):
            return self.allocated(found, allocator.traffic, allocator.budget)
        return self.alternated(used, allocator)

    def _single_sdp(self, used: Mask, allocator: Allocator) -> Filter | None:
        """None if the budget leaves no room, which makes this SDP degenerate."""
        from . import compact

        for _ in range(MAX_RESCALINGS):
            guess = self.levels(used, allocator.allowances)
            system = self.balanced(used, allocator.allowances)
            level, budget = guess / system.sensor_unit, allocator.budget / system.error_unit
            try:
                found = compact.largest_level(system, level, budget, self.solver)
                found = self.interior(found, allocator.allowances)
            except SolverError:
                return None
            if not allocator.step(self.quadratic_bound(system, found.gamma)).is_feasible:
                return None
            mismatch = self.levels(used, allocator.allowances) / guess
            if abs(math.log(np.max(mismatch))) < MAX_LOG_MISMATCH:
                return found
        return None
