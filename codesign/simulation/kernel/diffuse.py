"""The part of a covariance that is too wide to add to the rest, kept as a factor: P + UᵀU.

Subtracting from a variance of 1e15 leaves nothing of a noise of 1e-6. So a wide start stays in U,
where a reading shrinks a row by a product, and each row joins P once it is narrow enough.
"""

import math

from .compiling import called, keep_loops_plain
from .records import CANCELLED, DIFFUSE_RATIO, Array


@called
def transform(U: Array, matrix: Array, first: int, scratch: Array) -> None:
    """Multiply the state in each row by `matrix`, and put the result from column `first` on."""
    keep_loops_plain()
    for row in range(len(U)):
        for i in range(len(matrix)):
            total = size = 0.0
            for j in range(matrix.shape[1]):
                total += matrix[i, j] * U[row, j]
                size += abs(matrix[i, j] * U[row, j])
            scratch[i] = total if abs(total) > CANCELLED * size else 0.0
        for i in range(len(matrix)):
            U[row, first + i] = scratch[i]


@called
def isolate(U: Array, direction: Array, n: int) -> float:
    """Rotate the rows until a reading sees only the first, and return what it sees of that."""
    keep_loops_plain()
    seen = 0.0
    for row in range(len(U)):
        other = 0.0
        for i in range(len(direction)):
            other += direction[i] * U[row, n + i]
        if row == 0:
            seen = other
        elif other != 0:
            both = math.hypot(seen, other)
            cosine, sine, seen = seen / both, other / both, both
            for j in range(U.shape[1]):
                kept, removed = cosine * U[row, j], sine * U[0, j]
                U[0, j] = cosine * U[0, j] + sine * U[row, j]
                U[row, j] = kept - removed if abs(kept - removed) > CANCELLED * abs(kept) else 0.0
    return seen


@called
def condition(
    row: Array, seen: float, cross: Array, variance: float, step: float, shift: Array
) -> None:
    """The isolated row's part of a measurement update, where `cross` and `variance` are P's.

    With g = `cross`, s = `variance` and φ = `seen`, the posterior of P + u uᵀ is that of P alone
    plus u⁺ u⁺ᵀ, for u⁺ = √(s / (s + φ²)) (u − g φ / s).
    """
    keep_loops_plain()
    kept = math.sqrt(variance) / math.hypot(math.sqrt(variance), seen)
    for j in range(len(row)):
        shift[j] += step * seen * row[j]
        row[j] = kept * (row[j] - cross[j] * seen / variance) if variance > 0 else 0.0


@called
def variance(U: Array, column: int) -> float:
    keep_loops_plain()
    total = 0.0
    for row in range(len(U)):
        total += U[row, column] * U[row, column]
    return total


@called
def add_square(total: Array, U: Array, n: int) -> None:
    keep_loops_plain()
    for row in range(len(U)):
        for i in range(n):
            for j in range(n):
                total[i, j] += U[row, i] * U[row, j]


@called
def absorb(U: Array, P: Array, resolution: Array) -> int:
    """Move the rows that have become narrow into P, and return how many are left."""
    keep_loops_plain()
    n, rank = len(resolution), len(U)
    for row in range(len(U) - 1, -1, -1):
        is_wide = False
        for i in range(n):
            is_wide |= abs(U[row, i]) > DIFFUSE_RATIO * max(resolution[i], math.sqrt(abs(P[i, i])))
        if not is_wide:
            rank -= 1
            add_square(P, U[row : row + 1], len(P))
            for i in range(len(P)):
                U[row, i] = U[rank, i]
    return rank
