"""An RMS limit for each row of the weights, and the allowances of a gain that is given.

Pooled designs for reweighted rows propose gains. With the gain fixed, each row gets a certificate
of its own, whose squared bound is a quadratic in the allowances.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np

from ..errors import InfeasibleError, RowInfeasibleError, SolverError, budget_too_tight
from ..model.evidence import RowCertificate
from ..model.plant import state_noise
from ..model.statistics import full_rate_kalman, row_variances
from ..numerics.arrays import Array, listed
from ..numerics.balancing import ratio_or_zero
from ..numerics.kalman import steady_kalman
from ..schemes.estimators import GainScheduledObserver
from .allowances import (
    Plan,
    checking_route,
    full_rate_bound,
    least_bound,
    max_allowances,
    plan_routes,
    without_sensors,
)
from .hidden_modes import visible_problem
from .problem import Problem
from .route import Answer, ErrorBound
from .traffic import QuadraticBound, Traffic

# Reweighting ends after this many rounds, or this many in a row that gain less than this part.
MAX_ROUNDS = 12
IDLE_ROUNDS = 3
LEAST_GAIN = 5e-3
# A round skips the rows that were below this part of the worst, and takes them to have grown so.
NEAR_THE_WORST = 0.9
AGEING = 1.015
# A row's weight is multiplied by a power of its error, which grows while one row stays the worst.
FIRST_POWER = 4.0
LEAST_FACTOR = 0.02
LEAST_WEIGHT = 1e-6
# Certificates are sought this far beyond the allowances that the last ones allowed, and narrowed.
OVERSHOOT = 1.002
MAX_WIDENINGS = 12
SETTLED = 0.01
# The allowances that are tried first for a given gain, and the largest, in the outputs' scale.
FIRST_ALLOWANCES = (0.1, 1e-3, 1e-5, 1e-7, 1e-9)
LARGEST_ALLOWANCE = 1e6
# A gain follows the readings if it takes up this part of a surprise in one of them.
LEAST_CORRECTION = 1e-3


def max_row_allowances(
    problem: Problem,
    limits: Array,
    traffic: Traffic,
    noise: str,
    search: object = "auto",
    solver: object = None,
    *,
    keep_sensors: bool = False,
) -> Answer:
    """One observer, and the allowances of least traffic that keep each row within its limit."""
    rows = _Rows(problem, limits, noise, search, solver)
    if (silent := rows.without_sensors()) is not None and not keep_sensors:
        return rows.answer(silent)
    if silent is None and (best := rows.least_traffic(traffic)) is not None:
        return rows.answer(best)
    floor = rows.feasible_floor()
    for gain in following_gains(problem, floor.gain):
        if (found := rows.widest(gain, traffic)) is not None:
            return rows.answer(found)
    answer = rows.answer(floor)
    return answer._replace(bound=replace(answer.bound, is_rough=True))


def row_node(
    problem: Problem,
    limits: Array,
    noise: str,
    search: object = "auto",
    solver: object = None,
    *,
    keep_sensors: bool = False,
) -> Answer:
    """The filter of a sensor that gets every sample, with the least worst ratio to the limits."""
    rows = _Rows(problem, limits, noise, search, solver)
    floor = rows.feasible_floor()
    for gain in following_gains(problem, floor.gain) if keep_sensors else ():
        if rows.ratios(found := rows.certified(gain, floor.allowances)).max() < 1:
            return rows.answer(found)
    return rows.answer(floor)


def proves_rows(problem: Problem, claim: ErrorBound, noise: str) -> bool:
    """Whether the evidence bears out its own `row_bounds`. It may have been edited in any way."""
    evidence = claim.certificate
    if not isinstance(evidence, RowCertificate) or len(evidence.rows) != len(problem.W):
        return False
    return all(
        checking_route(replace(problem, W=row[None]), noise).proves(
            replace(
                claim, certificate=certificate, worst_case_certificate=None, rms=certificate.bound
            )
        )
        for row, certificate in zip(problem.W, evidence.rows, strict=True)
    )


def allowances_for_gain(problem: Problem, gain: Array, traffic: Traffic, noise: str) -> Answer:
    """The largest finite allowances with which this gain meets the problem's pooled budget."""
    assert problem.budget is not None
    pooled = _Limits(problem, [problem.W], np.array([problem.budget]), noise)
    widest = (pooled.widest(each, traffic) for each in following_gains(problem, gain))
    if (found := next(filter(None, widest), None)) is None:
        floor = pooled.certified(gain, np.zeros(problem.plant.n_sensors)).bounds[0]
        if floor.rms > problem.budget:
            raise budget_too_tight(problem.budget, floor.rms, "this gain")
        return Answer(replace(floor, is_rough=True))
    return Answer(found.bounds[0])


