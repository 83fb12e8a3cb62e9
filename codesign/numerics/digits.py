"""Numbers in few digits, rounded to the safe side where there is one."""

import decimal
import math

import numpy as np
from numpy.typing import ArrayLike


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
