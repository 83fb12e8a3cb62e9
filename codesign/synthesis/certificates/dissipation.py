"""Check a certificate in NumPy, and turn a solver's near miss into one that passes."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from ...model.estimators import GainScheduledObserver
from ...model.evidence import Certificate
from ...model.plant import Plant
from ...numerics.arrays import Array
from ...numerics.equations import gramian

# An inequality is a list of error maps M, each scaled by the root of its probability. It says
# Σ Mᵀ P M + diag(WᵀW, 0) ≺ diag(P, shares): (11) of Peñarrocha et al., or (16) with several maps.
Inequality = Sequence[Array]
# Tried in turn, until a certificate survives the rounding of the plant's own units.
MARGINS = tuple(np.logspace(-11, -4, 8))


def patterns(m: int) -> Iterator[Array]:
    """Every α, with 1 for a sensor that is received. All-silent comes first."""
    return map(np.array, itertools.product((0.0, 1.0), repeat=m))


def error_map(A: Array, B: Array, C: Array, L: Array, *levels: Array) -> Array:
    """(8): [error, w, measurement errors of these sizes] to the next error."""
    kept = np.eye(len(A)) - L @ C
    return np.hstack((kept @ A, kept @ B, *(-L * level for level in levels)))


def inequalities(
    A: Array,
    B: Array,
    C: Array,
    L0: Array,
    L1: Array,
    noise: Array,
    deviation: Array,
    sent: Array | None = None,
) -> list[Inequality]:
    """What must hold for any switching or, given the probabilities `sent`, on average."""
    # A sensor with one gain needs only its silent case: reception is that with no deviation.
    varies = (L0 != L1).any(axis=0)
    if sent is not None:
        varies |= L0.any(axis=0)
    maps = []
    for pattern in patterns(int(varies.sum())):
        received = np.zeros(len(C))
        received[varies] = pattern
        L = np.where(received > 0, L1, L0)
        chance = 1 if sent is None else np.prod(np.where(received > 0, sent, 1 - sent)[varies])
        maps.append(np.sqrt(chance) * error_map(A, B, C, L, noise, deviation * (1 - received)))
    return [[M] for M in maps] if sent is None else [maps]


def holds(
    certificate: Certificate,
    plant: Plant,
    W: Array,
    observer: GainScheduledObserver,
    deviation: Array,
    sent: Array | None = None,
    *,
    safety: float = 1.0,
) -> bool:
    """Whether the certificate proves its bound for these gains, in the plant's own units.

    `deviation` is the RMS allowed to each unsent deviation. The inequality must hold by more than
    `safety` times an estimate of this check's own rounding.
    """
    L0, L1, shares, n = observer.L0, observer.L1, certificate.shares, plant.n_states
    unbounded = np.isinf(deviation)
    if L0[:, unbounded].any() or not (np.isfinite(shares).all() and (shares >= 0).all()):
        return False
    B, deviation = plant.Bw @ certificate.noise_factor, np.where(unbounded, 0, deviation)
    live = np.concatenate((np.ones(n, dtype=bool), shares > 0))
    root = certificate.root
    with np.errstate(all="ignore"):
        try:
            columns = np.linalg.norm(root, axis=0)
            unit = np.diag(np.concatenate((np.zeros(n), shares[shares > 0] ** -0.5)))
            unit[:n, :n] = np.linalg.inv(root / columns) / columns[:, None]
            output = W @ unit[:n]
            for maps in inequalities(plant.A, B, plant.C, L0, L1, plant.v_rms, deviation, sent):
                if any(M[:, ~live].any() for M in maps):
                    return False
                # In these coordinates the inequality says that one matrix is a contraction.
                stacked = np.vstack([output, *(root @ M[:, live] @ unit for M in maps)])
                sizes = sum(np.abs(root) @ np.abs(M[:, live]) @ np.abs(unit) for M in maps)
                rounding = 4 * np.finfo(float).eps * (n + np.linalg.norm(sizes))
                if not np.linalg.norm(stacked, 2) < 1 - safety * rounding:
                    return False
        except np.linalg.LinAlgError:
            return False
    return True


def tightened(
    conditions: list[Inequality], W: Array, P: Array, gamma: Array, cost: Array, margin: float
) -> tuple[Array, Array] | None:
    """A (P, γ) near the given one that meets every inequality by `margin`, at little cost·γ.

    An optimum lies on the boundary, and a solver may leave it just outside. P moves inward along
    two Lyapunov functions: one for the margin, and one that keeps P away from singular. γ becomes
    the least multiple or shift of itself that then suffices.
    """
    n = len(P)
    loops = [M[:, :n] / np.sqrt(len(conditions)) for maps in conditions for M in maps]
    inward = _lyapunov(loops, np.array([np.eye(n), P]))
    if inward is None:
        return None
    gamma = np.maximum(gamma, 1e-14 * max(float(cost @ gamma), 1e-9) / cost)
    best: tuple[Array, Array] | None = None
    # A larger margin is asked for when rounding hid the last, which a rounder P also cures.
    least, allowance = np.inf, 1 + min(1e4 * margin, 5e-4)
    for push in np.logspace(-15, 0, 16):
        moved = P + push * inward[0] + 2 * margin * inward[1]
        needs = [_need(maps, W, moved, margin) for maps in conditions]
        if any(need is None for need in needs):
            continue
        enough = _least_cover(np.array(needs), gamma, cost) * (1 + 2 * margin)
        least = min(least, float(cost @ enough))
        if cost @ enough <= allowance * least:
            best = moved, enough
        elif cost @ enough > 1.01 * least:
            break
    return best


def _need(maps: Inequality, W: Array, P: Array, margin: float) -> Array | None:
    """The matrix that diag(γ) must exceed, or None if no γ is enough."""
    n = len(P)
    energy = np.sum([M.T @ P @ M for M in maps], axis=0)
    factor, failed = scipy.linalg.lapack.dpotrf(
        (1 - margin) * P - W.T @ W - energy[:n, :n], lower=True
    )
    if failed:
        return None
    if len(energy) == n:
        return energy[n:, n:]
    coupling, _ = scipy.linalg.lapack.dtrtrs(factor, energy[:n, n:], lower=True)
    return energy[n:, n:] + coupling.T @ coupling


def _least_cover(needs: Array, gamma: Array, cost: Array) -> Array:
    if not gamma.size:
        return gamma
    multiple = np.linalg.eigvalsh(needs / np.sqrt(np.outer(gamma, gamma))).max()
    shift = np.linalg.eigvalsh((needs - np.diag(gamma)) * np.sqrt(np.outer(cost, cost))).max()
    scaled, shifted = gamma * max(multiple, 1e-30), gamma + max(shift, 0) * (1 + 1e-9) / cost
    return scaled if cost @ scaled <= cost @ shifted else shifted


def _lyapunov(loops: list[Array], Q: Array) -> Array | None:
    """For each Q of a stack that starts with I, the X = Σ Aᵀ X A + Q, if the loops are stable."""
    n = len(loops[0])
    with np.errstate(all="ignore"):
        try:
            if len(loops) == 1:
                X = gramian(loops[0].T, Q)
            else:
                operator = np.eye(n * n) - sum(np.kron(A.T, A.T) for A in loops)
                X = np.linalg.solve(operator, Q.reshape(len(Q), -1).T).T.reshape(Q.shape)
            X = (X + X.transpose(0, 2, 1)) / 2
            return X if 0.5 < np.linalg.eigvalsh(X[0])[0] < np.inf else None
        except np.linalg.LinAlgError:
            return None
