"""Matrix operations on rows that are padded with zeros to `width`, a whole number of vectors."""

import numpy as np
from numba.extending import register_jitable

from .compiling import called, inlined, keep_loops_plain, runtime_option
from .records import VECTOR_WIDTH, Array
from .vectors import add_product, load, store, zeros

# Below this many multiplications, our own loops beat a call to BLAS.
BLAS_WORK = 8000


# `np.dot` compiles only with the runtime on, though it allocates nothing here.
@register_jitable(forceinline=False, no_cfunc_wrapper=True, **runtime_option(True))
def _blas_product(left: Array, right: Array, out: Array) -> None:
    np.dot(left, right, out)


@inlined
def multiply(
    left: Array, right: Array, out: Array, rows: int, inner: int, width: int, alike: bool = False
) -> None:
    """out = left right. Columns of `left` beyond `inner` meet only zeros in `right`.

    BLAS rounds a row by its place, so it is not used if equal rows must come out `alike`.
    """
    keep_loops_plain()
    if rows * inner * width >= BLAS_WORK and not alike:
        _blas_product(left, right, out)
        return
    # Two rows at a time share their loads. An odd last row is its own partner.
    for pair in range((rows + 1) // 2):
        first, second = 2 * pair, min(2 * pair + 1, rows - 1)
        for vector in range(width // VECTOR_WIDTH):
            j, upper, lower = vector * VECTOR_WIDTH, zeros(), zeros()
            for k in range(inner):
                part = load(right[k], j)
                upper = add_product(upper, left[first, k], part)
                lower = add_product(lower, left[second, k], part)
            store(out[first], j, upper)
            store(out[second], j, lower)


@inlined
def combine_rows(rows: Array, weights: Array, out: Array, count: int, width: int) -> None:
    """out = weights · rows[:count]."""
    keep_loops_plain()
    for vector in range(width // VECTOR_WIDTH):
        j, total = vector * VECTOR_WIDTH, zeros()
        for i in range(count):
            total = add_product(total, weights[i], load(rows[i], j))
        store(out, j, total)


@inlined
def add_scaled(total: Array, scale: float, part: Array, size: int) -> None:
    """total += scale · part, over the first `size` entries in memory."""
    keep_loops_plain()
    for vector in range(size // VECTOR_WIDTH):
        j = vector * VECTOR_WIDTH
        store(total, j, add_product(load(total, j), scale, load(part, j)))


@inlined
def clear(row: Array, width: int) -> None:
    keep_loops_plain()
    for vector in range(width // VECTOR_WIDTH):
        store(row, vector * VECTOR_WIDTH, zeros())


@inlined
def _tile(left: Array, right: Array, out: Array, i: int, j: int, first: int, stop: int) -> None:
    """The four rows and columns of left · right from (i, j), with the sum over first ≤ k < stop."""
    keep_loops_plain()
    a = b = c = d = zeros()
    for k in range(np.uintp(first), np.uintp(stop)):  # unsigned, so that no index can wrap
        part = load(right[k], j)
        a = add_product(a, left[i, k], part)
        b = add_product(b, left[i + 1, k], part)
        c = add_product(c, left[i + 2, k], part)
        d = add_product(d, left[i + 3, k], part)
    store(out[i], j, a)
    store(out[i + 1], j, b)
    store(out[i + 2], j, c)
    store(out[i + 3], j, d)


@called
def banded_congruence(A: Array, A_T: Array, P: Array, product: Array, n: int, band: int) -> None:
    """P ← A P Aᵀ, for an A with one diagonal below the main one and `band` above it.

    Only the upper triangle is computed, which in Schur form leaves a quarter of the dense work.
    """
    keep_loops_plain()
    tiles = (n + VECTOR_WIDTH - 1) // VECTOR_WIDTH
    for row in range(tiles):
        i = row * VECTOR_WIDTH
        first, stop = max(i - 1, 0), min(i + VECTOR_WIDTH + band, n)
        for column in range(max(row - 1, 0), tiles):
            _tile(A, P, product, i, column * VECTOR_WIDTH, first, stop)
    for column in range(tiles):
        j = column * VECTOR_WIDTH
        first, stop = max(j - 1, 0), min(j + VECTOR_WIDTH + band, n)
        for row in range(column + 1):
            _tile(product, A_T, P, row * VECTOR_WIDTH, j, first, stop)
    for i in range(n):
        for j in range(i):
            P[i, j] = P[j, i]
