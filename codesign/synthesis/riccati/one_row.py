"""The best weights γ for a given gain and one row of the error, from its frequency response.

With one row the inequality says Σⱼ |Gⱼ(ω)|²/γⱼ < 1 at every ω, which is linear in 1/γ. On a grid of
frequencies that is far quicker than the central path, and a Riccati equation checks it afterwards.
"""

import numpy as np
import scipy

from ...errors import SolverError
from ...numerics.arrays import Array

# The grid has these many even points, and these offsets from each pole, in its bandwidths.
EVEN_POINTS = 65
NEAR_A_POLE = np.sinh(np.linspace(-3, 3, 13))
# Each round adds points between the neighbours of every peak that is this near the limit.
ROUNDS = 4
NEAR_THE_LIMIT = 0.9
BETWEEN = np.linspace(0, 1, 14)[1:-1]
NEWTON_STEPS = 12
SETTLED = 1e-6
LEAST_RATIO = 0.3
# No channel's gain counts as less than this part of the largest.
LEAST_GAIN = 1e-9
# For the peaks that lie between the last points.
MARGIN = 1 + 1e-5


def row_weights(F: Array, B: Array, row: Array, powers: Array) -> Array:
    """The γ of least `powers`·γ, for G = `row` (zI − F)⁻¹ B."""
    T, U = scipy.linalg.schur(F, output="complex", check_finite=False)
    poles, row, B = T.diagonal(), row @ U, U.conj().T @ B * np.sqrt(powers)

    def squared_gains(angles: Array) -> Array:
        seen = 1 / (np.exp(1j * angles) - poles[:, None])
        for i in range(len(T)):
            seen[i] *= row[i] + T[:i, i] @ seen[:i]
        return np.abs(seen.T @ B) ** 2

    near = np.angle(poles)[:, None] + np.outer(1 - np.abs(poles), NEAR_A_POLE)
    angles = np.append(near[poles.imag > -LEAST_GAIN], np.linspace(0, np.pi, EVEN_POINTS))
    gains = squared_gains(angles := np.unique(angles.clip(0, np.pi)))
    if not (np.abs(poles).max() < 1 and 0 < gains.max() < np.inf):
        raise SolverError("the gain has no frequency response to weigh")
    least = LEAST_GAIN**2 * gains.max()
    shares = np.sqrt(gains.max(axis=0) + least)
    for _ in range(ROUNDS):
        shares = _least_shares(gains + least, shares)
        load = np.pad(gains @ (1 / shares), 1)
        is_peak = load[1:-1] >= np.maximum(load[:-2], load[2:]).clip(NEAR_THE_LIMIT)
        peaks = np.flatnonzero(is_peak)
        peaks = peaks[np.argsort(-load[peaks + 1])[: len(T) + 1]]
        low, high = angles.take(peaks - 1, mode="clip"), angles.take(peaks + 1, mode="clip")
        added = (low + np.outer(BETWEEN, high - low)).ravel()
        angles, order = np.unique(np.append(angles, added), return_index=True)
        gains = np.vstack((gains, squared_gains(added)))[order]
    return MARGIN * np.max((gains + least) @ (1 / shares)) * shares / powers


def _least_shares(gains: Array, shares: Array) -> Array:
    """The least sum of shares with `gains` @ (1/shares) ≤ 1, by Newton's method on 1/shares."""
    from scipy.optimize import nnls

    shares = shares * np.max(gains @ (1 / shares))
    for _ in range(NEWTON_STEPS):
        # Dividing by z costs about Σ shares (z − 3/2)²: a least-distance problem, dual to an NNLS.
        loads, root = gains / shares, np.sqrt(shares / shares.sum())
        dual = np.vstack((-(loads / root).T, 1.5 * loads.sum(axis=1) - 1))
        target = np.eye(len(dual))[-1]
        try:
            residual = dual @ nnls(dual, target)[0] - target
        except (RuntimeError, ValueError):
            raise SolverError("the search for the weights did not converge") from None
        moved = shares / np.maximum(1.5 - residual[:-1] / residual[-1] / root, LEAST_RATIO)
        before, shares = shares.sum(), moved * np.max(gains @ (1 / moved))
        if abs(shares.sum() / before - 1) < SETTLED:
            break
    return shares
