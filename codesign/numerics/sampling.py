"""Exact sampling of continuous models.

Everything is computed in balanced states. The matrix exponential is accurate only relative to the
norm of its argument, and the entries of a companion form can span forty decades.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ..errors import InputError
from .arrays import Array
from .equations import gramian

# How far the sampled poles may lie from exp(λ dt), on average.
POLE_TOLERANCE = 1e-6
# With ‖A h‖ ≤ 1 the terms fall like 2ᵏ/k!, which is below rounding after this many.
SERIES_TERMS = 24


class ZeroOrderHold(NamedTuple):
    """`A` is exp(A dt). `hold` is its integral over one period, which a held input multiplies."""

    A: Array
    hold: Array


def balancing_scale(A: Array) -> Array:
    """Powers of two s such that the rows and columns of A s / s[:, None] have like norms."""
    _, _, _, scale, _ = scipy.linalg.lapack.dgebal(A, scale=True, permute=False)
    return scale


def zero_order_hold(A: Array, dt: float) -> ZeroOrderHold:
    n, scale = len(A), balancing_scale(A)
    with np.errstate(all="ignore"):
        to_user = scale[:, None] / scale
        balanced = A / to_user
        top = scipy.linalg.expm(np.block([[balanced, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n]
        sampled = ZeroOrderHold(top[:, :n] * to_user, top[:, n:] * to_user)
    if not np.isfinite(sampled).all():
        raise InputError(f"exp(A dt) overflows with dt = {dt:g}; check the units of A and dt")
    if not _pole_error(balanced * dt, top[:, :n]) <= POLE_TOLERANCE:
        raise InputError(
            f"A cannot be sampled accurately with dt = {dt:g}: the poles of exp(A dt) differ from "
            "the continuous ones. Remove the modes that are far faster than dt, or give the model "
            "in better conditioned states, such as modal ones."
        )
    return sampled


def _pole_error(exponent: Array, exponential: Array) -> float:
    """How far the eigenvalues of `exponential` lie from exp(λ), for those λ of `exponent`.

    The sets are compared by their power sums, which need no pairing, and stay accurate where a
    repeated pole is computed as a scatter.
    """
    with np.errstate(all="ignore"):
        expected, found = np.exp(np.linalg.eigvals(exponent)), np.linalg.eigvals(exponential)
        radius = max(1.0, np.abs(expected).max())
        powers = np.arange(1, len(found) + 1)[:, None]
        gaps = ((found / radius) ** powers - (expected / radius) ** powers) / powers
        return float(np.abs(gaps.mean(axis=1)).max())


def sampled_noise(A: Array, density: Array, dt: float) -> Array:
    """∫ exp(A t) density exp(A t)ᵀ dt over one period: a series over a short step, then doubled.

    Noise takes 2n terms to reach the end of a chain of n states. The Padé approximant of Van
    Loan's matrix stops sooner, and gets the small variances there wrong.
    """
    n, scale = len(A), balancing_scale(A)
    A, density = A * scale / scale[:, None], density / np.outer(scale, scale)
    halvings = math.ceil(math.log2(max(1.0, float(np.linalg.norm(A, 1)) * dt)))
    h = dt / 2**halvings
    step = step_term = np.eye(n)
    Q = noise_term = density * h
    for order in range(1, 2 * n + SERIES_TERMS):
        step_term = A @ step_term * (h / order)
        noise_term = (A @ noise_term + noise_term @ A.T) * (h / (order + 1))
        step, Q = step + step_term, Q + noise_term
    with np.errstate(all="ignore"):
        Q = gramian(step, Q, halvings) * np.outer(scale, scale)
    if not np.isfinite(Q).all():
        raise InputError(f"the sampled Q overflows with dt = {dt:g}; check the units of A and dt")
    return (Q + Q.T) / 2
