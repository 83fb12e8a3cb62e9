"""The searches for the largest threshold, and for the longest period, that pass."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ..errors import SolverError

SMALLEST, LARGEST = 1e-7, 1e12
LONGEST_PERIOD = 2**30
PROBES = (1.5, 4, 16)
# An infinite excess is cut to this, which Brent's method can interpolate.
MAX_EXCESS = 10.0
# Strides are in the log of the scale. The first overshoots the root that a slope of 1 implies.
OVERSHOOT = 1.3
LEAST_FIRST_STRIDE, LARGEST_FIRST_STRIDE = 0.05, 2.0
STRIDE_GROWTH, LARGEST_STRIDE = 0.2, 5.0


def largest_scale(
    excess: Callable[[float], float], tolerance: float, *, probe: bool = False
) -> float | None:
    """The largest scale tried whose `excess` is at most 0, or None if not even the least is.

    The search starts at 1. With `probe`, it looks beyond the root and goes on from any feasible
    scale it finds there, in case the excess is not monotone.
    """
    from scipy.optimize import brentq

    feasible = [0.0]

    @cache
    def at(log_scale: float) -> float:
        value = excess(math.exp(log_scale))
        if value <= 0:
            feasible.append(math.exp(log_scale))
        return min(value, MAX_EXCESS)

    here = 0.0
    while True:
        # The excess is a log ratio, about proportional to the log of the scale.
        direction = -1 if at(here) > 0 else 1
        stride = max(LEAST_FIRST_STRIDE, min(OVERSHOOT * abs(at(here)), LARGEST_FIRST_STRIDE))
        while (at(here) > 0) == (at(here + direction * stride) > 0):
            here += direction * stride
            stride = min(2 * stride + STRIDE_GROWTH, LARGEST_STRIDE)
            if here < math.log(SMALLEST):
                return None
            if here > math.log(LARGEST):
                raise SolverError("the line search found no upper limit to the threshold")
        brentq(at, here, here + direction * stride, xtol=tolerance)
        root = max(feasible)
        if not probe or all([at(math.log(root * factor)) > 0 for factor in PROBES]):
            return root
        here = math.log(max(feasible))


def last_passing(passes: Callable[[int], bool], good: int, bad: int = LONGEST_PERIOD + 1) -> int:
    """A period that passes while the next does not, by doubling from `good` and then bisection."""
    while bad - good > 1:
        period = min(2 * good, (good + bad) // 2)
        good, bad = (period, bad) if passes(period) else (good, period)
    return good


def longest_passing(passes: Callable[[int], bool], good: int, ceiling: int, tries: int) -> int:
    """As `last_passing`, but up to `tries` periods beyond that edge get a chance too."""
    edge = last_passing(passes, good, ceiling + 1)
    spacing = np.linspace if ceiling - edge <= tries else np.geomspace
    periods = np.rint(spacing(ceiling, edge + 1, tries, endpoint=False)).astype(int)
    bad = ceiling + 1
    for period in dict.fromkeys(periods[periods > edge + 1].tolist()):
        if passes(period):
            return last_passing(passes, period, bad)
        bad = period
    return edge
