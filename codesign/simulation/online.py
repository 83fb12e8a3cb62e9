"""The sensor and the estimator one sample at a time, for a loop of your own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DivergenceError, InputError
from ..model.arguments import numbers, seed_sequence, vector
from ..model.estimators import Estimator, EventKalman
from ..model.plant import Plant, check_plant
from ..model.scenario import make_scenario
from ..model.triggers import Trigger
from ..numerics.arrays import Array
from . import layout


class OnlineSensor:
    """The sending end. `feedback` only shapes the default table of a "scaled_last" trigger."""

    def __init__(
        self, plant: Plant, trigger: Trigger, *, seed: Any = None, feedback: ArrayLike | None = None
    ) -> None:
        check_plant(plant)
        scenario = make_scenario(plant, {"feedback": feedback})
        self._plant = plant
        self._scheme = layout.make_scheme(plant, trigger, EventKalman(), scenario.feedback)
        self._memory = layout.new_memory(plant.n_sensors)
        # The stream that the first run of `simulate` gives its trigger.
        stream = seed_sequence(seed).spawn(1)[0].spawn(3)[2]
        self._rng = np.random.Generator(np.random.SFC64(stream))

    def step(self, y: Any, prediction: ArrayLike | None = None) -> Array:
        """The message for sample `y`: a value per sensor, NaN where it stays silent.

        A trigger whose reference is the prediction needs `OnlineEstimator.prediction`.
        """
        from .kernel import sense

        plant = self._plant
        if prediction is None and self._scheme.reference == layout.PREDICTION:
            raise InputError("this trigger needs prediction, the estimator's forecast of y")
        expected = vector("prediction", 0 if prediction is None else prediction, plant.n_sensors)
        sample, message = _per_sensor("y", y, plant), np.empty(plant.n_sensors)
        chance = self._rng.random()
        sense(self._scheme, self._memory, sample, layout.writable(expected), chance, message)
        return message


class OnlineEstimator:
    """The receiving end. In each period call `update` with the message, then `predict`."""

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
        from .kernel import expect

        check_plant(plant)
        scenario = make_scenario(plant, {"xhat0": xhat0, "P0": P0, "feedback": feedback})
        self._plant = plant
        self._scheme = layout.make_scheme(plant, trigger, estimator, scenario.feedback)
        self._receiver = layout.new_receiver(self._scheme, *layout.initial_belief(plant, scenario))
        expect(self._scheme, self._receiver)
        self._is_updated = False

    def update(self, message: Any, *, missing: ArrayLike = False) -> Array:
        """Take this period's message and return x̂. None or NaN is a silent sensor.

        `missing` marks sensors that took no sample, whose silence says nothing.
        """
        from .kernel import correct

        plant = self._plant
        if self._is_updated:
            raise InputError("update was called twice in one period; call predict between them")
        values = _per_sensor("message", message, plant)
        sampled = vector("missing", np.where(missing, np.nan, 0), plant.n_sensors, allow_nan=True)
        correct(self._scheme, self._receiver, values, layout.writable(sampled))
        self._is_updated = True
        if not np.isfinite(self._receiver.mean).all():
            raise DivergenceError("the estimate diverged; check the gains and the feedback")
        return self.xhat

    def predict(self, u: ArrayLike | None = None) -> Array:
        """Move to the next period under the input `u` (default `u0`) and return the prior x̂."""
        from .kernel import predict

        plant = self._plant
        if not self._is_updated:
            raise InputError("predict needs an update first; for silence, call update(None)")
        if u is not None and np.size(u) and not plant.n_inputs:
            raise InputError("u needs an input, but the plant has no Bu")
        applied = vector("u", plant.u0 if u is None else u, plant.n_inputs)
        predict(self._scheme, self._receiver, applied - plant.u0)
        self._is_updated = False
        return self.xhat

    @property
    def xhat(self) -> Array:
        return self._receiver.mean[: self._plant.n_states].copy()

    @property
    def P(self) -> Array | None:
        """A Kalman filter's covariance of x − x̂; None for an observer."""
        n = self._plant.n_states
        is_observer = self._scheme.silence == layout.SCHEDULED
        return None if is_observer else self._receiver.joint[:n, :n].copy()

    @property
    def prediction(self) -> Array:
        """The forecast of this period's y, made before its message."""
        return self._receiver.prediction.copy()


def _per_sensor(name: str, values: Any, plant: Plant) -> Array:
    if values is None:
        return np.full(plant.n_sensors, np.nan)
    array = numbers(name, values, allow_nan=True).ravel()
    if array.size != plant.n_sensors:
        raise InputError(f"{name} has {array.size} values; expected {plant.n_sensors}")
    return layout.writable(array)
