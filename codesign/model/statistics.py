"""What the noise model implies for the plant's outputs and for a Kalman filter."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array
from ..numerics.equations import gramian, is_stable, spectral_radius
from ..numerics.kalman import SteadyFilter, steady_kalman
from .arguments import count, matrix
from .plant import Plant, check_plant, state_noise

UNIFORM = 1 / math.sqrt(3)  # the RMS of a deviation spread evenly over ±1
MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)


def full_rate_kalman(plant: Plant) -> SteadyFilter:
    return steady_kalman(plant.A, state_noise(plant), plant.C, plant.R)


def silent_kalman(plant: Plant, deltas: Array) -> SteadyFilter:
    """The filter in permanent silence, with variance Δ²/3 added to each sensor's noise."""
    used = np.isfinite(deltas)
    R = plant.R[np.ix_(used, used)] + np.diag(deltas[used] ** 2 / 3)
    steady = steady_kalman(plant.A, state_noise(plant), plant.C[used], R)
    return steady._replace(gain=steady.gain @ np.eye(len(used))[used])


def innovation_covariance(plant: Plant) -> Array:
    return plant.C @ full_rate_kalman(plant).prior @ plant.C.T + plant.R


def weighted_rms(W: Array, P: Array) -> float:
    return math.sqrt(max(0.0, float(np.sum(W @ P * W))))


def modelled_mean_step(plant: Plant) -> Array:
    """E|y[k] − y[k−1]| under white Gaussian noise and no input; NaN where it grows without end."""
    H = state_noise(plant)
    change = plant.A - np.eye(plant.n_states)
    # (A − I) x settles even with an integrator, so sum its response and see whether that ends.
    with np.errstate(all="ignore"):
        shorter, longer = (
            np.diag(plant.C @ (gramian(plant.A, change @ H @ change.T, doublings) + H) @ plant.C.T)
            + 2 * np.diag(plant.R)
            for doublings in (25, 26)
        )
        settled = np.isfinite(longer) & (np.abs(longer - shorter) <= 1e-5 * longer)
        return np.where(settled, MEAN_ABSOLUTE_NORMAL * np.sqrt(longer), np.nan)


def innovation_size(plant: Plant) -> Array:
    """A positive scale in each sensor's own units: the full-rate filter's typical surprise."""
    size = np.sqrt(np.diag(innovation_covariance(plant)))
    return np.where(size > 0, size, 1e-8 * np.linalg.norm(plant.C, axis=1) + 1e-100)


def loop_matrix(plant: Plant, feedback: Array | None) -> Array:
    return plant.A if feedback is None else plant.A - plant.Bu @ feedback


def stationary_state(plant: Plant, feedback: Array | None, purpose: str) -> Array:
    """The covariance that the state settles to."""
    A = loop_matrix(plant, feedback)
    if not is_stable(A):
        raise InputError(
            f"{purpose} needs a stationary output, but {'A' if feedback is None else 'A - Bu K'} "
            f"has spectral radius {spectral_radius(A):.6g}. Give a stabilising feedback, or use "
            "reference='last' or 'prediction'."
        )
    return gramian(A, state_noise(plant))


def scaling_table(
    plant: Plant, *, feedback: ArrayLike | None = None, length: int | None = None
) -> Array:
    """S_l = C Aˡ Σ Cᵀ (C Σ Cᵀ + R)⁻¹ for l = 1, 2, …, shaped (length, m, m).

    Equation (7) of Andrén and Cervin (2016), with A − Bu K for A under `feedback`. By default the
    table ends where the slowest mode has decayed to 1e-6, or at 10,000 entries.
    """
    check_plant(plant)
    K = None if feedback is None else matrix("feedback", feedback, plant.n_inputs, plant.n_states)
    state = stationary_state(plant, K, "reference='scaled_last'")
    A, C = loop_matrix(plant, K), plant.C
    if length is None:
        decay = math.log(1e-6) / math.log(max(spectral_radius(A), 1e-6))
        length = min(10_000, plant.n_states + math.ceil(decay))
    output = C @ state @ C.T + plant.R
    scale = np.sqrt(np.diag(output))
    scale[scale == 0] = 1
    units = np.outer(scale, scale)
    regression = state @ C.T @ (np.linalg.pinv(output / units, hermitian=True) / units)
    table = np.empty((count("length", length), len(C), len(C)))
    for entry in table:
        regression = A @ regression
        entry[:] = C @ regression
    return table


def send_probability(deltas: Array, mean_step: Array | float) -> Array:
    """p₁ = Δy/(Δ + Δy), the model of Peñarrocha et al. With Δ = 0 every sample is sent."""
    return np.divide(mean_step, deltas + mean_step, out=np.ones(len(deltas)), where=deltas > 0)
