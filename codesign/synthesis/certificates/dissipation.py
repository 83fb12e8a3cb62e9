"""The dissipation inequality (11) of Peñarrocha et al., its check, and a point inside it."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ...model.evidence import Certificate
from ...model.plant import Plant
from ...numerics.arrays import Array
from ...numerics.equations import gramian, is_diagonal, noise_factor
from ...schemes.estimators import GainScheduledObserver
from ..problem import Problem
from ..route import ErrorBound

# An inequality is a list of error maps M, each scaled by the root of its probability. It says
# Σ Mᵀ P M + diag(WᵀW, 0) ≺ diag(P, shares): (11) of Peñarrocha et al., or (16) with several maps.
Inequality = Sequence[Array]
# A new certificate must pass by this many times the margin that a saved one needs, so that it
# also passes on a machine that rounds differently.
DESIGN_SAFETY = 4
# The check grows as 2^m for m sensors whose gains switch.
MAX_SWITCHING_SENSORS = 6
# How nearly a saved factor must give the plant's Q, relative to the noise levels.
FACTOR_TOLERANCE = 1e-7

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


def patterns(m: int) -> Iterator[Array]:
    """Every α, with 1 for a sensor that is received. All-silent comes first."""
    return map(np.array, itertools.product((0.0, 1.0), repeat=m))


def error_map(A: Array, B: Array, C: Array, L: Array, *levels: Array) -> Array:
    """(8): [error, w, measurement errors of these sizes] to the next error."""
    kept = np.eye(len(A)) - L @ C
    return np.hstack((kept @ A, kept @ B, *(-L * level for level in levels)))


def uncancelled(A: Array, B: Array, C: Array, L: Array, *levels: Array) -> Array:
    """The size of the terms in `error_map`, which sets its rounding even where they cancel."""
    return np.abs(error_map(np.abs(A), np.abs(B), -np.abs(C), np.abs(L), *levels))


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


def proves(problem: Problem, claim: ErrorBound, sent: Array | None = None) -> bool:
    """`holds`, for evidence that may have been edited in any way."""
    plant, observer, certificate = problem.plant, claim.estimator, claim.certificate
    if not (isinstance(certificate, Certificate) and isinstance(observer, GainScheduledObserver)):
        return False
    switches = (observer.L0 != observer.L1).any(axis=0)
    if switches.any() and not problem.is_exact_on_reception:
        return False
    F, deviation = certificate.noise_factor, claim.allowances + problem.link_deviation
    if certificate.root.shape != plant.A.shape:
        return False
    if is_diagonal(plant.Q):
        covers_noise = np.array_equal(F, noise_factor(plant.Q))
    else:
        tolerance = FACTOR_TOLERANCE * np.outer(plant.w_rms, plant.w_rms)
        covers_noise = bool((np.abs(F @ F.T - plant.Q) <= tolerance).all())
    return (
        covers_noise
        and (switches.sum() if sent is None else plant.n_sensors) <= MAX_SWITCHING_SENSORS
        and certificate.bound <= claim.rms * (1 + 1e-14)
        and holds(certificate, plant, problem.W, observer, deviation, sent)
    )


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

    `deviation` is the RMS allowed to each unsent deviation.
    """
    unbounded = np.isinf(deviation)
    if observer.L0[:, unbounded].any():
        return False
    A, B, C = plant.A, plant.Bw @ certificate.noise_factor, plant.C
    levels = plant.v_rms, np.where(unbounded, 0, deviation)
    largest_gain = np.maximum(np.abs(observer.L0), np.abs(observer.L1))
    sizes = uncancelled(A, B, C, largest_gain, *levels)
    return all(
        is_dissipative(maps, W, certificate.root, certificate.shares, safety, sizes)
        for maps in inequalities(A, B, C, observer.L0, observer.L1, *levels, sent)
    )


def is_dissipative(
    maps: Inequality, W: Array, root: Array, shares: Array, safety: float, sizes: Array
) -> bool:
    """Whether the inequality holds for P = rootᵀ root, by `safety` times this check's rounding.

    A new certificate must also clear the rounding in the maps, whose terms have these `sizes`.
    """
    n = len(root)
    if not (np.isfinite(shares).all() and (shares >= 0).all()):
        return False
    has_supply = np.concatenate((np.ones(n, dtype=bool), shares > 0))
    if any(M[:, ~has_supply].any() for M in maps):
        return False
    maps = [M[:, has_supply] for M in maps]
    with np.errstate(all="ignore"):
        try:
            # With diag(P, shares) scaled to I, the inequality says that a matrix is a contraction.
            columns = np.linalg.norm(root, axis=0)
            scaling = np.diag(np.concatenate((np.zeros(n), shares[shares > 0] ** -0.5)))
            scaling[:n, :n] = np.linalg.inv(root / columns) / columns[:, None]
            contraction = np.vstack([W @ scaling[:n], *(root @ M @ scaling for M in maps)])
            term_sizes = sum(np.abs(root) @ np.abs(M) @ np.abs(scaling) for M in maps)
            rounding = 4 * np.finfo(float).eps * (n + np.linalg.norm(term_sizes))
            margin = safety * rounding
            if safety > 1:
                formed = np.abs(root) @ sizes[:, has_supply] @ np.abs(scaling)
                margin += np.finfo(float).eps * np.linalg.norm(formed)
            return bool(np.linalg.norm(contraction, 2) < 1 - margin)
        except np.linalg.LinAlgError:
            return False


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
