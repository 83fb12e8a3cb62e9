"""Problem (19). The chance of a message depends on Δ, so Δ is found by a line search."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...model.design import Design
from ...model.estimators import GainScheduledObserver
from ...model.evidence import Certificate
from ...model.promise import UNIFORM, send_probability
from ...model.triggers import SendOnDelta
from ...numerics.arrays import Array, Mask, frozen
from ...numerics.equations import is_stable
from ...numerics.root_search import largest_scale
from ..allocation.traffic import Tariff, Traffic
from ..lmi.compact import MeanSquareLmi, analyse
from ..lmi.printed import Theorem2
from ..problem import Problem, System
from .any_noise import Certified
from .dissipation import MARGINS, Inequality, holds, inequalities, tightened

# The search stops this far short of the budget, which leaves room for the certificate's margin.
HEADROOM = 1e-6


class Solution(NamedTuple):
    """Thresholds for all of the plant's sensors; the rest is in the system's coordinates."""

    deltas: Array
    system: System
    L0: Array
    L1: Array
    P: Array
    shares: Array


@dataclass(frozen=True)
class MeanSquare:
    """`route` is "lmi" for the compact form of (14), or "line" for the printed one."""

    problem: Problem
    mean_step: Array
    route: str
    solver: str

    def fixed(self, deltas: Array) -> Solution:
        used = np.isfinite(deltas)
        typical = np.minimum(deltas, self.problem.output_scale)[used]
        system = self.problem.balanced(used, self.problem.plant.v_rms[used] + UNIFORM * typical)
        return self._solve(self._theorem(system), system, deltas[used])

    def widest(self, used: Mask, traffic: Traffic, budget: float) -> Solution:
        # What meets (9) meets (14), and at Δ = 0 they agree: so (18) gives a feasible start, or
        # shows that there is none.
        certified = Certified(self.problem, "mean_square", "riccati")
        try:
            start = certified.widest(used, traffic, budget)
        except SolverError:
            start = replace(certified, route="lmi").widest(used, traffic, budget)
        system, traffic = start.system, traffic.of(used)
        theorem = self._theorem(system)

        def stretched(shape: Array, tolerance: float, probe: bool) -> Solution:
            found: dict[float, Solution] = {}

            def excess(scale: float) -> float:
                try:
                    found[scale] = self._solve(theorem, system, scale * shape)
                except SolverError:
                    return math.inf
                return math.log(self._square(found[scale]) / budget**2) / 2 + HEADROOM

            if (scale := largest_scale(excess, tolerance, probe=probe)) is None:
                raise SolverError(f"{self.solver} found no threshold for the mean-square LMI")
            return found[scale]

        # A sensor that (18) leaves at zero could never be scaled away from it.
        least = 0.02 * np.minimum(traffic.mean_step, self.problem.output_scale[used])
        best = stretched(np.maximum(start.deltas[used], least), 2e-5, probe=True)
        for _ in range(12 if used.sum() > 1 else 0):
            deltas, previous = best.deltas[used], best
            with suppress(SolverError):
                wanted = traffic.allocate(self._local_tariff(theorem, best), budget)
                ratio = np.clip(1 if wanted is None else wanted / deltas, 1 / 8, 8)
                for damping in (1, 0.3):
                    trial = stretched(deltas * ratio**damping, 2e-4, probe=False)
                    if traffic.odds(trial.deltas[used]) < traffic.odds(deltas):
                        best = trial
                        break
            if traffic.odds(best.deltas[used]) > 0.998 * traffic.odds(previous.deltas[used]):
                break
        if traffic.odds(best.deltas[used]) > 1.005 * traffic.odds(start.deltas[used]):
            raise SolverError(f"{self.solver} solved the mean-square LMI inaccurately")
        return best

    def design(self, solution: Solution) -> Design:
        problem, system, widest = self.problem, solution.system, solution.deltas
        for back_off in (0, 1e-4, 1e-3, 4e-3) if problem.budget else (0,):
            if back_off:
                solution = self._solve(
                    self._theorem(system), system, (1 - back_off) * widest[system.used]
                )
            deltas, _, L0, L1, _, _ = solution
            observer = GainScheduledObserver(system.user_gain(L0), system.user_gain(L1))
            sent = send_probability(deltas, self.mean_step)
            usual = self._certificate(solution, observer, UNIFORM, sent)
            if usual is not None and usual.bound <= (problem.budget or math.inf):
                break
        else:
            raise SolverError("no mean-square certificate passed the check")
        worst = None
        if is_stable(system.A - L0 @ system.C @ system.A):
            with suppress(SolverError):
                conditions = self._conditions(solution, 1, None)
                P, shares = analyse(conditions, system.W, self.solver)
                worst = self._certificate(solution._replace(P=P, shares=shares), observer, 1, None)
        return Design(
            plant=problem.plant,
            rms_max=problem.budget or usual.bound,
            weights=problem.W,
            method="mean_square",
            route=self.route,
            trigger=SendOnDelta(deltas),
            estimator=observer,
            rms_bound=usual.bound,
            worst_case_rms=math.inf if worst is None else worst.bound,
            certificate=usual,
            worst_case_certificate=worst,
        )

    def _theorem(self, system: System) -> MeanSquareLmi | Theorem2:
        noise = self.problem.plant.v_rms[system.used] / system.sensor_unit
        return (Theorem2 if self.route == "line" else MeanSquareLmi)(system, noise, self.solver)

    def _solve(self, theorem: MeanSquareLmi | Theorem2, system: System, deltas: Array) -> Solution:
        everywhere = system.for_all(deltas, np.inf)
        sent = send_probability(everywhere, self.mean_step)
        found = theorem.solve(sent[system.used], UNIFORM * deltas / system.sensor_unit)
        if strict := self._tightened(
            Solution(everywhere, system, *found), UNIFORM, sent, MARGINS[0]
        ):
            return strict
        raise SolverError(f"{self.solver} found no mean-square stable observer for this threshold")

    def _local_tariff(self, theorem: MeanSquareLmi | Theorem2, solution: Solution) -> Tariff:
        """A tariff with the bound's own slopes, which include the change in the probabilities."""
        deltas, square = solution.deltas[solution.system.used], self._square(solution)
        lowered = [
            self._square(self._solve(theorem, solution.system, deltas * (1 - 0.02 * sensor)))
            for sensor in np.eye(len(deltas))
        ]
        parts = np.maximum((square - np.array(lowered)) / (1 - 0.98**2), 1e-7 * square)
        return Tariff(square - parts.sum(), parts / deltas**2, 0 * deltas, 1)

    def _conditions(
        self, solution: Solution, spread: float, sent: Array | None
    ) -> list[Inequality]:
        deltas, system, L0, L1, _, _ = solution
        used = system.used
        noise, deviation = np.array((self.problem.plant.v_rms, spread * deltas))[:, used]
        levels = noise / system.sensor_unit, deviation / system.sensor_unit
        chances = None if sent is None else sent[used]
        return inequalities(system.A, system.B, system.C, L0, L1, *levels, chances)

    def _tightened(
        self, solution: Solution, spread: float, sent: Array | None, margin: float
    ) -> Solution | None:
        conditions, shares = self._conditions(solution, spread, sent), solution.shares
        strict = tightened(
            conditions, solution.system.W, solution.P, shares, 1 + 0 * shares, margin
        )
        return None if strict is None else solution._replace(P=strict[0], shares=strict[1])

    def _user_shares(self, solution: Solution) -> Array:
        system, shares = solution.system, solution.shares * solution.system.error_unit**2
        sensors = (system.for_all(part, 0) for part in shares[system.B.shape[1] :].reshape(2, -1))
        return np.concatenate((shares[: self.problem.B.shape[1]], *sensors))

    def _square(self, solution: Solution) -> float:
        return float(self._user_shares(solution).sum())

    def _certificate(
        self, solution: Solution, observer: GainScheduledObserver, spread: float, sent: Array | None
    ) -> Certificate | None:
        problem = self.problem
        for margin in MARGINS:
            if (strict := self._tightened(solution, spread, sent, margin)) is None:
                return None
            certificate = Certificate(
                frozen(solution.system.user_root(strict.P)),
                frozen(problem.noise_factor),
                frozen(self._user_shares(strict)),
            )
            deviation = spread * solution.deltas
            if holds(certificate, problem.plant, problem.W, observer, deviation, sent, safety=4):
                return certificate
        return None
