"""The Kalman filter's innovations over a log, for fitting.

A fit filters the log thousands of times, so this loop has no trigger, takes bare arrays, and
stops updating the covariance while that is steady.
"""

import math
from functools import partial

import numpy as np
from numba.extending import register_jitable

from ..numerics.arrays import Array, Mask
from .kernel.compiling import compiled_once

STEADY = 1e-13  # relative change of the covariance; finite differences must not notice it
# After a long gap on an unstable plant, a variance can be so many times the sensor's noise that
# the plain update is lost in rounding.
SWAMPED = 1e8

_compiled = register_jitable(error_model="numpy")


@partial(compiled_once, what="the filter for fitting", error_model="numpy")
def innovations(
    A: Array,
    B: Array,
    C: Array,
    H: Array,
    R: Array,
    x0: Array,
    P0: Array,
    y: Array,
    u: Array,
    restart: Mask,
) -> tuple[Array, Array]:
    """Each sample's innovation and its variance, which are 0 and 1 for a missing sample.

    H is the state noise and R the diagonal of the measurement noise. The outputs of a row are
    taken in turn, so the innovations are independent. A `restart` row forgets the past: the state
    is `x0` with covariance `P0`.
    """
    m, n = C.shape
    innovation, variance = np.zeros(y.shape), np.ones(y.shape)
    x, scratch = np.zeros(n), np.zeros(n)
    P, prior, product = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    gain, spread = np.zeros((m, n)), np.zeros(m)
    is_steady = False
    for k in range(len(y)):
        is_complete = True
        for i in range(m):
            is_complete &= not math.isnan(y[k, i])
        if restart[k]:
            for i in range(n):
                x[i] = x0[i]
                for j in range(n):
                    prior[i, j] = P0[i, j]
        if restart[k] or not (is_steady and is_complete):
            _gains(C, R, y[k], prior, P, gain, spread)
            is_steady = _propagate(A, H, P, product, prior) and is_complete

        for i in range(m):
            if not math.isnan(y[k, i]):
                error = y[k, i]
                for j in range(n):
                    error -= C[i, j] * x[j]
                for j in range(n):
                    x[j] += gain[i, j] * error
                innovation[k, i], variance[k, i] = error, spread[i]
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += A[i, j] * x[j]
            for j in range(u.shape[1]):
                total += B[i, j] * u[k, j]
            scratch[i] = total
        for i in range(n):
            x[i] = scratch[i]
    return innovation, variance


@_compiled
def _gains(
    C: Array, R: Array, row: Array, prior: Array, P: Array, gain: Array, spread: Array
) -> None:
    """Fill each sampled output's gain and innovation variance, and the posterior P."""
    m, n = C.shape
    for i in range(n):
        for j in range(n):
            P[i, j] = prior[i, j]
    for output in range(m):
        if math.isnan(row[output]):
            continue
        variance = R[output]
        for i in range(n):
            cross = 0.0
            for j in range(n):
                cross += P[i, j] * C[output, j]
            gain[output, i] = cross
            variance += C[output, i] * cross
        spread[output] = variance
        for i in range(n):
            gain[output, i] /= variance
        for i in range(n):
            for j in range(n):
                P[i, j] -= gain[output, i] * gain[output, j] * variance
        if variance > SWAMPED * R[output]:
            # Joseph's form adds (K R − P Cᵀ) Kᵀ, which is zero but for that rounding.
            for i in range(n):
                residual = gain[output, i] * R[output]
                for j in range(n):
                    residual -= P[i, j] * C[output, j]
                for j in range(n):
                    P[i, j] += residual * gain[output, j]


@_compiled
def _propagate(A: Array, H: Array, P: Array, product: Array, prior: Array) -> bool:
    """Replace `prior` with A P Aᵀ + H, and say whether that left it as it was."""
    n = len(A)
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += A[i, k] * P[j, k]
            product[i, j] = total
    change = size = 0.0
    for i in range(n):
        for j in range(i + 1):
            total = H[i, j]
            for k in range(n):
                total += product[i, k] * A[j, k]
            change += abs(total - prior[i, j])
            size += abs(total)
            prior[i, j] = prior[j, i] = total
    return change <= STEADY * size
