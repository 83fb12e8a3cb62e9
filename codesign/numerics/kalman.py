"""The stationary Kalman filter."""

from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from .arrays import Array
from .balancing import ratio_or_zero
from .equations import gramian, is_stable, riccati, short_gramian

# Perfect sensors and undisturbed modes leave no stabilising solution, so the limit is taken
# towards them, with variances that are these parts of what each output shows.
LEAST_SENSOR_VARIANCE = 1e-12
LEAST_STATE_VARIANCE = 1e-20
# The relative residuals at which doubling is believed, and Newton's method stops.
DOUBLING_TOLERANCE = 1e-8
NEWTON_TOLERANCE = 1e-7
NEWTON_STEPS = 100


class SteadyFilter(NamedTuple):
    prior: Array
    posterior: Array
    gain: Array


def steady_kalman(A: Array, H: Array, C: Array, R: Array) -> SteadyFilter:
    """The stationary Kalman filter for state noise H and measurement noise R."""
    output_variance = np.diag(R) + np.diag(C @ short_gramian(A, H) @ C.T)
    if_noiseless = 1e-16 * np.sum(C**2, axis=1) + 1e-100
    output_variance = np.where(output_variance > 0, output_variance, if_noiseless)
    R = R + np.diag(LEAST_SENSOR_VARIANCE * output_variance)
    information = np.diag(short_gramian(A.T, C.T @ (C / output_variance[:, None])))
    visible_variance = ratio_or_zero(1, information)
    if not is_stable(A):
        H = H + np.diag(LEAST_STATE_VARIANCE * visible_variance)

    def is_near(X: Array, prior: Array, tolerance: float) -> bool:
        size = np.abs(prior.diagonal()) + LEAST_SENSOR_VARIANCE * visible_variance
        return bool((np.abs((X - prior).diagonal()) <= tolerance * size).all())

    if (steady := _by_doubling(A, H, C, R)) and is_near(
        A @ steady.posterior @ A.T + H, steady.prior, DOUBLING_TOLERANCE
    ):
        return steady
    # Doubling loses its way when the noises differ by many orders. Newton's method
    # does not, once a milder problem has given it a gain that stabilises.
    steady = _by_doubling(A, H + np.diag(visible_variance), C, R + np.diag(output_variance))
    for _ in range(NEWTON_STEPS):
        if steady is None or not is_stable(A - (K := A @ steady.gain) @ C):
            break
        previous, steady = steady.prior, _updated(gramian(A - K @ C, H + K @ R @ K.T), C, R)
        if is_near(previous, steady.prior, NEWTON_TOLERANCE):
            return steady
    raise SolverError("the Kalman filter has no steady state: the plant is barely detectable")


def _by_doubling(A: Array, H: Array, C: Array, R: Array) -> SteadyFilter | None:
    prior = riccati(A, C.T @ np.linalg.solve(R, C), H)
    return None if prior is None else _updated(prior, C, R)


def _updated(prior: Array, C: Array, R: Array) -> SteadyFilter:
    gain = np.linalg.solve(C @ prior @ C.T + R, C @ prior).T
    kept = np.eye(len(prior)) - gain @ C
    return SteadyFilter(prior, kept @ prior @ kept.T + gain @ R @ gain.T, gain)
