"""Try a certificate's routes in turn, until one gives an answer that can be believed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InfeasibleError, SolverError
from .hidden_modes import VisibleRoute
from .route import SHORTFALL, ErrorBound
from .routes import Plan

Outcome = ErrorBound | InfeasibleError | SolverError


class Answer(NamedTuple):
    """A bound, the route that gave it, and the routes that failed before."""

    bound: ErrorBound
    route: str
    failed: tuple[str, ...] = ()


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
    return "the Riccati route" if route.name == "riccati" else f"{route.name} on {route.solver}"
