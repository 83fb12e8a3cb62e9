"""A finished design, and the evidence behind its promise."""

import math
import os
from dataclasses import dataclass, field

from ..errors import InputError
from ..numerics.arrays import Array
from .estimators import Estimator, EventKalman, GainScheduledObserver
from .evidence import Calibration, Certificate
from .plant import Plant
from .printable import Printable
from .promise import Promise, promise_of, stochastic_promise
from .triggers import SendOnDelta, StochasticTrigger


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Printable):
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
        return promise_of(
            self.plant, self.method, self.rms_bound, self.deltas, self.mean_step, self.calibration
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, for `load_design`. A failed write leaves the old file."""
        from ..files.design_writer import save_design

        save_design(self, path)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StochasticDesign(Printable):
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
        return stochastic_promise(self.plant, self.rms_bound)
