"""Impulse responses, and an upper bound on their ℓ1 norms."""

import math

import numpy as np
import scipy

from .arrays import Array
from .equations import spectral_radius
from .kalman import gramian_factor
from .observability import influences
from .sampling import balancing_scale

# Terms are summed until the slowest mode has fallen to this, or to so many steps or entries.
NEGLIGIBLE = 1e-10
MAX_STEPS = 2**18
MAX_ENTRIES = 2**24
BLOCK_STEPS = 1024


def row_responses(F: Array, W: Array, steps: int) -> Array:
    """The stack of W Fᵏ, for k below `steps`."""
    stack = W
    while len(stack) < steps * len(W):
        stack, F = np.vstack((stack, stack @ F)), F @ F
    return stack.reshape(-1, *W.shape)[:steps]


def steps_to_fall(radius: float, part: float) -> int:
    """For a mode of this radius, which is below 1."""
    return math.ceil(math.log(part) / math.log(max(radius, part)))


def peak_gains(F: Array, B: Array, W: Array) -> Array:
    """An upper bound on Σ |W Fᵏ B|: the largest peak of each row, per unit peak of each input.

    It is infinite unless the states that lead from B to W are stable.
    """
    gains, live = np.zeros((len(W), B.shape[1])), influences(F, W) & influences(F.T, B.T)
    if not live.any():
        return gains
    # Powers of the Schur form keep their poles, where those of a companion form do not.
    scale = balancing_scale(F := F[np.ix_(live, live)])
    F, U = scipy.linalg.schur(F * scale / scale[:, None])
    B, W = U.T @ (B[live] / scale[:, None]), W[:, live] * scale @ U
    if not (radius := spectral_radius(F)) < 1:
        return gains + math.inf
    steps = min(
        len(F) + steps_to_fall(radius, NEGLIGIBLE), MAX_STEPS, MAX_ENTRIES // gains.size + 1
    )
    length = min(steps, BLOCK_STEPS)
    block = row_responses(F, W, length).swapaxes(0, 1).copy()
    leap, rest = np.linalg.matrix_power(F, length), B
    for _ in range(0, steps, length):
        gains, rest = gains + np.ones(length) @ np.abs(block @ rest), leap @ rest

    # By Cauchy-Schwarz, Σ |gₖ| ≤ √(Σ gₖ²/a²ᵏ)/√(1 − a²). This a makes it exact for one real mode.
    a = math.sqrt(max(radius, 0.5))

    def norms(rows: Array, columns: Array) -> Array:
        """That bound on Σ ‖rows Fᵏ x‖, for each column x."""
        S = gramian_factor(F.T / a, rows.T) / math.sqrt(1 - a * a)
        return np.linalg.norm(S.T @ columns, axis=0)

    identity = np.eye(len(F))
    by_row = np.array([norms(row[None], np.hstack((identity, rest))) for row in W])
    by_state, tail = np.hsplit(by_row, [len(F)])
    # To first order, an error E in F adds at most ‖E‖ Σ ‖W Fᵏ‖ Σ ‖Fᵏ B‖.
    paths = np.outer(np.linalg.norm(by_state, axis=1), norms(identity, B))
    return gains + tail + np.finfo(float).eps * (len(F) + np.linalg.norm(F)) * paths
