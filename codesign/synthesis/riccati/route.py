"""The any-noise certificate with no SDP solver: one pass along the central path."""

import math
from collections.abc import Callable

import numpy as np

from ...errors import budget_too_tight
from ...numerics.arrays import Array, Mask
from ..allocation.alternation import Allocator, Progress
from ..allocation.traffic import QuadraticBound, at_best
from ..balanced import BalancedSystem
from ..certificates.any_noise import AnyNoiseRoute, Solution
from ..certificates.filter import Filter
from .central_filter import central_filter, with_storage_function
from .path_following import Objective, central_path

# The relative change, over a tenfold fall of the duality gap, at which the path ends.
BOUND_TOLERANCE = 2e-4
TRAFFIC_TOLERANCE = 4e-4
# A search has found the floor once its duality gap, and its allowances' part of the squared bound,
# are below the first. That is believed if the floor passes the budget by the second.
FLOOR_GAP = 5e-4
CLEAR_MISS = 0.02


class RiccatiRoute(AnyNoiseRoute):
    name = "riccati"
    max_states = 500

    def rules_out(self, allowances: Array) -> bool:
        if super().rules_out(allowances):
            return True
        used = np.isfinite(allowances)
        system = self.balanced(used, allowances[used])
        powers = self.powers(system, allowances[used])
        square = ((self.problem.budget or math.inf) / system.error_unit) ** 2
        has_fictitious_channels = system.n_disturbances > self.problem.B.shape[1]
        if has_fictitious_channels or not powers.size:
            return False
        # No channel can take more than the whole budget.
        if central_filter(system, square / powers) is None:
            return True
        if used.any():
            return False
        path = central_path(system, powers, _fixed_objective(powers), BOUND_TOLERANCE)
        for central, duality_gap in path:
            if powers @ central.gamma <= square:
                return False
            if at_best(duality_gap) * powers @ central.gamma > square:
                return True
        return False

    def optimise(self, system: BalancedSystem, allowances: Array) -> Filter:
        powers = self.powers(system, allowances)
        *_, last = central_path(system, powers, _fixed_objective(powers), BOUND_TOLERANCE)
        return with_storage_function(system, last.central, powers)

    def search(self, used: Mask, allocator: Allocator) -> Solution | None:
        """The allowances are allocated anew at each Newton step, so they are found on the way."""
        system = self.balanced(used, allocator.allowances)
        traffic, budget = allocator.traffic, allocator.budget

        def objective(gamma: Array, duality_gap: float) -> Objective:
            progress = allocator.step(self.quadratic_bound(system, gamma), duality_gap)
            return Objective(self.powers(system, allocator.allowances), progress)

        powers = self.powers(system, allocator.allowances)
        for central, duality_gap in central_path(system, powers, objective, TRAFFIC_TOLERANCE):
            hoped_for = self.quadratic_bound(system, at_best(duality_gap) * central.gamma)
            traffic.give_up_if_outdone(hoped_for, budget, duality_gap)
            if duality_gap < FLOOR_GAP:
                _refuse_below_floor(self.quadratic_bound(system, central.gamma), allocator)
        found = with_storage_function(system, central, self.powers(system, allocator.allowances))
        found = self.interior(found, allocator.allowances)
        if (solution := self.allocated(found, traffic, budget)) is None:
            return None
        return solution._replace(searched_traffic=traffic.sent_per_saved(allocator.allowances))


def _refuse_below_floor(bound: QuadraticBound, allocator: Allocator) -> None:
    floor = bound.square(0)
    is_floor = bound.square(allocator.allowances) < (1 + FLOOR_GAP) * floor
    if is_floor and floor > (1 + CLEAR_MISS) * allocator.budget**2:
        raise budget_too_tight(allocator.budget, math.sqrt(floor), "the certificate")


def _fixed_objective(powers: Array) -> Callable[[Array, float], Objective]:
    return lambda gamma, _: Objective(powers, Progress(True, float(powers @ gamma)))
