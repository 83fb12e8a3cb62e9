"""The certificate of (18): for noise of any colour, and any pattern of transmissions."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ...errors import InfeasibleError, SolverError, budget_too_tight
from ...model.evidence import Certificate
from ...numerics.arrays import Array, Mask, frozen
from ...schemes.estimators import GainScheduledObserver
from ..allocation.alternation import Allocator, alternate
from ..allocation.traffic import QuadraticBound, Traffic
from ..balanced import BalancedSystem, balanced_system
from ..problem import Problem
from ..riccati.faster_filter import faster_filter
from ..route import SHORTFALL, ErrorBound, too_many_states
from ..start_up import MAX_LOSS, is_much_slower
from .dissipation import DESIGN_SAFETY, error_map, holds, proves
from .filter import Filter
from .interior import MARGINS, interior_point
from .reception_gain import reception_gain

# With an exact measurement the least bound is approached but never reached, so the gains are sought
# for an error of this part of the output's scale.
ERROR_OF_AN_EXACT_SENSOR = 1e-3 / math.sqrt(3)
# A second search starts from thresholds of at least this part of each sensor's noise.
LEAST_RESTART = 1e-2


class Solution(NamedTuple):
    """`traffic` chose the allowances, if they were not given.

    `searched_traffic` is where a search ended, before any margin was taken.
    """

    allowances: Array
    filter: Filter
    bound: QuadraticBound
    traffic: Traffic | None = None
    searched_traffic: float = math.inf


@dataclass(frozen=True)
class AnyNoiseRoute(ABC):
    """What the routes to this certificate share. Each supplies `optimise` and `search`."""

    problem: Problem
    solver: str = "CLARABEL"
    name: ClassVar[str]
    max_states: ClassVar[int]

    def refusal(self) -> str:
        return too_many_states(self.problem, self.name, self.max_states, "the Riccati route")

    def proves(self, claim: ErrorBound) -> bool:
        return proves(self.problem, claim)

    def rules_out(self, allowances: Array) -> bool:
        return self.problem.is_below_kalman(allowances)

    @abstractmethod
    def optimise(self, system: BalancedSystem, allowances: Array) -> Filter:
        """The filter of least bound for the allowances of the system's sensors."""

    @abstractmethod
    def search(self, used: Mask, allocator: Allocator) -> Solution | None:
        """The best allowances, from the allocator's on, or None if no filter met the budget.

        It may raise `InfeasibleError` if it is sure that none does, or none beats the rival.
        """

    def least_bound(self, allowances: Array) -> Solution:
        used = np.isfinite(allowances)
        is_exact = (allowances + self.least_error)[used] == 0
        if_exact = ERROR_OF_AN_EXACT_SENSOR * self.problem.output_scale[used]
        sought = np.where(is_exact, if_exact, allowances[used])
        found = self.interior(self.optimise(self.balanced(used, sought), sought), sought)
        return Solution(allowances, found, self.quadratic_bound(found.system, found.gamma))

    def max_allowances(self, used: Mask, traffic: Traffic, budget: float) -> Solution:
        traffic = traffic.of(used)
        start = traffic.spread * self.problem.output_scale[used] / used.sum()
        if (solution := self.search(used, Allocator(traffic, budget, start))) is not None:
            return solution
        # A search from too far out can miss a narrow range, so σ = 0 has the last word.
        full_rate = self.least_bound(np.where(used, 0, np.inf))
        if full_rate.bound.square(0) >= budget**2 and not traffic.has_rival:
            # The budget sets the scaling, which mostly helps but can hinder.
            unscaled = replace(self, problem=replace(self.problem, budget=None))
            with suppress(SolverError, np.linalg.LinAlgError):
                other = unscaled.least_bound(full_rate.allowances)
                full_rate = min(full_rate, other, key=lambda each: each.bound.square(0))
        if (narrow := self.allocated(full_rate.filter, traffic, budget)) is None:
            raise budget_too_tight(budget, math.sqrt(full_rate.bound.square(0)), "the certificate")
        start = narrow.allowances[used]
        start = np.maximum(start, LEAST_RESTART * traffic.spread * self.levels(used, start))
        with suppress(InfeasibleError):
            return self.search(used, Allocator(traffic, budget, start)) or narrow
        return narrow

    def checked(self, solution: Solution) -> ErrorBound:
        with suppress(SolverError):
            if (faster := self._faster(solution)) is not None:
                return self._certified(faster)
        return self._certified(solution)

    def _faster(self, solution: Solution) -> Solution | None:
        """With a gain that settles sooner, if the solution's is slow and that costs little."""
        found, bound, budget = solution.filter, solution.bound, self.problem.budget
        allowances = solution.allowances[found.system.used]
        square = bound.square(allowances)
        if not (allowances.size and square):
            return None
        if solution.traffic is not None:
            spending = bound.spending(allowances) / square
        else:
            # What the bound leaves of a budget is a model sensor's gap.
            spending = 1.0 if budget is None else float(np.clip(budget / square**0.5 - 1, 0, 1))
        powers = self.powers(found.system, allowances)
        if (faster := faster_filter(found, powers, 2 * spending)) is None:
            return None
        faster = self.interior(faster, allowances)
        if solution.traffic is None or budget is None:
            bound = self.quadratic_bound(faster.system, faster.gamma)
            is_near = bound.square(allowances) <= square * (1 + 2 * spending * MAX_LOSS)
            return solution._replace(filter=faster, bound=bound) if is_near else None
        traded = self.allocated(faster, solution.traffic, budget)
        if traded is None:
            return None
        before, after = (
            solution.traffic.sent_per_saved(each.allowances[found.system.used])
            for each in (solution, traded)
        )
        if after > before * (1 + MAX_LOSS):
            return None
        return traded._replace(searched_traffic=solution.searched_traffic * after / before)

    def _certified(self, solution: Solution) -> ErrorBound:
        problem, found, traffic = self.problem, solution.filter, solution.traffic
        allowances, used = solution.allowances, found.system.used
        for margin in MARGINS:
            if margin > MARGINS[0]:
                found = self.interior(found, allowances[used], margin)
            is_rough = False
            if traffic is not None and problem.budget is not None:
                if (narrowed := self.allocated(found, traffic, problem.budget)) is None:
                    break
                allowances = narrowed.allowances
                tolerated = (1 + SHORTFALL) * solution.searched_traffic
                is_rough = traffic.sent_per_saved(allowances[used]) > tolerated
            assumed = allowances + problem.link_deviation
            deviations = assumed, problem.worst_case_ratio * assumed
            certificates = [self._certificate(found, deviation) for deviation in deviations]
            for observer in self._observers(found, allowances[used]):
                if all(
                    holds(each, problem.plant, problem.W, observer, deviation, safety=DESIGN_SAFETY)
                    for each, deviation in zip(certificates, deviations, strict=True)
                ):
                    return ErrorBound(
                        allowances=allowances,
                        estimator=observer,
                        rms=certificates[0].bound,
                        route=self.name,
                        certificate=certificates[0],
                        worst_case_certificate=certificates[1],
                        is_rough=is_rough,
                    )
        raise SolverError("no certificate passed the check; the plant is too ill-conditioned")

    def alternated(self, used: Mask, allocator: Allocator) -> Solution | None:
        """A search that needs only `optimise`."""

        def best_gains(allowances: Array) -> Solution:
            everywhere = np.full(len(used), np.inf)
            everywhere[used] = allowances
            return self.least_bound(everywhere)

        found = alternate(allocator, best_gains).filter
        return self.allocated(found, allocator.traffic, allocator.budget)

    def allocated(self, found: Filter, traffic: Traffic, budget: float) -> Solution | None:
        bound = self.quadratic_bound(found.system, found.gamma)
        if (allowances := traffic.allocate(bound, budget)) is None:
            return None
        return Solution(found.system.for_all_sensors(allowances, np.inf), found, bound, traffic)

    def levels(self, used: Mask, allowances: Array | float) -> Array:
        """v and δ enter through the same gain, so they act as one error of this RMS."""
        return np.maximum(self.least_error[used] + allowances, self.problem.least_level[used])

    def balanced(self, used: Mask, allowances: Array) -> BalancedSystem:
        return balanced_system(self.problem, used, self.levels(used, allowances))

    def powers(self, system: BalancedSystem, allowances: Array) -> Array:
        """Each channel's mean square in the system's units. The squared bound is this times γ."""
        levels = self.levels(system.used, allowances) / system.sensor_unit
        return np.concatenate((np.ones(system.n_disturbances), levels**2))

    def quadratic_bound(self, system: BalancedSystem, gamma: Array) -> QuadraticBound:
        gamma = gamma * system.error_unit**2
        return QuadraticBound(
            constant=gamma[: self.problem.B.shape[1]].sum(),
            gamma=gamma[system.n_disturbances :] / system.sensor_unit**2,
            offset=self.least_error[system.used],
        )

    def interior(self, found: Filter, allowances: Array, margin: float = MARGINS[0]) -> Filter:
        system, powers = found.system, self.powers(found.system, allowances)
        M = error_map(system.A, system.B, system.C, found.L, np.ones(len(allowances)))
        inside = interior_point([[M]], system.W, found.P, found.gamma, powers, margin)
        if inside is None:
            raise SolverError("the solver's gain does not stabilise the error. Try another solver.")
        return found._replace(P=inside.P, gamma=inside.gamma)

    @property
    def least_error(self) -> Array:
        """The RMS error of each value that the receiver holds, when σ = 0."""
        return self.problem.plant.v_rms + self.problem.link_deviation

    def _observers(self, found: Filter, allowances: Array) -> list[GainScheduledObserver]:
        """With a better gain on reception if there is one, and then with L1 = L0."""
        system, gains = found.system, [found.L]
        # With several sensors, any other L1 would take 2^m inequalities to check.
        if len(allowances) == 1 and self.problem.is_exact_on_reception:
            noise, deviation = np.r_[self.least_error[system.used], allowances] / system.sensor_unit
            L1 = reception_gain(found, noise, deviation)
            if not is_much_slower(system.error_dynamics(L1), system.error_dynamics(found.L)):
                gains.insert(0, L1)
        L0 = system.user_gain(found.L)
        return [GainScheduledObserver(L0, system.user_gain(L1)) for L1 in gains]

    def _certificate(self, found: Filter, deviation: Array) -> Certificate:
        """Split each sensor's merged share between its noise and its deviation."""
        system = found.system
        noise, deviation = self.problem.plant.v_rms[system.used], deviation[system.used]
        share_per_level = self.quadratic_bound(system, found.gamma).gamma * (noise + deviation)
        shares = (
            system.error_unit**2 * found.gamma[: self.problem.B.shape[1]],
            system.for_all_sensors(share_per_level * noise, 0),
            system.for_all_sensors(share_per_level * deviation, 0),
        )
        return Certificate(
            frozen(system.user_root(found.P)),
            frozen(self.problem.noise_factor),
            frozen(np.concatenate(shares)),
        )
