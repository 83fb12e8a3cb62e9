"""The LMIs in a compact form, equivalent to the printed ones and a few times smaller.

With the error map F − L H, X = P L and Y ⪰ Xᵀ P⁻¹ X, the next value of the Lyapunov function is at
most Fᵀ P F − Fᵀ X H − Hᵀ Xᵀ F + Hᵀ Y H, with equality for the least Y.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array
from ..balanced import BalancedSystem
from ..certificates.dissipation import Inequality
from ..certificates.filter import Filter, SwitchedFilter
from ..certificates.interior import StorageAndSupply
from .solving import diagonal, solve, symmetric

# Singular values of P below this part of the largest are rounding.
RANK_TOLERANCE = 1e-13
# A factor s below this means that the budget leaves no room.
LEAST_SCALE = 1e-6
# Added to WᵀW for fixed gains. It leaves room in every mode, which no single Lyapunov function
# could add later.
EXTRA_WEIGHT = 1e-5


class _AllSilent(NamedTuple):
    P: Any
    X: Any
    constraints: list[Any]


def gain_from(P: Array, X: Array) -> Array:
    return np.linalg.lstsq(P, X, rcond=RANK_TOLERANCE)[0]


def _supply(P: Any, weight: Any, gamma: Any) -> Any:
    return symmetric([[P - weight], [0, diagonal(gamma)]])


def _all_silent(system: BalancedSystem, levels: Array, gamma: Any, scale: Any) -> _AllSilent:
    """(9) for i = j = 0, with v and δ merged into one channel of size `levels`."""
    A, B, C, W = system.A, system.B, system.C, system.W
    m, n = C.shape
    P, X, Y = (
        cp.Variable((n, n), symmetric=True),
        cp.Variable((n, m)),
        cp.Variable((m, m), symmetric=True),
    )
    F = np.hstack((A, B, np.zeros((n, m))))
    H = np.hstack((C @ A, C @ B, np.diag(levels)))
    cross = F.T @ X @ H
    next_storage = F.T @ P @ F - cross - cross.T + H.T @ Y @ H
    return _AllSilent(
        P,
        X,
        [_supply(P, scale * (W.T @ W), gamma) >> next_storage, symmetric([[P], [X.T, Y]]) >> 0],
    )


def least_bound(system: BalancedSystem, levels: Array, solver: str) -> Filter:
    """Remark 2: the least bound for measurement errors of size `levels`."""
    p = system.n_disturbances
    shares = cp.Variable(p + len(levels), nonneg=True)
    P, X, constraints = _all_silent(system, levels, shares, 1)
    solve(cp.Problem(cp.Minimize(cp.sum(shares)), constraints), solver)
    return Filter(
        system, gain_from(P.value, X.value), P.value, shares.value / np.r_[np.ones(p), levels**2]
    )


def largest_level(system: BalancedSystem, level: Array, budget: float, solver: str) -> Filter:
    """(18) for one sensor as a single SDP. `level` is a guess, which only sets the scale.

    The LMI is homogeneous once WᵀW has a factor s. With the sensor's γ fixed, s·budget² less the
    disturbances' shares is the square of the largest measurement error, over `level`².
    """
    p = system.n_disturbances
    shares, scale = cp.Variable(p + 1, nonneg=True), cp.Variable(nonneg=True)
    P, X, constraints = _all_silent(system, level, shares, scale)
    room = scale * budget**2 - cp.sum(shares)
    solve(cp.Problem(cp.Maximize(room), [*constraints, shares[p] == 1]), solver)
    if scale.value < LEAST_SCALE:
        raise SolverError("the single SDP found no room in the budget")
    gamma = shares.value / np.r_[np.ones(p), level**2]
    return Filter(system, gain_from(P.value, X.value), P.value / scale.value, gamma / scale.value)


class MeanSquareLmi:
    """(14), parametrised once. Sensors send independently, and each picks its own column of L.

    The gain applies to three signals: the innovation of a silent sensor and of a received one,
    and the deviation. The expectation needs only the mean and second moment of their switches.

    The gains also withstand the `extra` columns of B, whose shares are 1 and are left out.
    """

    def __init__(
        self, system: BalancedSystem, noise: Array, solver: str, extra: Array | None = None
    ) -> None:
        A, C, W = system.A, system.C, system.W
        B = system.B if extra is None else np.hstack((extra, system.B))
        (m, n), p = C.shape, B.shape[1]
        self._solver = solver
        self._mean, self._moment = cp.Parameter((3 * m, 3 * m)), cp.Parameter((3 * m, 3 * m))
        self._P, self._X = cp.Variable((n, n), symmetric=True), cp.Variable((n, 2 * m))
        self._shares = cp.Variable(system.n_disturbances + 2 * m, nonneg=True)
        fixed = np.ones(p - system.n_disturbances)
        gamma = cp.hstack((fixed, self._shares)) if fixed.size else self._shares
        P, X, Y = self._P, self._X, cp.Variable((2 * m, 2 * m), symmetric=True)
        F = np.hstack((A, B, np.zeros((n, 2 * m))))
        innovation = np.hstack((C @ A, C @ B, np.diag(noise), np.zeros((m, m))))
        H = np.vstack((innovation, innovation, np.eye(m, F.shape[1], F.shape[1] - m)))
        gains = np.eye(2 * m)[:, np.r_[: 2 * m, :m]]  # L0, L1 and L0 again
        cross = F.T @ (X @ gains @ self._mean) @ H
        next_storage = (
            F.T @ P @ F - cross - cross.T + H.T @ cp.multiply(self._moment, gains.T @ Y @ gains) @ H
        )
        constraints = [
            _supply(P, W.T @ W, gamma) >> next_storage,
            symmetric([[P], [X.T, Y]]) >> 0,
        ]
        self._problem = cp.Problem(cp.Minimize(cp.sum(self._shares)), constraints)

    def solve(self, sent: Array, deviation: Array) -> SwitchedFilter:
        # L0 vanishes as the deviation grows, so solve for a multiple of it that does not.
        shrink = 1 / np.maximum(1, deviation)
        switches = np.vstack((-np.diag(shrink), np.eye(len(sent)), -np.diag(shrink * deviation)))
        mean = np.concatenate((shrink, 0 * sent, shrink * deviation)) + switches @ sent
        self._mean.value = np.diag(mean)
        self._moment.value = np.outer(mean, mean) + switches * (sent * (1 - sent)) @ switches.T
        solve(self._problem, self._solver)
        L0, L1 = np.hsplit(gain_from(self._P.value, self._X.value), 2)
        return SwitchedFilter(L0 * shrink, L1, self._P.value, self._shares.value)


def analyse(conditions: list[Inequality], W: Array, solver: str) -> StorageAndSupply:
    """P and the least shares for gains that are already fixed."""
    n, size = conditions[0][0].shape
    P, shares = cp.Variable((n, n), symmetric=True), cp.Variable(size - n, nonneg=True)
    supply = _supply(P, W.T @ W + EXTRA_WEIGHT * np.eye(n), shares)
    constraints = [supply >> sum(M.T @ P @ M for M in maps) for maps in conditions]
    solve(cp.Problem(cp.Minimize(cp.sum(shares)), [*constraints, P >> 0]), solver)
    return StorageAndSupply(P.value, shares.value)
