"""The register of certificates, and the order in which their routes are tried."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

from ..errors import InputError
from ..model.arguments import choice
from .baselines.kalman_rule import KalmanRule
from .hidden_modes import VisibleRoute
from .lmi import sdp_route, white_route
from .lmi.line_route import LineSearchRoute
from .lmi.mean_square_route import MeanSquareRoute, PrintedMeanSquareRoute
from .lmi.sdp_route import SdpRoute
from .lmi.white_route import WhiteSdpRoute
from .problem import Problem
from .riccati.fixed_gain import FixedGainRoute, FixedWhiteGainRoute
from .riccati.mixed_norm_route import MixedNormRoute
from .riccati.route import RiccatiRoute
from .route import Route

Search = Literal["auto", "riccati", "lmi", "line"]
SEARCHES = get_args(Search)
DEFAULT_SOLVER = "CLARABEL"
MAX_STATES = 500
MAX_SENSORS = 64
# Tried in turn when no route has an answer.
REGULARISATIONS = (1e-7, 1e-5, 1e-3, 1e-1)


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
    "any": Routes(RiccatiRoute, SdpRoute, LineSearchRoute, is_small=sdp_route.takes_minutes),
    "white": Routes(
        MixedNormRoute, WhiteSdpRoute, is_small=white_route.takes_seconds, guide=KalmanRule
    ),
    # The certificate of (18) holds for any probabilities.
    "mean_square": Routes(RiccatiRoute, MeanSquareRoute, PrintedMeanSquareRoute, True),
    "kalman": Routes(KalmanRule),
}
FIXED_GAIN: dict[str, type[Route[Any]]] = {"any": FixedGainRoute, "white": FixedWhiteGainRoute}


class Plan(NamedTuple):
    """The routes to try in turn, and the one that needs no solver, and the last resorts."""

    in_turn: list[VisibleRoute]
    riccati: VisibleRoute
    riccati_is_optimal: bool
    last_resorts: list[VisibleRoute]
    guide: VisibleRoute | None = None


def plan_routes(problem: Problem, certificate: str, search: object, solver: object) -> Plan:
    """The route asked for, then its fallbacks. Refuses a plant too large for the first."""
    routes, search = CERTIFICATES[certificate], choice("search", search, SEARCHES)
    named_solver = DEFAULT_SOLVER
    if solver is not None:
        from .lmi.solving import solver_name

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
    riccati = VisibleRoute(routes.riccati, problem, DEFAULT_SOLVER)
    if routes.lmi is None:
        return Plan([riccati], riccati, True, [])
    if (route_type := getattr(routes, search)) is None:
        raise InputError(f"this certificate has no {search} route; use search='auto' or 'lmi'")
    first = riccati if search == "riccati" else VisibleRoute(route_type, problem, named_solver)
    if refusal := first.refusal():
        raise InputError(refusal)
    is_default_lmi = (search, named_solver) == ("lmi", DEFAULT_SOLVER)
    has_lmi_fallback = routes.is_small(problem) and not is_default_lmi
    fallbacks = [VisibleRoute(routes.lmi, problem, DEFAULT_SOLVER)] if has_lmi_fallback else []
    fallbacks += [] if first is riccati else [riccati]
    usable = [route for route in fallbacks if not route.refusal()]
    last_resorts = _last_resorts(routes.riccati, problem)
    guide = VisibleRoute(routes.guide, problem, DEFAULT_SOLVER) if routes.guide else None
    return Plan([first, *usable], riccati, not routes.is_conservative, last_resorts, guide)


def fixed_gain_plan(problem: Problem, noise: str) -> Plan:
    """For `least_bound` on a problem that has a gain."""
    route_type = FIXED_GAIN[noise]
    route = VisibleRoute(route_type, problem, DEFAULT_SOLVER)
    return Plan([route], route, True, _last_resorts(route_type, problem))


def _last_resorts(route_type: type[Route[Any]], problem: Problem) -> list[VisibleRoute]:
    easier = [replace(problem, via_schur_form=True)]
    easier += [
        replace(problem, regularisation=part, via_schur_form=via_schur_form)
        for part in REGULARISATIONS
        for via_schur_form in (False, True)
    ]
    return [VisibleRoute(route_type, each, DEFAULT_SOLVER) for each in easier]


def checking_route(problem: Problem, certificate: str) -> VisibleRoute:
    """A route whose `proves` checks this certificate."""
    routes = CERTIFICATES[certificate]
    return VisibleRoute(routes.lmi or routes.riccati, problem, DEFAULT_SOLVER)
