"""Budgets with a limit for each row: which certificate each takes, and its check on loading."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import InputError, RowInfeasibleError
from ..model.ends import Accounts
from ..model.evidence import RowCertificate, ToleranceCertificate
from ..model.plant import state_noise
from ..model.statistics import chance_outside, full_rate_kalman, reduced_plant, row_variances
from ..numerics.arrays import Array, Mask
from ..numerics.equations import gramian, is_stable
from ..schemes.estimators import GainScheduledObserver
from .options import Request
from .poor_link import Staleness, link_floor, staleness
from .route import Answer, ErrorBound
from .rows import max_row_allowances, proves_rows, row_node
from .tolerances import max_tolerance_allowances, proves_tolerances, tolerance_node

# The part of a limit that is left unspent, so that rounding cannot exceed it.
UNSPENT = 1e-12
# A ledger spends this part of the time that it may be outside, so that a simulation can confirm it.
SHARE_SPENT = 0.9
# A gain counts as Kalman's if the estimates differ by less than this part of each tolerance.
KALMAN_GAP = 1e-5
BISECTIONS = 60


class Allotment(NamedTuple):
    """A certificate's answer, the thresholds that follow, and the bound for each of the limits."""

    answer: Answer
    thresholds: Array
    bounds: Array
    chances: Accounts | None = None


def allot_rows(request: Request) -> Allotment:
    """Raises `RowInfeasibleError` with the least limits, as the user would give them."""
    if _books_chances(request):
        return _allot_chances(request)
    delay, sensor, tails = request.delay, request.sensor, _markov_factor(request)
    assert request.goal.row_limits is not None
    room = delay.room(request.goal.row_limits / tails)
    try:
        answer = _certified(request, room)
    except RowInfeasibleError as error:
        raise _infeasible(tails * delay.total(error.best)) from None
    evidence = answer.bound.certificate
    assert isinstance(evidence, RowCertificate | ToleranceCertificate)
    if not sensor.sends_estimate:
        thresholds = sensor.thresholds(answer.bound.allowances)
        return Allotment(answer, thresholds, tails * delay.total(evidence.row_bounds))
    gaps = evidence.largest_gap(room * (1 - UNSPENT))
    floor = link_floor(request, gain_of(answer.bound))
    if not (gaps > floor).all():
        raise _infeasible(tails * delay.total(evidence.bound_with_gap(floor)))
    return Allotment(answer, gaps, tails * delay.total(evidence.bound_with_gap(gaps)))


def proved_rows(request: Request, claim: ErrorBound, trigger_accounts: Accounts) -> Array | None:
    """The bound for each row that a saved design's evidence bears out, if it does."""
    problem, goal, evidence = request.problem(None), request.goal, claim.certificate
    if _books_chances(request):
        return goal.row_limits if _keeps_chances(request, claim, trigger_accounts) else None
    if not isinstance(evidence, RowCertificate | ToleranceCertificate):
        return None
    if request.bounds_peaks:
        share, is_capped = goal.share or 1, trigger_accounts.cap == 1
        holds = is_capped and proves_tolerances(problem, claim, share, _noise_bounds(request))
    else:
        holds = proves_rows(problem, claim, request.noise)
    if not holds or np.isfinite(trigger_accounts.tolerance).any():
        return None
    gaps = trigger_accounts.allowance if request.sensor.sends_estimate else np.zeros(len(goal.W))
    return _markov_factor(request) * request.delay.total(evidence.bound_with_gap(gaps))


def _certified(request: Request, limits: Array) -> Answer:
    problem, sensor = request.problem(None), request.sensor
    keep, routes = sensor.always_watches, (request.noise, request.search, request.solver)
    if not request.bounds_peaks:
        if sensor.sends_estimate:
            return row_node(problem, limits, *routes, keep_sensors=keep)
        return max_row_allowances(problem, limits, request.traffic, *routes, keep_sensors=keep)
    bounds, share = _noise_bounds(request), request.goal.share or 1
    if sensor.sends_estimate:
        return tolerance_node(problem, limits, bounds, keep_sensors=keep)
    return max_tolerance_allowances(
        problem, limits, share, request.traffic, bounds, keep_sensors=keep
    )


def _markov_factor(request: Request) -> float:
    """Of any noise, only Markov's inequality says how often the error passes so many RMS."""
    share = request.goal.share
    return 1.0 if share is None or request.bounds_peaks else (1 - share) ** -0.5


def _noise_bounds(request: Request) -> tuple[Array, Array] | None:
    w_max, v_max = request.plant.w_max, request.plant.v_max
    return None if w_max is None or v_max is None or not request.goal.is_hard else (w_max, v_max)


