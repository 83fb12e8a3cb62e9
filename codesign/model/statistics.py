"""What the noise model implies for the plant's outputs and for a Kalman filter."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, SolverError
from ..numerics.arrays import Array, Mask
from ..numerics.equations import gramian, is_stable, spectral_radius
from ..numerics.kalman import SteadyFilter, steady_kalman
from ..numerics.observability import influences, visible_part
from .arguments import count, matrix
from .plant import Plant, check_plant, state_noise
from .plant_parts import Discrete


class ReducedPlant(NamedTuple):
    """Its state is `reduce` x, and a gain L for it is `lift` L for the whole plant."""

    plant: Plant
    W: Array
    reduce: Array
    lift: Array


def reduced_plant(plant: Plant, W: Array, used: Mask) -> ReducedPlant | None:
    """None if the sensors `used` and the weights hide no lasting mode."""
    if (visible := visible_part(plant.A, np.vstack((plant.C[used], W)))) is None:
        return None
    reduce, lift = visible
    smaller = Plant(
        A=Discrete(reduce @ plant.A @ lift),
        Bw=reduce @ plant.Bw,
        C=plant.C @ lift,
        Q=plant.Q,
        R=plant.R,
    )
    return ReducedPlant(smaller, W @ lift, reduce, lift)


UNIFORM = 1 / math.sqrt(3)  # the RMS of a deviation spread evenly over ±1
MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)
# An output's steps have settled if twice 2^STEP_DOUBLINGS steps add only this to their variance.
STEP_DOUBLINGS = 25
STEP_TOLERANCE = 1e-5
TABLE_TAIL = 1e-6
MAX_TABLE_LENGTH = 10_000


def full_rate_kalman(plant: Plant, W: Array | None = None) -> SteadyFilter:
    return silent_kalman(plant, np.zeros(plant.n_sensors), W)


def silent_kalman(plant: Plant, deltas: Array, W: Array | None = None) -> SteadyFilter:
    """The filter in permanent silence, with variance Δ²/3 added to each sensor's noise.

    Given the weights `W`, it leaves out the lasting modes that neither they nor a sensor see.
    """
    used = np.isfinite(deltas)
    if W is not None and (reduced := reduced_plant(plant, W, used)) is not None:
        prior, posterior, gain = silent_kalman(reduced.plant, deltas)
        lift = reduced.lift
        return SteadyFilter(lift @ prior @ lift.T, lift @ posterior @ lift.T, lift @ gain)
    R = plant.R[np.ix_(used, used)] + np.diag(deltas[used] ** 2 / 3)
    steady = steady_kalman(plant.A, state_noise(plant), plant.C[used], R)
    return steady._replace(gain=steady.gain @ np.eye(len(used))[used])


def settled_prior(plant: Plant) -> Array:
    """The full-rate filter's prior covariance, or one step's noise if it has no steady state."""
    try:
        return full_rate_kalman(plant).prior
    except SolverError:
        return state_noise(plant)


def innovation_covariance(plant: Plant) -> Array:
    return plant.C @ full_rate_kalman(plant, plant.C).prior @ plant.C.T + plant.R


def weighted_rms(W: Array, P: Array) -> float:
    return math.sqrt(max(0.0, float(np.sum(W @ P * W))))


def row_variances(W: Array, P: Array) -> Array:
    """The diagonal of W P Wᵀ. W may be a stack."""
    return np.sum(W @ P * W, axis=-1)


def two_sided_quantile(share: float) -> float:
    """The multiple of its RMS that a Gaussian of zero mean keeps within for this share."""
    return -NormalDist().inv_cdf((1 - share) / 2)


def chance_outside(tolerances: Array, variances: Array) -> Array:
    """For Gaussian errors of zero mean."""
    from scipy.special import erfc

    with np.errstate(divide="ignore"):
        return erfc(tolerances / np.sqrt(2 * np.abs(variances)))


def open_loop_rms(plant: Plant, W: Array) -> float:
    """The weighted error of the model alone, under white noise."""
    if (reduced := reduced_plant(plant, W, np.zeros(plant.n_sensors, dtype=bool))) is not None:
        plant, W = reduced.plant, reduced.W
    return weighted_rms(W, gramian(plant.A, state_noise(plant))) if is_stable(plant.A) else math.inf


def modelled_mean_step(plant: Plant) -> Array:
    """E|y[k] − y[k−1]| under white Gaussian noise and no input; NaN where it grows without end."""
    H = state_noise(plant)
    change = plant.A - np.eye(plant.n_states)
    # (A − I) x settles even with an integrator, so sum its response and see whether that ends.
    with np.errstate(all="ignore"):
        shorter, longer = (
            np.diag(plant.C @ (gramian(plant.A, change @ H @ change.T, doublings) + H) @ plant.C.T)
            + 2 * np.diag(plant.R)
            for doublings in (STEP_DOUBLINGS, STEP_DOUBLINGS + 1)
        )
        settled = np.isfinite(longer) & (np.abs(longer - shorter) <= STEP_TOLERANCE * longer)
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

    This is equation (7) of Andrén and Cervin (2016).

    Parameters
    ----------
    plant : Plant
    feedback : array_like, optional
        K, which puts A − Bu K in place of A.
    length : int, optional
        By default the table ends where the slowest mode has decayed to 1e-6, or at 10,000 entries.

    Returns
    -------
    ndarray

    Raises
    ------
    InputError
        If the output is not stationary.
    """
    check_plant(plant)
    K = None if feedback is None else matrix("feedback", feedback, plant.n_inputs, plant.n_states)
    state = stationary_state(plant, K, "reference='scaled_last'")
    A, C = loop_matrix(plant, K), plant.C
    if length is None:
        decay = math.log(TABLE_TAIL) / math.log(max(spectral_radius(A), TABLE_TAIL))
        length = min(MAX_TABLE_LENGTH, plant.n_states + math.ceil(decay))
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


