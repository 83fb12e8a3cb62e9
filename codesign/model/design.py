"""A finished design, and the evidence behind its promise."""

import math
import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array
from .arguments import set_fields
from .budgets import Budget, Goal, Noise, PooledRms, make_goal
from .ends import Estimator, Trigger, as_estimator, as_trigger
from .evidence import Calibration, Measurement, Proof
from .link import PERFECT, Link, make_link
from .note import Note, as_notes
from .plant import Plant
from .printable import Printable
from .promise import Claim, Promise, promise_of, readings_promise
from .scenario import Scenario
from .sensor import Sensor
from .statistics import mismatch_can_grow, send_probability, settling_steps, silent_kalman


@dataclass(frozen=True, eq=False)
class ExpectedTraffic:
    """The messages per step of each sensor, and of a clock at the same budget, in a scenario."""

    scenario: Scenario
    rates: Array
    clock_rate: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Printable):
    """Thresholds, an estimator, and what is promised of them. Print it to read the promise.

    Attributes
    ----------
    plant, budget, weights, link, method
        The problem that was solved.
    rms_max : float
        The pooled RMS error that goes with the budget. It is infinite for a tolerance.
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
    certificate, worst_case_certificate, calibration, measurement
        The evidence, which `load_design` checks again. A design from `tune` has the last.
    notes : tuple of str
        Each has a `code` as well as its text.
    row_bounds : ndarray or None
        For a budget with a limit for each row, what is proved of each.
    traffic
        For a `Rate` or a radio, the simulated `rates` beside the `clock_rate`.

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
    trigger: Trigger
    estimator: Estimator
    rms_bound: float
    worst_case_rms: float = math.inf
    mean_step: Array | None = None
    certificate: Proof | None = None
    worst_case_certificate: Proof | None = None
    calibration: Calibration | None = None
    notes: tuple[Note, ...] = ()
    link: Link = PERFECT
    budget: Budget | float = math.nan
    row_bounds: Array | None = None
    traffic: ExpectedTraffic | None = None
    measurement: Measurement | None = None

    def __post_init__(self) -> None:
        set_fields(
            self,
            trigger=as_trigger(self.trigger),
            estimator=as_estimator(self.estimator),
            link=make_link(self.plant.n_sensors, {}, self.link),
            budget=self.budget._value if isinstance(self.budget, Budget) else self.rms_max,
            notes=as_notes(self.notes),
        )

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
        return None if (gains := self.estimator._gains()) is None else gains[0]

    @property
    def L1(self) -> Array | None:
        """The gain with every sensor received, shaped (n, m); None unless it is an observer."""
        return None if (gains := self.estimator._gains()) is None else gains[1]

    @property
    def feedback(self) -> Array | None:
        """The K of u = −K x̂ that the design is for, if any."""
        return self._scenario.feedback

    @property
    def sensor(self) -> str:
        """The kind of sensor: "deadband", "adaptive" or "model"."""
        return self._sensor.name

    @property
    def noise(self) -> Noise:
        """The noise that the promise covers: "any", or only "white" and Gaussian."""
        is_white = self.certificate is None or self.certificate.needs_white_noise
        return "white" if is_white and not (self._goal.is_hard or self.measurement) else "any"

    @property
    def reference(self) -> str:
        """What a reading is compared with: the "last" value sent, or its "prediction"."""
        return self.trigger.reference

    @property
    def assumes_even_deviation(self) -> bool:
        """Whether the promise needs the unsent deviation's RMS to be at most Δ/√3."""
        return self.calibration is None and self._sensor.assumes_even_deviation

    @property
    def deviation_limit(self) -> Array:
        """For each of `deltas`, the RMS by which what the receiver holds may be off."""
        sensor = self._sensor
        if sensor.books_link or np.isinf(sensor.link_deviation).any():
            return self.deltas
        return sensor.link_deviation + sensor.allowances(self.deltas)

    @property
    def numbers_per_message(self) -> int:
        """One reading, or for a model sensor the whole state."""
        return self.plant.n_states if self.trigger.sends_estimate else 1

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
        if self.measurement is not None:
            ends = self.trigger, self.estimator
            return readings_promise(self.plant, self._goal, self._sensor, *ends, self.measurement)
        facts = self.plant, self._goal, self._sensor, self.noise, self.rms_bound, self.deltas
        traffic = None if self.traffic is None else self.traffic.scenario
        return promise_of(Claim(*facts, self.mean_step, self.calibration, traffic))

    @cached_property
    def _goal(self) -> Goal:
        budget = self.budget if isinstance(self.budget, Budget) else PooledRms(self.rms_max)
        return make_goal(budget, self.plant, self.weights, self.rms_max)

    @property
    def _sensor(self) -> Sensor:
        return self.trigger._sensor(self.method, self.link)

    @property
    def _scenario(self) -> Scenario:
        """What the design was made for: the scenario that it was simulated in, or its link."""
        if (simulated := self.calibration or self.traffic) is not None:
            return simulated.scenario
        # A limit on the losses in a row says nothing of how many there are.
        losses = {} if self.link.is_lossy else {"max_lost": None}
        link = make_link(self.plant.n_sensors, losses, self.link)
        return Scenario(feedback=self._goal.feedback, link=link)

    @property
    def _silent_gain(self) -> Array | None:
        """The fixed gain by which the readings reach the estimate while nothing is sent."""
        return self.trigger.gain if self.trigger.sends_estimate else self.L0

    def _typical_gains(self) -> list[Array]:
        if (silent := self._silent_gain) is None:
            return [silent_kalman(self.plant, self.deltas, self.weights).gain]
        if self.L1 is None:
            return [silent]
        if self.method == "mean_square" and self.mean_step is not None:
            sent = send_probability(self.deltas, self.mean_step)
            return [sent * self.L1 + (1 - sent) * silent]
        return [silent, self.L1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, for `load_design`. A failed write leaves the old file."""
        from ..files.design_writer import save_design

        save_design(self, path)
