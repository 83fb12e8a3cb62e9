"""The sensor and the estimator one sample at a time, for a loop of your own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DivergenceError, InputError
from ..model.arguments import by_name, instance, numbers, seed_sequence, vector, warn_unused
from ..model.ends import Estimator, Trigger, paired
from ..model.plant import Plant, check_plant, unwrapped, valid_message, valid_readings
from ..model.scenario import Scenario, Seed, make_scenario
from ..numerics.arrays import Array
from .hidden_modes import deployed_plant
from .kernel import records
from .machine import make_machine, measured_block
from .signals import TRIGGER_STREAM, random_stream


class _Stepper:
    """A machine, and a block of one row with which to run stages of a single step."""

    def __init__(
        self, plant: Plant, trigger: Trigger, estimator: Estimator | None, scenario: Scenario
    ) -> None:
        self._plant, self.left_out = plant, np.zeros(plant.n_states, dtype=bool)
        if scenario.feedback is not None and trigger.reference != "scaled_last":
            warn_unused("feedback", "with this trigger", "Give predict the input as it was applied")
        # Given a P0, a filter follows even a growing mode that it cannot see, and P shows the cost.
        if scenario.P0 is None:
            plant, self.left_out, _ = deployed_plant(plant, trigger, estimator, None)
        machine = make_machine(plant, trigger, estimator, scenario)
        # The caller gives the input as it was applied, with any feedback in it.
        self.machine = machine.without_feedback()
        block = measured_block(np.zeros((1, plant.n_sensors)), np.zeros((1, plant.n_inputs)))
        self.block = block._replace(chance=np.zeros(1))
        self._totals = machine.new_totals()

    def run(self, stages: int) -> None:
        self.machine.run(self.block, self._totals, stages=stages)

    def set_input(self, u: ArrayLike | None) -> None:
        plant = self._plant
        if u is None:
            self.block.u[0] = 0
        elif plant.n_inputs:
            self.block.u[0] = vector("u", by_name(u, plant.inputs), plant.n_inputs) - plant.u0
        elif numbers("u", u).size:
            raise InputError("u needs an input, but the plant has no Bu")

    def require_feedthrough_input(self, u: ArrayLike | None) -> None:
        if u is None and self.machine.dynamics.has_feedthrough:
            raise InputError("this plant has a D, so the prediction of y needs this period's u=")


class OnlineSensor:
    """The sending end. In each period call `step`, and if the sensor runs a model, `predict`.

    Parameters
    ----------
    plant : Plant
    trigger : Periodic, SendOnDelta, AdaptiveTrigger, ModelTrigger or StochasticTrigger
    seed : int, optional
        For a stochastic trigger, which then draws as in the first run of `simulate`.
    feedback : array_like, optional
        K, which only shapes the default table of a "scaled_last" trigger.
    xhat0 : array_like, optional
        The first estimate of a sensor that runs a model. Give the estimator the same one.

    Raises
    ------
    InputError
        If the trigger does not fit the plant.

    Examples
    --------
    >>> plant, trigger = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0), cs.SendOnDelta(0.5)
    >>> sensor = cs.OnlineSensor(plant, trigger)
    >>> receiver = cs.OnlineEstimator(plant, trigger, cs.IntermittentKalman())
    >>> for y in (20.0, 20.3, 20.6):
    ...     print(receiver.update(sensor.step(y)).round(3))
    ...     _ = receiver.predict()
    [20.]
    [20.]
    [20.6]
    """

    def __init__(
        self,
        plant: Plant,
        trigger: Trigger,
        *,
        seed: Seed = None,
        feedback: ArrayLike | None = None,
        xhat0: ArrayLike | None = None,
    ) -> None:
        check_plant(plant)
        instance("trigger", trigger, Trigger, "a trigger, such as SendOnDelta(0.1)")
        scenario = make_scenario(plant, {"feedback": feedback, "xhat0": xhat0})
        self._plant, self._runs_model = plant, trigger.gain is not None
        self.sends_estimate = trigger.sends_estimate
        self._previous = np.full(plant.n_sensors, np.nan)
        if xhat0 is not None and not self._runs_model:
            warn_unused("xhat0", "on a sensor that runs no model", "Give it to the estimator")
        self._stepper = _Stepper(plant, trigger, None, scenario)
        self._rng = random_stream(seed_sequence(seed), 0, TRIGGER_STREAM)
        self._has_sampled = False

    def step(
        self, y: Any, prediction: ArrayLike | None = None, *, u: ArrayLike | None = None
    ) -> Array:
        """Take this period's sample, and decide what to send.

        Parameters
        ----------
        y : array_like or None
            A value per sensor. None, NaN, a masked value or a pandas null is a missing sample,
            as is a value outside the plant's `ranges`.
        prediction : array_like, optional
            `OnlineEstimator.prediction`, for a trigger that gets it over a return link.
        u : array_like, optional
            This period's input, for a trigger that predicts y on a plant with D.

        Returns
        -------
        ndarray
            The message: a value per sensor, or per state for a `ModelTrigger`. NaN is silence.
            A `ModelTrigger` whose probe is dead sends infinity as its heartbeat.

        Raises
        ------
        InputError
            If the trigger lacks `prediction` or `u`, or a call to `predict` was left out.
        """
        plant, stepper = self._plant, self._stepper
        sample = channel_values("y", by_name(y, plant.outputs), plant.n_sensors)
        predicts = self._runs_model or stepper.machine.scheme.reference == records.PREDICTION
        if predicts:
            stepper.require_feedthrough_input(u)
        if self._runs_model and self._has_sampled:
            if plant.n_inputs:
                raise InputError(
                    "this sensor runs the model, so it needs the input: call predict(u) after "
                    "each step"
                )
            self.predict()
        stepper.set_input(u)
        if predicts and not self._runs_model:
            if prediction is None:
                raise InputError("this trigger needs prediction, the estimator's forecast of y")
            forecast = vector("prediction", prediction, plant.n_sensors)
            stepper.machine.state.outputs[:] = forecast + plant.D @ stepper.block.u[0]
        elif prediction is not None:
            warn_unused("prediction", "on a trigger that has no return link")
        sample = unwrapped(plant, valid_readings(plant, sample)[None], self._previous)
        stepper.block.v[:], stepper.block.chance[0] = sample, self._rng.random()
        stepper.run(records.SENSE | (records.FORECAST if self._runs_model else 0))
        self._has_sampled = True
        if self._runs_model and not np.isfinite(stepper.machine.state.x[records.COPY :]).all():
            raise DivergenceError("the sensor's estimate diverged; check the trigger's gain")
        return stepper.machine.state.message.copy()

    def predict(self, u: ArrayLike | None = None) -> None:
        """Move a sensor that runs a model to the next period. Other sensors need no such call.

        Parameters
        ----------
        u : array_like, optional
            The input applied in this period. The default is the plant's `u0`.

        Raises
        ------
        InputError
            If this period has had no `step`.
        """
        if not self._has_sampled:
            raise InputError("predict needs a step first; for a missing sample, call step(None)")
        self._stepper.set_input(u)
        if self._runs_model:
            self._stepper.run(records.PREDICT)
        self._has_sampled = False


class OnlineEstimator:
    """The receiving end. In each period call `update` with the message, then `predict`.

    An estimator with a `delay` takes each message that many steps after it left.

    A growing mode that no sensor in use sees cannot be estimated, and would swamp the others. So
    unless `P0` is given it is left out of x̂, and the P of its states is NaN.

    Parameters
    ----------
    plant : Plant
    trigger, estimator
        As for `simulate`.
    xhat0, P0 : array_like, optional
        The first estimate, and a Kalman filter's covariance of it. P0 may be as wide as you like.
    feedback : array_like, optional
        K, which only shapes the default table of a "scaled_last" trigger.

    Raises
    ------
    InputError
        If the estimator cannot read this trigger, or either does not fit the plant.

    See Also
    --------
    OnlineSensor : The sending end, with an example of both.
    StreamEstimator : A receiver for messages with time stamps.

    Examples
    --------
    With no idea of the start, the estimate of a constant is the mean of its readings.

    >>> plant = cs.Plant(A=1, C=1, w_rms=0, v_rms=0.001)
    >>> receiver = cs.OnlineEstimator(plant, cs.Periodic(), cs.EventKalman(), P0=1e15)
    >>> for y in (20.001, None, 20.005):
    ...     xhat = receiver.update(y)
    ...     _ = receiver.predict()
    >>> xhat.round(6)
    array([20.003])
    """

    def __init__(
        self,
        plant: Plant,
        trigger: Trigger,
        estimator: Estimator,
        *,
        xhat0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        feedback: ArrayLike | None = None,
    ) -> None:
        check_plant(plant)
        instance("estimator", estimator, Estimator, "an estimator, such as EventKalman()")
        trigger, estimator = paired(trigger, estimator)
        if P0 is not None and not estimator.is_kalman:
            warn_unused("P0", "on an estimator with fixed gains", "Give xhat0 alone")
        scenario = make_scenario(plant, {"xhat0": xhat0, "P0": P0, "feedback": feedback})
        self._plant, self._is_kalman = plant, estimator.is_kalman
        self._receives_estimate = estimator.takes_estimate
        self._stepper = _Stepper(plant, trigger, estimator, scenario)
        self._prior, self._is_updated = self.xhat, False

    def update(
        self, message: Any, *, missing: ArrayLike = False, u: ArrayLike | None = None
    ) -> Array:
        """Take this period's message.

        Parameters
        ----------
        message : array_like or None
            As from `OnlineSensor.step`. None, NaN, a masked value or a pandas null is no value,
            which counts as silence unless `missing` is set. Infinity, or a value outside the
            plant's `ranges`, is a missing sample.
        missing : bool or array_like of bool
            The sensors that took no sample, whose silence says nothing.
        u : array_like, optional
            This period's input, for a plant with D.

        Returns
        -------
        ndarray
            The estimate x̂.

        Raises
        ------
        InputError
            If the message has the wrong size, or this period has had its update.
        DivergenceError
            If the estimate is no longer finite.
        """
        stepper, state = self._stepper, self._stepper.machine.state
        if self._is_updated:
            raise InputError("update was called twice in one period; call predict between them")
        names = self._plant.states if self._receives_estimate else self._plant.outputs
        values = channel_values("message", by_name(message, names), len(state.message), True)
        if not self._receives_estimate:
            stepper.require_feedthrough_input(u)
        elif 0 < np.isnan(values).sum() < len(values):
            raise InputError("a ModelTrigger's message is a whole estimate; this one has gaps")
        stepper.set_input(u)
        stepper.block.v[0] = _missing_as_nan(missing, self._plant.n_sensors)
        if self._plant.ranges or np.isinf(values).any():
            is_valid = np.isfinite(valid_message(self._plant, names, values))
            if self._receives_estimate:
                is_valid[:] = is_valid.all()
            else:
                stepper.block.v[0, ~is_valid & ~np.isnan(values)] = np.nan
            values = np.where(is_valid, values, np.nan)
        state.message[:] = values
        stepper.run(records.FORECAST | records.CORRECT)
        self._is_updated = True
        if not np.isfinite(xhat := self.xhat).all():
            raise DivergenceError("the estimate diverged; check the gains and the feedback")
        return xhat

    def predict(self, u: ArrayLike | None = None) -> Array:
        """Move to the next period.

        Parameters
        ----------
        u : array_like, optional
            The input applied in this period. The default is the plant's `u0`.

        Returns
        -------
        ndarray
            The prior x̂ of the next period.

        Raises
        ------
        InputError
            If this period has had no `update`.
        """
        if not self._is_updated:
            raise InputError("predict needs an update first; for silence, call update(None)")
        self._stepper.set_input(u)
        self._stepper.run(records.PREDICT)
        self._prior, self._is_updated = self.xhat, False
        return self.xhat

    @property
    def xhat(self) -> Array:
        """The latest estimate: the posterior after `update`, and the prior after `predict`."""
        return self._stepper.machine.estimate.copy()

    @property
    def P(self) -> Array | None:
        """A Kalman filter's covariance of x − x̂; None for other estimators."""
        known = np.where(self._stepper.left_out, np.nan, 1.0)
        machine = self._stepper.machine
        return machine.covariance() * np.outer(known, known) if self._is_kalman else None

    @property
    def prediction(self) -> Array:
        """The forecast of this period's y, made before its message and without D (u − u0)."""
        return self._plant.y0 + self._plant.C @ self._prior


def channel_values(name: str, values: Any, size: int, allow_inf: bool = False) -> Array:
    """One number per channel. A lone null stands for all of them."""
    array = numbers(name, np.nan if values is None else values, allow_nan=True, allow_inf=allow_inf)
    if array.ndim == 0 and np.isnan(array):
        return np.full(size, np.nan)
    if array.size != size:
        raise InputError(f"{name} has {array.size} values; expected {size}")
    return array.ravel()


def _missing_as_nan(missing: Any, size: int) -> Array | float:
    """NaN for each sensor that is marked, or whose mark is itself a null, and else zero."""
    if isinstance(missing, bool | None):
        return np.nan if missing else 0.0
    marks = vector("missing", np.ma.array(missing, dtype=object), size, allow_nan=True)
    return np.where(marks == 0, 0, np.nan)
