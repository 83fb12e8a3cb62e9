"""A finished design, and the evidence behind its promise."""

import math
import os
from dataclasses import dataclass, field
from functools import cached_property

from ..errors import InputError
from ..numerics.arrays import Array
from .arguments import set_fields
from .estimators import Estimator, EventKalman, GainScheduledObserver
from .evidence import Calibration, Proof, WhiteNoiseCertificate
from .link import Link, make_link
from .plant import Plant
from .printable import Printable
from .promise import Claim, Noise, Promise, promise_of, stochastic_promise
from .sensors.register import SensorName, sensor_name, sensor_of
from .sensors.sensor import Sensor, ThresholdTrigger
from .statistics import mismatch_can_grow, send_probability, settling_steps, silent_kalman
from .triggers import ModelTrigger, Reference, StochasticTrigger

# Stands for a perfect link of any number of sensors.
_PERFECT_LINK = make_link(1, {})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Printable):
    """Thresholds, an estimator, and what is promised of them. Print it to read the promise.

    Attributes
    ----------
    plant, rms_max, weights, method
        The problem that was solved.
    route : str
        How the design was computed.
    trigger, estimator
        The two ends, as `simulate` takes them.
    rms_bound : float
        The method's figure for the RMS of ‖`weights` (x − x̂)‖. It is only as firm as `promise`.
    worst_case_rms : float
        Certified with no assumption on the unsent deviation or the transmission pattern. It is
        infinite where no such bound was found.
    mean_step : ndarray or None
        The Δy that the method used, if any.
    certificate, worst_case_certificate, calibration
        The evidence, which `load_design` checks again.
    notes : tuple of str
    link
        The `max_slew`, `min_interval`, `delay` and `max_lost` that the certificate allows for.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.01, v_rms=0.01)
    >>> design = cs.design_max_delta(plant, 0.1, sensor="adaptive")
    >>> design.promise.kind, design.sensor, design.noise
    ('certified', 'adaptive', 'any')
    """

    plant: Plant
    rms_max: float
    weights: Array
    method: str
    route: str
    trigger: ThresholdTrigger
    estimator: Estimator
    rms_bound: float
    worst_case_rms: float = math.inf
    mean_step: Array | None = None
    certificate: Proof | None = None
    worst_case_certificate: Proof | None = None
    calibration: Calibration | None = None
    notes: tuple[str, ...] = ()
    link: Link = _PERFECT_LINK

    def __post_init__(self) -> None:
        if self.link is _PERFECT_LINK:
            set_fields(self, link=make_link(self.plant.n_sensors, {}))

    @property
    def deltas(self) -> Array:
        """One threshold per sensor, or one for a model sensor. Infinity means "not needed".

        For an adaptive or a model sensor it is the RMS to which the sensor holds its deviation.
        """
        return self.trigger.delta

    @property
    def delta(self) -> float:
        """The threshold of a design that has only one."""
        if self.deltas.size != 1:
            raise InputError(
                f"this design has {self.deltas.size} sensors, each with a threshold; use deltas"
            )
        return self.deltas.item()

    @property
    def L0(self) -> Array | None:
        """The gain with every sensor silent, shaped (n, m); None unless it is an observer."""
        return self.estimator.L0 if isinstance(self.estimator, GainScheduledObserver) else None

    @property
    def L1(self) -> Array | None:
        """The gain with every sensor received, shaped (n, m); None unless it is an observer."""
        return self.estimator.L1 if isinstance(self.estimator, GainScheduledObserver) else None

    @property
    def sensor(self) -> SensorName:
        """The kind of sensor: "deadband", "adaptive" or "model"."""
        return sensor_name(self.trigger)

    @property
    def noise(self) -> Noise:
        """The noise that the promise covers: "any", or only "white" and Gaussian."""
        is_white = isinstance(self.certificate, WhiteNoiseCertificate)
        return "white" if is_white or self.method in ("kalman", "calibrated") else "any"

    @property
    def reference(self) -> Reference:
        """What a reading is compared with: the "last" value sent, or its "prediction"."""
        return self._sensor.reference

    @property
    def assumes_even_deviation(self) -> bool:
        """Whether the promise needs the unsent deviation's RMS to be at most Δ/√3."""
        return self.calibration is None and self._sensor.assumes_even_deviation

    @property
    def deviation_limit(self) -> Array:
        """For each of `deltas`, the RMS by which what the receiver holds may be off."""
        sensor = self._sensor
        if sensor.sends_estimate:
            return self.deltas
        return sensor.link_deviation + sensor.allowances(self.deltas)

    @property
    def numbers_per_message(self) -> int:
        """One reading, or for a model sensor the whole state."""
        return self.plant.n_states if self._sensor.sends_estimate else 1

    @cached_property
    def is_sensitive_to_rounding(self) -> bool:
        """Whether a tiny difference between the two ends' predictions can grow without limit."""
        if self.reference != "prediction" or self.L0 is None:
            return False
        return mismatch_can_grow(self.plant.A, self.plant.C, self.L0)

    @cached_property
    def settling_steps(self) -> float:
        """About how long an error in the first estimate takes to fall to 2%.

        It follows from the slowest mode of the weighted error. For a Kalman filter that is at its
        steady gain in silence, so a `P0` as large as the first error makes it sooner. A
        calibrated design counts the start-up of its simulations too.
        """
        linear = max(settling_steps(self.plant, self.weights, L) for L in self._typical_gains())
        return max(linear, self.calibration.start_up_steps if self.calibration else 0)

    @property
    def promise(self) -> Promise:
        """What is promised, and on which assumptions."""
        return promise_of(
            Claim(
                self.plant,
                self._sensor,
                self.noise,
                self.rms_bound,
                self.deltas,
                self.mean_step,
                self.calibration,
            )
        )

    @property
    def _sensor(self) -> Sensor:
        return sensor_of(self.trigger, self.method, self.link)

    def _typical_gains(self) -> list[Array]:
        if isinstance(self.trigger, ModelTrigger):
            return [self.trigger.gain]
        if not isinstance(observer := self.estimator, GainScheduledObserver):
            return [silent_kalman(self.plant, self.deltas, self.weights).gain]
        if self.method == "mean_square" and self.mean_step is not None:
            sent = send_probability(self.deltas, self.mean_step)
            return [sent * observer.L1 + (1 - sent) * observer.L0]
        return [observer.L0, observer.L1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, for `load_design`. A failed write leaves the old file."""
        from ..files.design_writer import save_design

        save_design(self, path)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StochasticDesign(Printable):
    """A stochastic trigger and its MMSE filter. Print it to read the promise.

    Attributes
    ----------
    plant, rms_max, weights
        The problem that was solved.
    trigger, estimator
        The two ends, as `simulate` takes them.
    prior_bound : ndarray
        Limits the filter's prior covariance, however long the sensor stays silent.
    rms_bound : float
        The RMS of ‖`weights` (x − x̂)‖ that follows.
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
