"""Prove a design for any budget and link, with none of the code that made it."""

from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.stats import norm

import codesign as cs

from .budget_cases import ALWAYS, COST, RATE, SHARE, BudgetCase
from .cases import FAULTS, Array
from .checker import FALSE, PROVED, TRIGGERS, UNDECIDED, Finding, check_claim
from .loop import Loop, UncoveredScheme, error_loop, require
from .precise import high_precision, precise
from .upper_bounds import full_rate_covariance, kalman_filter

# What is worked out here in floats may pass its limit by this part.
TOLERANCE = 1e-6
# Two Riccati solvers may differ by this part, on a chain of integrators.
LQR_TOLERANCE = 1e-4
# Responses are summed over so many blocks of 2 to this power of steps, and must by then have
# fallen to this.
BLOCKS, DOUBLINGS, DIED_OUT = 32, 20, 1e-9


class Target(NamedTuple):
    """The rows of the error, and a limit on each or on all. A cost has its `full_cost` too."""

    W: Array
    limits: Array
    full_cost: float = np.nan


def check_budget(design: cs.Design, case: BudgetCase, limits: Array) -> tuple[Finding, Target]:
    target = Target(case.W, np.array([design.rms_bound]) if case.kind == RATE else limits)
    with high_precision():
        try:
            loop = _loop(design, case)
            if case.kind == COST:
                target = _cost_target(design, case, loop, limits.item())
            return _check_target(design, case, loop, target), target
        except UncoveredScheme as error:
            return Finding(FALSE, str(error)), target


def bounds_peaks(case: BudgetCase) -> bool:
    is_gaussian = (case.kind, case.options["noise"]) == (SHARE, "white")
    return case.kind == ALWAYS or (is_gaussian and case.options["sensor"] != "model")


def assumes_even_deviation(case: BudgetCase) -> bool:
    options = case.options
    is_default = (options["sensor"], options["method"]) == ("deadband", "poly_quadratic")
    return is_default and "max_slew" not in options and not bounds_peaks(case)


def lag_of(case: BudgetCase) -> int:
    return 0 if case.options["sensor"] == "deadband" else case.options.get("delay", 0)


def _loop(design: cs.Design, case: BudgetCase) -> Loop:
    trigger, options = design.trigger, case.options
    require(design.promise.kind == "certified", "the design is not certified")
    require(type(trigger).__name__ == TRIGGERS[options["sensor"]], "the sensor is another")
    require(design.estimator.delay == lag_of(case), "the receiver allows for another delay")
    require(np.all(trigger.min_interval >= options.get("min_interval", 1)), "it sends too often")
    if options["sensor"] != "deadband":
        require(trigger.link == case.losses, "the ledger books other losses")
        # A ledger's threshold is the RMS at the receiver, whatever the link does.
        options = {"noise": options["noise"], "min_interval": trigger.min_interval}
    if bounds_peaks(case) or case.losses or case.options.keys() & {"radio", *FAULTS}:
        require(np.array_equal(design.L0, design.L1), "the gain must not depend on reception")
    W = trigger.weights if design.sensor == "model" else case.W
    return error_loop(design, case.plant, W, options, even=assumes_even_deviation(case))


def _cost_target(design: cs.Design, case: BudgetCase, loop: Loop, ratio: float) -> Target:
    """The LQR problem is solved in natural units, by SciPy."""
    plant, unit = case.plant, case.x_unit
    A, B = plant.A * unit / unit[:, None], plant.Bu / unit[:, None]
    R = case.input_weight * np.eye(B.shape[1])
    S = solve_discrete_are(A, B, np.eye(len(A)), R)
    K = np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A)
    require(_is_near(design.feedback * unit, K, LQR_TOLERANCE), "the feedback is not the LQR gain")
    W = np.linalg.cholesky(R + B.T @ S @ B).T @ K / unit
    every_sensor = replace(loop, C=precise(plant.C), R=precise(plant.R))
    posterior = kalman_filter(every_sensor, full_rate_covariance(loop)).posterior
    known = np.sum(S / np.outer(unit, unit) * loop.state_noise.astype(float))
    full_cost = known + _variances(W, posterior).sum()
    return Target(W, np.sqrt([(1 + LQR_TOLERANCE) * ratio * full_cost - known]), full_cost)


