"""A design by any method that needs no simulation.

A certificate turns the budget into an allowance per sensor, which the sensor turns into settings.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, SolverError
from ..model.arguments import positive_levels
from ..model.design import Design
from ..model.plant import Plant
from ..model.sensors.deadband import Deadband
from ..model.statistics import innovation_size, modelled_mean_step
from ..numerics.arrays import Array, frozen
from ..numerics.equations import is_stable
from ..numerics.threads import one_blas_thread
from .allocation.sensor_selection import select_sensors
from .allocation.traffic import Traffic
from .baselines.kalman_rule import expected_rms
from .detectability import check_detectable
from .fallback import Answer, first_accurate
from .problem import Problem
from .route import ErrorBound, Route
from .routes import checking_route, plan_routes

NO_SENSOR = (
    "The budget is met with no sensor at all: the plant is stable, and the model alone predicts "
    "it well enough. Delta = inf means that nothing is sent after the first sample."
)
LOCAL = "The thresholds are a local optimum of the expected traffic; a better one may exist."
ROUGH = "The problem is ill-conditioned, so the thresholds are safe but may not be the largest."


class _MeanStep(NamedTuple):
    """Δy, or with a `note` another scale that stands in for it."""

    values: Array
    note: str = ""


@one_blas_thread()
def max_delta_design(
    plant: Plant,
    W: Array,
    budget: float,
    method: str,
    *,
    solver: str | None = None,
    search: str = "auto",
    mean_step: ArrayLike | None = None,
    costs: ArrayLike | None = None,
) -> Design:
    sensor, m = Deadband(method), plant.n_sensors
    prices = positive_levels("costs", 1 if costs is None else costs, m)
    check_detectable(plant)
    step = _mean_step(plant, mean_step, method)
    problem = _problem(plant, W, budget, sensor, step.values)
    plan = plan_routes(problem, _certificate_name(method), search, solver)
    is_step_used = method == "mean_square" or (m > 1 and not step.note)
    saved_step = frozen(step.values) if is_step_used else None
    if (silent := _without_sensors(problem, plan.riccati)) is not None:
        design = _design(problem, sensor, silent, silent.allowances)
        return replace(design, mean_step=saved_step, notes=(NO_SENSOR,))
    traffic = Traffic(step.values, prices / prices.max(), sensor.spread)

    def work(route: Route[Any]) -> ErrorBound:
        return route.checked(
            select_sensors(traffic, lambda used: route.max_allowances(used, traffic, budget))
        )

    answer = first_accurate(plan, work, (lambda bound: 1 / bound.allowances[0]) if m == 1 else None)
    thresholds, notes = sensor.thresholds(answer.bound.allowances), _route_notes(answer)
    if m > 1:
        notes += [*filter(None, [step.note]), LOCAL]
        if unused := ", ".join(np.array(plant.outputs)[np.isinf(thresholds)]):
            notes.append(f"Not needed for this budget, so Delta = inf: {unused}.")
    design = _design(problem, sensor, answer.bound, thresholds)
    return replace(design, mean_step=saved_step, notes=tuple(notes))


widest_design = max_delta_design


@one_blas_thread()
def observer_design(
    plant: Plant,
    W: Array,
    thresholds: Array,
    method: str,
    *,
    solver: str | None = None,
    search: str = "auto",
    mean_step: ArrayLike | None = None,
) -> Design:
    sensor, used = Deadband(method), np.isfinite(thresholds)
    check_detectable(plant, used)
    step = _mean_step(plant, mean_step, method)
    problem = _problem(plant, W, None, sensor, step.values)
    plan = plan_routes(problem, _certificate_name(method), search, solver)
    answer = first_accurate(
        plan if used.any() else plan._replace(in_turn=[plan.riccati]),
        lambda route: route.checked(route.least_bound(sensor.allowances(thresholds))),
        (lambda bound: bound.rms) if plant.n_sensors == 1 else None,
    )
    return replace(
        _design(problem, sensor, answer.bound, thresholds),
        mean_step=frozen(step.values) if method == "mean_square" else None,
        notes=tuple(_route_notes(answer)),
    )


def unproved_claim(design: Design) -> str:
    """The name of a bound that the design's own evidence does not bear out, or nothing."""
    sensor = Deadband(design.method)
    step = np.ones(1) if design.mean_step is None else design.mean_step
    problem = _problem(design.plant, design.weights, None, sensor, step)
    claim = ErrorBound(
        allowances=sensor.allowances(design.deltas),
        estimator=design.estimator,
        rms=design.rms_bound,
        route=design.route,
        certificate=design.certificate,
    )
    worst_case = replace(
        claim,
        allowances=problem.worst_case_ratio * claim.allowances,
        rms=design.worst_case_rms,
        certificate=design.worst_case_certificate,
    )
    if math.isfinite(worst_case.rms) and not checking_route(problem, "any").proves(worst_case):
        return "worst_case_rms"
    is_proved = checking_route(problem, _certificate_name(design.method)).proves(claim)
    return "" if is_proved else "rms_bound"


def _certificate_name(method: str) -> str:
    return method if method in ("mean_square", "kalman") else "any"


def _problem(
    plant: Plant, W: Array, budget: float | None, sensor: Deadband, mean_step: Array
) -> Problem:
    return Problem(
        plant,
        W,
        budget,
        worst_case_ratio=1 / sensor.spread,
        is_exact_on_reception=True,
        mean_step=sensor.spread * mean_step,
    )


def _design(problem: Problem, sensor: Deadband, bound: ErrorBound, thresholds: Array) -> Design:
    worst_case = bound.worst_case_certificate
    return Design(
        plant=problem.plant,
        rms_max=problem.budget or bound.rms,
        weights=problem.W,
        method=sensor.method,
        route=bound.route,
        trigger=sensor.trigger(thresholds),
        estimator=bound.estimator,
        rms_bound=bound.rms,
        worst_case_rms=math.inf if worst_case is None else worst_case.bound,
        certificate=bound.certificate,
        worst_case_certificate=worst_case,
    )


def _route_notes(answer: Answer) -> list[str]:
    if answer.bound.is_rough:
        return [ROUGH]
    if not answer.failed:
        return []
    return [
        f"Computed by {answer.route}, as {' and '.join(answer.failed)} gave no accurate answer."
    ]


def _without_sensors(problem: Problem, route: Route[Any]) -> ErrorBound | None:
    silent, budget = np.full(problem.plant.n_sensors, np.inf), problem.budget or 0
    # White noise is one of the noises that every method covers, and the quickest to try.
    with suppress(SolverError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if is_stable(problem.plant.A) and expected_rms(problem, silent) <= budget:
            bound = route.checked(route.least_bound(silent))
            return bound if bound.rms <= budget else None
    return None


def _mean_step(plant: Plant, given: ArrayLike | None, method: str) -> _MeanStep:
    if given is not None:
        return _MeanStep(positive_levels("mean_step", given, plant.n_sensors))
    if plant.n_sensors == 1 and method != "mean_square":
        return _MeanStep(np.ones(1))  # one threshold has nothing to be weighed against
    steps = modelled_mean_step(plant)
    if (steps > 0).all():
        return _MeanStep(steps)
    cause = "grow without end, as the plant is unstable" if np.isnan(steps).any() else "are zero"
    reason = f"The mean output step cannot be derived: under the model's noise the steps {cause}."
    if method == "mean_square":
        raise InputError(f"{reason} Give mean_step, the mean of |y[k] - y[k-1]| in operation.")
    substitute = "The traffic is weighed by each sensor's full-rate Kalman innovation instead."
    return _MeanStep(innovation_size(plant), f"{reason} {substitute}")
