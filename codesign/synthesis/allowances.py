"""The two questions put to a certificate: the least bound, and the largest allowances."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import CodesignError, InfeasibleError, SolverError, budget_too_tight
from ..numerics.arrays import Array
from ..numerics.root_search import largest_scale
from .allocation.sensor_selection import select_sensors
from .allocation.traffic import Traffic
from .fallback import Answer, first_accurate
from .hidden_modes import VisibleRoute
from .problem import Problem
from .route import ErrorBound
from .routes import Plan

# A refusal is confirmed if the floor that it names is less than this many times the budget.
NEAR_THE_FLOOR = 1.05
# The tolerance on log σ of the last resort.
ROUGH_TOLERANCE = 1e-2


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
    answers = {0.0: least_bound(plan, 0 * shape)}
    if (floor := answers[0].bound.rms) > budget:
        raise budget_too_tight(budget, floor, "the certificate")

    def excess(scale: float) -> float:
        try:
            answers[scale] = least_bound(plan._replace(in_turn=[plan.riccati]), scale * shape)
        except SolverError:
            return math.inf
        return math.log(max(answers[scale].bound.rms / budget, 1e-300))

    answer = answers[largest_scale(excess, ROUGH_TOLERANCE) or 0]
    return answer._replace(bound=replace(answer.bound, is_rough=True))
