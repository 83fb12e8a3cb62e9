"""Move a solver's near miss to a point strictly inside the dissipation inequalities."""

from typing import NamedTuple

import numpy as np
import scipy

from ...numerics.arrays import Array
from ...numerics.equations import gramian
from .dissipation import Inequality

# Tried in turn, until a certificate survives the rounding of the plant's own units.
MARGINS = tuple(np.logspace(-11, -4, 8))
# The multiples of a Lyapunov function that are tried, to keep P away from singular.
SHIFTS = np.logspace(-15, 0, 16)
# A larger margin is asked for when rounding hid the last, which a better conditioned P also cures.
# So a larger shift may add this much to the cost for each unit of margin, up to a limit.
COST_PER_MARGIN = 1e4
MAX_ADDED_COST = 5e-4
# Once the cost has risen this far above its least, larger shifts are of no use.
PAST_THE_LEAST = 1.01
# No channel has less than this part of the cost.
LEAST_SHARE = 1e-14


class StorageAndSupply(NamedTuple):
    P: Array
    gamma: Array


def interior_point(
    conditions: list[Inequality], W: Array, P: Array, gamma: Array, cost: Array, margin: float
) -> StorageAndSupply | None:
    """A (P, γ) near the given one that meets every inequality by `margin`, at little cost·γ.

    An optimum lies on the boundary, and a solver may leave it just outside. P moves inward along
    two Lyapunov functions: one for the margin, and one that keeps P away from singular. γ becomes
    the least multiple or shift of itself that then suffices.
    """
    n = len(P)
    dynamics = [M[:, :n] / np.sqrt(len(conditions)) for maps in conditions for M in maps]
    if (inward := _lyapunov(dynamics, np.array([np.eye(n), P]))) is None:
        return None
    for_conditioning, for_margin = inward
    gamma = np.maximum(gamma, LEAST_SHARE * max(float(cost @ gamma), 1e-9) / cost)
    best, least_cost = None, np.inf
    tolerated = 1 + min(COST_PER_MARGIN * margin, MAX_ADDED_COST)
    for shift in SHIFTS:
        moved = P + shift * for_conditioning + 2 * margin * for_margin
        complements = [_schur_complement(maps, W, moved, margin) for maps in conditions]
        if any(complement is None for complement in complements):
            continue
        enough = _least_gamma(np.array(complements), gamma, cost) * (1 + 2 * margin)
        least_cost = min(least_cost, float(cost @ enough))
        if cost @ enough <= tolerated * least_cost:
            best = StorageAndSupply(moved, enough)
        elif cost @ enough > PAST_THE_LEAST * least_cost:
            break
    return best


def _schur_complement(maps: Inequality, W: Array, P: Array, margin: float) -> Array | None:
    """The matrix that diag(γ) must exceed, or None if no γ is enough."""
    n = len(P)
    next_storage = np.sum([M.T @ P @ M for M in maps], axis=0)
    factor, failed = scipy.linalg.lapack.dpotrf(
        (1 - margin) * P - W.T @ W - next_storage[:n, :n], lower=True
    )
    if failed:
        return None
    if len(next_storage) == n:
        return next_storage[n:, n:]
    coupling, _ = scipy.linalg.lapack.dtrtrs(factor, next_storage[:n, n:], lower=True)
    return next_storage[n:, n:] + coupling.T @ coupling


def _least_gamma(complements: Array, gamma: Array, cost: Array) -> Array:
    """The cheaper of a multiple and a shift of γ whose diagonal exceeds every complement."""
    if not gamma.size:
        return gamma
    multiple = np.linalg.eigvalsh(complements / np.sqrt(np.outer(gamma, gamma))).max()
    shift = np.linalg.eigvalsh((complements - np.diag(gamma)) * np.sqrt(np.outer(cost, cost))).max()
    scaled = gamma * max(multiple, 1e-30)
    shifted = gamma + max(shift, 0) * (1 + 1e-9) / cost
    return scaled if cost @ scaled <= cost @ shifted else shifted


def _lyapunov(dynamics: list[Array], Q: Array) -> Array | None:
    """For each Q of a stack that starts with I, the X = Σ Aᵀ X A + Q, if that sum is stable."""
    n = len(dynamics[0])
    with np.errstate(all="ignore"):
        try:
            if len(dynamics) == 1:
                X = gramian(dynamics[0].T, Q)
            else:
                operator = np.eye(n * n) - sum(np.kron(A.T, A.T) for A in dynamics)
                X = np.linalg.solve(operator, Q.reshape(len(Q), -1).T).T.reshape(Q.shape)
            X = (X + X.transpose(0, 2, 1)) / 2
            # If the sum is stable, the first X is at least I.
            return X if 0.5 < np.linalg.eigvalsh(X[0])[0] < np.inf else None
        except np.linalg.LinAlgError:
            return None
