"""How a log compares with its model, judged by the full-rate Kalman filter's innovations."""

from typing import NamedTuple

import numpy as np

from ..model.log import Log
from ..model.plant import Plant
from ..numerics.arrays import Array
from .playback import Run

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
