"""Problem (19). The chance of a message depends on σ, so σ is found by a line search."""

import math
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from ...errors import SolverError
from ...model.evidence import Certificate
from ...model.statistics import send_probability
from ...numerics.arrays import Array, Mask, frozen
from ...numerics.equations import is_stable
from ...schemes.estimators import GainScheduledObserver
from ..balanced import BalancedSystem, SwitchedFilter, balanced_system
from ..route import ErrorBound, Route, widest_solution
from ..start_up import TRADES, Loop, sped_up
from ..traffic import QuadraticBound, Traffic
from .any_noise import RiccatiRoute
from .dissipation import (
    DESIGN_SAFETY,
    MARGINS,
    MAX_SWITCHING_SENSORS,
    Inequality,
    holds,
    inequalities,
    interior_point,
    proves,
)
from .solver_routes import SdpRoute

# The search stops this far short of the budget, which leaves room for the certificate's margin.
HEADROOM = 1e-6
# If the check fails all the same, the allowances are cut by these parts in turn.
BACK_OFFS = (0, 1e-4, 1e-3, 4e-3)
# A sensor that (18) leaves at zero could never be scaled away from it, so each threshold starts at
# no less than this part of its output's mean step.
LEAST_START = 0.02
# Tolerances on log σ, for the first line search and for those after a new allocation.
FIRST_TOLERANCE = 2e-5
LATER_TOLERANCE = 2e-4
# Allocation among several sensors: the rounds, the most that one changes an allowance, the step
# lengths tried, the step of the finite differences, and the gain for which another is worth it.
MAX_ROUNDS = 12
MAX_RATIO = 8
STEP_LENGTHS = (1, 0.3)
DIFFERENCE_STEP = 0.02
LEAST_GAIN = 0.002
# (19) relaxes (18), so a result that sends this much more shows an inaccurate solver.
INACCURACY = 0.005
MAX_STATES = 50
# The printed (14) has an n × n block for each pattern of transmissions.
MAX_PRINTED_ROWS = 100


class Theorem(Protocol):
    def solve(self, sent: Array, deviation: Array) -> SwitchedFilter: ...


class Solution(NamedTuple):
    allowances: Array
    system: BalancedSystem
    filter: SwitchedFilter


