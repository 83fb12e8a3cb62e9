"""The mixed H2/H∞ problem as an SDP, which is convex in P and X = P L."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...numerics.arrays import Array
from ..riccati.mixed_norm import Setting
from .compact import gain_from
from .solving import diagonal, solve, symmetric


class GainAndPrices(NamedTuple):
    L: Array
    gamma: Array


def least_bound(setting: Setting, powers: Array, solver: str) -> GainAndPrices:
    """Minimise tr Z + Σ γ σ², for deviations of mean square `powers`."""
    A, C, W = setting.system.A, setting.system.C, setting.system.W
    K, S_root, sigma = setting.kalman.K, setting.kalman.factor, np.diag(np.sqrt(powers))
    m, n = C.shape
    if not S_root.size:
        S_root = np.zeros((m, 1))
    P, X = cp.Variable((n, n), symmetric=True), cp.Variable((n, m))
    Z, shares = cp.Variable((S_root.shape[1],) * 2, symmetric=True), cp.Variable(m, nonneg=True)
    Gamma = diagonal(shares)
    state = symmetric([[P - W.T @ W], [0, Gamma], [P @ A - X @ C @ A, -X @ sigma, P]])
    innovation = symmetric([[Z], [0, Gamma], [(P @ K - X) @ S_root, -X @ sigma, P]])
    cost = cp.Minimize(cp.trace(Z) + cp.sum(shares))
    solve(cp.Problem(cost, [state >> 0, innovation >> 0]), solver)
    return GainAndPrices(gain_from(P.value, X.value), shares.value / powers)
