"""Whether a design that may have been edited is still proved by its own evidence."""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..model.design import Design
from ..model.estimators import GainScheduledObserver
from ..model.promise import KINDS
from ..model.sensors.register import sensor_of
from ..model.sensors.sensor import Sensor
from ..model.triggers import ModelTrigger
from ..numerics.threads import one_blas_thread
from .options import certificate_name
from .problem import Problem, sensor_problem
from .route import ErrorBound
from .routes import checking_route

ROUNDING = 1 + 1e-14


@one_blas_thread()
def broken_promise(design: Design) -> str:
    """What is wrong with the design, or nothing."""
    sensor = sensor_of(design.trigger, design.method, design.link)
    if not _is_covered(design, sensor):
        return f"{design.method} promises nothing for this trigger"
    if design.method == "mean_square" and design.mean_step is None:
        return "mean_step is missing"
    step = np.ones(1) if design.mean_step is None else design.mean_step
    problem = sensor_problem(design.plant, design.weights, None, sensor, step)
    if isinstance(design.trigger, ModelTrigger):
        claim = _unproved_with_gap(design, design.trigger, problem)
    else:
        claim = _unproved(design, sensor, problem)
    return claim and f"the evidence does not prove {claim}"


def _is_covered(design: Design, sensor: Sensor) -> bool:
    try:
        sensor.check()
    except InputError:
        return False
    trigger = design.trigger
    if KINDS[design.method] != "certified" and not sensor.is_exact_on_reception:
        return False
    if isinstance(trigger, ModelTrigger):
        return trigger.weights is not None and np.array_equal(trigger.weights, design.weights)
    if trigger.reference == "prediction" and trigger.gain is None:
        return False
    return bool((trigger.min_interval <= design.link.min_interval).all())


def _unproved(design: Design, sensor: Sensor, problem: Problem) -> str:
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
    if math.isfinite(worst_case.rms):
        noise = design.noise if KINDS[design.method] == "certified" else "any"
        if not checking_route(problem, noise).proves(worst_case):
            return "worst_case_rms"
    route = checking_route(problem, certificate_name(design.method, design.noise))
    return "" if route.proves(claim) else "rms_bound"


def _unproved_with_gap(design: Design, trigger: ModelTrigger, problem: Problem) -> str:
    certificate, is_silent = design.certificate, math.isinf(design.delta)
    if certificate is None:
        return "rms_bound"
    node = ErrorBound(
        allowances=np.full(design.plant.n_sensors, math.inf if is_silent else 0),
        estimator=GainScheduledObserver(trigger.gain, trigger.gain),
        rms=certificate.bound,
        route=design.route,
        certificate=certificate,
    )
    bound = certificate.bound_with_gap(0 if is_silent else design.delta)
    if bound > ROUNDING * design.rms_bound or not checking_route(problem, design.noise).proves(
        node
    ):
        return "rms_bound"
    return "worst_case_rms" if bound > ROUNDING * design.worst_case_rms else ""
