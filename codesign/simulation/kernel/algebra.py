"""Matrix operations that suit their size: plain loops, vector instructions or BLAS."""

import numpy as np
from numba.extending import register_jitable

from .compiling import called, inlined, keep_loops_plain
from .records import VECTOR_WIDTH, Array

# Below this many multiplications, plain loops finish before a call to BLAS has begun.
BLAS_WORK = 100


# `np.dot` compiles only with the runtime on, though it allocates nothing here.
@register_jitable(_nrt=True, forceinline=False, no_cfunc_wrapper=True)
def _blas_product(left: Array, right: Array, out: Array) -> None:
    np.dot(left, right, out)


@inlined
def multiply(left: Array, right: Array, out: Array, rows: int, inner: int, columns: int) -> None:
    """out = left right, of which only the leading part of the sizes given need be computed."""
    keep_loops_plain()
    if rows * inner * columns >= BLAS_WORK:
        _blas_product(left, right, out)
        return
    for i in range(rows):
        for j in range(columns):
            total = left[i, 0] * right[0, j]
            for k in range(1, inner):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@called
def _add_long_rows(total: Array, part: Array) -> None:
    flat_total, flat_part = total.flat, part.flat
    for index in range(total.size):
        flat_total[index] += flat_part[index]


@inlined
def add_rows(total: Array, part: Array, rows: int, width: int) -> None:
    keep_loops_plain()
    if width >= VECTOR_WIDTH:
        _add_long_rows(total[:rows], part)
        return
    for i in range(rows):
        for j in range(width):
            total[i, j] += part[i, j]


@called
def _subtract_long_square(total: Array, vector: Array, scale: float) -> None:
    for i in range(len(total)):
        scaled = scale * vector[i]
        for j in range(len(vector)):
            total[i, j] -= scaled * vector[j]


@inlined
def subtract_square(total: Array, vector: Array, scale: float, width: int) -> None:
    """total −= scale · vector vectorᵀ."""
    keep_loops_plain()
    if width >= VECTOR_WIDTH:
        _subtract_long_square(total, vector, scale)
        return
    for i in range(width):
        scaled = scale * vector[i]
        for j in range(width):
            total[i, j] -= scaled * vector[j]


@called
def combine_rows(rows: Array, weights: Array, out: Array) -> None:
    """out = weights · rows."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(rows)):
        weight = weights[i]
        for j in range(len(out)):
            out[j] += weight * rows[i, j]


@called
def tridiagonal_congruence(bands: Array, P: Array, product: Array) -> None:
    """P ← A P Aᵀ in O(n²), for the A with these diagonals. `product` has a margin of zeros."""
    width, margin = P.shape[1], VECTOR_WIDTH
    for i in range(len(product)):
        below, on, above, previous = bands[0, i], bands[1, i], bands[2, i], max(i - 1, 0)
        for j in range(width):
            product[i, margin + j] = below * P[previous, j] + on * P[i, j] + above * P[i + 1, j]
    for i in range(len(product)):
        for j in range(width):
            P[i, j] = (
                bands[0, j] * product[i, margin - 1 + j]
                + bands[1, j] * product[i, margin + j]
                + bands[2, j] * product[i, margin + 1 + j]
            )
