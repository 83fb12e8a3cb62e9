"""The two questions put to a certificate: the least bound, and the largest allowances.

Each certificate has routes in the register here. They are tried in turn, on sets of the sensors.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from ..errors import CodesignError, InfeasibleError, InputError, SolverError, budget_too_tight
from ..model.arguments import choice
from ..numerics.arrays import Array, Mask
from .baselines.kalman_rule import KalmanRule
from .certificates.any_noise import RiccatiRoute
from .certificates.mean_square import MeanSquareRoute, PrintedMeanSquareRoute
from .certificates.solver_routes import (
    LineSearchRoute,
    SdpRoute,
    WhiteSdpRoute,
    takes_minutes,
    takes_seconds,
)
from .certificates.white_noise import WhiteNoiseRoute
from .hidden_modes import Solution, VisibleRoute
from .problem import Problem
from .route import (
    DEFAULT_SOLVER,
    MAX_STATES,
    RICCATI_ROUTE,
    SHORTFALL,
    Answer,
    ErrorBound,
    Route,
    widest_solution,
)
from .traffic import Traffic

Search = Literal["auto", "riccati", "lmi", "line"]
SEARCHES = get_args(Search)
MAX_SENSORS = 64
# Tried in turn when no route has an answer.
REGULARISATIONS = (1e-7, 1e-5, 1e-3, 1e-1)

# A refusal is confirmed if the floor that it names is less than this many times the budget.
NEAR_THE_FLOOR = 1.05
# The tolerance on log σ of the last resort.
ROUGH_TOLERANCE = 1e-2

Outcome = ErrorBound | InfeasibleError | SolverError

# Dropping a sensor is worth this relative rise in the traffic.
WORTH_OF_A_SENSOR = 1e-3


class Routes(NamedTuple):
    """A certificate's routes, by the `search` that asks for each.

    `riccati` needs no solver, so it is the last resort and the check on a solver's optimum. If it
    `is_conservative`, it proves a stronger certificate, and is only the last resort.
    `lmi` is tried unasked only on a problem that `is_small`. Where a search among all of the
    sensors is slow, it starts from those that its `guide` picks.
    """

    riccati: type[Route[Any]]
    lmi: type[Route[Any]] | None = None
    line: type[Route[Any]] | None = None
    is_conservative: bool = False
    is_small: Callable[[Problem], bool] = lambda _: True
    guide: type[Route[Any]] | None = None


CERTIFICATES = {
    "any": Routes(RiccatiRoute, SdpRoute, LineSearchRoute, is_small=takes_minutes),
    "white": Routes(WhiteNoiseRoute, WhiteSdpRoute, is_small=takes_seconds, guide=KalmanRule),
    # The certificate of (18) holds for any probabilities.
    "mean_square": Routes(RiccatiRoute, MeanSquareRoute, PrintedMeanSquareRoute, True),
    "kalman": Routes(KalmanRule),
}


class Plan(NamedTuple):
    """The routes to try in turn, and the one that needs no solver, and the last resorts."""

    in_turn: list[VisibleRoute]
    riccati: VisibleRoute
    riccati_is_optimal: bool
    last_resorts: list[VisibleRoute]
    guide: VisibleRoute | None = None


def plan_routes(
    problem: Problem, certificate: str, search: object = "auto", solver: object = None
) -> Plan:
    """The route asked for, then its fallbacks. Refuses a plant too large for the first."""
    routes, search = CERTIFICATES[certificate], choice("search", search, SEARCHES)
    named_solver = DEFAULT_SOLVER
    if solver is not None:
        from .lmi import solver_name

        if search == "riccati":
            raise InputError("search='riccati' uses no solver; leave solver out")
        named_solver = solver_name(solver)
    if search == "riccati" and routes.is_conservative:
        raise InputError(f"{certificate} has no Riccati route; use search='auto' or 'line'")
    if search == "auto":
        search = "lmi" if solver is not None or routes.is_conservative else "riccati"
    m, n = problem.plant.C.shape
    if n > MAX_STATES or m > MAX_SENSORS:
        raise InputError(
            f"the plant has {n} states and {m} sensors; no route takes more than "
            f"{MAX_STATES} and {MAX_SENSORS}. Reduce the model first."
        )
    riccati = VisibleRoute(routes.riccati, problem)
    if routes.lmi is None:
        return Plan([riccati], riccati, True, [])
    if (route_type := getattr(routes, search)) is None:
        raise InputError(f"this certificate has no {search} route; use search='auto' or 'lmi'")
    first = riccati if search == "riccati" else VisibleRoute(route_type, problem, named_solver)
    if refusal := first.refusal():
        raise InputError(refusal)
    is_default_lmi = (search, named_solver) == ("lmi", DEFAULT_SOLVER)
    has_lmi_fallback = routes.is_small(problem) and not is_default_lmi and problem.gain is None
    fallbacks = [VisibleRoute(routes.lmi, problem)] if has_lmi_fallback else []
    fallbacks += [] if first is riccati else [riccati]
    usable = [route for route in fallbacks if not route.refusal()]
    easier = [replace(problem, via_schur_form=True)]
    easier += [
        replace(problem, regularisation=part, via_schur_form=via_schur_form)
        for part in REGULARISATIONS
        for via_schur_form in (False, True)
    ]
    last_resorts = [VisibleRoute(routes.riccati, each) for each in easier]
    guide = VisibleRoute(routes.guide, problem) if routes.guide else None
    return Plan([first, *usable], riccati, not routes.is_conservative, last_resorts, guide)


def checking_route(problem: Problem, certificate: str) -> VisibleRoute:
    """A route whose `proves` checks this certificate."""
    routes = CERTIFICATES[certificate]
    return VisibleRoute(routes.lmi or routes.riccati, problem)


def least_bound(plan: Plan, allowances: Array) -> Answer:
    return first_accurate(
        plan if np.isfinite(allowances).any() else plan._replace(in_turn=[plan.riccati]),
        lambda route: route.checked(route.least_bound(allowances)),
        (lambda bound: bound.rms) if len(allowances) == 1 else None,
    )


def max_allowances(plan: Plan, traffic: Traffic, without_budget: Plan) -> Answer:
    """Any budget that `least_bound` can meet `without_budget` gets an answer, if a rough one."""
    budget = plan.riccati.problem.budget or 0
    is_single, guess = len(traffic.costs) == 1, None
    if plan.guide is not None and not is_single:
        with suppress(CodesignError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            guess = np.isfinite(select_sensors(plan.guide, traffic, budget).allowances)

    def work(route: VisibleRoute) -> ErrorBound:
        if guess is not None and not guess.all():
            with suppress(InfeasibleError, SolverError):
                return route.checked(select_sensors(route, traffic, budget, guess))
        return route.checked(select_sensors(route, traffic, budget))

    try:
        return first_accurate(
            plan, work, (lambda bound: 1 / bound.allowances[0]) if is_single else None
        )
    except SolverError:
        pass
    except InfeasibleError as error:
        if error.best_rms > NEAR_THE_FLOOR * budget:
            raise
    shape = plan.riccati.problem.output_scale / len(traffic.costs)
    return _by_root_search(without_budget, shape, budget)


def without_sensors(problem: Problem, route: VisibleRoute) -> ErrorBound | None:
    """The bound of the model alone, if that meets the budget."""
    silent, budget = np.full(problem.plant.n_sensors, np.inf), problem.budget or 0
    with suppress(SolverError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if not route.rules_out(silent):
            bound = route.checked(route.least_bound(silent))
            return bound if bound.rms <= budget else None
    return None


def full_rate_bound(plan: Plan, without_budget: Plan) -> Answer:
    """With every sample sent. A budget sets the scaling, which mostly helps but can hinder."""
    problem = plan.riccati.problem
    no_deviation, budget = np.zeros(problem.plant.n_sensors), problem.budget or 0
    try:
        answer = least_bound(plan, no_deviation)
    except SolverError:
        return least_bound(without_budget, no_deviation)
    # With an exact sensor the least bound is only approached, and how nearly depends on the scale.
    doubted_up_to = NEAR_THE_FLOOR * budget if problem.plant.v_rms.all() else math.inf
    if answer.bound.is_rough or answer.failed or budget <= answer.bound.rms <= doubted_up_to:
        with suppress(SolverError):
            other = least_bound(without_budget, no_deviation)
            return min(answer, other, key=lambda each: each.bound.rms)
    return answer


def _by_root_search(plan: Plan, shape: Array, budget: float) -> Answer:
    full_rate = least_bound(plan, 0 * shape)
    if full_rate.bound.rms > budget:
        raise budget_too_tight(budget, full_rate.bound.rms, "the certificate")

    def attempt(scale: float) -> tuple[float, Answer]:
        answer = least_bound(plan._replace(in_turn=[plan.riccati]), scale * shape)
        return math.log(max(answer.bound.rms / budget, 1e-300)), answer

    answer = widest_solution(attempt, ROUGH_TOLERANCE) or full_rate
    return answer._replace(bound=replace(answer.bound, is_rough=True))


def first_accurate(
    plan: Plan,
    work: Callable[[VisibleRoute], ErrorBound],
    cost: Callable[[ErrorBound], float] | None,
) -> Answer:
    """The first route's bound that passes its check and is not beaten by the Riccati route.

    A certificate shows that a design is safe, but not that it is the best or that none exists. So
    a solver's answer is also compared with the Riccati route's, which costs little. `cost` is what
    the routes minimise, or None if that has only local optima.
    """
    outcomes: dict[str, Outcome] = {}

    def attempt(route: VisibleRoute) -> Outcome:
        if (name := _described(route)) not in outcomes:
            outcomes[name] = _outcome(work, route)
        return outcomes[name]

    def is_beaten(bound: ErrorBound) -> bool:
        if cost is None or not plan.riccati_is_optimal:
            return False
        rival = attempt(plan.riccati)
        return isinstance(rival, ErrorBound) and cost(bound) > cost(rival) * math.exp(SHORTFALL)

    failed: list[str] = []
    for route in plan.in_turn:
        outcome = attempt(route)
        if isinstance(outcome, ErrorBound) and not outcome.is_rough and not is_beaten(outcome):
            return Answer(outcome, _described(route), tuple(failed))
        # A solver's refusal is believed only if the Riccati route refuses too.
        if isinstance(outcome, InfeasibleError):
            rival = attempt(plan.riccati)
            if isinstance(rival, InfeasibleError):
                raise rival
        failed.append(_described(route))
    bounds = {name: each for name, each in outcomes.items() if isinstance(each, ErrorBound)}
    if bounds:
        name = min(bounds, key=lambda name: cost(bounds[name]) if cost else 0)
        return Answer(replace(bounds[name], is_rough=True), name)
    for route in plan.last_resorts:
        if isinstance(outcome := _outcome(work, route), ErrorBound):
            is_rough = outcome.is_rough or route.problem.regularisation > 0
            return Answer(replace(outcome, is_rough=is_rough), _described(route))
    raise next(error for error in outcomes.values() if isinstance(error, SolverError))


def _outcome(work: Callable[[VisibleRoute], ErrorBound], route: VisibleRoute) -> Outcome:
    try:
        with np.errstate(all="ignore"):
            return work(route)
    except (InfeasibleError, SolverError) as error:
        return error
    except np.linalg.LinAlgError as error:
        return SolverError(f"the plant is too ill-conditioned ({error})")


def _described(route: VisibleRoute) -> str:
    return RICCATI_ROUTE if route.name == "riccati" else f"{route.name} on {route.solver}"


def select_sensors(
    route: VisibleRoute, traffic: Traffic, budget: float, guess: Mask | None = None
) -> Solution:
    """The best of the route's solutions over a search of the sets of sensors.

    The alternation only approaches σ = ∞, and stalls between equal sensors. So sensors are also
    dropped outright while that lowers the traffic, and each is tried alone and left out. From a
    `guess` at the sensors, none is added but in place of all the others.
    """
    single_sensors = np.eye(len(traffic.costs), dtype=bool)
    if len(single_sensors) == 1:
        return route.max_allowances(single_sensors[0], traffic, budget)
    first = np.ones(len(single_sensors), dtype=bool) if guess is None else guess
    search = _SubsetSearch(route, traffic, budget, first)
    # Leaving out a sensor that is idle among them all would only find the same optimum again.
    busy = search.busy & first.all()
    search.drop_sensors()
    start = search.best
    for sensor in single_sensors:
        search.attempt(sensor)
    for sensor in single_sensors[busy]:
        search.attempt(~sensor)
    if search.best is not start:
        search.drop_sensors()
    return search.best


class _SubsetSearch:
    """Remembers each set of sensors tried, and the best so far."""

    def __init__(self, route: VisibleRoute, traffic: Traffic, budget: float, first: Mask) -> None:
        self._route, self._traffic, self._budget = route, traffic, budget
        self.best = route.max_allowances(first, traffic, budget)
        self._tried: dict[bytes, Solution | None] = {}
        self._remember(first, self.best)

    @property
    def used(self) -> Mask:
        return np.isfinite(self.best.allowances)

    @property
    def busy(self) -> Mask:
        return self._traffic.is_busy(self.best.allowances)

    def drop_sensors(self) -> None:
        """The idle ones together, then the others in turn, until no more can go."""
        single_sensors, start = np.eye(len(self.used), dtype=bool), None
        while self.best is not start:
            start = self.best
            self.attempt(self.busy, may_give_up=False)
            used = self.used
            for sensor in sorted(single_sensors[used], key=lambda one: self.attempt(used & ~one)):
                self.attempt(self.used & ~sensor)

    def attempt(self, used: Mask, may_give_up: bool = True) -> float:
        """The traffic with these sensors, which become the best if they beat it."""
        if (key := used.tobytes()) not in self._tried:
            ceiling = self._traffic.costs.sum() * (1 - 1 / (1 + self._traffic_to_beat(used)))
            self._remember(used, self._solve(used, ceiling if may_give_up else math.inf))
        if (solution := self._tried[key]) is None:
            return math.inf
        traffic = self._traffic.sent_per_saved(solution.allowances)
        if traffic < self._traffic_to_beat(np.isfinite(solution.allowances)):
            self.best = solution
        return traffic

    def _remember(self, used: Mask, solution: Solution | None) -> None:
        """Also under the sensors that it uses, as a route may drop some by itself."""
        self._tried[used.tobytes()] = solution
        if solution is not None:
            self._tried.setdefault(np.isfinite(solution.allowances).tobytes(), solution)

    def _solve(self, used: Mask, ceiling: float) -> Solution | None:
        traffic = replace(self._traffic, ceiling=ceiling)
        with suppress(InfeasibleError, SolverError, np.linalg.LinAlgError):
            least = np.where(used, traffic.least_allowances, np.inf)
            if used.any() and not self._route.rules_out(least):
                return self._route.max_allowances(used, traffic, self._budget)
        return None

    def _traffic_to_beat(self, used: Mask) -> float:
        dropped = int(self.used.sum()) - int(used.sum())
        best = self._traffic.sent_per_saved(self.best.allowances)
        return best * (1 + WORTH_OF_A_SENSOR) ** dropped
