"""Theorems 1 and 2 of Peñarrocha et al. (2012), laid out as printed and parametrised once.

The only additions are the weights WᵀW in place of I, and one γ per channel.
"""

import cvxpy as cp
import numpy as np

from ...numerics.arrays import Array
from ..balanced import BalancedSystem
from ..certificates.dissipation import patterns
from ..certificates.filter import Filter, SwitchedFilter
from .compact import gain_from
from .solving import diagonal, solve, symmetric


class _Theorem:
    """The γ of both theorems. w and v have unit power, so only γδ carries a level."""

    def __init__(self, system: BalancedSystem, noise: Array, solver: str) -> None:
        m, p = len(system.C), system.n_disturbances
        self.system, self.noise, self.solver = system, noise, solver
        self.gamma, self.power = cp.Variable(p + 2 * m, nonneg=True), cp.Parameter(m, nonneg=True)
        self.objective = cp.Minimize(cp.sum(self.gamma[:-m]) + self.power @ self.gamma[-m:])
        self.gamma_w = diagonal(self.gamma[:p]) if p else np.zeros((0, 0))
        self.gamma_v, self.gamma_delta = diagonal(self.gamma[p:-m]), diagonal(self.gamma[-m:])


class Theorem1(_Theorem):
    """(9) for all i, j. With several sensors, the all-silent inequality stands for all 4^m."""

    def __init__(self, system: BalancedSystem, noise: Array, solver: str) -> None:
        super().__init__(system, noise, solver)
        A, B, C, W, V = system.A, system.B, system.C, system.W, np.diag(noise)
        m, n = C.shape
        modes = (0, 1) if m == 1 else (0,)
        P = [cp.Variable((n, n), symmetric=True) for _ in modes]
        Q = [cp.Variable((n, n)) for _ in modes]
        X = [cp.Variable((n, m)) for _ in modes]
        constraints = [
            symmetric([
                [Q[i] + Q[i].T - P[i]],
                [((Q[i] - X[i] @ C) @ A).T, P[j] - W.T @ W],
                [((Q[i] - X[i] @ C) @ B).T if B.size else 0, 0, self.gamma_w],
                [-(X[i] @ V).T, 0, 0, self.gamma_v],
                [-(1 - i) * X[i].T, 0, 0, 0, self.gamma_delta],
            ]) >> 0
            for i in modes
            for j in modes
        ]  # fmt: skip
        self._silent = P[0], Q[0], X[0]
        self._problem = cp.Problem(self.objective, constraints)

    def solve(self, deviation: Array) -> Filter:
        """The silent mode of the solution, with γv and γδ merged."""
        self.power.value = deviation**2
        solve(self._problem, self.solver)
        P, Q, X = (variable.value for variable in self._silent)
        m, gamma = len(deviation), np.maximum(self.gamma.value, 1e-30)
        merged = 1 / (self.noise**2 / gamma[-2 * m : -m] + 1 / gamma[-m:])
        return Filter(self.system, gain_from(Q, X), P, np.concatenate((gamma[: -2 * m], merged)))


class Theorem2(_Theorem):
    """(14), with one block row per transmission pattern, each divided by the root of its p."""

    def __init__(self, system: BalancedSystem, noise: Array, solver: str) -> None:
        super().__init__(system, noise, solver)
        A, B, C, W, V = system.A, system.B, system.C, system.W, np.diag(noise)
        m, n = C.shape
        self._patterns = list(patterns(m))
        self._root_p = cp.Parameter(len(self._patterns), nonneg=True)
        P, X0, X1 = cp.Variable((n, n), symmetric=True), cp.Variable((n, m)), cp.Variable((n, m))
        modes = [
            (
                self._root_p[k],
                X0 @ np.diag(1 - alpha) + X1 @ np.diag(alpha),
                X0 @ np.diag(1 - alpha),
            )
            for k, alpha in enumerate(self._patterns)
        ]
        lmi = symmetric([
            *([*[0] * k, P] for k in range(len(modes))),
            [*(p * ((P - X @ C) @ A).T for p, X, _ in modes), P - W.T @ W],
            [*(p * ((P - X @ C) @ B).T if B.size else 0 for p, X, _ in modes), 0, self.gamma_w],
            [*(-p * (X @ V).T for p, X, _ in modes), 0, 0, self.gamma_v],
            [*(-p * silent.T for p, _, silent in modes), 0, 0, 0, self.gamma_delta],
        ])  # fmt: skip
        self._variables = P, X0, X1
        self._problem = cp.Problem(self.objective, [lmi >> 0])

    def solve(self, sent: Array, deviation: Array) -> SwitchedFilter:
        self.power.value = deviation**2
        self._root_p.value = np.sqrt(
            [np.where(alpha, sent, 1 - sent).prod() for alpha in self._patterns]
        )
        solve(self._problem, self.solver)
        P, X0, X1 = (variable.value for variable in self._variables)
        shares = self.gamma.value.copy()
        shares[-len(sent) :] *= deviation**2
        return SwitchedFilter(gain_from(P, X0), gain_from(P, X1), P, shares)
