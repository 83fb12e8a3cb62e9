"""Thresholds in a device's numbers. They are rounded down, so that it is never too quiet."""

import math

import numpy as np

from ..errors import InputError
from ..numerics.arrays import rounded_down

SINGLE_MAX = float(np.finfo(np.float32).max)
SINGLE_TINY = float(np.finfo(np.float32).tiny)
SINGLE_ROUNDOFF = 2.0**-24


def single_at_most(threshold: float) -> float:
    """The largest float32 that does not exceed a threshold."""
    if threshold == math.inf:
        return threshold
    single = np.float32(min(threshold, SINGLE_MAX))
    if float(single) > threshold:
        single = np.nextafter(single, np.float32(0))
    if threshold > 0 and single < SINGLE_TINY:
        raise InputError(
            f"the threshold {threshold:g} rounds to zero in single precision; use smaller units"
        )
    return float(single)


def short_decimal(threshold: float) -> float:
    return float(rounded_down(threshold))


def short_single(threshold: float) -> float:
    """A short, finite decimal that is still within the threshold once it is read as a float32."""
    return short_decimal(single_at_most(min(threshold, SINGLE_MAX)))


def without_exponent(value: float) -> str:
    """LwM2M stacks reject 1e-05, and YAML 1.1 reads it as text."""
    return np.format_float_positional(value, trim="0")
