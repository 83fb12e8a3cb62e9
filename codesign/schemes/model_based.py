"""A node that runs the filter itself, and sends its estimate."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import instance, levels, matrix, set_fields, vector, weight_matrix
from ..model.ends import Accounts, Estimator, Trigger
from ..model.link import Link, check_one_node, interval_fields
from ..model.losses import Gap
from ..model.plant import Plant, state_noise
from ..model.radio import checked_grid, message_grid
from ..model.sensor import KNOWS_U, CPart, Scheme, Sensor, Settings
from ..model.statistics import reduced_plant
from ..numerics.arrays import Array, Mask
from ..numerics.equations import GROWING, gramian, spectral_radius
from ..numerics.observability import visible_part
from .estimators import receiver_parts
from .ledger import (
    CAP,
    HORIZON,
    LedgerSensor,
    ledger_accounts,
    ledger_fields,
    ledger_part,
    link_timer,
)

GAIN_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, init=False)
class ModelTrigger(Trigger):
    """One node filters every sample, and sends its estimate when the receiver's has drifted.

    The node runs x += `gain` (y − ŷ), and a copy of the receiver, a `ModelPredictor`. The rule of
    `AdaptiveTrigger` holds the RMS of the gap ‖W (x_node − x_copy)‖ to σ. A message holds one
    number per state. All sensors must sit on the node, and it must know u.

    Parameters
    ----------
    delta : float
        The allowance σ, in the units of the weighted error.
    gain : array_like
        The node's filter gain, states by sensors.
    weights : array_like, optional
        W, or its diagonal. The default is the identity.
    per_row : bool
        Keep a ledger for each row of W, with a `delta` and a `horizon` each. If W = C and
        C `gain` = I, a row is a reading, and its ledger rests while that is missing.
    horizon, cap, max_interval, min_interval, link, grid
        As for `AdaptiveTrigger`, but for the node. It sends no heartbeat while a probe is dead.
    tolerance, share, own_rms : optional
        As for `AdaptiveTrigger`, for each row. The error is the gap plus a Gaussian of `own_rms`.

    Raises
    ------
    InputError
        If a number is given per sensor, or `weights` does not fit `gain`.

    Examples
    --------
    >>> plant = cs.Plant(A=[[1, 1], [0, 1]], C=[1, 0], w_rms=[0, 0.01], v_rms=0.1)
    >>> sensor = cs.OnlineSensor(plant, cs.ModelTrigger(0.5, gain=[0.5, 0.1]))
    >>> sensor.step(2.0), sensor.step(1.2)
    (array([1. , 0.2]), array([nan, nan]))
    """

    rule = "model"
    sends_estimate = True

    delta: Array
    gain: Array
    weights: Array | None
    horizon: Array
    cap: float
    max_interval: Array
    min_interval: Array
    per_row: bool
    link: Link | None
    tolerance: Array | None
    share: float | None
    own_rms: Array | None
    grid: Array | None

    def __init__(
        self,
        delta: ArrayLike,
        gain: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        horizon: ArrayLike = HORIZON,
        cap: float = CAP,
        max_interval: ArrayLike | None = None,
        min_interval: ArrayLike | None = None,
        per_row: bool = False,
        link: Link | None = None,
        tolerance: ArrayLike | None = None,
        share: float | None = None,
        own_rms: ArrayLike | None = None,
        grid: ArrayLike | None = None,
    ) -> None:
        instance("per_row", per_row, bool | np.bool_, "True or False")
        if tolerance is not None and not per_row:
            raise InputError("a tolerance is for each row, so give per_row=True")
        gain = matrix("gain", gain)
        W = None if weights is None else weight_matrix(weights, len(gain))
        accounts = len(gain if W is None else W) if per_row else 1
        timers = interval_fields(
            link_timer("max_interval", max_interval, link),
            link_timer("min_interval", min_interval, link),
        )
        set_fields(
            self,
            delta=levels("delta", delta, accounts, allow_inf=True),
            gain=gain,
            weights=W,
            per_row=bool(per_row),
            own_rms=None if own_rms is None else levels("own_rms", own_rms, accounts),
            grid=checked_grid(grid),
            **ledger_fields(horizon, cap, link, tolerance, share, accounts),
            **{name: vector(name, steps, 1, allow_inf=True) for name, steps in timers.items()},
        )

    def _accounts(self, plant: Plant) -> Accounts:
        return ledger_accounts(self, self.own_rms)

    def _norm(self, plant: Plant) -> Array:
        matrix("gain", self.gain, plant.n_states, plant.n_sensors)
        return np.eye(plant.n_states) if self.weights is None else self.weights

    def _follows_readings(self, plant: Plant) -> bool:
        if not (self.per_row and np.array_equal(self._norm(plant), plant.C)):
            return False
        return np.allclose(plant.C @ self.gain, np.eye(plant.n_sensors), 0, GAIN_ROUNDING)

    def _can_send(self) -> Mask:
        return np.full(1, super()._can_send().any())

    def _needed(self, plant: Plant) -> Mask:
        return np.full(plant.n_sensors, np.isfinite(self.delta).any())

    def _in_use(self, plant: Plant, estimator: Estimator | None) -> Mask:
        return np.count_nonzero(matrix("gain", self.gain, plant.n_states, plant.n_sensors), 0) > 0

    def _sensor(self, method: str, link: Link) -> Sensor:
        return ModelBased(method, link)


@dataclass(frozen=True)
class ModelPredictor(Estimator):
    """The receiver of a `ModelTrigger`: takes an estimate as it comes, and else runs the model.

    Parameters
    ----------
    delay : int
        Take each message as this many steps old, and run it forward. Every estimator has this.
    """

    silence = "run_model"
    takes_estimate = True
    is_kalman = reads_silence = False


class ModelBased(LedgerSensor):
    name = "model"
    ability = "can run the model, and knows u"
    needs = "the filter, u"
    trigger_type = ModelTrigger

    @classmethod
    def schemes(cls) -> dict[str, Scheme]:
        return {name: each._replace(assumes=KNOWS_U) for name, each in super().schemes().items()}

    def trigger(self, settings: Settings) -> ModelTrigger:
        plant, W, link = settings.plant, settings.W, self.link
        assert settings.gain is not None
        groups = np.eye(len(W)) if settings.per_row else np.ones((1, len(W)))
        return ModelTrigger(
            settings.thresholds,
            settings.gain,
            weights=W,
            max_interval=link.max_interval[0],
            min_interval=link.min_interval[0],
            per_row=settings.per_row,
            own_rms=settings.chances and settings.chances.own_rms,
            grid=message_grid(plant, plant.states) if link.radio else None,
            **self.ledger_keywords(settings, W, groups),
        )

    def estimator(self, observer: Estimator) -> Estimator:
        return ModelPredictor(delay=observer.delay)

    def describe(self, trigger: Any, plant: Plant) -> str:
        return f"{super().describe(trigger, plant)}. A message holds n = {plant.n_states} numbers."

    def c_parts(
        self, plant: Plant, trigger: Any, estimator: Estimator, is_single: bool
    ) -> list[CPart]:
        W = trigger._norm(plant)
        fields = {
            "gain": trigger.gain,
            "W": W,
            "weight_rows": len(W),
            "is_needed": trigger._in_use(plant, estimator),
            "per_row": trigger.per_row,
            "follows_readings": trigger._follows_readings(plant),
            "triggers_of_node": "sensor->trigger" if trigger.per_row else "&sensor->trigger",
        }
        node = CPart(Path(__file__).with_suffix(".c.in"), fields)
        return [ledger_part(plant, trigger, is_single), *receiver_parts(estimator, trigger), node]

    def after_loss(self) -> str:
        return (
            "A lost message, or a restart of the receiver, leaves it predicting from an old "
            "estimate, unknown to the node. The next message that arrives repairs that in full. "
            "A node that restarts sends at once, and its filter must settle again."
        )

    @property
    def books_link(self) -> bool:
        return True

    def gap(self, plant: Plant, W: Array, gain: Array | None) -> Gap:
        """Of s = (the node's error, its estimate less the one held)."""
        from scipy.linalg import block_diag

        assert gain is not None
        # The worst rounding has at most this second moment.
        steps = message_grid(plant, plant.states)[:, 1] * (self.link.radio is not None)
        rounding = np.count_nonzero(steps) * np.diag(steps**2 / 4)
        if (reduced := reduced_plant(plant, W, np.count_nonzero(gain, 0) > 0)) is not None:
            plant, W, gain = reduced.plant, reduced.W, reduced.reduce @ gain
            rounding = reduced.reduce @ rounding @ reduced.reduce.T
        A, n, taken = plant.A, plant.n_states, gain @ plant.C
        if self.link.is_lossy and (weighed := visible_part(A, W)) is not None:
            unweighed = np.eye(n) - weighed.lift @ weighed.reduce
            if spectral_radius(unweighed @ A @ unweighed) > GROWING:
                raise InputError(
                    "sensor='model' cannot allow for loss while a growing mode that a sensor sees "
                    "has no weight: nothing would keep the receiver's estimate of it, or the "
                    "ledger's, from overflowing. Give every growing mode a weight, however small."
                )
        joint = np.block([[A - taken @ A, 0 * A], [taken @ A, A]])
        by_w, by_v = np.vstack((np.eye(n) - taken, taken)), np.vstack((-gain, gain))
        noise = by_w @ state_noise(plant) @ by_w.T + by_v @ plant.R @ by_v.T
        start = block_diag(gramian(joint[:n, :n], noise[:n, :n]), rounding)
        return Gap(joint, noise, start, np.hstack((0 * W, W)))

    def own_assumptions(self) -> tuple[str, ...]:
        node = (
            "All sensors sit on one node, which knows the input, runs the filter and follows the "
            "adaptive rule. A message holds its whole estimate."
        )
        if not self.may_run_into_debt:
            return (f"{node} After a lost message the receiver stays wrong until the next.",)
        return (
            f"{node} Sending as often as the link allows must keep the gap within Delta. It does "
            "under white noise of the plant's levels; a large bias may break that.",
        )

    def check(self) -> None:
        if self.reference != "last":
            raise InputError(
                "sensor='model' takes no reference: it always compares its estimate with the "
                "receiver's prediction. Leave reference out."
            )
        check_one_node(self.link, "sensor='model'")
        super().check()
