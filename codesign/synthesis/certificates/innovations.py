"""The full-rate Kalman filter, which every estimate under white noise is measured from."""

import math
from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...model.plant import Plant, state_noise
from ...model.statistics import weighted_rms
from ...numerics.arrays import Array, Mask
from ...numerics.equations import gramian, noise_factor
from ...numerics.kalman import steady_kalman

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
    C, R = plant.C[used], plant.R[np.ix_(used, used)]
    steady = steady_kalman(plant.A, state_noise(plant), C, R)
    S = C @ steady.prior @ C.T + R
    kalman = Innovations(steady.gain, noise_factor(S), weighted_rms(W, steady.posterior) ** 2)
    return kalman._replace(excess=EXCESS_PER_STEP * _newton_step_size(plant, W, used, kalman))


def _newton_step_size(plant: Plant, W: Array, used: Mask, kalman: Innovations) -> float:
    """How far the estimate would move if K were improved once more, for the plant's own noise."""
    A, C, R, K = plant.A, plant.C[used], plant.R[np.ix_(used, used)], kalman.K
    if not kalman.factor.size:
        return 0.0
    kept, H = np.eye(len(A)) - K @ C, state_noise(plant)
    posterior = gramian(kept @ A, kept @ H @ kept.T + K @ R @ K.T)
    error_with_innovation = kept @ (A @ posterior @ A.T + H) @ C.T - K @ R
    spreads = np.linalg.norm(kalman.factor, axis=1, keepdims=True)
    spreads[spreads == 0] = 1
    if not np.isfinite(error_with_innovation).all():
        raise SolverError("the Kalman filter is not stable; the plant is too ill-conditioned")
    step = np.linalg.lstsq(kalman.factor / spreads, error_with_innovation.T / spreads)[0].T
    return weighted_rms(W, gramian(kept @ A, step @ step.T))


def departure_variance(A: Array, C: Array, W: Array, kalman: Innovations, L: Array) -> float:
    """h² − p²: what a stabilising gain L adds to the error when it is sent every sample."""
    B = kalman.departure_input(L)
    return weighted_rms(W, gramian(A - L @ (C @ A), B @ B.T)) ** 2 if B.any() else 0.0
