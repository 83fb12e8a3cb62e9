"""The any-noise certificate as the paper finds it: a line search on the LMIs as printed."""

import math
from typing import TYPE_CHECKING, NamedTuple

from ...errors import SolverError
from ...numerics.arrays import Array, Mask
from ...numerics.root_search import largest_scale
from ..allocation.alternation import Allocator
from ..balanced import BalancedSystem
from ..certificates.any_noise import AnyNoiseRoute, Solution
from ..certificates.filter import Filter

if TYPE_CHECKING:
    from .printed import Theorem1

# A coarse search chooses the coordinates for a fine one. The tolerances are on log σ.
COARSE = 0.5
FINE = 1e-5


class _Root(NamedTuple):
    allowances: Array
    filter: Filter


class LineSearchRoute(AnyNoiseRoute):
    name = "line"
    max_states = 30

    def optimise(self, system: BalancedSystem, allowances: Array) -> Filter:
        return self._theorem(system).solve(allowances / system.sensor_unit)

    def search(self, used: Mask, allocator: Allocator) -> Solution | None:
        if used.sum() > 1:
            return self.alternated(used, allocator)
        budget = allocator.budget
        if (coarse := self._root(used, allocator.allowances, budget, COARSE)) is None:
            return None
        fine = self._root(used, coarse.allowances, budget, FINE) or coarse
        return self.allocated(fine.filter, allocator.traffic, budget)

    def _theorem(self, system: BalancedSystem) -> "Theorem1":
        from .printed import Theorem1

        noise = self.least_error[system.used] / system.sensor_unit
        return Theorem1(system, noise, self.solver)

    def _root(self, used: Mask, start: Array, budget: float, tolerance: float) -> _Root | None:
        system = self.balanced(used, start)
        theorem = self._theorem(system)
        filters: dict[float, Filter] = {}

        def excess(scale: float) -> float:
            allowances = scale * start
            try:
                found = self.interior(theorem.solve(allowances / system.sensor_unit), allowances)
            except SolverError:
                return math.inf
            filters[scale] = found
            square = self.quadratic_bound(system, found.gamma).square(allowances)
            return math.log(square / budget**2) / 2

        scale = largest_scale(excess, tolerance)
        return None if scale is None else _Root(scale * start, filters[scale])
