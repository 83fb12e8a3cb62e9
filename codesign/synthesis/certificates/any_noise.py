"""The certified methods, (18) and its worst-case form, by any of the three routes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import SolverError, budget_too_tight
from ...model.design import Design
from ...model.estimators import GainScheduledObserver
from ...model.evidence import Certificate
from ...model.promise import deviation_spread
from ...model.triggers import SendOnDelta
from ...numerics.arrays import Array, Mask, frozen
from ...numerics.root_search import largest_scale
from ..allocation.traffic import Allocator, Tariff, Traffic, alternate
from ..problem import Filter, Problem, System
from ..riccati.path_following import follow_path
from .dissipation import MARGINS, error_map, holds, tightened
from .reception_gain import reception_gain

# How far a design may fall short of the best known before another route is tried.
SHORTFALL = 3e-3
ROUGH = "The problem is ill-conditioned, so the thresholds are safe but may not be the largest."


class Solution(NamedTuple):
    """Thresholds for all of the plant's sensors, and the filter that allows them.

    `aim` is the traffic's odds at the end of the search, before any margin was taken.
    """

    deltas: Array
    system: System
    filter: Filter
    traffic: Traffic | None = None
    aim: float = math.inf


@dataclass(frozen=True)
class Certified:
    """`route` is "riccati", "lmi" or "line"; the last two use `solver`."""

    problem: Problem
    method: str
    route: str
    solver: str = "CLARABEL"

    @property
    def spread(self) -> float:
        return deviation_spread(self.method)

    def fixed(self, deltas: Array) -> Solution:
        """The least bound for these thresholds."""
        used = np.isfinite(deltas)
        # With an exact measurement the best bound is approached but never reached.
        is_exact = (deltas == 0) & (self.problem.plant.v_rms == 0)
        sought = np.where(is_exact, 1e-3 * self.problem.output_scale, deltas)[used]
        system = self.problem.balanced(used, self._levels(used, sought))
        cost = self._cost(system, sought)
        if self.route == "riccati" or not used.any():
            system, found = follow_path(
                system, cost, lambda gamma, _: (cost, float(cost @ gamma)), 2e-4
            )
        elif self.route == "lmi":
            from ..lmi.compact import least_bound

            found = least_bound(system, np.sqrt(cost[system.B.shape[1] :]), self.solver)
        else:
            from ..lmi.printed import Theorem1

            theorem = Theorem1(system, self._noise(used) / system.sensor_unit, self.solver)
            found = theorem.solve(self.spread * sought / system.sensor_unit)
        return Solution(deltas, system, self._tightened(system, found, sought, MARGINS[0]))

    def widest(self, used: Mask, traffic: Traffic, budget: float) -> Solution:
        """The thresholds of least traffic for the sensors `used`."""
        traffic = traffic.of(used)
        found = self._search(used, traffic, budget, self.problem.output_scale[used] / used.sum())
        if found is not None:
            return found
        # A search from too far out can miss a narrow range, so Δ = 0 has the last word.
        exact = self.fixed(np.where(used, 0, np.inf))
        if (near := self._allocated(exact.system, exact.filter, traffic, budget)) is None:
            best = math.sqrt(self._tariff(exact.system, exact.filter.gamma).square(0))
            raise budget_too_tight(budget, best, self.method)
        start = np.maximum(near.deltas[used], 1e-2 * self._levels(used, near.deltas[used]))
        return self._search(used, traffic, budget, start) or near

    def _search(self, used: Mask, traffic: Traffic, budget: float, start: Array) -> Solution | None:
        allocator = Allocator(traffic, budget, start)
        system = self.problem.balanced(used, self._levels(used, start))

        def reprice(gamma: Array, gap: float) -> tuple[Array, float]:
            merit = allocator.step(self._tariff(system, gamma), gap)
            return self._cost(system, allocator.deltas), merit

        if self.route == "riccati":
            system, found = follow_path(system, self._cost(system, start), reprice, 4e-4)
            found = self._tightened(system, found, allocator.deltas, MARGINS[0])
        elif used.sum() > 1:
            system, found = self._alternate(system, allocator)
        elif self.route == "line":
            system, found = self._line_search(used, start, budget)
        else:
            system, found = self._single_sdp(system, allocator)
        solution = self._allocated(system, found, traffic, budget)
        if solution is None or self.route != "riccati":
            return solution
        return solution._replace(aim=traffic.odds(allocator.deltas))

    def _allocated(
        self, system: System, found: Filter, traffic: Traffic, budget: float
    ) -> Solution | None:
        deltas = traffic.allocate(self._tariff(system, found.gamma), budget)
        return (
            None
            if deltas is None
            else Solution(system.for_all(deltas, np.inf), system, found, traffic)
        )

    def _single_sdp(self, system: System, allocator: Allocator) -> tuple[System, Filter]:
        """One SDP, solved again in better coordinates if its answer is far from the first guess."""
        from ..lmi.compact import widest

        used, budget = system.used, allocator.budget
        for _ in range(8):
            guess = self._levels(used, allocator.deltas)
            try:
                found = widest(
                    system, guess / system.sensor_unit, budget / system.error_unit, self.solver
                )
                found = self._tightened(system, found, allocator.deltas, MARGINS[0])
                is_feasible = allocator.step(self._tariff(system, found.gamma)) > 0
            except SolverError:
                is_feasible = False
            if not is_feasible:
                break
            levels = self._levels(used, allocator.deltas)
            if abs(math.log(levels[0] / guess[0])) < 1.5:
                return system, found
            system = self.problem.balanced(used, levels)

        # With no room in the budget the SDP is degenerate: minimise the bound instead.
        return self._alternate(system, allocator)

    def _alternate(self, system: System, allocator: Allocator) -> tuple[System, Filter]:
        def fit(deltas: Array) -> tuple[Solution, Tariff]:
            solution = self.fixed(system.for_all(deltas, np.inf))
            return solution, self._tariff(solution.system, solution.filter.gamma)

        return alternate(allocator, fit)[1:3]

    def _line_search(self, used: Mask, start: Array, budget: float) -> tuple[System, Filter]:
        """The paper's search over Δ: a coarse one to choose coordinates, then one in those."""
        from ..lmi.printed import Theorem1

        def search(start: Array, tolerance: float) -> tuple[Array, System, Filter] | None:
            system = self.problem.balanced(used, self._levels(used, start))
            theorem = Theorem1(system, self._noise(used) / system.sensor_unit, self.solver)
            filters: dict[float, Filter] = {}

            def excess(scale: float) -> float:
                deltas = scale * start
                try:
                    found = theorem.solve(self.spread * deltas / system.sensor_unit)
                    filters[scale] = found = self._tightened(system, found, deltas, MARGINS[0])
                except SolverError:
                    return math.inf
                return math.log(self._tariff(system, found.gamma).square(deltas) / budget**2) / 2

            scale = largest_scale(excess, tolerance)
            return None if scale is None else (scale * start, system, filters[scale])

        if coarse := search(start, 0.5):
            return (search(coarse[0], 1e-5) or coarse)[1:]
        return self.fixed(np.where(used, 0, np.inf))[1:3]

    def design(self, solution: Solution) -> Design:
        """The design, once its certificates pass in the plant's own units."""
        deltas, system, found, traffic, aim = solution
        problem, used = self.problem, system.used
        for margin in MARGINS:
            if margin > MARGINS[0]:
                found = self._tightened(system, found, deltas[used], margin)
            if traffic is not None and problem.budget is not None:
                if (narrowed := self._allocated(system, found, traffic, problem.budget)) is None:
                    break
                deltas = narrowed.deltas
            usual, worst = (
                self._certificate(system, found, spread * deltas) for spread in (self.spread, 1)
            )
            is_short = traffic is not None and traffic.odds(deltas[used]) > (1 + SHORTFALL) * aim
            L0 = system.user_gain(found.gain)
            for L1 in (system.user_gain(self._reception_gain(system, found, deltas[used])), L0):
                observer = GainScheduledObserver(L0, L1)
                if all(
                    holds(
                        certificate, problem.plant, problem.W, observer, spread * deltas, safety=4
                    )
                    for certificate, spread in ((usual, self.spread), (worst, 1))
                ):
                    return Design(
                        plant=problem.plant,
                        rms_max=problem.budget or usual.bound,
                        weights=problem.W,
                        method=self.method,
                        route=self.route if used.any() else "riccati",
                        trigger=SendOnDelta(deltas),
                        estimator=observer,
                        rms_bound=usual.bound,
                        worst_case_rms=worst.bound,
                        certificate=usual,
                        worst_case_certificate=worst,
                        notes=(ROUGH,) if is_short else (),
                    )
        raise SolverError("no certificate passed the check; the plant is too ill-conditioned")

    def _reception_gain(self, system: System, found: Filter, deltas: Array) -> Array:
        # With several sensors, any other L1 would take 2^m inequalities to check.
        if len(deltas) != 1:
            return found.gain
        sizes = np.r_[self._noise(system.used), self.spread * deltas] / system.sensor_unit
        return reception_gain(system, found, *sizes)

    def _noise(self, used: Mask) -> Array:
        return self.problem.plant.v_rms[used]

    def _levels(self, used: Mask, deltas: Array) -> Array:
        """v and δ enter through the same gain, so they act as one error of this RMS."""
        return np.maximum(
            self._noise(used) + self.spread * deltas, 1e-7 * self.problem.output_scale[used]
        )

    def _cost(self, system: System, deltas: Array) -> Array:
        levels = self._levels(system.used, deltas) / system.sensor_unit
        return np.concatenate((np.ones(system.B.shape[1]), levels**2))

    def _tariff(self, system: System, gamma: Array) -> Tariff:
        p, gamma = system.B.shape[1], gamma * system.error_unit**2
        price = gamma[p:] / system.sensor_unit**2
        return Tariff(
            gamma[: self.problem.B.shape[1]].sum(), price, self._noise(system.used), self.spread
        )

    def _tightened(self, system: System, found: Filter, deltas: Array, margin: float) -> Filter:
        M = error_map(system.A, system.B, system.C, found.gain, np.ones(len(deltas)))
        strict = tightened(
            [[M]], system.W, found.P, found.gamma, self._cost(system, deltas), margin
        )
        if strict is None:
            raise SolverError("the solver's gain does not stabilise the error. Try another solver.")
        return Filter(found.gain, *strict)

    def _certificate(self, system: System, found: Filter, deviation: Array) -> Certificate:
        """Split each sensor's merged share between its noise and its deviation."""
        p, used = self.problem.B.shape[1], system.used
        parts = self._noise(used), deviation[used]
        price = self._tariff(system, found.gamma).price * (parts[0] + parts[1])
        shares = [system.for_all(price * part, 0.0) for part in parts]
        return Certificate(
            frozen(system.user_root(found.P)),
            frozen(self.problem.noise_factor),
            frozen(np.concatenate((system.error_unit**2 * found.gamma[:p], *shares))),
        )
