"""The error that the model expects of the Kalman filter that is sent every sample of a log."""

import math

import numpy as np

from ..errors import SolverError
from ..model.plant import Plant, state_noise
from ..model.statistics import full_rate_kalman, innovation_size, weighted_rms
from ..model.visibility import reduced_plant
from ..numerics.arrays import Array, Mask
from .opening_state import NOISE_FLOOR

# The covariance is followed through at most this many blocks of rows, spread over the log.
MOST_BLOCKS = 20
BLOCK_ROWS = 500


def full_rate_error(plant: Plant, W: Array, taken: Mask | None = None) -> float:
    """The RMS of ‖W (x − x̂)‖, given which samples were `taken`. Infinite if it has no bound."""
    if (reduced := reduced_plant(plant, W, np.ones(plant.n_sensors, dtype=bool))) is not None:
        plant, W = reduced.plant, reduced.W
    try:
        steady = full_rate_kalman(plant)
    except SolverError:
        return math.inf
    least = weighted_rms(W, steady.posterior)
    if taken is None or taken.all():
        return least

    blocks = np.array_split(taken, math.ceil(len(taken) / BLOCK_ROWS))
    blocks = blocks[:: math.ceil(len(blocks) / MOST_BLOCKS)]
    H, R = state_noise(plant), plant.R + np.diag(NOISE_FLOOR * innovation_size(plant) ** 2)
    P, total = steady.prior, np.zeros_like(H)
    with np.errstate(all="ignore"):
        for sensors in (rows := np.concatenate(blocks)):
            cross = plant.C[sensors] @ P
            S = cross @ plant.C[sensors].T + R[sensors][:, sensors]
            P = P - cross.T @ np.linalg.solve(S, cross)
            total += P
            P = plant.A @ (P + P.T) @ plant.A.T / 2 + H
    return max(least, weighted_rms(W, total / len(rows))) if np.isfinite(total).all() else math.inf
