"""The check of a white-noise certificate, in NumPy and in the plant's own units."""

from fractions import Fraction

import numpy as np

from ...errors import SolverError
from ...model.evidence import WhiteNoiseCertificate
from ...numerics.arrays import Array, frozen
from ...numerics.equations import spectral_radius
from ...schemes.estimators import GainScheduledObserver
from ..problem import Problem
from ..route import ErrorBound
from .dissipation import is_dissipative, uncancelled
from .innovations import Innovations, departure_variance, innovations

# How far two machines may differ on the bound, through the Kalman filter.
ROUNDING = 1e-7
# Exact arithmetic is slow, so it is kept for few states and a root with this condition number.
MAX_EXACT_STATES = 12
ILL_CONDITIONED = 1e7


def white_certificate(
    problem: Problem,
    kalman: Innovations,
    gain: Array,
    deviation: Array,
    root: Array,
    shares: Array,
    safety: float = 1.0,
) -> WhiteNoiseCertificate | None:
    """What this storage function and these shares prove, or None if they prove nothing.

    `deviation` is the RMS allowed to each unsent deviation, and infinite for a sensor not in use.
    """
    used = np.isfinite(deviation)
    A, C, L, W = problem.plant.A, problem.plant.C[used], gain[:, used], problem.W
    F, inputs = A - L @ (C @ A), -L * deviation[used]
    sizes = uncancelled(A, np.zeros((len(A), 0)), C, L, deviation[used])
    if gain[:, ~used].any():
        return None
    if not len(root):
        # With no deviation the departure is linear in the innovations, and is known exactly.
        if inputs.any() or spectral_radius(F) >= 1:
            return None
        innovation_share = departure_variance(A, C, W, kalman, L)
    elif len(root) == len(A) and (
        is_dissipative([np.hstack((F, inputs))], W, root, shares[used], safety, sizes)
        or _is_dissipative_in_own_states(A, C, W, L, deviation[used], root, shares[used], safety)
    ):
        has_share = shares[used] > 0
        G = root @ inputs[:, has_share] / np.sqrt(shares[used][has_share])
        innovation_share = game_value(root @ kalman.departure_input(L), G)
    else:
        return None
    departure = (innovation_share + shares.sum()) ** 0.5
    innovation_share += kalman.excess * (2 * departure + kalman.excess)
    return WhiteNoiseCertificate(
        frozen(root), frozen(shares), kalman.error_variance, innovation_share
    )


def _is_dissipative_in_own_states(
    A: Array, C: Array, W: Array, L: Array, levels: Array, root: Array, shares: Array, safety: float
) -> bool:
    """The same check in states where P is near I, to which it moves in exact arithmetic.

    In a quickly sampled companion form, P is so ill-conditioned that rounding hides any margin.
    """
    columns = np.linalg.norm(root, axis=0)
    if len(A) > MAX_EXACT_STATES or not (columns.all() and np.isfinite([*columns, *L.flat]).all()):
        return False
    if not ILL_CONDITIONED < np.linalg.cond(root / columns) < 1 / np.finfo(float).eps:
        return False
    S = np.linalg.inv(root / columns) / columns[:, None]
    exactly = np.vectorize(Fraction, otypes=[object])
    A, C, W, L, levels, root, S = map(exactly, (A, C, W, L, levels, root, S))
    moved = np.hstack((A @ S - L @ (C @ A @ S), -L * levels))
    root, moved, W = (exact.astype(float) for exact in (root @ S, root @ moved, W @ S))
    M = np.linalg.solve(root, moved)
    return is_dissipative([M], W, root, shares, safety, np.abs(M))


def game_value(B: Array, G: Array) -> float:
    """The mean of max ‖B ν + G δ‖² − ‖δ‖² over δ, for ν of unit power and a contraction G."""
    response = G.T @ B
    worst = np.linalg.solve(np.eye(G.shape[1]) - G.T @ G, response)
    return float(np.vdot(B, B) + np.vdot(response, worst))


def proves(problem: Problem, claim: ErrorBound) -> bool:
    """Whether the evidence bears the claim out. It may have been edited in any way."""
    saved, observer = claim.certificate, claim.estimator
    if not (
        isinstance(saved, WhiteNoiseCertificate)
        and isinstance(observer, GainScheduledObserver)
        and np.array_equal(observer.L0, observer.L1)
    ):
        return False
    deviation = claim.allowances + problem.link_deviation
    try:
        kalman = innovations(problem.plant, problem.W, np.isfinite(deviation))
        fresh = white_certificate(problem, kalman, observer.L0, deviation, saved.root, saved.shares)
    except (SolverError, np.linalg.LinAlgError):
        return False
    # A gap may be added to the saved certificate, so each of its two parts must be large enough.
    rounding = ROUNDING * claim.rms
    return (
        fresh is not None
        and fresh.kalman_variance**0.5 <= saved.kalman_variance**0.5 + rounding
        and fresh.departure <= saved.departure + rounding
        and saved.bound <= claim.rms * (1 + 1e-14)
    )
