"""The any-noise certificate with no SDP solver: one pass along the central path."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...errors import InfeasibleError, SolverError, budget_too_tight
from ...numerics.arrays import Array, Mask
from ...numerics.observability import undetectable_mode
from ..allocation.alternation import Allocator, Progress
from ..allocation.traffic import QuadraticBound, at_best
from ..balanced import BalancedSystem
from ..certificates.any_noise import AnyNoiseRoute, Solution
from ..certificates.filter import Filter
from .central_filter import CentralFilter, central_filter, with_storage_function
from .path_following import DUALITY_GAPS, Centre, Objective, WarmStart, central_path

# The relative change, over a tenfold fall of the duality gap, at which the path ends.
BOUND_TOLERANCE = 2e-4
TRAFFIC_TOLERANCE = 4e-4
# A search has found the floor once its duality gap, and its allowances' part of the squared bound,
# are below the first. That is believed if the floor passes the budget by the second.
FLOOR_GAP = 5e-4
CLEAR_MISS = 0.02
# By this centre it is plain which sensors are idle.
IDLE_GAP = DUALITY_GAPS[1]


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
        central = least_cost_filter(system, powers)
        return with_storage_function(system, central.gain, central.gamma, powers)

    def search(self, used: Mask, allocator: Allocator) -> Solution | None:
        """The allowances are allocated anew at each Newton step, so they are found on the way."""
        return self._follow_path(self.balanced(used, allocator.allowances), allocator)

    def _follow_path(
        self, system: BalancedSystem, allocator: Allocator, warm: WarmStart | None = None
    ) -> Solution | None:
        traffic, budget = allocator.traffic, allocator.budget

        def objective(gamma: Array, duality_gap: float) -> Objective:
            progress = allocator.step(self.quadratic_bound(system, gamma), duality_gap)
            return Objective(self.powers(system, allocator.allowances), progress)

        powers = self.powers(system, allocator.allowances)
        for centre in central_path(system, powers, objective, TRAFFIC_TOLERANCE, warm):
            central, duality_gap = centre
            hoped_for = self.quadratic_bound(system, at_best(duality_gap) * central.gamma)
            traffic.give_up_if_outdone(hoped_for, budget, duality_gap)
            if warm is None and duality_gap == IDLE_GAP:
                with suppress(SolverError, InfeasibleError, np.linalg.LinAlgError):
                    if (fewer := self._without_idle(system, centre, allocator)) is not None:
                        return fewer
            bound = self.quadratic_bound(system, central.gamma)
            if is_refused := duality_gap < FLOOR_GAP and _is_below_floor(bound, allocator):
                break
        # Rounding can hold the path up short of the floor, and then this fails.
        powers = self.powers(system, allocator.allowances)
        found = with_storage_function(system, central.gain, central.gamma, powers)
        if is_refused:
            raise budget_too_tight(budget, math.sqrt(bound.square(0)), "the certificate")
        found = self.interior(found, allocator.allowances)
        if (solution := self.allocated(found, traffic, budget)) is None:
            return None
        return solution._replace(searched_traffic=traffic.sent_per_saved(allocator.allowances))

    def _without_idle(
        self, system: BalancedSystem, centre: Centre, allocator: Allocator
    ) -> Solution | None:
        """The rest of the path with the busy sensors alone, if that leads to less traffic."""
        traffic, allowances, plant = allocator.traffic, allocator.allowances, self.problem.plant
        busy, p = traffic.is_busy(allowances), system.n_disturbances
        used = system.used.copy()
        used[used] = busy
        if busy.all() or undetectable_mode(plant.A, plant.C[used]) is not None:
            return None
        smaller = self.balanced(used, allowances[busy])
        if smaller.n_disturbances != p:
            return None
        gamma = centre.central.gamma * (system.error_unit / smaller.error_unit) ** 2
        sensors = gamma[p:][busy] * (smaller.sensor_unit / system.sensor_unit[busy]) ** 2
        warm = WarmStart(np.concatenate((gamma[:p], sensors)), centre.duality_gap)
        found = self._follow_path(smaller, allocator.of(busy), warm)
        if found is None:
            return None
        before, after = (
            traffic.per_sensor(each).sum() for each in (allowances, found.allowances[system.used])
        )
        return found if after <= before else None


def _is_below_floor(bound: QuadraticBound, allocator: Allocator) -> bool:
    # The bound can be flat in σ and still fall steeply once σ is down at the sensor's noise.
    if (allocator.allowances > bound.offset).any():
        return False
    floor = bound.square(0)
    is_floor = bound.square(allocator.allowances) < (1 + FLOOR_GAP) * floor
    return is_floor and floor > (1 + CLEAR_MISS) * allocator.budget**2


def least_cost_filter(system: BalancedSystem, powers: Array) -> CentralFilter:
    *_, last = central_path(system, powers, _fixed_objective(powers), BOUND_TOLERANCE)
    return last.central


def _fixed_objective(powers: Array) -> Callable[[Array, float], Objective]:
    return lambda gamma, _: Objective(powers, Progress(True, float(powers @ gamma)))
