"""The stationary Kalman filter."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from ..errors import SolverError
from .arrays import Array
from .balancing import ratio_or_zero
from .equations import (
    GRAMIAN_TAIL,
    MAX_DOUBLINGS,
    STABLE_RADIUS,
    is_stable,
    noise_factor,
    riccati,
    short_gramian,
    spectral_radius,
)
from .observability import undetectable_mode
from .sampling import balancing_scale


class Update(NamedTuple):
    gain: Array
    posterior_factor: Array


def gramian_factor(A: Array, B: Array) -> Array:
    """The factor of X = A X Aᵀ + B Bᵀ, for a stable A.

    The doubling runs on the Schur form. Squaring a companion form itself would move its poles.
    """
    scale = balancing_scale(A)[:, None]
    T, U = scipy.linalg.schur(A / scale * scale.T)
    S = U.T @ (B / scale)
    for _ in range(MAX_DOUBLINGS):
        S, T = _narrowed(np.hstack((S, T @ S))), T @ T
        if np.vdot(T, T) < GRAMIAN_TAIL:
            break
    return scale * U @ S


def measurement_update(prior_factor: Array, C: Array, R_factor: Array) -> Update:
    """The Kalman filter's, by the array algorithm. `R_factor` is square and has an inverse."""
    m, n = C.shape
    array = _narrowed(np.block([[R_factor, C @ prior_factor], [np.zeros((n, m)), prior_factor]]))
    gain = scipy.linalg.solve_triangular(array[:m, :m].T, array[m:, :m].T).T
    return Update(gain, array[m:, m:])


def _narrowed(S: Array) -> Array:
    """A lower triangular factor of the same covariance."""
    return np.asarray(np.linalg.qr(S.T, mode="r")).T


# Perfect sensors and undisturbed modes leave no stabilising solution, so the limit is taken
# towards them, with variances that are these parts of what each output shows.
LEAST_SENSOR_VARIANCE = 1e-12
LEAST_STATE_VARIANCE = 1e-20
# If rounding defeats that, the first is raised by these factors in turn, and the second by squares.
BOOSTS = (1, 1e2, 1e4, 1e6, 1e8)
# The relative residuals at which doubling is believed, and Newton's method stops.
DOUBLING_TOLERANCE = 1e-8
NEWTON_TOLERANCE = 1e-7
NEWTON_STEPS = 100
# Steps that no longer shrink are rounding, if they are this small.
STALLED_TOLERANCE = 1e-3
SLOWEST_POLE = 1 - 1e-9
# The part of its distance from the slowest pole that the discount keeps in a step.
DISCOUNT_LEFT = 0.25
NO_STEADY_STATE = "the Kalman filter has no steady state: the plant is barely detectable"


class SteadyFilter(NamedTuple):
    prior: Array
    posterior: Array
    gain: Array


