"""The line search over the size of the thresholds."""

import math
from collections.abc import Callable
from functools import cache

from ..errors import SolverError

SMALLEST, LARGEST = 1e-7, 1e12
PROBES = (1.5, 4, 16)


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
        return min(value, 10.0)

    here = 0.0
    while True:
        # The excess is a log ratio, about proportional to the log of the scale.
        stride = max(0.05, min(1.3 * abs(at(here)), 2.0)) * (-1 if at(here) > 0 else 1)
        while (at(here) > 0) == (at(here + stride) > 0):
            here, stride = here + stride, math.copysign(min(2 * abs(stride) + 0.2, 5), stride)
            if here < math.log(SMALLEST):
                return None
            if here > math.log(LARGEST):
                raise SolverError("the line search found no upper limit to the threshold")
        brentq(at, here, here + stride, xtol=tolerance)
        root = max(feasible)
        if not probe or all([at(math.log(root * factor)) > 0 for factor in PROBES]):
            return root
        here = math.log(max(feasible))
