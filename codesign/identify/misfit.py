"""How a log compares with its model, judged by the full-rate Kalman filter's innovations."""

import math
from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..model.log import Log
from ..model.plant import Plant, state_noise
from ..model.statistics import full_rate_kalman, innovation_size, reduced_plant, weighted_rms
from ..numerics.arrays import Array, Mask
from ..simulation.playback import NOISE_FLOOR, Run

# The log fits if its innovations are within this factor of the size that the model predicts,
# widened by this many standard errors of their RMS.
FIT_TOLERANCE = 1.2
CHANCE = 3
LEAST_VARIANCE = 1e-200  # a model with no noise predicts none
# They count as white if no correlation over this many rows passes this, and `CHANCE`.
LAGS = 10
MOST_CORRELATION = 0.2
LEAST_SAMPLES = 20
BIAS_SHARE = 0.5  # of the innovations' mean square, above which their mean is an offset


class Misfit(NamedTuple):
    """`noise_ratio` is each output's RMS innovation, over the one that the model predicts."""

    noise_ratio: Array
    is_noisier: bool
    is_quieter: bool
    is_coloured: bool


def misfit(log: Log, full_rate: Run) -> Misfit:
    samples = np.isfinite(log.y).sum(axis=0)
    scaled = (log.y - full_rate.prediction) / np.sqrt(
        np.maximum(full_rate.variance, LEAST_VARIANCE)
    )
    ratio = np.sqrt(np.nanmean(scaled**2, axis=0))
    allowed = FIT_TOLERANCE * (1 + CHANCE / np.sqrt(2 * samples))
    correlation = np.array([_largest_correlation(column) for column in scaled.T])
    return Misfit(
        noise_ratio=ratio,
        is_noisier=bool((ratio > allowed).any()),
        is_quieter=bool((ratio < 1 / allowed).any()),
        is_coloured=bool((correlation > MOST_CORRELATION + CHANCE / np.sqrt(samples)).any()),
    )


def steady_offsets(plant: Plant, log: Log, prediction: Array) -> list[str]:
    """A note on each output that stays to one side of the full-rate filter's `prediction`."""
    notes = []
    for name, y, predicted in zip(plant.outputs, log.y.T, prediction.T, strict=True):
        innovations = (y - predicted)[np.isfinite(y)]
        if len(innovations) < LEAST_SAMPLES:
            continue
        if innovations.mean() ** 2 > BIAS_SHARE * np.mean(innovations**2):
            notes.append(
                f"{name!r} lies steadily {'above' if innovations.mean() > 0 else 'below'} the "
                "model's prediction. Check its unit, and the operating point u0 and y0."
            )
    return notes


def _largest_correlation(column: Array) -> float:
    """About zero and not about the mean, since a bias is not white either."""
    values = column[np.isfinite(column)]
    if not (energy := values @ values):
        return 0.0
    return float(max(abs(values[lag:] @ values[:-lag]) for lag in range(1, LAGS + 1)) / energy)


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
