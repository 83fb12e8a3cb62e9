"""The full-rate Kalman filter, which every estimate under white noise is measured from."""

from typing import NamedTuple

import numpy as np

from ...model.plant import Plant, state_noise
from ...model.statistics import weighted_rms
from ...numerics.arrays import Array, Mask
from ...numerics.equations import gramian, noise_factor
from ...numerics.kalman import steady_kalman


class Innovations(NamedTuple):
    """The filter's gain K, a factor of its innovations' covariance S, and its weighted error p².

    K has a column and `factor` a row for each sensor in use.
    """

    K: Array
    factor: Array
    error_variance: float

    def departure_input(self, L: Array) -> Array:
        """How innovations of unit power move an observer with gain L away from the filter."""
        return (self.K - L) @ self.factor


def innovations(plant: Plant, W: Array, used: Mask) -> Innovations:
    C, R = plant.C[used], plant.R[np.ix_(used, used)]
    steady = steady_kalman(plant.A, state_noise(plant), C, R)
    S = C @ steady.prior @ C.T + R
    return Innovations(steady.gain, noise_factor(S), weighted_rms(W, steady.posterior) ** 2)


def departure_variance(A: Array, C: Array, W: Array, kalman: Innovations, L: Array) -> float:
    """h² − p²: what a stabilising gain L adds to the error when it is sent every sample."""
    B = kalman.departure_input(L)
    return weighted_rms(W, gramian(A - L @ (C @ A), B @ B.T)) ** 2 if B.any() else 0.0
