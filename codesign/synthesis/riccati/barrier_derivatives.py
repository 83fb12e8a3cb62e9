"""The derivatives of the central filter's barrier, for relative changes of γ.

A change d moves Σ by X = F X Fᵀ − B diag(d) Bᵀ, so one adjoint Lyapunov equation gives the whole
gradient. To second order the gain moves too, by U = F X Cᵀ − B diag(d) Dᵀ, which lowers Σ.
The innovations' covariance moves by G = C X Cᵀ − D diag(d) Dᵀ, and by each sensor's own scaling.
"""

from functools import cached_property

import numpy as np

from ...numerics.arrays import Array
from ...numerics.equations import doubled_powers, gramian_from_powers
from .central_filter import EPSILON, CentralFilter

# The squared norm of F^(2^k) beyond which a sum changes too little to matter to a search.
TAIL = 1e-12


class BarrierDerivatives:
    """The Hessian takes a Lyapunov equation per channel, and its product with a vector two."""

    def __init__(self, point: CentralFilter) -> None:
        F, B, C, D, V = point.F, point.B, point.C, point.D, point.V
        K = np.linalg.inv(point.posterior + EPSILON * np.eye(len(F)))
        self._point, self._powers = point, doubled_powers(F, TAIL)
        self._Y = self._adjoint(K + V + C.T @ C)
        excitation = np.sum(B * (self._Y @ B), axis=0) + np.sum(D**2, axis=0)
        is_sensor = np.arange(len(excitation)) >= len(excitation) - len(C)
        self.gradient = is_sensor - excitation
        self._diagonal = 2 * excitation - is_sensor
        # The Hessian has tr(left Xᵢ right Xⱼ) for each of these pairs.
        self._traces = [(V + 2 * (F.T @ self._Y @ F + C.T @ C), V), (-K, K)]

    @cached_property
    def hessian(self) -> Array:
        F, B, C, D = self._point.F, self._point.B, self._point.C, self._point.D
        X = gramian_from_powers(self._powers, -_outer_products(B, B))
        XC = X @ C.T
        U, G = F @ XC - _outer_products(B, D), C @ XC - _outer_products(D, D)
        hessian = np.diag(self._diagonal) - 2 * _inner_products(self._Y @ U, U)
        hessian -= _inner_products(G, G)
        for left, right in self._traces:
            hessian += _inner_products(left @ X, X @ right)
        return (hessian + hessian.T) / 2

    def hessian_times(self, direction: Array) -> Array:
        F, B, C, D = self._point.F, self._point.B, self._point.C, self._point.D
        X = gramian_from_powers(self._powers, -B * direction @ B.T)
        YU = self._Y @ (F @ (X @ C.T) - B * direction @ D.T)
        G = C @ X @ C.T - D * direction @ D.T
        weight = sum(left @ X @ right for left, right in self._traces)
        weight -= (2 * F.T @ YU + C.T @ G) @ C
        through_B = np.sum(B * (2 * YU @ D - self._adjoint(weight) @ B), axis=0)
        return through_B + np.sum(D * (G @ D), axis=0) + self._diagonal * direction

    def _adjoint(self, weight: Array) -> Array:
        return gramian_from_powers([power.T for power in self._powers], weight)


def _outer_products(first: Array, second: Array) -> Array:
    """A stack: of each column of one matrix with the same column of another."""
    return first.T[:, :, None] * second.T[:, None, :]


def _inner_products(first: Array, second: Array) -> Array:
    """Of each matrix in one stack with each in another."""
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T
