"""Exact sampling of continuous models."""

import math

import numpy as np
import scipy

from ..errors import InputError
from .arrays import Array
from .equations import gramian


def held_input(A: Array, dt: float) -> tuple[Array, Array]:
    """exp(A dt), and its integral over one period, which maps a held input to the state."""
    n = len(A)
    with np.errstate(all="ignore"):
        top = scipy.linalg.expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n]
    if not np.isfinite(top).all():
        raise InputError(f"exp(A dt) overflows with dt = {dt:g}; check the units of A and dt")
    return top[:, :n], top[:, n:]


def sampled_noise(A: Array, density: Array, dt: float) -> Array:
    """∫ exp(A t) density exp(A t)ᵀ dt over one period (Van Loan, 1978)."""
    n = len(A)
    # Van Loan's matrix holds exp(−A dt), which overflows on a stiff plant: take a short step
    # and double it.
    halvings = math.ceil(math.log2(max(1.0, float(np.linalg.norm(A, 1)) * dt)))
    size = np.abs(density).max() or 1.0
    blocks = scipy.linalg.expm(
        np.block([[-A, density / size], [np.zeros((n, n)), A.T]]) * dt / 2**halvings
    )
    step = blocks[n:, n:].T
    Q = gramian(step, size * step @ blocks[:n, n:], halvings)
    return (Q + Q.T) / 2
