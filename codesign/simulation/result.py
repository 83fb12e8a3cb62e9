"""What a simulation measured."""

from dataclasses import dataclass, field

import numpy as np

from ..model.estimators import Estimator
from ..model.plant import Plant
from ..model.printable import Printable
from ..model.triggers import Trigger
from ..numerics.arrays import Array, Mask

INDEPENDENT_RUNS = 8


@dataclass(frozen=True, eq=False)
class Traces:
    """Every step of every run, burn-in included, shaped (runs, steps, channels).

    `xhat` is the estimate after the measurement update, and `reference` is the sensor's μ.
    """

    x: Array
    xhat: Array
    u: Array
    y: Array
    reference: Array
    sent: Mask
    received: Mask


@dataclass(frozen=True, eq=False, repr=False)
class SimulationResult(Printable):
    """Averages over all runs and all steps after the burn-in.

    `rms` is that of ‖W (x − x̂)‖, `rms_per_state` of each x − x̂ and `state_rms` of each x.
    `rates` are messages sent per step by each sensor, and `rate` is their mean. Names ending in
    `_se` are standard errors, which allow for autocorrelation. `error_covariance` is measured;
    `mean_prior` and `mean_posterior` are a Kalman filter's own P, and None for an observer.
    `deviation_rms` is that of y − μ, counted as zero when a sample is sent, and `mean_step` is
    the mean of |y[k] − y[k−1]|.
    """

    plant: Plant
    trigger: Trigger
    estimator: Estimator
    steps: int
    runs: int
    rms: float
    rms_se: float
    rms_per_state: Array
    rms_per_state_se: Array
    state_rms: Array
    rate: float
    rate_se: float
    rates: Array
    rates_se: Array
    error_covariance: Array
    mean_prior: Array | None
    mean_posterior: Array | None
    deviation_rms: Array
    mean_step: Array
    traces: Traces | None
    _batch_squares: Array = field(repr=False)


def standard_error(batches: Array) -> Array:
    """Standard error of the mean of equal batches, shaped (runs, batches, quantities).

    Enough runs are used as they are, being independent. Otherwise neighbouring batches are merged
    while they are still correlated.
    """
    runs = len(batches)
    if runs >= INDEPENDENT_RUNS:
        return batches.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(runs)
    if batches[..., 0].size < 2:
        return np.full(batches.shape[2], np.inf)
    errors = np.zeros(batches.shape[2])
    correlated = np.ones(batches.shape[2], dtype=bool)
    while True:
        size = runs * batches.shape[1]
        centred = batches - batches.mean(axis=(0, 1))
        squares = np.sum(centred**2, axis=(0, 1))
        errors[correlated] = np.sqrt(squares / (size * (size - 1)))[correlated]
        correlated &= np.sum(centred[:, 1:] * centred[:, :-1], axis=(0, 1)) > 0.1 * squares
        pairs = batches.shape[1] // 2
        if runs * pairs < INDEPENDENT_RUNS or not correlated.any():
            return errors
        batches = (batches[:, 0 : 2 * pairs : 2] + batches[:, 1 : 2 * pairs : 2]) / 2
