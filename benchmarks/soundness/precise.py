"""Linear algebra on arrays of `Decimal`, whose rounding is far below any margin of a design."""

import decimal
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Matrix = NDArray[Any]

DIGITS = 76
# A mode that has not decayed in 2^50 steps counts as one that never will.
DOUBLINGS = 50
NEGLIGIBLE = Decimal("1e-40")


def high_precision() -> AbstractContextManager[decimal.Context]:
    """The context for everything here. Its range holds any power of an unstable matrix."""
    return decimal.localcontext(prec=DIGITS, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


def precise(values: ArrayLike) -> Matrix:
    array = np.asarray(values, dtype=float)
    return np.array([+Decimal(value) for value in array.flat], dtype=object).reshape(array.shape)


def identity(n: int) -> Matrix:
    return precise(np.eye(n))


def product(left: Matrix, right: Matrix) -> Matrix:
    """With a zero wherever the terms cancel but for rounding."""
    result = left @ right
    return np.where(
        np.abs(result) < NEGLIGIBLE * (np.abs(left) @ np.abs(right)), Decimal(0), result
    )


def solve(A: Matrix, B: Matrix) -> Matrix:
    """A⁻¹ B, by Gauss-Jordan elimination with partial pivoting."""
    n, rows = len(A), np.hstack((A, B))
    for k in range(n):
        pivot = k + int(np.argmax(np.abs(rows[k:, k])))
        rows[[k, pivot]] = rows[[pivot, k]]
        row = rows[k, k:] / rows[k, k]
        rows[:, k:] -= np.outer(rows[:, k], row)
        rows[k, k:] = row
    return rows[:, n:]


def is_semidefinite(M: Matrix) -> bool:
    """Whether the symmetric M is, by the signs of its pivots, which no change of units alters."""
    while len(M):
        pivot, column, M = M[0, 0], M[1:, 0], M[1:, 1:]
        if pivot > 0:
            M = M - np.outer(column, column / pivot)
        elif pivot < 0 or column.any():
            return False
    return True


def cholesky(M: Matrix) -> Matrix:
    """R with Rᵀ R = M. A pivot that is not positive leaves a row of zeros."""
    root = 0 * M
    for k in range(len(M)):
        if M[k, k] > 0:
            root[k, k:] = M[k, k:] / M[k, k].sqrt()
            M = M - np.outer(root[k], root[k])
    return root


def dies_out(W: Matrix, F: Matrix) -> bool:
    """Whether W Fᵏ goes to zero."""
    for _ in range(DOUBLINGS):
        F = F @ F
    return bool((np.abs(W @ F) < NEGLIGIBLE).all())


def lyapunov(F: Matrix, Q: Matrix) -> Matrix:
    """Σ Fᵏ Q Fᵏᵀ, over 2^DOUBLINGS terms at most."""
    for _ in range(DOUBLINGS):
        if (np.abs(F) < NEGLIGIBLE).all():
            break
        Q, F = Q + F @ Q @ F.T, F @ F
    return Q


def frequency_response(W: Matrix, F: Matrix, B: Matrix, angle: float) -> Matrix:
    """W (zI − F)⁻¹ B at z = exp(j `angle`), rounded to complex floats."""
    n = len(F)
    real, imaginary = Decimal(np.cos(angle)) * identity(n) - F, Decimal(np.sin(angle)) * identity(n)
    parts = solve(np.block([[real, -imaginary], [imaginary, real]]), np.vstack((B, 0 * B)))
    return (W @ parts[:n]).astype(float) + 1j * (W @ parts[n:]).astype(float)
