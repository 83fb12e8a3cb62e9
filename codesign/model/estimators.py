"""How the receiver estimates: a reading of silence, and a gain."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array
from .arguments import choice, instance, levels, matrix, set_fields
from .triggers import AdaptiveTrigger, ModelTrigger, SendOnDelta, Trigger

TrendForm = Literal["uniform", "trend", "switched"]


@dataclass(frozen=True, eq=False, init=False)
class GainScheduledObserver:
    """x̂ = x̂⁻ + L (m − ŷ), equation (7) of Peñarrocha et al. (2012).

    Parameters
    ----------
    L0 : array_like
        States by sensors. A silent sensor takes its column of L from here, and its m is the
        trigger's reference.
    L1 : array_like
        The same for a sensor that was received, whose m is its value.

    Raises
    ------
    InputError
        If the gains differ in shape.
    """

    L0: Array
    L1: Array

    def __init__(self, L0: ArrayLike, L1: ArrayLike) -> None:
        L0 = matrix("L0", L0)
        set_fields(self, L0=L0, L1=matrix("L1", L1, *L0.shape))


@dataclass(frozen=True)
class ModelPredictor:
    """The receiver of a `ModelTrigger`: takes an estimate as it comes, and else runs the model."""


@dataclass(frozen=True)
class IntermittentKalman:
    """The Kalman filter that learns nothing from silence."""


@dataclass(frozen=True)
class EventKalman:
    """The Kalman filter that reads silence as its trigger implies.

    Notes
    -----
    Silence is a measurement of the trigger's reference, with extra variance:

    - `SendOnDelta`: ((d + 1) Δ)²/3, where d counts the timeouts that passed with no message.
    - `AdaptiveTrigger`: ((d + 1) σ)².
    - `StochasticTrigger`: Y⁻¹, which gives the exact MMSE filter if no message is lost.
    - `Periodic`: infinite, as its silence says nothing.
    """


@dataclass(frozen=True, eq=False, init=False)
class TrendKalman:
    """The filter of Nguyen and Suh (2007), which expects a silent output to keep its direction.

    Parameters
    ----------
    form : {"uniform", "trend", "switched"}
        "uniform" is their (3), the same as `EventKalman`. "trend" is (4): the last value moved Δ/2
        along the slope between the last two messages, with variance Δ²/12. "switched" is (7):
        (4) where that slope exceeds `epsilon`, else (3).
    epsilon : array_like
        In output units per second, or per step if the plant has no `dt`.

    Raises
    ------
    InputError
        If the form is unknown or `epsilon` is negative.
    """

    form: TrendForm
    epsilon: Array

    def __init__(self, form: TrendForm = "switched", *, epsilon: ArrayLike = 1e-3) -> None:
        set_fields(
            self,
            form=choice("form", form, get_args(TrendForm)),
            epsilon=levels("epsilon", epsilon, allow_inf=True),
        )


@dataclass(frozen=True)
class TruncatedKalman:
    """The Kalman filter that matches the moments of its prediction cut to the silent band."""


Estimator = (
    GainScheduledObserver
    | ModelPredictor
    | IntermittentKalman
    | EventKalman
    | TrendKalman
    | TruncatedKalman
)


def check_pairing(trigger: Trigger, estimator: Estimator) -> None:
    """Refuse an estimator that cannot read this trigger's messages or its silence."""
    instance("trigger", trigger, Trigger, "a trigger, such as SendOnDelta(0.1)")
    instance("estimator", estimator, Estimator, "an estimator, such as EventKalman()")
    sender, receiver = type(trigger).__name__, type(estimator).__name__
    if isinstance(trigger, ModelTrigger) and not isinstance(estimator, ModelPredictor):
        raise InputError(
            f"ModelTrigger sends an estimate, and {receiver} expects readings. "
            "Use ModelPredictor()."
        )
    if isinstance(estimator, ModelPredictor) and not isinstance(trigger, ModelTrigger):
        raise InputError(
            f"ModelPredictor expects an estimate, and {sender} sends readings. "
            "Use ModelTrigger, or an estimator such as EventKalman()."
        )
    if isinstance(trigger, SendOnDelta | AdaptiveTrigger) and trigger.gain is not None:
        _check_same_observer(trigger.gain, estimator)
    if not isinstance(estimator, TrendKalman | TruncatedKalman):
        return
    if not isinstance(trigger, SendOnDelta):
        raise InputError(
            f"{receiver} reads silence as a band around the reference, and {sender} has no band "
            "that the receiver knows. Use EventKalman()."
        )
    if isinstance(estimator, TrendKalman) and trigger.reference != "last":
        raise InputError(
            "TrendKalman expects the output to drift away from the last value sent, which a "
            "prediction reference already allows for. Use EventKalman() or TruncatedKalman()."
        )


def _check_same_observer(gain: Array, estimator: Estimator) -> None:
    if not (
        isinstance(estimator, GainScheduledObserver)
        and estimator.L1.shape == gain.shape
        and np.allclose(estimator.L1, gain, rtol=1e-9, atol=0)
    ):
        raise InputError(
            "this trigger predicts with its own copy of the observer, so the receiver must run "
            "the same one. Use GainScheduledObserver(gain, gain), or leave gain out of the "
            "trigger to give it the estimator's prediction over a return link."
        )