def following_gains(problem: Problem, gain: Array) -> Iterator[Array]:
    """The gain, after a small one that follows the readings if it all but ignores them itself."""
    if np.abs(np.diag(problem.plant.C @ gain)).max() < LEAST_CORRECTION:
        visible, reduced = visible_problem(problem, np.ones(gain.shape[1], dtype=bool))
        plant, noise = visible.plant, np.diag(visible.plant.v_rms**2 + visible.least_level**2)
        spread = np.linalg.pinv(plant.C)
        H = state_noise(plant) + LEAST_CORRECTION * spread @ noise @ spread.T
        small = steady_kalman(plant.A, H, plant.C, noise).gain
        yield small if reduced is None else reduced.lift @ small
    yield gain


def refuse_rows(limits: Array, floor: Array, least: Callable[[Array], Array]) -> NoReturn:
    """`floor` is `least(limits)`: the rows' bounds at their least worst ratio to the limits.

    That search is local, but depends only on the limits' proportions. So the figures named are
    scaled until it reaches them itself.
    """
    best = np.where(floor > 0, floor, limits)
    best = best * np.max(least(best) / best)
    row = int(np.argmax(best / limits))
    raise RowInfeasibleError(
        f"the limit of row {row} is too tight: with every sample sent the rows reach "
        f"{listed(best)}.",
        row,
        best,
    )


class _Trial(NamedTuple):
    """A gain with a checked bound for each limit. `proposal` is the pooled design behind it."""

    gain: Array
    allowances: Array
    bounds: list[ErrorBound]
    proposal: Answer | None = None


@dataclass(frozen=True)
class _Limits:
    """A limit on the RMS of each of several weighted errors, and what a given gain does for it."""

    problem: Problem
    weights: Sequence[Array]
    limits: Array
    noise: str

    def certified(self, gain: Array, allowances: Array) -> _Trial:
        bounds = [self._bound(index, gain, allowances) for index in range(len(self.limits))]
        return _Trial(gain, allowances, bounds)

    def _bound(self, index: int, gain: Array, allowances: Array) -> ErrorBound:
        own = replace(self.problem, W=self.weights[index], budget=self.limits[index], gain=gain)
        try:
            answer = least_bound(plan_routes(own, self.noise), allowances)
        except SolverError:  # the budget sets the scaling, which mostly helps but can hinder
            answer = least_bound(plan_routes(replace(own, budget=None), self.noise), allowances)
        return replace(answer.bound, estimator=GainScheduledObserver(gain, gain))

    def ratios(self, trial: _Trial) -> Array:
        return np.array([bound.rms for bound in trial.bounds]) / self.limits

    def allocated(self, trial: _Trial, traffic: Traffic) -> Array | None:
        """The best allowances that the trial's certificates cover."""
        used = np.isfinite(trial.allowances)
        bounds = self._quadratics(trial)
        rooms = np.array([b.room(limit) for b, limit in zip(bounds, self.limits, strict=True)])
        if not (used.any() and (rooms > 0).all()):
            return None
        gamma = np.array([bound.gamma for bound in bounds]) / rooms[:, None]
        allowances, largest = trial.allowances.copy(), LARGEST_ALLOWANCE * self._scale()[used]
        allowances[used] = traffic.of(used).allocate_rows(
            2 * gamma * bounds[0].offset, gamma, largest
        )
        return allowances

    def widest(self, gain: Array, traffic: Traffic) -> _Trial | None:
        """With every sensor in use, or None if the limits leave no room."""
        for part in FIRST_ALLOWANCES:
            with suppress(SolverError):
                if found := self.widened(self.certified(gain, part * self._scale()), traffic):
                    return found
        return None

    def widened(self, trial: _Trial, traffic: Traffic) -> _Trial | None:
        """Alternate between allowances and certificates, for the trial's gain."""
        found = [self._narrowed(trial)]
        with suppress(SolverError):
            for _ in range(MAX_WIDENINGS):
                if (allowances := self.allocated(trial, traffic)) is None:
                    break
                before = traffic.sent_per_saved(trial.allowances)
                wider = self.certified(trial.gain, OVERSHOOT * allowances)
                trial = trial._replace(allowances=wider.allowances, bounds=wider.bounds)
                found.append(self._narrowed(trial))
                if abs(traffic.sent_per_saved(allowances) / before - 1) < SETTLED:
                    break
        return min(
            filter(None, found), key=lambda t: traffic.sent_per_saved(t.allowances), default=None
        )

    def _narrowed(self, trial: _Trial) -> _Trial | None:
        """With the allowances cut in proportion, until every limit is kept."""
        used, link = np.isfinite(trial.allowances), self.problem.link_deviation
        allowances = trial.allowances.copy()
        for quadratic, limit in zip(self._quadratics(trial), self.limits, strict=True):
            if not (room := quadratic.room(limit)) > 0:
                return None
            if quadratic.square(allowances[used]) > quadratic.square(0) + room:
                allowances[used] = quadratic.fitted(allowances[used], limit)
        new, old = (np.where(used, each + link, 0) for each in (allowances, trial.allowances))
        parts, bounds = ratio_or_zero(new, old), []
        for W, bound in zip(self.weights, trial.bounds, strict=True):
            certificate = bound.certificate.narrowed(parts)
            bound = replace(
                bound,
                allowances=allowances,
                rms=certificate.bound,
                certificate=certificate,
                worst_case_certificate=bound.worst_case_certificate.narrowed(parts),
            )
            if not checking_route(replace(self.problem, W=W), self.noise).proves(bound):
                return None
            bounds.append(bound)
        return trial._replace(allowances=allowances, bounds=bounds)

    def _quadratics(self, trial: _Trial) -> list[QuadraticBound]:
        used, quadratics = np.isfinite(trial.allowances), []
        # White sensor noise is in the constant. Any other acts as more deviation.
        offset = self.problem.link_deviation + self.problem.plant.v_rms * (self.noise == "any")
        for bound in trial.bounds:
            shares = bound.certificate.sensor_shares(len(used))[used]
            gamma = ratio_or_zero(shares, (offset + trial.allowances)[used] ** 2)
            constant = max(bound.rms**2 - shares.sum(), 0)
            quadratics.append(QuadraticBound(constant, gamma, offset[used]))
        return quadratics

    def _scale(self) -> Array:
        W = np.vstack([W / limit for W, limit in zip(self.weights, self.limits, strict=True)])
        return replace(self.problem, W=W, budget=1.0).output_scale


