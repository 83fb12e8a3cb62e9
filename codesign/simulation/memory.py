"""Arrays as the compiled code wants them in memory."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..numerics.arrays import Array
from .kernel.records import VECTOR_WIDTH

# Smaller arrays gain less from alignment than it costs to make them.
ALIGNED_SIZE = 50


def writable(values: ArrayLike) -> Array:
    """Numba compiles anew for each mix of layouts and write flags, so give it only one."""
    return np.array(values, dtype=float, order="C")


def padded_width(size: int) -> int:
    return size + -size % VECTOR_WIDTH


def padded(values: Array, rows: int, columns: int) -> Array:
    """An aligned copy, filled with zeros to this shape."""
    array = np.zeros((rows, columns))
    array[: values.shape[0], : values.shape[1]] = values
    return aligned_copy(array)


def aligned_copy(array: NDArray[Any]) -> NDArray[Any]:
    """A copy that starts on a vector's boundary, so that no vector straddles two cache lines."""
    if array.size < ALIGNED_SIZE:
        return array.copy()
    boundary = VECTOR_WIDTH * np.dtype(float).itemsize
    memory = np.empty(array.nbytes + boundary, np.uint8)
    start = -memory.ctypes.data % boundary
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy
