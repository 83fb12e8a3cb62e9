"""The package's array types, and their numbers as text."""

import decimal
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]

SINGLE_MAX = float(np.finfo(np.float32).max)
SINGLE_TINY = float(np.finfo(np.float32).tiny)
SINGLE_ROUNDOFF = 2.0**-24


def frozen(values: Any) -> Array:
    array = np.array(values, dtype=float, order="C")
    array.flags.writeable = False
    return array


def listed(values: ArrayLike) -> str:
    """A number, or a short form of a vector or matrix."""
    array = np.asarray(values, dtype=float)
    if array.size == 1:
        return f"{array.item():.4g}"
    text = np.array2string(
        array, separator=", ", threshold=24, formatter={"float_kind": "{:.4g}".format}
    )
    return " ".join(text.split())


def rounded_up(bound: float) -> str:
    """A bound to four digits. It is never printed lower than it is."""
    return _rounded(bound, 4, decimal.ROUND_CEILING)


def rounded_down(threshold: float) -> str:
    """A threshold to seven digits, safe to copy into a device."""
    return _rounded(threshold, 7, decimal.ROUND_FLOOR)


def _rounded(value: float, digits: int, rounding: str) -> str:
    if math.isfinite(value):
        value = float(decimal.Context(digits, rounding).create_decimal(repr(float(value))))
    return f"{value:.{digits}g}"


def runs_of(mask: Mask) -> list[list[int]]:
    """The first index of each run of True, and the index after its last."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges.reshape(-1, 2).tolist()
