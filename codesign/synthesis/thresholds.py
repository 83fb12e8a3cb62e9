"""A design by any method that needs no simulation.

A certificate turns the budget into an allowance per sensor, which the sensor turns into settings.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import (
    InfeasibleError,
    InputError,
    PoorLinkError,
    RowInfeasibleError,
    SolverError,
    UndetectableError,
)
from ..model.arguments import levels
from ..model.budgets import Goal
from ..model.design import Design
from ..model.evidence import Proof
from ..model.link import changed_link, make_link
from ..model.losses import MOST_HELD, delivered_share
from ..model.sensor import Settings
from ..numerics.arrays import Array, frozen, listed
from ..numerics.threads import one_blas_thread
from ..progress import counting_equations
from ..schemes.estimators import GainScheduledObserver
from .allowances import full_rate_bound, least_bound, max_allowances, without_sensors
from .hidden_modes import check_detectable
from .notes import model_notes, route_notes, threshold_notes
from .options import Request
from .poor_link import link_floor, link_too_poor, reading_floors
from .route import Answer
from .row_budgets import UNSPENT, Allotment, allot_rows, gain_of
from .rows import allowances_for_gain

# A threshold must be at least this many steps of its message's grid.
LEAST_GRID_STEPS = 4
# The best that a refusal names is put to the test, at these multiples of it in turn.
RETRIES = (1.002, 1.002, 1.01, 1.03, 1.1)


@one_blas_thread()
@counting_equations()
def max_delta_design(request: Request, weights: Array) -> Design:
    """`weights` are the user's, from which the goal took its own."""
    check_detectable(request.plant, W=request.goal.W)
    try:
        return _design(request, weights, _allot(request))
    except InfeasibleError as error:
        raise _with_outages_named(request, error) from None


@one_blas_thread()
@counting_equations()
def observer_design(request: Request, delta: ArrayLike) -> Design:
    """The request's goal gives only the weights."""
    plant, sensor, W = request.plant, request.sensor, request.goal.W
    thresholds = levels(
        "delta", delta, 1 if sensor.sends_estimate else plant.n_sensors, allow_inf=True
    )
    used = np.isfinite(np.broadcast_to(thresholds, plant.n_sensors))
    check_detectable(plant, used, W)
    allowances = (
        np.where(used, 0, np.inf) if sensor.sends_estimate else sensor.allowances(thresholds)
    )
    answer = least_bound(request.plan(None), allowances)
    if used.any() and (thresholds < (floor := link_floor(request, gain_of(answer.bound)))).any():
        raise InfeasibleError(
            f"delta is too small for this link, which leaves {listed(floor)} at best. Raise it."
        )
    if sensor.sends_estimate:
        answer = _with_gap(answer, thresholds.item())
    bounds = request.delay.total(answer.bound.rms)
    goal = replace(request.goal, rms_max=bounds.item())
    return _design(replace(request, goal=goal), W, Allotment(answer, thresholds, bounds), True)


def _allot(request: Request) -> Allotment:
    goal, sensor = request.goal, request.sensor
    if sensor.may_run_into_debt and not sensor.sends_estimate:
        request = replace(request, sensor=replace(sensor, floor=reading_floors(request)))
    if isinstance(error := _attempt(request), Allotment):
        return error
    best = _best(request, error)
    is_plain = isinstance(goal.budget._value, float) and not sensor.books_link
    if goal.is_hard or sensor.link.radio is not None or not sensor.link.is_perfect:
        best, found = _reachable_best(request, best)
        # The search for a gain is local, and may do better for limits of other proportions.
        if found is not None and _fits(found, goal):
            return found
    if sensor.link.is_perfect:
        is_worded = is_plain and not isinstance(error, RowInfeasibleError)
        raise error if is_worded else goal.too_tight(best, "with every sample sent")
    refusal = goal.too_tight(best, f"on this link, with its {' and '.join(sensor.link.faults)}")
    if is_plain:
        raise link_too_poor(sensor, request.plan(goal.rms_max, link_deviation=0.0), refusal)
    cause = " The plant grows faster over a run of losses than such runs become rare."
    if (delivered_share(sensor.link) == 0).any():
        cause = " The link loses every message."
    raise PoorLinkError(f"{refusal}{cause * math.isinf(refusal.best_rms)}", refusal.best_rms)


def _attempt(request: Request) -> Allotment | InfeasibleError:
    goal = request.goal
    try:
        found = _allot_pooled(request) if goal.row_limits is None else allot_rows(request)
    except UndetectableError:
        raise
    except InfeasibleError as error:
        return error
    if _fits(found, goal):
        return found
    return RowInfeasibleError("the bounds are over the limits", 0, found.bounds)


def _fits(found: Allotment, goal: Goal) -> bool:
    limits = goal.rms_max if goal.row_limits is None else goal.row_limits
    return bool((found.bounds <= limits).all())


def _best(request: Request, error: InfeasibleError) -> Array:
    if isinstance(error, RowInfeasibleError):
        return error.best
    return request.delay.total(error.best_rms)


def _reachable_best(request: Request, best: Array) -> tuple[Array, Allotment | None]:
    """A refusal may come before the link or the rounding has counted, so ask for its best."""
    for factor in RETRIES:
        if not np.isfinite(best).all() or not best.all():
            break
        limits = factor * best
        rows = None if request.goal.row_limits is None else limits
        goal = replace(request.goal, rms_max=float(np.linalg.norm(limits)), row_limits=rows)
        try:
            outcome = _attempt(replace(request, goal=goal))
        except SolverError:
            break
        if isinstance(outcome, Allotment):
            return best if factor == RETRIES[0] else limits, outcome
        best = _best(request, outcome)
    return best, None