SETTLED = 0.02
# A mode this near the unit circle may as well be on it.
ON_THE_CIRCLE = 1e-13


def settling_steps(plant: Plant, W: Array, L: Array) -> float:
    """The steps in which the slowest mode of the weighted error falls to 2%, with the gain L."""
    A, C = plant.A, plant.C[L.any(axis=0)]
    F = A - L @ (plant.C @ A)
    shown = influences(F, W)
    steps = decay_steps(F[np.ix_(shown, shown)])
    if math.isinf(steps) and (visible := visible_part(A, np.vstack((C, W)))) is not None:
        return decay_steps(visible.reduce @ F @ visible.lift)
    return steps


def decay_steps(F: Array) -> float:
    radius = np.abs(np.linalg.eigvals(F)).max(initial=0)
    if radius >= 1 - ON_THE_CIRCLE:
        return math.inf
    return 1 if radius <= SETTLED else math.ceil(math.log(SETTLED) / math.log(radius))


# Silences of up to 2 to this power steps are tried.
SILENCE_DOUBLINGS = 12
LEAST_GROWTH = 1e-9


def mismatch_can_grow(A: Array, C: Array, L: Array) -> bool:
    """For a sensor that compares its reading with its own copy's prediction.

    The copies' difference follows A in silence, and (I − L C) A on a message. This tries messages
    at regular intervals, from all of the sensors and from each alone.
    """
    corrections = [L @ C, *(np.outer(gain, row) for gain, row in zip(L.T, C, strict=True))]
    silence = A
    with np.errstate(all="ignore"):
        for _ in range(SILENCE_DOUBLINGS + 1):
            if not np.isfinite(silence).all():
                return True
            growth = max(spectral_radius(silence - each @ silence) for each in corrections)
            if growth > 1 + LEAST_GROWTH:
                return True
            silence = silence @ silence
    return False
