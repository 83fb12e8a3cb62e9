"""Newton's step for the barrier: exact with few channels, and from a subspace with many."""

import numpy as np

from ...numerics.arrays import Array
from .barrier_derivatives import BarrierDerivatives

# The Hessian is shifted by this many times its most negative eigenvalue.
ROUNDING_SHIFT = 3
# The subspace grows until the rest of the squared Newton decrement is about this part of it.
NEGLECTED_DECREMENT = 0.1
MAX_SUBSPACE = 40


class NewtonSystem:
    """The barrier's Hessian at one point, plus `known`, which is that of the frequency terms."""

    def __init__(self, barrier: BarrierDerivatives, known: Array, is_exact: bool) -> None:
        self._barrier, self._known, self._is_exact = barrier, known, is_exact
        self._basis = self._products = np.zeros((len(known), 0))

    def step(self, slope: Array, stiffening: float, shift: float) -> Array:
        """Solve (`stiffening` Hessian + `shift` I) step = −`slope`."""
        if self._is_exact:
            return _solve(stiffening * (self._barrier.hessian + self._known), shift, slope)
        # Davidson's method, which unlike conjugate gradients keeps its basis for the next slope.
        rough = self._known + np.diag(np.abs(self._barrier.gradient))
        preconditioner = np.linalg.inv(stiffening * rough + shift * np.eye(len(slope)))
        while True:
            basis, products = self._basis, stiffening * self._products
            weights = _solve(basis.T @ products, shift, basis.T @ slope)
            step = basis @ weights
            residual = slope + products @ weights + shift * step
            direction = preconditioner @ residual
            is_accurate = residual @ direction <= NEGLECTED_DECREMENT * -(slope @ step)
            if is_accurate or len(weights) >= min(MAX_SUBSPACE, len(slope)):
                return step
            self._extend(direction)

    def _extend(self, direction: Array) -> None:
        new = np.linalg.qr(np.column_stack((self._basis, direction))).Q[:, -1]
        product = self._barrier.hessian_times(new) + self._known @ new
        self._basis = np.column_stack((self._basis, new))
        self._products = np.column_stack((self._products, product))


def _solve(hessian: Array, shift: float, slope: Array) -> Array:
    curvatures, axes = np.linalg.eigh(hessian)
    # The barrier is convex, so negative curvature measures the rounding in all of it.
    rounding = -ROUNDING_SHIFT * curvatures.min(initial=0)
    return -axes @ (slope @ axes / (curvatures + rounding + shift))