class MeanSquareRoute(Route[Solution]):
    """By the compact form of (14)."""

    name = "lmi"

    def refusal(self) -> str:
        m, n = self.problem.plant.C.shape
        if n <= MAX_STATES and m <= MAX_SWITCHING_SENSORS:
            return ""
        return (
            f"mean_square takes up to {MAX_STATES} states and {MAX_SWITCHING_SENSORS} sensors, "
            f"since its check grows as 2^m; the plant has {n} and {m}. Use "
            "method='poly_quadratic', whose Riccati route takes it."
        )

    def proves(self, claim: ErrorBound) -> bool:
        return proves(self.problem, claim, self._send_probability(claim.allowances))

    def rules_out(self, allowances: Array) -> bool:
        # A deviation counts only in the steps that are silent.
        return self.problem.is_below_kalman(np.where(np.isinf(allowances), np.inf, 0))

    def least_bound(self, allowances: Array) -> Solution:
        problem, used = self.problem, np.isfinite(allowances)
        typical = np.minimum(allowances, problem.output_scale / problem.worst_case_ratio)
        system = balanced_system(problem, used, (problem.plant.v_rms + typical)[used])
        return self._solve(self._theorem(system), system, allowances[used])

    def max_allowances(self, used: Mask, traffic: Traffic, budget: float) -> Solution:
        # What meets (9) meets (14), and at σ = 0 they agree: so (18) gives a feasible start, or
        # shows that there is none.
        try:
            start = RiccatiRoute(self.problem).max_allowances(used, traffic, budget)
        except SolverError:
            start = SdpRoute(self.problem).max_allowances(used, traffic, budget)
        system, traffic = start.filter.system, traffic.of(used)
        theorem = self._theorem(system)

        def sent(allowances: Array) -> float:
            return traffic.sent_per_saved(allowances[used])

        typical_step = np.minimum(traffic.mean_step, self.problem.output_scale[used])
        shape = np.maximum(start.allowances[used], LEAST_START * traffic.spread * typical_step)
        best = self._scaled(theorem, system, shape, budget, FIRST_TOLERANCE, probe=True)
        for _ in range(MAX_ROUNDS if used.sum() > 1 else 0):
            previous = best
            with suppress(SolverError):
                best = self._reallocated(theorem, best, traffic, budget)
            if sent(best.allowances) > (1 - LEAST_GAIN) * sent(previous.allowances):
                break
        if sent(best.allowances) > (1 + INACCURACY) * sent(start.allowances):
            raise SolverError(f"{self.solver} solved the mean-square LMI inaccurately")
        return best

    def faster(self, solution: Solution) -> Solution | None:
        from ..lmi import MeanSquareLmi

        system, budget = solution.system, self.problem.budget

        def dynamics(of: Solution) -> Array:
            sent = self._send_probability(of.allowances)[system.used]
            return system.error_dynamics(sent * of.filter.L1 + (1 - sent) * of.filter.L0)

        def redesign(extra: Array, loss: float) -> Solution | None:
            allowances = solution.allowances[system.used] * (1 - loss if budget else 1)
            limit = budget**2 if budget else self._user_shares(solution).sum() * (1 + loss) ** 2
            theorem = MeanSquareLmi(system, self._noise(system), self.solver, extra)
            try:
                trial = self._solve(theorem, system, allowances)
            except SolverError:
                return None
            return trial if self._user_shares(trial).sum() <= limit * (1 - HEADROOM) else None

        loop = Loop(dynamics(solution), np.vstack((system.C @ system.A, system.W)))
        # Each attempt is an SDP, so only a long start-up is worth it.
        return sped_up(loop, redesign, dynamics, TRADES[-1:])

    def certified(self, solution: Solution) -> ErrorBound:
        budget, system, largest = self.problem.budget, solution.system, solution.allowances
        for back_off in BACK_OFFS if budget else (0,):
            if back_off:
                narrowed = (1 - back_off) * largest[system.used]
                solution = self._solve(self._theorem(system), system, narrowed)
            certificate = self._certificate(solution, self._send_probability(solution.allowances))
            if certificate is not None and certificate.bound <= (budget or math.inf):
                return ErrorBound(
                    allowances=solution.allowances,
                    estimator=_observer(solution),
                    rms=certificate.bound,
                    route=self.name,
                    certificate=certificate,
                    worst_case_certificate=self._worst_case_certificate(solution),
                )
        raise SolverError("no mean-square certificate passed the check")

    def _theorem(self, system: BalancedSystem) -> Theorem:
        from ..lmi import MeanSquareLmi

        return MeanSquareLmi(system, self._noise(system), self.solver)

    def _noise(self, system: BalancedSystem) -> Array:
        return self.problem.plant.v_rms[system.used] / system.sensor_unit

    def _send_probability(self, allowances: Array) -> Array:
        return send_probability(allowances, self.problem.mean_step)

    def _solve(self, theorem: Theorem, system: BalancedSystem, allowances: Array) -> Solution:
        everywhere = system.for_all_sensors(allowances, np.inf)
        sent = self._send_probability(everywhere)
        found = theorem.solve(sent[system.used], allowances / system.sensor_unit)
        if inside := self._interior(Solution(everywhere, system, found), sent, MARGINS[0]):
            return inside
        raise SolverError(f"{self.solver} found no mean-square stable observer for this threshold")

    def _scaled(
        self,
        theorem: Theorem,
        system: BalancedSystem,
        shape: Array,
        budget: float,
        tolerance: float,
        *,
        probe: bool = False,
    ) -> Solution:
        """The largest multiple of the allowances `shape` that meets the budget."""

        def attempt(scale: float) -> tuple[float, Solution]:
            solution = self._solve(theorem, system, scale * shape)
            return math.log(self._user_shares(solution).sum() / budget**2) / 2 + HEADROOM, solution

        if (widest := widest_solution(attempt, tolerance, probe=probe)) is None:
            raise SolverError(f"{self.solver} found no threshold for the mean-square LMI")
        return widest

    def _reallocated(
        self, theorem: Theorem, solution: Solution, traffic: Traffic, budget: float
    ) -> Solution:
        """A step towards the best allocation for the bound's slopes, if that sends less."""
        system = solution.system
        allowances = solution.allowances[system.used]
        wanted = traffic.allocate(self._local_bound(theorem, solution), budget)
        ratio = np.clip(1 if wanted is None else wanted / allowances, 1 / MAX_RATIO, MAX_RATIO)
        before = traffic.sent_per_saved(allowances)
        for length in STEP_LENGTHS:
            shape = allowances * ratio**length
            trial = self._scaled(theorem, system, shape, budget, LATER_TOLERANCE)
            if traffic.sent_per_saved(trial.allowances[system.used]) < before:
                return trial
        return solution

    def _local_bound(self, theorem: Theorem, solution: Solution) -> QuadraticBound:
        """A quadratic with the bound's own slopes, which allow for the probabilities."""
        system, square = solution.system, self._user_shares(solution).sum()
        allowances = solution.allowances[system.used]
        neighbours = allowances * (1 - DIFFERENCE_STEP * np.eye(len(allowances)))
        lowered = [self._user_shares(self._solve(theorem, system, row)).sum() for row in neighbours]
        shares = (square - np.array(lowered)) / (1 - (1 - DIFFERENCE_STEP) ** 2)
        shares = np.maximum(shares, 1e-7 * square)
        return QuadraticBound(square - shares.sum(), shares / allowances**2, 0 * allowances)

    def _conditions(self, solution: Solution, sent: Array | None) -> list[Inequality]:
        """On average over the probabilities `sent`, or with None for any switching."""
        system, found, used = solution.system, solution.filter, solution.system.used
        deviation = solution.allowances[used] / system.sensor_unit
        chances = None if sent is None else sent[used]
        A, B, C = system.A, system.B, system.C
        return inequalities(A, B, C, found.L0, found.L1, self._noise(system), deviation, chances)

    def _interior(self, solution: Solution, sent: Array | None, margin: float) -> Solution | None:
        found, conditions = solution.filter, self._conditions(solution, sent)
        powers = np.ones(len(found.shares))
        inside = interior_point(
            conditions, solution.system.W, found.P, found.shares, powers, margin
        )
        if inside is None:
            return None
        return solution._replace(filter=found._replace(P=inside.P, shares=inside.gamma))

    def _user_shares(self, solution: Solution) -> Array:
        system = solution.system
        shares = solution.filter.shares * system.error_unit**2
        noise_and_deviation = shares[system.n_disturbances :].reshape(2, -1)
        sensors = [system.for_all_sensors(part, 0) for part in noise_and_deviation]
        return np.concatenate((shares[: self.problem.B.shape[1]], *sensors))

    def _certificate(self, solution: Solution, sent: Array | None) -> Certificate | None:
        plant, W, observer = self.problem.plant, self.problem.W, _observer(solution)
        for margin in MARGINS:
            if (inside := self._interior(solution, sent, margin)) is None:
                return None
            certificate = Certificate(
                frozen(solution.system.user_root(inside.filter.P)),
                frozen(self.problem.noise_factor),
                frozen(self._user_shares(inside)),
            )
            deviation = solution.allowances
            if holds(certificate, plant, W, observer, deviation, sent, safety=DESIGN_SAFETY):
                return certificate
        return None

    def _worst_case_certificate(self, solution: Solution) -> Certificate | None:
        """For the same gains under any switching, with the deviations at their largest."""
        from ..lmi import analyse

        system, found = solution.system, solution.filter
        if not is_stable(system.error_dynamics(found.L0)):
            return None
        worst = solution._replace(allowances=self.problem.worst_case_ratio * solution.allowances)
        try:
            P, shares = analyse(self._conditions(worst, None), system.W, self.solver)
        except SolverError:
            return None
        return self._certificate(worst._replace(filter=found._replace(P=P, shares=shares)), None)


class PrintedMeanSquareRoute(MeanSquareRoute):
    """By (14) as printed."""

    name = "line"
    max_states = 30
    alternative = "the compact LMI"

    def refusal(self) -> str:
        m, n = self.problem.plant.C.shape
        refusal = super().refusal() or Route.refusal(self)
        if refusal or (2**m + 1) * n <= MAX_PRINTED_ROWS:
            return refusal
        return (
            f"the printed mean-square LMI takes (2^m + 1) n up to {MAX_PRINTED_ROWS}. Leave out "
            "search, and the compact LMI will take this plant."
        )

    def _theorem(self, system: BalancedSystem) -> Theorem:
        from ..lmi import Theorem2

        return Theorem2(system, self._noise(system), self.solver)


def _observer(solution: Solution) -> GainScheduledObserver:
    system, found = solution.system, solution.filter
    return GainScheduledObserver(system.user_gain(found.L0), system.user_gain(found.L1))
