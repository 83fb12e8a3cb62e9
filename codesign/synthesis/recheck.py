"""Whether a design that may have been edited is still proved by its own evidence."""

import math
from dataclasses import replace

import numpy as np

from ..errors import InfeasibleError, InputError
from ..model.design import Design
from ..model.evidence import Proof
from ..model.link import only_losses
from ..model.promise import KINDS
from ..numerics.arrays import Array
from ..numerics.threads import one_blas_thread
from ..schemes.estimators import GainScheduledObserver
from .allowances import checking_route
from .options import Request, check_request
from .poor_link import link_floor
from .route import ErrorBound
from .row_budgets import proved_rows

ROUNDING = 1 + 1e-14
# How far two machines may differ on what is computed again from the plant.
RECOMPUTED = 1e-9


@one_blas_thread()
def broken_promise(design: Design) -> str:
    """What is wrong with the design, or nothing."""
    if design.method == "mean_square" and design.mean_step is None:
        return "mean_step is missing"
    step = 1 if design.mean_step is None else design.mean_step
    request = Request(design.plant, design._goal, design._sensor, design.noise, mean_step=step)
    try:
        check_request(request)
        if not _is_covered(design, request):
            raise InputError
        claim = _unproved(design, request)
    except (InputError, InfeasibleError):
        return f"{design.method} promises nothing for this trigger"
    return claim and f"the evidence does not prove {claim}"


def _is_covered(design: Design, request: Request) -> bool:
    """Whether the two ends are those that the certificate speaks of."""
    plant, trigger, sensor, goal = design.plant, design.trigger, request.sensor, request.goal
    if KINDS[design.method] != "certified" and not sensor.is_exact_on_reception:
        return False
    if trigger.reference == "prediction" and trigger.gain is None:
        return False
    if trigger.sends_estimate:
        norm, W = trigger._norm(plant), request.delay.W
        if norm.shape != W.shape or not np.allclose(
            norm, W, 0, RECOMPUTED * np.abs(W).max(initial=0)
        ):
            return False
        if len(design.deltas) != (1 if goal.row_limits is None else len(W)):
            return False
    books_chances = np.isfinite(trigger._accounts(plant).tolerance).any()
    return bool(
        trigger.link == (only_losses(design.link) if sensor.books_link else None)
        and design.estimator.delay == sensor.lag
        and (trigger.min_interval <= design.link.min_interval).all()
        and (goal.share is not None or not books_chances)
        and (books_chances or (design.deltas >= link_floor(request, trigger.gain)).all())
    )


def _unproved(design: Design, request: Request) -> str:
    sensor, trigger, delay, evidence = (
        request.sensor,
        design.trigger,
        request.delay,
        design.certificate,
    )
    allowances: Array = np.zeros(design.plant.n_sensors)
    estimator = design.estimator
    if not sensor.sends_estimate:
        allowances = sensor.allowances(design.deltas)
    elif trigger.gain is not None:
        estimator = GainScheduledObserver(trigger.gain, trigger.gain)
        allowances[:] = math.inf if np.isinf(design.deltas).all() else 0
    claim = ErrorBound(
        allowances=allowances,
        estimator=estimator,
        rms=design.rms_bound,
        route=design.route,
        certificate=evidence,
    )
    if (limits := request.goal.row_limits) is not None:
        bounds, saved = (
            proved_rows(request, claim, trigger._accounts(design.plant)),
            design.row_bounds,
        )
        if bounds is None or saved is None or saved.shape != limits.shape:
            return "the limit of each row"
        if not (bounds <= np.minimum(saved, limits) * (1 + RECOMPUTED)).all():
            return "the limit of each row"
        return "worst_case_rms" if math.isfinite(design.worst_case_rms) else ""

    problem = request.problem(None)

    def proves(claim: ErrorBound, certificate: str, gap: float = 0.0) -> bool:
        if isinstance(proof := claim.certificate, Proof) and (gap or sensor.lag):
            if delay.total(proof.bound_with_gap(gap)).item() > ROUNDING * claim.rms:
                return False
            claim = replace(claim, rms=proof.bound)
        return checking_route(problem, certificate).proves(claim)

    if sensor.sends_estimate:
        gap = design.delta if math.isfinite(design.delta) else 0.0
        if not proves(claim, request.certificate, gap):
            return "rms_bound"
        return "worst_case_rms" if design.rms_bound > ROUNDING * design.worst_case_rms else ""
    worst_case = replace(
        claim,
        allowances=problem.worst_case_ratio * allowances,
        rms=design.worst_case_rms,
        certificate=design.worst_case_certificate,
    )
    noise = design.noise if KINDS[design.method] == "certified" else "any"
    if math.isfinite(worst_case.rms) and not proves(worst_case, noise):
        return "worst_case_rms"
    return "" if proves(claim, request.certificate) else "rms_bound"
