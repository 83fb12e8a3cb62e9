"""The Kalman recursion on the joint Gaussian of state and outputs, one scalar reading at a time."""

import math

import numpy as np

from . import diffuse
from .algebra import add_scaled, banded_congruence, combine_rows, multiply
from .compiling import called, inlined, keep_loops_plain
from .records import BANDED_STATES, Array, Belief, Filter, Records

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


# What is left of an output's variance below this fraction is rounding, not to be divided by.
KNOWN_EXACTLY = 1e-14
# Rounding leaves P slightly unsymmetric, and an unstable A would let that grow.
SYMMETRISE_EVERY = 16
# After an outage on an unstable plant, a variance can be so many times one step's noise that the
# update's rounding would leave P negative for good. Such an update keeps this much of what it took.
SWAMPED, ROUNDING = 1e12, 1e-13


@inlined
def is_banded(model: Filter, n: int) -> bool:
    return n >= BANDED_STATES and len(model.basis) > 0


@inlined
def _symmetrise(P: Array, size: int) -> None:
    keep_loops_plain()
    for i in range(size):
        for j in range(i):
            P[i, j] = P[j, i] = (P[i, j] + P[j, i]) / 2


@inlined
def take_reading(
    reading: np.void,
    model: Filter,
    listeners: Records,
    belief: Belief,
    rank: int,
    n: int,
    m: int,
    width: int,
) -> None:
    """Condition the belief on one combination of the outputs."""
    keep_loops_plain()
    joint, cross, shift, U = belief.joint, belief.cross, belief.shift, belief.diffuse
    direction = model.directions[reading["direction"]]
    combine_rows(joint[n:], direction, cross, m, width)
    innovation = 0.0
    for i in range(m):
        if direction[i] != 0:
            innovation += direction[i] * (listeners[i]["innovation"] - shift[n + i])
    variance, prior_variance, noise = reading["extra"], 0.0, 0.0
    for i in range(m):
        variance += direction[i] * cross[n + i]
        prior_variance += direction[i] * direction[i] * listeners[i]["variance"]
        noise += direction[i] * direction[i] * model.noise[n + i, n + i]
    if variance <= KNOWN_EXACTLY * prior_variance:
        variance = 0.0
    seen = diffuse.isolate(U[:rank], direction, n) if rank else 0.0
    total_variance = variance + seen * seen
    if total_variance == 0:
        return
    step = innovation / total_variance
    if reading["band"] > 0:
        spread, band = math.sqrt(total_variance), reading["band"]
        mean, left = truncated_moments((innovation - band) / spread, (innovation + band) / spread)
        step = mean / spread
        # The extra variance of a plain reading that would leave as much uncertainty.
        variance += total_variance * left / max(1 - left, KNOWN_EXACTLY**2)
    add_scaled(shift, step, cross, width)
    if seen != 0:
        diffuse.condition(U[0], seen, cross, variance, step, shift)
    if variance > 0:
        for i in range(n + m):
            add_scaled(joint[i], -cross[i] * (1 / variance), cross, width)
    if variance > SWAMPED * noise > 0:
        _symmetrise(joint, n + m)
        for i in range(n + m):
            joint[i, i] += ROUNDING * cross[i] * (cross[i] / variance)


@called
def _propagate_banded(model: Filter, belief: Belief) -> None:
    keep_loops_plain()
    joint, (m, n), width = belief.joint, model.C.shape, belief.joint.shape[1]
    banded_congruence(model.transition, model.transition_T, joint, belief.product, n, model.band)
    multiply(model.C, joint[:n], joint[n : n + m], m, n, width)
    for i in range(m):
        for j in range(n):
            joint[j, n + i] = joint[n + i, j]
        for other in range(i + 1):
            total = 0.0
            for j in range(n):
                total += model.C[other, j] * joint[n + i, j]
            joint[n + i, n + other] = joint[n + other, n + i] = total


@called
def propagate_diffuse(model: Filter, belief: Belief, rank: int) -> int:
    U = belief.diffuse[:rank]
    diffuse.transform(U, model.A, 0, belief.cross)
    diffuse.transform(U, model.C, len(model.A), belief.cross)
    return diffuse.absorb(U, belief.joint, model.resolution)


@inlined
def propagate(model: Filter, belief: Belief, step: int, n: int, m: int, width: int) -> None:
    """From the posterior of the state to the next joint prior of state and outputs."""
    keep_loops_plain()
    joint = belief.joint
    if is_banded(model, n):
        _propagate_banded(model, belief)
    else:
        if model.symmetrise_always or step % SYMMETRISE_EVERY == 0:
            _symmetrise(joint, n)
        multiply(joint[:n], model.transition_T, belief.product, n, n, width)
        multiply(model.transition, belief.product, joint[: n + m], n + m, n, width)
    add_scaled(joint, 1.0, model.noise, (n + m) * width)
