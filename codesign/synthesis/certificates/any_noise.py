"""The certificate of (18): for noise of any colour, and any pattern of transmissions."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ...errors import InfeasibleError, SolverError, budget_too_tight
from ...model.evidence import Certificate
from ...numerics.arrays import Array, Mask, frozen
from ...numerics.equations import gramian
from ...numerics.observability import undetectable_mode
from ...numerics.peak_gains import peak_gains
from ...schemes.estimators import GainScheduledObserver
from ..balanced import BalancedSystem, Filter, balanced_system
from ..riccati.central_filter import (
    central_filter,
    faster_filter,
    with_storage_function,
)
from ..riccati.one_row import row_weights
from ..riccati.path_following import DUALITY_GAPS, Centre, Objective, WarmStart, central_path
from ..route import SHORTFALL, ErrorBound, Route
from ..start_up import MAX_LOSS, is_much_slower
from ..traffic import Allocator, Progress, QuadraticBound, Traffic, alternate, at_best
from .dissipation import DESIGN_SAFETY, MARGINS, error_map, holds, interior_point, proves

# With an exact measurement the least bound is approached but never reached, so the gains are sought
# for an error of this part of the output's scale.
ERROR_OF_AN_EXACT_SENSOR = 1e-3 / math.sqrt(3)
# A second search starts from thresholds of at least this part of each sensor's noise.
LEAST_RESTART = 1e-2

# The relative change, over a tenfold fall of the duality gap, at which the path ends.
BOUND_TOLERANCE = 2e-4
TRAFFIC_TOLERANCE = 4e-4
# A search has found the floor once its duality gap, and its allowances' part of the squared bound,
# are below the first. That is believed if the floor passes the budget by the second.
FLOOR_GAP = 5e-4
CLEAR_MISS = 0.02
# By this centre it is plain which sensors are idle.
IDLE_GAP = DUALITY_GAPS[1]

# L1 keeps within this level set of its ellipsoid, whose boundary is 1.
INSIDE = 0.98
LOG_MULTIPLIERS = np.arange(-70, 70, 0.05)


class Solution(NamedTuple):
    """`traffic` chose the allowances, if they were not given.

    `searched_traffic` is where a search ended, before any margin was taken.
    """

    allowances: Array
    filter: Filter
    bound: QuadraticBound
    traffic: Traffic | None = None
    searched_traffic: float = math.inf


class AnyNoiseRoute(Route[Solution]):
    """What the routes to this certificate share. Each supplies `optimise` and `search`."""

    def proves(self, claim: ErrorBound) -> bool:
        return proves(self.problem, claim)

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

    def faster(self, solution: Solution) -> Solution | None:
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

    def certified(self, solution: Solution) -> ErrorBound:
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

        def best_gains(allowances: Array) -> tuple[QuadraticBound, Filter]:
            everywhere = np.full(len(used), np.inf)
            everywhere[used] = allowances
            solution = self.least_bound(everywhere)
            return solution.bound, solution.filter

        return self.allocated(alternate(allocator, best_gains), allocator.traffic, allocator.budget)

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
        if (given := self.problem.gain) is not None:
            return [GainScheduledObserver(given, given)]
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


class RiccatiRoute(AnyNoiseRoute):
    """With no SDP solver: one pass along the central path."""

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
        for central, duality_gap in _least_cost_path(system, powers):
            if powers @ central.gamma <= square:
                return False
            if at_best(duality_gap) * powers @ central.gamma > square:
                return True
        return False

    def optimise(self, system: BalancedSystem, allowances: Array) -> Filter:
        powers = self.powers(system, allowances)
        if self.problem.gain is not None:
            return _for_gain(system, system.own_gain(self.problem.gain), powers)
        *_, (central, _) = _least_cost_path(system, powers)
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


def _least_cost_path(system: BalancedSystem, powers: Array) -> Iterator[Centre]:
    def objective(gamma: Array, _: float) -> Objective:
        return Objective(powers, Progress(True, float(powers @ gamma)))

    return central_path(system, powers, objective, BOUND_TOLERANCE)


def _for_gain(system: BalancedSystem, L: Array, powers: Array) -> Filter:
    """The error of a given gain is a plant with no sensor, which all of the channels disturb."""
    change = system.balancing(L, 1 / powers)
    system, L = system.transformed(change), change.T_inverse @ L
    F, B = np.hsplit(error_map(system.A, system.B, system.C, L, np.ones(len(system.C))), [len(L)])
    if len(system.W) == 1:
        with suppress(SolverError):
            return with_storage_function(system, L, row_weights(F, B, system.W[0], powers), powers)
    try:
        *_, last = _least_cost_path(replace(system, A=F, B=B, C=system.C[:0]), powers)
    except SolverError:
        # The triangle inequality gives weights that will do, as no H∞ norm exceeds the ℓ1 norm.
        gains, levels = np.linalg.norm(peak_gains(F, B, system.W), axis=0), np.sqrt(powers)
        return with_storage_function(system, L, gains / levels * (gains @ levels), powers)
    return with_storage_function(system, L, last.central.gamma, powers)


def reception_gain(found: Filter, noise: float, deviation: float) -> Array:
    """For one sensor, the L1 of least expected error on reception for which (9) still holds.

    A received sample has no deviation, so P and γ admit a whole ellipsoid of gains, L0 among
    them. The expected error grows with the distance from the Kalman gain for the error that
    builds up in silence, so L1 is the point of the ellipsoid nearest to that gain.
    """
    system, L0, P, gamma = found
    A, B, C, W, n = system.A, system.B, system.C, system.W, len(system.A)
    silent = error_map(A, B, C, L0, np.array([np.hypot(noise, deviation)]))
    prior = A @ gramian(silent[:, :n], silent[:, n:] @ silent[:, n:].T) @ A.T + B @ B.T
    innovation_variance = (C @ prior @ C.T).item() + noise**2
    if deviation == 0 or innovation_variance <= 0:
        return L0
    kalman_gain = prior @ C.T / innovation_variance

    # The inequality is (I − L C) Σ (I − L C)ᵀ + L Lᵀ/γv ≺ P⁻¹, with Σ as on the theory page.
    root = np.linalg.cholesky(P).T
    propagated = scipy.linalg.solve_triangular(np.linalg.cholesky(P - W.T @ W), A.T, lower=True)
    Sigma = propagated.T @ propagated + B / gamma[:-1] @ B.T
    S = (C @ Sigma @ C.T).item() + noise / (gamma[-1] * (noise + deviation)) + 1e-300
    centre = Sigma @ C.T / S
    slack = np.eye(n) - root @ (Sigma - S * centre @ centre.T) @ root.T
    squared_radii, axes = np.linalg.eigh(slack / S)
    squared_radii = np.maximum(squared_radii, 1e-30)
    target = axes.T @ root @ (kalman_gain - centre).ravel()
    # Each multiplier gives the nearest point of one level set. Take the outermost that is inside.
    points = target * squared_radii / (squared_radii + np.exp(LOG_MULTIPLIERS)[:, None])
    nearest = points[np.argmax(np.sum(points**2 / squared_radii, axis=1) <= INSIDE)]
    L1 = centre + scipy.linalg.solve_triangular(root, axes @ nearest)[:, None]
    return min(L0, L1, key=lambda L: float(np.linalg.norm(root @ (L - kalman_gain))))