def _allot_pooled(request: Request) -> Allotment:
    sensor, delay = request.sensor, request.delay
    budget = delay.room(request.goal.rms_max).item()
    plan, without_budget = request.plan(budget), request.plan(None)
    if sensor.sends_estimate:
        answer = full_rate_bound(plan, without_budget)
        node = answer.bound.certificate
        assert isinstance(node, Proof)
        floor = link_floor(request, gain_of(answer.bound)).item()
        if not (gap := node.largest_gap(budget * (1 - UNSPENT))) > floor:
            raise InfeasibleError("no room is left for a gap", node.bound_with_gap(floor))
        answer = _with_gap(answer, gap)
        return Allotment(answer, np.array([gap]), delay.total(answer.bound.rms))

    if (silent := without_sensors(request.problem(budget), plan.riccati)) is None:
        answer = max_allowances(plan, request.traffic, without_budget)
    elif sensor.always_watches:
        gain = gain_of(full_rate_bound(plan, without_budget).bound)
        assert gain is not None
        answer = allowances_for_gain(request.problem(budget), gain, request.traffic, request.noise)
    else:
        answer = Answer(silent, silent.route)
    thresholds = sensor.thresholds(answer.bound.allowances)
    return Allotment(answer, thresholds, delay.total(answer.bound.rms))


def _with_gap(node: Answer, gap: float) -> Answer:
    """An infinite gap goes with a node that has no gain, and so never parts from the receiver."""
    evidence = node.bound.certificate
    assert isinstance(evidence, Proof)
    rms = evidence.bound_with_gap(gap) if math.isfinite(gap) else node.bound.rms
    return node._replace(bound=replace(node.bound, rms=rms, worst_case_certificate=None))


def _with_outages_named(request: Request, error: InfeasibleError) -> InfeasibleError:
    """If the link is a record with long outages, the refusal says what holds outside them."""
    sensor, runs = request.sensor, request.sensor.link.runs
    if runs is None or len(runs) <= MOST_HELD + 1 or not runs[: MOST_HELD + 1].any():
        return error
    calmer = changed_link(sensor.link, runs=runs[: MOST_HELD + 1])
    link = make_link(request.plant.n_sensors, {}, calmer)
    outside = "the budget can be met"
    try:
        _allot(replace(request, sensor=replace(sensor, link=link)))
    except InfeasibleError as other:
        outside = f"the best is {other.best_rms:.4g}"
    return type(error)(
        f"{error} The record has {runs[MOST_HELD + 1 :].sum():.0f} outages of over {MOST_HELD} "
        f"messages, the longest of {len(runs) - 1:,}. Outside them {outside}: design with "
        f"Link.from_counters(counters, outage={MOST_HELD}), which promises nothing during one.",
        error.best_rms,
    )


def _design(request: Request, weights: Array, found: Allotment, is_given: bool = False) -> Design:
    plant, goal, sensor, bound = request.plant, request.goal, request.sensor, found.answer.bound
    estimator, has_rows = bound.estimator, goal.row_limits is not None
    if (gains := estimator._gains()) is not None:
        estimator = GainScheduledObserver(*gains, delay=sensor.lag)
    shape = has_rows, request.bounds_peaks, found.chances
    trigger = sensor.trigger(
        Settings(plant, request.delay.W, found.thresholds, gain_of(bound), *shape)
    )
    _check_grid(request, trigger.grid, found.thresholds)
    rms_bound = math.inf if goal.share is not None else float(np.linalg.norm(found.bounds))
    worst_case_rms = rms_bound if sensor.sends_estimate else math.inf
    if isinstance(worst_case := bound.worst_case_certificate, Proof):
        worst_case_rms = request.delay.total(worst_case.bound).item()
    is_allocated = request.is_shared and not is_given
    is_step_used = sensor.method == "mean_square" or (is_allocated and not request.step.notes)
    design = Design(
        plant=plant,
        budget=goal.budget,
        rms_max=goal.rms_max,
        weights=weights,
        method=sensor.method,
        route=bound.route,
        trigger=trigger,
        estimator=sensor.estimator(estimator),
        rms_bound=min(rms_bound, goal.rms_max),
        row_bounds=frozen(found.bounds) if has_rows else None,
        worst_case_rms=math.inf if has_rows else worst_case_rms,
        mean_step=frozen(request.step.values) if is_step_used else None,
        certificate=bound.certificate,
        worst_case_certificate=None if has_rows else worst_case,
        link=sensor.link,
    )
    notes = route_notes(found.answer)
    if not is_given:
        notes += threshold_notes(plant, found.thresholds, is_allocated, request.step.notes)
    return replace(design, notes=(*notes, *model_notes(design)))


def _check_grid(request: Request, grid: Array | None, thresholds: Array) -> None:
    if grid is None:
        return
    steps = np.abs(request.delay.W) @ grid[:, 1] if request.sensor.sends_estimate else grid[:, 1]
    if (LEAST_GRID_STEPS * steps > thresholds).any():
        raise InputError(
            "three bytes cannot resolve the threshold over the plant's ranges. Narrow them, or "
            "leave them out to send float32."
        )
