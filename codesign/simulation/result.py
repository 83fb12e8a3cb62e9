"""What a simulation measured."""

import math
from dataclasses import dataclass

import numpy as np

from ..model.ends import Estimator, Trigger
from ..model.plant import Plant
from ..model.printable import Printable
from ..numerics.arrays import Array, Mask

INDEPENDENT_RUNS = 8
# Neighbouring batches are merged while their correlation is above this.
MAX_CORRELATION = 0.1


@dataclass(frozen=True, eq=False)
class Traces:
    """Every step of every run, burn-in included, shaped (runs, steps, channels).

    Attributes
    ----------
    x, xhat : ndarray
        The state, and its estimate after the measurement update.
    u, y : ndarray
        The input and the measurement, with their operating point.
    reference : ndarray
        The sensor's μ. For a `ModelTrigger`, the y that its copy of the receiver predicts.
    sent, lost, received : ndarray of bool
        `sent` and `lost` mark the step at which a message left, and `received` its arrival.
    deviation : ndarray
        y − μ, or a `ModelTrigger`'s gap, before the sensor decides.
    threshold : ndarray
        What the deviation was compared with. Infinite for a trigger that has no threshold.
    """

    x: Array
    xhat: Array
    u: Array
    y: Array
    reference: Array
    sent: Mask
    received: Mask
    lost: Mask
    deviation: Array
    threshold: Array


@dataclass(frozen=True, eq=False, repr=False)
class SimulationResult(Printable):
    """Averages over all runs and all steps after the burn-in.

    Names that end in `_se` are standard errors, which allow for autocorrelation. A state in a
    growing mode that no sensor sees and no weight counts is left out, and its figures are NaN.

    Attributes
    ----------
    plant, trigger, estimator, steps, runs
        As given to `simulate`.
    rms : float
        The RMS of ‖W (x − x̂)‖.
    rms_per_state, state_rms : ndarray
        The RMS of each x − x̂, and of each x.
    rates : ndarray
        Messages sent per step by each sensor. With a `ModelTrigger`, each shows the node's.
    rate : float
        The mean of `rates`.
    error_covariance : ndarray
        The measured mean of (x − x̂)(x − x̂)ᵀ.
    mean_prior, mean_posterior : ndarray or None
        The mean of a Kalman filter's own P. None for other estimators.
    deviation_rms : ndarray
        The RMS of y − μ, or of a `ModelTrigger`'s gap, after the sensor has decided. A ledger
        on a lossy link gives the RMS that it expects of the receiver.
    mean_step : ndarray
        The mean of |y[k] − y[k−1]|.
    traces : Traces or None
        Every step, if `traces=True`.
    numbers_per_message : int
        One reading, or for a `ModelTrigger` one number per state.
    control_rms, effort_rms : float
        With feedback, the RMS of ‖W x‖ and of ‖u − u0‖. Otherwise NaN.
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
    numbers_per_message: int
    _is_one_node: bool
    _measures: Array
    _batch_measures: Array
    _batch_squares: Array
    control_rms: float = math.nan
    effort_rms: float = math.nan

    @property
    def numbers_per_step(self) -> float:
        """The numbers sent per step by all sensors together."""
        senders = 1 if self._is_one_node else self.plant.n_sensors
        return self.rate * senders * self.numbers_per_message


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
        lagged = np.sum(centred[:, 1:] * centred[:, :-1], axis=(0, 1))
        correlated &= lagged > MAX_CORRELATION * squares
        pairs = batches.shape[1] // 2
        if runs * pairs < INDEPENDENT_RUNS or not correlated.any():
            return errors
        batches = (batches[:, 0 : 2 * pairs : 2] + batches[:, 1 : 2 * pairs : 2]) / 2
