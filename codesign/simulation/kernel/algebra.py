"""Matrix operations on rows that are padded with zeros to `width`, a whole number of vectors."""

import numpy as np
from numba.extending import register_jitable

from .compiling import called, inlined, keep_loops_plain
from .records import VECTOR_WIDTH, Array
from .vectors import add_product, load, store, zeros

# Below this many multiplications, our own loops beat a call to BLAS.
BLAS_WORK = 8000


# `np.dot` compiles only with the runtime on, though it allocates nothing here.
@register_jitable(_nrt=True, forceinline=False, no_cfunc_wrapper=True)
def _blas_product(left: Array, right: Array, out: Array) -> None:
    np.dot(left, right, out)


@inlined
def multiply(left: Array, right: Array, out: Array, rows: int, inner: int, width: int) -> None:
    """out = left right. Columns of `left` beyond `inner` meet only zeros in `right`."""
    keep_loops_plain()
    if rows * inner * width >= BLAS_WORK:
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


@called
def tridiagonal_congruence(bands: Array, P: Array, product: Array) -> None:
    """P ← A P Aᵀ in O(n²), for the A with these diagonals. `product` has a margin of zeros."""
    keep_loops_plain()
    vectors = P.shape[1] // VECTOR_WIDTH
    for i in range(len(product)):
        below, on, above, previous = bands[0, i], bands[1, i], bands[2, i], P[max(i - 1, 0)]
        for vector in range(vectors):
            j = vector * VECTOR_WIDTH
            total = add_product(zeros(), below, load(previous, j))
            total = add_product(total, on, load(P[i], j))
            store(product[i], VECTOR_WIDTH + j, add_product(total, above, load(P[i + 1], j)))
    for vector in range(vectors):
        j = vector * VECTOR_WIDTH
        left, middle, right = load(bands[0], j), load(bands[1], j), load(bands[2], j)
        for i in range(len(product)):
            total = add_product(zeros(), left, load(product[i], VECTOR_WIDTH + j - 1))
            total = add_product(total, middle, load(product[i], VECTOR_WIDTH + j))
            store(P[i], j, add_product(total, right, load(product[i], VECTOR_WIDTH + j + 1)))
