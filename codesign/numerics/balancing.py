"""Balanced coordinates, in which a system's two Gramians are the same diagonal matrix."""

from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from .arrays import Array

# Added to each Gramian, relative to its diagonal, so that T is well conditioned if one is singular.
PADDING = 1e-6


class Balancing(NamedTuple):
    """x = T z for the balanced state z. `hankel_norm` is the largest Hankel singular value."""

    T: Array
    T_inverse: Array
    hankel_norm: float


def balance(controllability_gramian: Array, observability_gramian: Array) -> Balancing:
    size = root_diagonal(controllability_gramian)
    Wc = controllability_gramian / np.outer(size, size)
    Wo = observability_gramian * np.outer(size, size)
    padding = PADDING * np.eye(len(size))
    try:
        left = np.linalg.cholesky(Wo + padding * (np.diag(Wo) + PADDING * Wo.trace()))
        right = np.linalg.cholesky(Wc + padding)
        U, hankel, Vt = np.linalg.svd(left.T @ right)
    except np.linalg.LinAlgError:
        raise SolverError("the plant is too ill-conditioned to balance; reduce its order") from None
    scale = np.sqrt(hankel / hankel[0])
    return Balancing(
        T=size[:, None] * right @ Vt.T / scale,
        T_inverse=(left @ U / (scale * hankel[0])).T / size,
        hankel_norm=float(hankel[0]),
    )


def root_diagonal(X: Array) -> Array:
    """The standard deviations of a covariance."""
    return np.sqrt(np.abs(X.diagonal()))


def ratio_or_zero(top: Array | float, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)
