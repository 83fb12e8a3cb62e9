"""The moments of a normal distribution cut to an interval."""

import math

import numpy as np

from .compiling import called, keep_loops_plain

# The closed form cancels in a band that starts beyond TAIL or is thinner than THIN.
TAIL, THIN = 3.0, 0.25
# Beyond e to the minus this, the density adds nothing in double precision.
NEGLIGIBLE_EXPONENT = 40.0

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)
_NODES = (_NODES + 1) / 2


@called
def truncated_moments(low: float, high: float) -> tuple[float, float]:
    """Mean and variance of a standard normal cut to [low, high]."""
    keep_loops_plain()
    sign = 1.0
    if low + high < 0:
        low, high, sign = -high, -low, -1.0
    if low < TAIL and high - low > THIN:
        mass = math.sqrt(math.pi / 2) * (math.erfc(low / 2**0.5) - math.erfc(high / 2**0.5))
        at_low, at_high = math.exp(-0.5 * low * low), math.exp(-0.5 * high * high)
        mean = (at_low - at_high) / mass
        return sign * mean, 1 + (low * at_low - high * at_high) / mass - mean * mean
    # Integrate from the near edge.
    width = high - low if low < TAIL else min(high - low, NEGLIGIBLE_EXPONENT / low)
    mass = first = second = 0.0
    for node in range(len(_NODES)):
        offset = width * _NODES[node]
        density = _NODE_WEIGHTS[node] * math.exp(-offset * (low + 0.5 * offset))
        mass += density
        first += density * offset
        second += density * offset * offset
    return sign * (low + first / mass), second / mass - (first / mass) ** 2