def _check_target(design: cs.Design, case: BudgetCase, loop: Loop, target: Target) -> Finding:
    """A receiver that runs its estimate forward has the error Aᵈ e, and the noise since."""
    trigger, noise, is_model = design.trigger, case.options["noise"], design.sensor == "model"
    W = target.W @ np.linalg.matrix_power(case.plant.A, lag_of(case))
    if is_model:
        booked, slack = trigger.weights * case.x_unit, LQR_TOLERANCE * (case.kind == COST)
        require(_is_near(booked, W * case.x_unit, TOLERANCE + slack), "other rows are booked")
        require(trigger.per_row == case.has_rows, "the ledgers are not one for each limit")
    late, limits = _noise_since(case, target.W), target.limits
    seen = replace(loop, W=precise(W)).on_states(case.counted)
    if bounds_peaks(case):
        require(design.sensor == "deadband" or trigger.cap == 1, "the threshold can grow")
        require(len(case.runs) == 1, "a peak has no bound under loss")
        return _check_peaks(case, seen, late, limits, trigger.delta)
    if (case.kind, noise) == (SHARE, "white"):
        return _check_chances(trigger, case, seen, late, limits)
    if design.sensor != "deadband":
        require(trigger.tolerance is None, "the ledger does not book squares")
        _require_floor(trigger, case, seen)
    if case.kind == SHARE:
        limits = limits * np.sqrt(1 - case.share)  # by Markov's inequality
    require(np.all(late < limits), "the delay alone is over the budget")
    rooms = np.sqrt(limits**2 - late**2) if noise == "white" else limits - late
    certificates = design.certificate.rows if case.has_rows else [design.certificate]
    for i, (certificate, room) in enumerate(zip(certificates, rooms, strict=True)):
        rows = precise(W[[i]] if case.has_rows else W)
        own = replace(loop, W=rows, gap=Decimal(trigger.delta[i]) if loop.gap else loop.gap)
        root = precise(certificate.root).reshape(-1, case.plant.n_states)
        if (finding := check_claim(own, noise, certificate, root, room)).outcome != PROVED:
            return Finding(finding.outcome, f"limit {i} {finding.detail}")
    return Finding(PROVED)


def _noise_since(case: BudgetCase, W: Array) -> Array:
    """What the noise of the delay's steps adds to each limit: a peak, or else an RMS."""
    plant, total = case.plant, np.zeros(len(W) if case.has_rows else 1)
    is_white = case.options["noise"] == "white"
    pooling = np.eye(len(W)) if case.has_rows else np.ones((1, len(W)))
    for _ in range(lag_of(case)):
        G, W = W @ plant.Bw, W @ plant.A
        variances = pooling @ np.abs(np.sum(G @ plant.Q * G, axis=1))
        if is_white:
            total += variances
        elif np.count_nonzero(plant.Q) > np.count_nonzero(plant.w_rms):
            total += np.sqrt(variances)
        else:  # only the levels are promised, so the channels may act together
            total += np.sqrt(pooling @ G**2) @ (plant.w_max if case.kind == ALWAYS else plant.w_rms)
    return np.sqrt(total) if is_white else total


def _check_peaks(case: BudgetCase, loop: Loop, late: Array, limits: Array, gaps: Array) -> Finding:
    """The worst signs of the deviations, and of bounded noise, reach these sums."""
    inputs = loop.L0 * loop.deviations
    if case.kind == ALWAYS:
        disturbances = loop.correction @ loop.Bw * precise(case.plant.w_max)
        inputs = np.hstack((inputs, disturbances, loop.L0 * precise(case.plant.v_max[loop.used])))
        rest = late + (gaps if loop.gap else 0)
    else:
        variances = _variances(loop.W, full_rate_covariance(loop))
        rest = norm.isf((1 - case.share) / 2) * np.sqrt(variances + late**2)
    power, responses, inputs = loop.F, loop.W.astype(float)[None], inputs.astype(float)
    for _ in range(DOUBLINGS):
        later = responses @ power.astype(float)
        responses, power = np.concatenate((responses, later)), power @ power
        sums, last = (np.abs(each @ inputs).sum(axis=(0, 2)) for each in (responses, later))
        if has_ended := len(later) > len(power) and np.all(last <= DIED_OUT * limits):
            break
    for _ in range(0 if has_ended else BLOCKS - 1):
        responses = responses @ power.astype(float)
        sums += (last := np.abs(responses @ inputs).sum(axis=(0, 2)))
        if has_ended := np.all(last <= DIED_OUT * limits):
            break
    usage = np.max((rest + sums) / limits)
    if not usage <= 1 + TOLERANCE:
        return Finding(FALSE, f"a row reaches {usage:.8g} times its tolerance")
    return Finding(PROVED) if has_ended else Finding(UNDECIDED, "the response does not die out")