def gain_of(bound: ErrorBound) -> Array | None:
    """The gain on reception, if it is fixed."""
    return None if (gains := bound.estimator._gains()) is None else gains[1]


def _infeasible(best: Array) -> RowInfeasibleError:
    return RowInfeasibleError("the limits are too tight", 0, best)


def _books_chances(request: Request) -> bool:
    return request.goal.share is not None and request.noise == "white" and not request.bounds_peaks


def _allot_chances(request: Request) -> Allotment:
    """A node's error is its gap plus the Kalman filter's, so it knows its chance outside."""
    from scipy.special import ndtr

    goal, gain = request.goal, full_rate_kalman(request.plant, request.delay.W).gain
    assert goal.row_limits is not None and goal.share is not None
    tolerances, outside = goal.row_limits, SHARE_SPENT * (1 - goal.share)
    if (own_rms := _kalman_rms(request, gain)) is None:
        raise InputError(
            "sensor='model' needs a steady Kalman filter to keep a tolerance, and a lasting mode "
            "of this plant has no noise. Give it some, or use sensor='deadband'."
        )
    stale = staleness(request, gain, outside)
    # The share might be kept all the same, but no real plant would survive the rest of the time.
    if np.isinf(stale.mean_squares()).any():
        raise _infeasible(np.full(len(tolerances), np.inf))
    if (_least_outside(stale, tolerances, own_rms) >= outside).any():
        widest = np.where(stale.weights[-1] < outside, tolerances * 2.0**30, np.inf)
        raise _infeasible(_bisected(lambda x: _least_outside(stale, x, own_rms) >= outside, widest))

    def is_affordable(gaps: Array) -> Mask:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (
                ndtr((gaps - tolerances) / own_rms) + ndtr((-gaps - tolerances) / own_rms) < outside
            )

    gaps = _bisected(is_affordable, tolerances * (1 + (outside > 0.5)))
    observer, unsent = GainScheduledObserver(gain, gain), np.zeros(request.plant.n_sensors)
    bound = ErrorBound(allowances=unsent, estimator=observer, rms=math.inf, route="riccati")
    chances = Accounts(gaps, tolerance=tolerances, own_rms=own_rms, outside=outside)
    return Allotment(Answer(bound, "the Riccati route"), gaps, tolerances, chances)


def _keeps_chances(request: Request, claim: ErrorBound, accounts: Accounts) -> bool:
    goal, gain = request.goal, gain_of(claim)
    assert goal.row_limits is not None and goal.share is not None and gain is not None
    own_rms = _kalman_rms(request, gain)
    if own_rms is None or not np.allclose(own_rms, accounts.own_rms, rtol=1e-6, atol=0):
        return False
    least = _least_outside(staleness(request, gain, accounts.outside), accounts.tolerance, own_rms)
    is_stricter = (
        accounts.tolerance <= goal.row_limits
    ).all() and accounts.outside < 1 - goal.share
    return bool(is_stricter and (least < accounts.outside).all())


def _kalman_rms(request: Request, gain: Array) -> Array | None:
    """Each row's error with every sample sent, found afresh from the gain if that is Kalman's."""
    plant, W = request.plant, request.delay.W
    if (reduced := reduced_plant(plant, W, np.ones(plant.n_sensors, dtype=bool))) is not None:
        plant, W, gain = reduced.plant, reduced.W, reduced.reduce @ gain
    A, C, H, kept = plant.A, plant.C, state_noise(plant), np.eye(plant.n_states) - gain @ plant.C
    if not is_stable(F := kept @ A):
        return None
    P = gramian(F, kept @ H @ kept.T + gain @ plant.R @ gain.T)
    # Only Kalman's error is uncorrelated with the innovations, and so independent of the gap.
    prior = A @ P @ A.T + H
    correlation = kept @ prior @ C.T - gain @ plant.R
    departure = gramian(F, correlation @ np.linalg.pinv(C @ prior @ C.T + plant.R) @ correlation.T)
    if (row_variances(W, departure) > (KALMAN_GAP * request.goal.row_limits) ** 2).any():  # type: ignore[operator]
        return None
    return request.delay.total(np.sqrt(np.abs(row_variances(W, P))))


def _least_outside(stale: Staleness, tolerances: Array, own_rms: Array) -> Array:
    """What the ledger books if it sends as often as it may. The tail counts as outside."""
    chances = chance_outside(tolerances, own_rms**2 + stale.variances[:-1]).mean(axis=1)
    return stale.weights[:-1] @ chances + stale.weights[-1]


def _bisected(is_below: Callable[[Array], Mask], high: Array) -> Array:
    """For each row, the edge between 0 and `high` up to which `is_below` holds."""
    low = np.zeros(len(high))
    for _ in range(BISECTIONS):
        below = is_below(middle := (low + high) / 2)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
