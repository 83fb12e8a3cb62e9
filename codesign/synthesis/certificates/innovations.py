"""The full-rate Kalman filter, which every estimate under white noise is measured from."""

import math
from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...model.plant import Plant, state_noise
from ...model.statistics import weighted_rms
from ...numerics.arrays import Array, Mask
from ...numerics.equations import noise_factor
from ...numerics.kalman import gramian_factor, steady_kalman
from ...numerics.sampling import balancing_scale

# Newton's method halves the gain of an undisturbed integrator, which is then 2 steps from its
# limit in RMS. Chains of them are slower.
EXCESS_PER_STEP = 4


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
