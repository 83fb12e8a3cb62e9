"""A design by any method that needs no simulation.

A certificate turns the budget into an allowance per sensor, which the sensor turns into settings.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InfeasibleError, InputError, SolverError
from ..model.arguments import levels, positive_levels
from ..model.design import Design
from ..model.estimators import GainScheduledObserver, ModelPredictor
from ..model.plant import Plant
from ..model.sensors.sensor import Sensor, Settings
from ..model.statistics import innovation_size, modelled_mean_step
from ..numerics.arrays import Array, frozen
from ..numerics.threads import one_blas_thread
from ..progress import counting_equations
from .allocation.traffic import Traffic
from .allowances import full_rate_bound, least_bound, max_allowances
from .detectability import check_detectable
from .estimate_gap import largest_gap, with_gap
from .hidden_modes import VisibleRoute
from .notes import LOCAL, NO_SENSOR, model_notes, route_notes, unused_sensor_notes
from .options import DesignKeywords, Options, read_options
from .poor_link import link_too_poor
from .problem import Problem, sensor_problem
from .route import ErrorBound
from .routes import Plan, plan_routes


class _MeanStep(NamedTuple):
    """Δy, or with a `note` another scale that stands in for it."""

    values: Array
    note: str = ""


@one_blas_thread()
@counting_equations()
def max_delta_design(
    plant: Plant,
    W: Array,
    budget: float,
    method: str,
    *,
    costs: ArrayLike | None = None,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    options = read_options(plant, method, keywords)
    sensor, m = options.sensor, plant.n_sensors
    prices = positive_levels("costs", 1 if costs is None else costs, m)
    check_detectable(plant, W=W)
    step = _mean_step(plant, options)
    problem = sensor_problem(plant, W, budget, sensor, step.values)
    plan = _plan(problem, options)
    is_shared = m > 1 and not sensor.sends_estimate
    is_step_used = method == "mean_square" or (is_shared and not step.note)
    saved_step = frozen(step.values) if is_step_used else None
    if (silent := _without_sensors(problem, plan.riccati)) is not None:
        silent = with_gap(silent, math.inf) if sensor.sends_estimate else silent
        return _design(problem, sensor, silent, silent.allowances, [NO_SENSOR], saved_step)
    without_budget = _plan(replace(problem, budget=None), options)
    if sensor.sends_estimate:
        answer = full_rate_bound(plan, without_budget)
        bound = with_gap(answer.bound, largest_gap(answer.bound, budget))
        return _design(problem, sensor, bound, bound.allowances, route_notes(answer))
    traffic = Traffic(step.values, prices / prices.max(), sensor.spread)
    try:
        answer = max_allowances(plan, traffic, without_budget)
    except InfeasibleError as error:
        if sensor.link.is_perfect:
            raise
        perfect = replace(problem, link_deviation=0.0)
        raise link_too_poor(sensor, _plan(perfect, options), error) from None
    thresholds, notes = sensor.thresholds(answer.bound.allowances), route_notes(answer)
    if is_shared:
        notes += [*filter(None, [step.note]), LOCAL, *unused_sensor_notes(plant, thresholds)]
    return _design(problem, sensor, answer.bound, thresholds, notes, saved_step)


@one_blas_thread()
@counting_equations()
def observer_design(
    plant: Plant, W: Array, delta: ArrayLike, method: str, **keywords: Unpack[DesignKeywords]
) -> Design:
    options = read_options(plant, method, keywords)
    sensor, m = options.sensor, plant.n_sensors
    thresholds = levels("delta", delta, 1 if sensor.sends_estimate else m, allow_inf=True)
    used = np.isfinite(np.broadcast_to(thresholds, m))
    check_detectable(plant, used, W)
    step = _mean_step(plant, options)
    problem = sensor_problem(plant, W, None, sensor, step.values)
    plan = _plan(problem, options)
    if sensor.sends_estimate:
        answer = least_bound(plan, np.where(used, 0, np.inf))
        bound = with_gap(answer.bound, thresholds.item())
    else:
        answer = least_bound(plan, sensor.allowances(thresholds))
        bound = answer.bound
    saved_step = frozen(step.values) if method == "mean_square" else None
    return _design(problem, sensor, bound, thresholds, route_notes(answer), saved_step)


def _plan(problem: Problem, options: Options) -> Plan:
    return plan_routes(problem, options.certificate, options.search, options.solver)


def _design(
    problem: Problem,
    sensor: Sensor,
    bound: ErrorBound,
    thresholds: Array,
    notes: list[str],
    mean_step: Array | None = None,
) -> Design:
    observer, worst_case = bound.estimator, bound.worst_case_certificate
    gain = observer.L1 if isinstance(observer, GainScheduledObserver) else None
    worst_case_rms = math.inf if worst_case is None else worst_case.bound
    design = Design(
        plant=problem.plant,
        rms_max=problem.budget or bound.rms,
        weights=problem.W,
        method=sensor.method,
        route=bound.route,
        trigger=sensor.trigger(Settings(problem.plant, problem.W, thresholds, gain)),
        estimator=ModelPredictor() if sensor.sends_estimate else observer,
        rms_bound=bound.rms,
        worst_case_rms=bound.rms if sensor.sends_estimate else worst_case_rms,
        mean_step=mean_step,
        certificate=bound.certificate,
        worst_case_certificate=worst_case,
        link=sensor.link,
    )
    return replace(design, notes=(*notes, *model_notes(design)))


def _without_sensors(problem: Problem, route: VisibleRoute) -> ErrorBound | None:
    silent, budget = np.full(problem.plant.n_sensors, np.inf), problem.budget or 0
    with suppress(SolverError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if not route.rules_out(silent):
            bound = route.checked(route.least_bound(silent))
            return bound if bound.rms <= budget else None
    return None


def _mean_step(plant: Plant, options: Options) -> _MeanStep:
    method = options.sensor.method
    if options.mean_step is not None:
        return _MeanStep(positive_levels("mean_step", options.mean_step, plant.n_sensors))
    if (plant.n_sensors == 1 and method != "mean_square") or options.sensor.sends_estimate:
        # One threshold has nothing to be weighed against.
        return _MeanStep(np.ones(plant.n_sensors))
    steps = modelled_mean_step(plant)
    if (steps > 0).all():
        return _MeanStep(steps)
    cause = "grow without end, as the plant is unstable" if np.isnan(steps).any() else "are zero"
    reason = f"The mean output step cannot be derived: under the model's noise the steps {cause}."
    if method == "mean_square":
        raise InputError(f"{reason} Give mean_step, the mean of |y[k] - y[k-1]| in operation.")
    substitute = "The traffic is weighed by each sensor's full-rate Kalman innovation instead."
    return _MeanStep(innovation_size(plant), f"{reason} {substitute}")
