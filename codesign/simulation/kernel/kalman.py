"""The Kalman recursion on the joint Gaussian of state and outputs, one scalar reading at a time."""

import math

import numpy as np

from . import diffuse
from .algebra import add_rows, multiply, subtract_square, tridiagonal_congruence
from .compiling import inlined, keep_loops_plain
from .records import Array, Belief, Filter, Records
from .truncation import truncated_moments

# What is left of an output's variance below this fraction is rounding, not to be divided by.
KNOWN_EXACTLY = 1e-14
# Rounding leaves P slightly unsymmetric, and an unstable A would let that grow.
SYMMETRISE_EVERY = 8


@inlined
def extend(model: Filter, belief: Belief, n: int, m: int) -> None:
    """Extend the prior of the state to the joint prior of state and outputs."""
    keep_loops_plain()
    joint = belief.joint
    multiply(model.C, joint[:n], joint[n : n + m], m, n, n)
    for i in range(m):
        for j in range(n):
            joint[j, n + i] = joint[n + i, j]
        for other in range(i + 1):
            total = model.R[i, other]
            for j in range(n):
                total += model.C[other, j] * joint[n + i, j]
            joint[n + i, n + other] = joint[n + other, n + i] = total


@inlined
def take_reading(
    reading: np.void,
    direction: Array,
    listeners: Records,
    belief: Belief,
    rank: int,
    deviance: Array,
    n: int,
    m: int,
    width: int,
) -> None:
    """Condition the belief on one combination of the outputs."""
    keep_loops_plain()
    joint, cross, shift, U = belief.joint, belief.cross, belief.shift, belief.diffuse
    for j in range(width):
        cross[j] = 0.0
    innovation = 0.0
    for i in range(m):
        if direction[i] != 0:
            innovation += direction[i] * (listeners[i]["innovation"] - shift[n + i])
            for j in range(width):
                cross[j] += direction[i] * joint[n + i, j]
    variance, prior_variance = reading["extra"], 0.0
    for i in range(m):
        variance += direction[i] * cross[n + i]
        prior_variance += direction[i] * direction[i] * listeners[i]["variance"]
    if variance <= KNOWN_EXACTLY * prior_variance:
        variance = 0.0
    seen = diffuse.isolate(U[:rank], direction, n) if rank else 0.0
    total_variance = variance + seen * seen
    if total_variance == 0:
        return
    if len(deviance):
        deviance[0] += math.log(total_variance) + innovation * innovation / total_variance
    step = innovation / total_variance
    if reading["band"] > 0:
        spread, band = math.sqrt(total_variance), reading["band"]
        mean, left = truncated_moments((innovation - band) / spread, (innovation + band) / spread)
        step = mean / spread
        # The extra variance of a plain reading that would leave as much uncertainty.
        variance += total_variance * left / max(1 - left, KNOWN_EXACTLY**2)
    for j in range(width):
        shift[j] += step * cross[j]
    if seen != 0:
        diffuse.condition(U[0], seen, cross, variance, step, shift)
    subtract_square(joint, cross, 1 / variance if variance > 0 else 0.0, width)


@inlined
def propagate(model: Filter, belief: Belief, counters: np.void, n: int, width: int) -> None:
    """P ← A P Aᵀ + H."""
    keep_loops_plain()
    joint = belief.joint
    if len(model.basis):
        tridiagonal_congruence(model.bands, joint, belief.product)
    else:
        multiply(model.A, joint[:n], belief.product, n, n, n)
        multiply(belief.product, model.A_T, joint[:n], n, n, n)
    add_rows(joint, model.H, n, width)
    if counters["step"] % SYMMETRISE_EVERY == 0:
        for i in range(n):
            for j in range(i):
                joint[i, j] = joint[j, i] = (joint[i, j] + joint[j, i]) / 2
    if counters["diffuse_rank"]:
        U = belief.diffuse[: counters["diffuse_rank"]]
        diffuse.transform(U, model.A, 0, belief.cross)
        counters["diffuse_rank"] = diffuse.absorb(U, joint, model.resolution)
