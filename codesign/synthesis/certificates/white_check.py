"""The full-rate Kalman filter, and the check of a white-noise certificate against it."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...model.evidence import WhiteNoiseCertificate
from ...model.plant import Plant, state_noise
from ...model.statistics import weighted_rms
from ...numerics.arrays import Array, Mask, frozen
from ...numerics.equations import noise_factor, spectral_radius
from ...numerics.kalman import gramian_factor, steady_kalman
from ...numerics.sampling import balancing_scale
from ...schemes.estimators import GainScheduledObserver
from ..problem import Problem
from ..route import ErrorBound
from .dissipation import is_dissipative, uncancelled

# Newton's method halves the gain of an undisturbed integrator, which is then 2 steps from its
# limit in RMS. Chains of them are slower.
EXCESS_PER_STEP = 4

# How far two machines may differ on the bound, through the Kalman filter.
ROUNDING = 1e-7
# Exact arithmetic is slow, so it is kept for few states and a root with this condition number.
MAX_EXACT_STATES = 12
ILL_CONDITIONED = 1e7


class Innovations(NamedTuple):
    """The filter's gain K, a factor of its innovations' covariance S, and its weighted error p².

    K has a column and `factor` a row for each sensor in use. `excess` allows for the RMS
    distance from the exact filter, which has no steady state if a lasting mode is undisturbed.
    """

    K: Array
    factor: Array
    error_variance: float
    excess: float = 0.0

    def without_excess(self, budget: float) -> float:
        """The budget that is left for a bound which takes this filter as exact."""
        departure = math.sqrt(max(budget**2 - self.error_variance, 0)) - self.excess
        return math.sqrt(self.error_variance + max(departure, 0) ** 2)

    def departure_input(self, L: Array) -> Array:
        """How innovations of unit power move an observer with gain L away from the filter."""
        return (self.K - L) @ self.factor


def innovations(plant: Plant, W: Array, used: Mask) -> Innovations:
    A, C, R = plant.A, plant.C[used], plant.R[np.ix_(used, used)]
    prior, posterior, K = steady_kalman(A, state_noise(plant), C, R)
    factor = noise_factor(C @ prior @ C.T + R)

    # The filter is not taken on trust: its error is found again, for the plant's own noise.
    kept, B = np.eye(len(A)) - K @ C, plant.Bw @ noise_factor(plant.Q)
    error = _steady_factor(kept @ A, np.hstack((kept @ B, K @ noise_factor(R))))
    variance = max(weighted_rms(W, posterior) ** 2, _variance_at_most(A, C, W, K, error))

    # The exact filter's error is uncorrelated with its innovations. What is left is a Newton step.
    predicted = np.hstack((A @ error, B))
    correlation = (kept @ predicted) @ (C @ predicted).T - K @ R
    spreads = np.linalg.norm(factor, axis=1, keepdims=True)
    spreads[spreads == 0] = 1
    step = correlation / spreads.T @ np.linalg.pinv(factor / spreads).T
    excess = EXCESS_PER_STEP * float(np.linalg.norm(W @ _steady_factor(kept @ A, step)))
    return Innovations(K, factor, variance, excess)


def departure_variance(A: Array, C: Array, W: Array, kalman: Innovations, L: Array) -> float:
    """h² − p²: what a stabilising gain L adds to the error when it is sent every sample."""
    return error_variance(A, C, W, L, kalman.departure_input(L))


def error_variance(A: Array, C: Array, W: Array, L: Array, inputs: Array) -> float:
    """At most, for the gain L and white noise of unit power that enters through `inputs`."""
    return _variance_at_most(A, C, W, L, _steady_factor(A - L @ (C @ A), inputs))


def _variance_at_most(A: Array, C: Array, W: Array, L: Array, S: Array) -> float:
    """tr(W S Sᵀ Wᵀ) for a steady state of F = A − L C A, plus what rounding F can have hidden.

    A gain can be huge in states with no weight, and then the variance is a difference of huge
    terms. Its gradient in F is 2 Y F S Sᵀ, for the observability Gramian Y.
    """
    if not S.any():
        return 0.0
    F = A - L @ (C @ A)
    seen = _steady_factor(F.T, W.T)
    gradient = 2 * seen @ (seen.T @ F @ S) @ S.T
    from_forming = np.vdot(np.abs(gradient), np.abs(A) + np.abs(L) @ (np.abs(C) @ np.abs(A)))
    scale = balancing_scale(F)
    ratios = scale / scale[:, None]
    from_schur_form = np.linalg.norm(gradient / ratios) * np.linalg.norm(F * ratios)
    return float(np.sum((W @ S) ** 2) + np.finfo(float).eps * (from_forming + from_schur_form))


def _steady_factor(F: Array, B: Array) -> Array:
    """Of the Gramian. Rounding can turn a Gramian negative, but not a sum of squares."""
    if not B.any():
        return np.zeros((len(F), 1))
    with np.errstate(all="ignore"):
        factor = gramian_factor(F, B)
    if not np.isfinite(factor).all():
        raise SolverError("the filter is not stable; the plant is too ill-conditioned")
    return factor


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