def steady_kalman(A: Array, H: Array, C: Array, R: Array) -> SteadyFilter:
    """The stationary Kalman filter for state noise H and measurement noise R."""
    for boost in BOOSTS:
        with suppress(SolverError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            return _regularised(A, H, C, R, boost)
    raise SolverError(NO_STEADY_STATE)


def _regularised(A: Array, H: Array, C: Array, R: Array, boost: float) -> SteadyFilter:
    output_variance = np.diag(R) + np.diag(C @ short_gramian(A, H) @ C.T)
    if_noiseless = 1e-16 * np.sum(C**2, axis=1) + 1e-100
    output_variance = np.where(output_variance > 0, output_variance, if_noiseless)
    R = R + np.diag(boost * LEAST_SENSOR_VARIANCE * output_variance)
    information = np.diag(short_gramian(A.T, C.T @ (C / output_variance[:, None])))
    visible_variance = ratio_or_zero(1, information)
    if not is_stable(A):
        H = H + np.diag(boost**2 * LEAST_STATE_VARIANCE * visible_variance)

    def change(X: Array, prior: Array) -> float:
        size = np.abs(prior.diagonal()) + LEAST_SENSOR_VARIANCE * visible_variance
        return float(ratio_or_zero(np.abs((X - prior).diagonal()), size).max())

    steady = _by_doubling(A, H, C, R)
    if steady and change(A @ steady.posterior @ A.T + H, steady.prior) <= DOUBLING_TOLERANCE:
        return steady
    # Doubling loses its way when the noises differ by many orders. Newton's method
    # does not, once a milder problem has given it a gain that stabilises.
    gain = _stabilising_gain(A, H + np.diag(visible_variance), C, R + np.diag(output_variance))
    factors, last_change = (noise_factor(H), _definite_factor(R)), math.inf
    steady = _newton_step(A, C, gain, *factors)
    for _ in range(NEWTON_STEPS):
        if (radius := spectral_radius(A - A @ steady.gain @ C)) >= STABLE_RADIUS:
            break
        # Each step halves the gain of an undisturbed integrator, until it would no longer settle.
        if radius > SLOWEST_POLE and math.isfinite(last_change):
            return steady
        previous, steady = steady, _newton_step(A, C, steady.gain, *factors)
        new_change = change(previous.prior, steady.prior)
        if new_change <= NEWTON_TOLERANCE or last_change <= new_change <= STALLED_TOLERANCE:
            return steady
        last_change = new_change
    raise SolverError(NO_STEADY_STATE)


def _stabilising_gain(A: Array, H: Array, C: Array, R: Array) -> Array:
    if (steady := _by_doubling(A, H, C, R)) and is_stable(A - A @ steady.gain @ C):
        return steady.gain
    if undetectable_mode(A, C) is not None:
        raise SolverError(NO_STEADY_STATE)
    # Any gain stabilises A / discount, for a large enough discount. Each Newton step on that
    # plant moves the poles inward, so that the discount can fall.
    factors, gain = (noise_factor(H), _definite_factor(R)), np.zeros_like(C.T)
    discount = 2 * spectral_radius(A)
    for _ in range(NEWTON_STEPS):
        if (radius := spectral_radius(A - A @ gain @ C)) < STABLE_RADIUS:
            return gain
        if radius >= discount:
            break
        discount = radius + DISCOUNT_LEFT * (discount - radius)
        gain = _newton_step(A / discount, C, gain, *factors).gain
    raise SolverError(NO_STEADY_STATE)


def _newton_step(A: Array, C: Array, gain: Array, H_factor: Array, R_factor: Array) -> SteadyFilter:
    """Hewer's: the covariance that this gain leaves, and the best gain for that covariance."""
    K = A @ gain
    with np.errstate(all="ignore"):
        prior = gramian_factor(A - K @ C, np.hstack((H_factor, K @ R_factor)))
    if not np.isfinite(prior).all():
        raise SolverError(NO_STEADY_STATE)
    gain, posterior = measurement_update(prior, C, R_factor)
    return SteadyFilter(prior @ prior.T, posterior @ posterior.T, gain)


def _definite_factor(R: Array) -> Array:
    """Square, even if rounding has left perfectly correlated sensors slightly indefinite."""
    size = np.sqrt(R.diagonal())
    variances, directions = np.linalg.eigh(R / np.outer(size, size))
    return size[:, None] * directions * np.sqrt(np.maximum(variances, LEAST_SENSOR_VARIANCE))


def _by_doubling(A: Array, H: Array, C: Array, R: Array) -> SteadyFilter | None:
    prior = riccati(A, C.T @ np.linalg.solve(R, C), H)
    return None if prior is None else _updated(prior, C, R)


def _updated(prior: Array, C: Array, R: Array) -> SteadyFilter:
    gain = np.linalg.solve(C @ prior @ C.T + R, C @ prior).T
    kept = np.eye(len(prior)) - gain @ C
    return SteadyFilter(prior, kept @ prior @ kept.T + gain @ R @ gain.T, gain)