class _Rows(_Limits):
    """A limit for each row, and the search for the gain."""

    def __init__(
        self, problem: Problem, limits: Array, noise: str, search: object, solver: object
    ) -> None:
        problem = replace(problem, is_exact_on_reception=False)
        super().__init__(problem, [row[None] for row in problem.W], limits, noise)
        self._search, self._solver = search, solver

    def answer(self, trial: _Trial) -> Answer:
        evidence = RowCertificate(tuple(bound.certificate for bound in trial.bounds))
        worst_case = RowCertificate(tuple(bound.worst_case_certificate for bound in trial.bounds))
        proposal = trial.proposal or Answer(trial.bounds[0])
        bound = replace(
            proposal.bound,
            allowances=trial.allowances,
            estimator=trial.bounds[0].estimator,
            rms=math.hypot(*evidence.row_bounds),
            certificate=evidence,
            worst_case_certificate=worst_case,
        )
        return proposal._replace(bound=bound)

    def without_sensors(self) -> _Trial | None:
        m, n = self.problem.plant.C.shape
        silent = np.full(m, np.inf)
        with suppress(SolverError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            # Rows within their limits have a mean square of at most 1, in units of them.
            relaxed = self._plan(self.limits, math.sqrt(len(self.limits)))
            if not relaxed.riccati.rules_out(silent):
                trial = self.certified(np.zeros((n, m)), silent)
                return trial if self.ratios(trial).max() <= 1 else None
        return None

    def least_traffic(self, traffic: Traffic) -> _Trial | None:
        """None if no pooled design led to a gain that keeps the limits."""

        def propose(units: Array, budget: float) -> Answer:
            plan = self._plan(units, budget)
            if (silent := without_sensors(plan.riccati.problem, plan.riccati)) is not None:
                return Answer(silent)
            return max_allowances(plan, traffic, self._plan(units, None))

        def cost(trial: _Trial) -> float:
            allowances = self.allocated(trial, traffic)
            return math.inf if allowances is None else traffic.sent_per_saved(allowances)

        # The first budget keeps every row within its limit, and the second only their mean square.
        for budget in dict.fromkeys((len(self.limits) ** -0.5, 1.0)):
            with suppress(InfeasibleError, SolverError):
                return self.widened(self._reweighted(propose, cost, budget), traffic)
        return None

    def feasible_floor(self) -> _Trial:
        floor = self._floor(self.limits)
        if not self.ratios(floor).max() < 1:
            reached = self.ratios(floor) * self.limits
            refuse_rows(
                self.limits, reached, lambda top: self.ratios(self._floor(top)) * self.limits
            )
        return floor

    def _floor(self, limits: Array) -> _Trial:
        """With every sample sent, the least worst ratio to these limits."""
        problem, zero = self.problem, np.zeros(self.problem.plant.n_sensors)
        if self.noise == "white" and not np.any(problem.link_deviation):
            # The Kalman filter is the best for every row. A faster one may cost a part of the room.
            kalman = full_rate_kalman(problem.plant, problem.W)
            variances = row_variances(problem.W, kalman.posterior)
            if ((rooms := limits**2 - variances) > 0).all():
                units, budget = np.sqrt(rooms), math.sqrt(1 + np.sum(variances / rooms))
                return self._tried(least_bound(self._plan(units, budget), zero))
            return self.certified(kalman.gain, zero)
        if limits is not self.limits:
            return _Rows(problem, limits, self.noise, self._search, self._solver)._floor(limits)
        return self._reweighted(
            lambda units, top: full_rate_bound(self._plan(units, top), self._plan(units, None)),
            lambda trial: self.ratios(trial).max(),
            1.0,
        )

    def _reweighted(
        self,
        propose: Callable[[Array, float], Answer],
        cost: Callable[[_Trial], float],
        budget: float,
    ) -> _Trial:
        """The least costly of the pooled designs, as weight moves to the rows that are worst off.

        The weights sum to 1, and each budget is the one that should put the rows at their limits.
        """
        weights, power = np.full(len(self.limits), 1 / len(self.limits)), FIRST_POWER
        trial = best = first = self._tried(propose(self.limits / np.sqrt(weights), budget))
        least, idle, worst = cost(best), 0, None
        for _ in range(MAX_ROUNDS if len(weights) > 1 else 0):
            ratios = self.ratios(trial)
            if idle >= IDLE_ROUNDS or trial.proposal is None or not ratios.any():
                break
            budget = trial.proposal.bound.rms / math.sqrt(weights @ ratios**2)
            if worst is not None:
                power *= 2 if ratios.argmax() == worst else 0.5
            worst = ratios.argmax()
            weights = weights * np.maximum((ratios / ratios.max()) ** power, LEAST_FACTOR)
            weights = np.maximum(weights / weights.sum(), LEAST_WEIGHT)
            try:
                trial = self._tried(propose(self.limits / np.sqrt(weights), budget), trial)
            except (InfeasibleError, SolverError):
                break
            value = cost(trial)
            idle = 0 if value < (1 - LEAST_GAIN) * least or math.isinf(least) else idle + 1
            if value < least:
                best, least = trial, value
        if best is first or best.proposal is None:
            return first
        return min(self._tried(best.proposal), first, key=cost)

    def _tried(self, proposal: Answer, last: _Trial | None = None) -> _Trial:
        """Rows that were far from the worst in the `last` trial keep its bounds, as estimates."""
        observer, allowances = proposal.bound.estimator, proposal.bound.allowances
        assert isinstance(observer, GainScheduledObserver)
        if last is None:
            return self.certified(observer.L0, allowances)._replace(proposal=proposal)
        bounds, before, worst = list(last.bounds), self.ratios(last), 0.0
        for row in np.argsort(-before):
            if before[row] < NEAR_THE_WORST * worst:
                bounds[row] = replace(bounds[row], rms=AGEING * bounds[row].rms)
            else:
                bounds[row] = self._bound(row, observer.L0, allowances)
                worst = max(worst, bounds[row].rms / self.limits[row])
        return _Trial(observer.L0, allowances, bounds, proposal)

    def _plan(self, units: Array, budget: float | None) -> Plan:
        """For the pooled problem whose rows are in these units."""
        pooled = replace(self.problem, W=self.problem.W / units[:, None], budget=budget)
        plan = plan_routes(pooled, self.noise, self._search, self._solver)
        # A rough proposal will do, and one from a solver can take minutes.
        return plan._replace(in_turn=[plan.riccati]) if plan.in_turn[0] is plan.riccati else plan