def _check_chances(
    trigger: cs.ModelTrigger, case: BudgetCase, loop: Loop, late: Array, limits: Array
) -> Finding:
    """The chance that is booked is the true one only if the node's filter is Kalman's."""
    covariance = full_rate_covariance(loop)
    own = _variances(loop.W, covariance)
    least = _variances(loop.W, kalman_filter(loop, covariance).posterior)
    require(np.all(own - least <= (TOLERANCE * 100 * limits) ** 2), "the gain is not Kalman's")
    require(trigger.share is not None and trigger.share >= case.share, "another share is booked")
    require(np.all(trigger.tolerance <= limits), "another tolerance is booked")
    own_rms = np.sqrt(own + late**2)
    misses = np.abs(trigger.own_rms**2 - own_rms**2)
    require(np.all(misses <= TOLERANCE * limits**2), "own_rms is wrong")
    weights, variances = _held_gaps(trigger, case, loop)
    with np.errstate(divide="ignore"):
        floor = weights @ (2 * norm.sf(limits / np.sqrt(own_rms**2 + variances)))
    require(np.all(floor <= (1 - trigger.share) * (1 + TOLERANCE)), "the debt grows for ever")
    return Finding(PROVED)


def _require_floor(trigger: cs.AdaptiveTrigger, case: BudgetCase, loop: Loop) -> None:
    weights, variances = _held_gaps(trigger, case, loop)
    floor = weights @ variances
    if isinstance(trigger, cs.ModelTrigger) and not case.has_rows:
        floor = floor.sum()
    require(np.all(floor <= trigger.delta**2 * (1 + TOLERANCE)), "the debt grows for ever")


def _held_gaps(trigger: cs.AdaptiveTrigger, case: BudgetCase, loop: Loop) -> tuple[Array, Array]:
    """With a message as often as may be, the chance of each age and the gap's variances at it."""
    interval = int(trigger.min_interval.max())
    weights = np.repeat(np.cumsum(case.runs[::-1])[::-1], interval)
    weights = weights[weights > 0] / weights.sum()
    rounding = 0 if trigger.grid is None else trigger.grid[:, 1] ** 2 / 12
    if isinstance(trigger, cs.ModelTrigger):
        rounding = np.broadcast_to(rounding, len(case.counted))[case.counted]
        variances = _estimate_gaps(loop, rounding, len(weights))
    else:
        variances = _reading_gaps(case, len(weights)) + rounding
    is_finite = np.isfinite(variances).all(axis=1)  # what overflows has next to no chance, or fails
    return weights[is_finite], variances[is_finite]


@np.errstate(all="ignore")
def _estimate_gaps(loop: Loop, rounding: Array, ages: int) -> Array:
    """From the joint covariance of the node's error and the gap."""
    A, W, H, taken = (M.astype(float) for M in (loop.A, loop.W, loop.state_noise, loop.L0 @ loop.C))
    F, kept, by_v = (
        M.astype(float) for M in (loop.F, loop.correction, loop.L0 @ loop.R @ loop.L0.T)
    )
    P = full_rate_covariance(loop).astype(float)
    prior, gap, cross, variances = A @ P @ A.T + H, np.diag(rounding), 0 * A, []
    for _ in range(ages):
        variances.append(np.sum(W @ gap * W, axis=1))
        mixed = A @ cross @ A.T @ taken.T
        gap = A @ gap @ A.T + mixed + mixed.T + taken @ prior @ taken.T + by_v
        cross = A @ cross @ F.T + taken @ prior @ kept.T - by_v
    return np.array(variances)


def _reading_gaps(case: BudgetCase, ages: int) -> Array:
    """The variance of y[k] − y[k − age], from the response of each to past noise."""
    plant, kept = case.plant, np.ix_(case.counted, case.counted)
    A, C, H = plant.A[kept], plant.C[:, case.counted], (plant.Bw @ plant.Q @ plant.Bw.T)[kept]
    if ages == 1:
        return np.zeros((1, len(C)))
    # A mode that no noise reaches stays at rest, even if it could grow.
    moves = H.diagonal() > 0
    for _ in A:
        moves |= (A[:, moves] != 0).any(axis=1)
    A, C, H = A[np.ix_(moves, moves)], C[:, moves], H[np.ix_(moves, moves)]
    steps, power = (A - np.eye(len(A))) @ H @ (A - np.eye(len(A))).T, A
    for _ in range(DOUBLINGS):
        steps, power = steps + power @ steps @ power.T, power @ power
    summed, later, since, variances = 0 * C, C, 2 * plant.R.diagonal(), [0 * plant.v_rms]
    for _ in range(ages - 1):
        summed, since, later = summed + later, since + np.sum(later @ H * later, axis=1), later @ A
        variances.append(np.sum(summed @ steps * summed, axis=1) + since)
    return np.array(variances)


def _variances(W: Array, covariance: Array) -> Array:
    W = W if W.dtype == object else precise(W)
    return np.abs(np.sum(W @ covariance * W, axis=1).astype(float))


def _is_near(found: Array, expected: Array, tolerance: float) -> bool:
    return bool(np.abs(found - expected).max() <= tolerance * np.abs(expected).max())
