"""Covariances as factors S, with X = S Sᵀ, which keep variances that X itself rounds away."""

from typing import NamedTuple

import numpy as np
import scipy

from .arrays import Array
from .equations import GRAMIAN_TAIL, MAX_DOUBLINGS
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
