"""A finished design, and the evidence behind its promise."""

import math
import os
from dataclasses import dataclass, field

from .arguments import Array
from .errors import InputError
from .estimators import Estimator, EventKalman, GainScheduledObserver
from .plant import Plant
from .promise import Promise, promise_of, stochastic_promise
from .record import save_design
from .scenario import Scenario
from .summary import design_tables, stochastic_tables
from .tables import Summary, Table
from .triggers import SendOnDelta, StochasticTrigger


@dataclass(frozen=True, eq=False)
class Certificate:
    """A Lyapunov matrix P = `root`ᵀ `root` and each channel's share of the squared bound.

    The channels are scaled to unit power, so a share is the paper's γ σ². They are the columns of
    `noise_factor` (F, with F Fᵀ = Q), then each sensor's noise, then each sensor's deviation.
    """

    root: Array
    noise_factor: Array
    shares: Array

    @property
    def P(self) -> Array:
        return self.root.T @ self.root

    @property
    def bound(self) -> float:
        return math.sqrt(self.shares.sum())


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fresh simulation that confirmed a calibrated design."""

    confidence: float
    scenario: Scenario
    rms: float
    rate: float
    steps: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Summary):
    """Thresholds, an estimator, and what is promised of them. Print it to read the promise.

    `rms_bound` is the method's figure for the RMS of ‖`weights` (x − x̂)‖, and is only as firm as
    `promise` says. `worst_case_rms` is certified with no assumption on the unsent deviation or the
    transmission pattern; it is infinite where no such bound was found. `route` says how the
    design was computed, and `mean_step` is the Δy it used, if any.
    """

    plant: Plant
    rms_max: float
    weights: Array
    method: str
    route: str
    trigger: SendOnDelta
    estimator: Estimator
    rms_bound: float
    worst_case_rms: float = math.inf
    mean_step: Array | None = None
    certificate: Certificate | None = None
    worst_case_certificate: Certificate | None = None
    calibration: Calibration | None = None
    notes: tuple[str, ...] = ()

    @property
    def deltas(self) -> Array:
        """One threshold per sensor. A sensor that is not needed has infinity."""
        return self.trigger.delta

    @property
    def delta(self) -> float:
        if self.deltas.size != 1:
            raise InputError(
                f"this design has {self.deltas.size} sensors, each with a threshold; use deltas"
            )
        return self.deltas.item()

    @property
    def L0(self) -> Array | None:
        """The gain with every sensor silent, shaped (n, m); None for a Kalman filter."""
        return self.estimator.L0 if isinstance(self.estimator, GainScheduledObserver) else None

    @property
    def L1(self) -> Array | None:
        """The gain with every sensor received, shaped (n, m); None for a Kalman filter."""
        return self.estimator.L1 if isinstance(self.estimator, GainScheduledObserver) else None

    @property
    def promise(self) -> Promise:
        return promise_of(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, for `load_design`. A failed write leaves the old file."""
        save_design(self, path)

    def _tables(self) -> list[Table]:
        return design_tables(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StochasticDesign(Summary):
    """A stochastic trigger and its MMSE filter. Print it to read the promise.

    `prior_bound` limits the filter's prior covariance however long the sensor stays silent, and
    `rms_bound` is the RMS of ‖`weights` (x − x̂)‖ that follows.
    """

    plant: Plant
    rms_max: float
    weights: Array
    trigger: StochasticTrigger
    rms_bound: float
    prior_bound: Array
    estimator: Estimator = field(default_factory=EventKalman)

    @property
    def Y(self) -> Array:
        return self.trigger.Y

    @property
    def promise(self) -> Promise:
        return stochastic_promise(self)

    def _tables(self) -> list[Table]:
        return stochastic_tables(self)
