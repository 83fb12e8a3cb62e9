"""Lyapunov and Riccati equations by doubling, in O(n³).

SciPy's solvers need an invertible, definite measurement noise or fail near the unit circle.
Doubling takes an indefinite information term and does not mind the states' units.
"""

import numpy as np
import scipy

from ..progress import count_equation
from .arrays import Array

MAX_DOUBLINGS = 44
# A mode inside this radius decays by more than rounding could account for.
STABLE_RADIUS = 1 - 1e-10
# Rounding can put a repeated pole at 1 this far out.
GROWING = 1 + 1e-5
# The squared norms of A^(2^k) below which further doubling changes nothing.
GRAMIAN_TAIL = 1e-40
RICCATI_TAIL = 1e-18
# How far rounding may make a Riccati iterate shrink, or lose its symmetry, relative to its size.
RICCATI_ROUNDING = 1e-6
# A direction of a correlation matrix with less variance than this, per channel, is rounding.
LEAST_CORRELATION_VARIANCE = 1e-14


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def is_stable(A: Array) -> bool:
    return spectral_radius(A) < STABLE_RADIUS


def gramian(A: Array, Q: Array, doublings: int = MAX_DOUBLINGS) -> Array:
    """Σ Aᵏ Q Aᵏᵀ over 2^doublings terms: for stable A, the X = A X Aᵀ + Q. Q may be a stack."""
    for _ in range(doublings):
        Q = Q + A @ Q @ A.T
        A = A @ A
        if np.vdot(A, A) < GRAMIAN_TAIL:
            break
    return Q


def doubled_powers(A: Array, tail: float) -> list[Array]:
    """A, A², A⁴, … while their squared norm is above `tail`: for many Gramians of one A."""
    powers = [A]
    while len(powers) < MAX_DOUBLINGS and np.vdot(square := powers[-1] @ powers[-1], square) > tail:
        powers.append(square)
    return powers


def gramian_from_powers(powers: list[Array], Q: Array) -> Array:
    for A in powers:
        Q = Q + A @ Q @ A.T
    return Q


def riccati(A: Array, G: Array, H: Array) -> Array | None:
    """The stabilising X = A (X⁻¹ + G)⁻¹ Aᵀ + H, or None if the recursion from 0 escapes.

    G is the information that a step adds, Cᵀ R⁻¹ C for a Kalman filter, and may be indefinite.
    """
    count_equation()
    n = len(A)
    identity = np.eye(n)
    with np.errstate(all="ignore"):
        for _ in range(MAX_DOUBLINGS):
            _, _, solved, singular = scipy.linalg.lapack.dgesv(
                identity + H @ G, np.concatenate((A, H), axis=1)
            )
            left = A @ solved
            growth = left[:, n:] @ A.T
            G = G + A.T @ G @ solved[:, :n]
            H = H + growth
            A = left[:, :n]
            # A finite-horizon cost can only grow, until it passes through infinity.
            gained = growth.diagonal()
            rounding = RICCATI_ROUNDING * gained.max() + 1e-15 * H.trace()
            if singular or not gained.min() >= -rounding:
                return None
            if np.vdot(A, A) < RICCATI_TAIL:
                # With no solution, rounding can still lead the doubling to an unsymmetric one.
                is_symmetric = np.abs(H - H.T).max() <= RICCATI_ROUNDING * H.trace()
                return (H + H.T) / 2 if is_symmetric else None
    return None


def noise_factor(Q: Array) -> Array:
    """F with F Fᵀ = Q and no zero column. Uncorrelated channels keep a column each."""
    scale = np.sqrt(np.diag(Q))
    live = scale > 0
    F = np.diag(scale)[:, live]
    if is_diagonal(Q):
        return F
    variances, directions = np.linalg.eigh(
        Q[np.ix_(live, live)] / np.outer(scale[live], scale[live])
    )
    keep = variances > LEAST_CORRELATION_VARIANCE * len(Q)
    return F @ directions[:, keep] * np.sqrt(variances[keep])


def is_diagonal(Q: Array) -> bool:
    return np.count_nonzero(Q) == np.count_nonzero(np.diag(Q))


def short_gramian(A: Array, Q: Array, doublings: int | None = None) -> Array:
    """A Gramian, by default over n to 2n steps: finite for any A, and in the states' units."""
    return gramian(A / max(1.0, spectral_radius(A)), Q, doublings or len(A).bit_length())
