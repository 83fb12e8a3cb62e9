"""The stationary Kalman filter."""

from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from .arrays import Array
from .equations import gramian, is_stable, riccati, short_gramian


class SteadyFilter(NamedTuple):
    prior: Array
    posterior: Array
    gain: Array


def steady_kalman(A: Array, H: Array, C: Array, R: Array) -> SteadyFilter:
    """The stationary Kalman filter for state noise H and measurement noise R."""
    reach = short_gramian(A, H)
    # Perfect sensors and undisturbed modes leave no stabilising solution, so take the limit
    # towards them with noise far below any that is there.
    noise = np.diag(R) + np.diag(C @ reach @ C.T)
    noise = np.where(noise > 0, noise, 1e-16 * np.sum(C**2, axis=1) + 1e-100)
    R = R + np.diag(1e-12 * noise)
    sight = np.diag(short_gramian(A.T, C.T @ (C / noise[:, None])))
    floor = np.divide(1e-20, sight, out=np.zeros(len(A)), where=sight > 0)
    G = C.T @ np.linalg.solve(R, C)

    def updated(prior: Array) -> SteadyFilter:
        gain = np.linalg.solve(C @ prior @ C.T + R, C @ prior).T
        kept = np.eye(len(A)) - gain @ C
        return SteadyFilter(prior, kept @ prior @ kept.T + gain @ R @ gain.T, gain)

    def is_near(X: Array, prior: Array, tolerance: float) -> bool:
        size = np.abs(prior.diagonal()) + 1e8 * floor
        return bool((np.abs((X - prior).diagonal()) <= tolerance * size).all())

    H = H if is_stable(A) else H + np.diag(floor)
    if (prior := riccati(A, G, H)) is not None:
        steady = updated(prior)
        if is_near(A @ steady.posterior @ A.T + H, prior, 1e-8):
            return steady
    # Doubling loses its way when the noises differ by many orders. Newton's method does not, once
    # a milder problem has given it a gain that stabilises.
    mild = np.diag(noise) + R
    if (prior := riccati(A, C.T @ np.linalg.solve(mild, C), H + np.diag(1e20 * floor))) is not None:
        steady = updated(prior)._replace(gain=np.linalg.solve(C @ prior @ C.T + mild, C @ prior).T)
        for _ in range(100):
            K, previous = A @ steady.gain, steady.prior
            if not is_stable(A - K @ C):
                break
            steady = updated(gramian(A - K @ C, H + K @ R @ K.T))
            if is_near(previous, steady.prior, 1e-7):
                return steady
    raise SolverError("the Kalman filter has no steady state: the plant is barely detectable")
