"""How the receiver estimates: a reading of silence, and a gain."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import choice, count, levels, matrix, set_fields
from ..model.ends import Estimator, Trigger
from ..model.plant import Plant
from ..model.sensor import CPart
from ..numerics.arrays import Array

TrendForm = Literal["uniform", "trend", "switched"]


@dataclass(frozen=True, eq=False, init=False)
class GainScheduledObserver(Estimator):
    """x̂ = x̂⁻ + L (m − ŷ), equation (7) of Peñarrocha et al. (2012).

    Parameters
    ----------
    L0 : array_like
        States by sensors. A silent sensor takes its column of L from here, and its m is the
        trigger's reference.
    L1 : array_like
        The same for a sensor that was received, whose m is its value.
    delay : int
        Take each message as this many steps old, and run the estimate forward from then.

    Raises
    ------
    InputError
        If the gains differ in shape.
    """

    silence = "fixed_gain"
    is_kalman = reads_silence = False

    L0: Array
    L1: Array

    def __init__(self, L0: ArrayLike, L1: ArrayLike, *, delay: int = 0) -> None:
        L0 = matrix("L0", L0)
        set_fields(
            self, L0=L0, L1=matrix("L1", L1, *L0.shape), delay=count("delay", delay, least=0)
        )

    def _gains(self) -> tuple[Array, Array]:
        return self.L0, self.L1


@dataclass(frozen=True)
class IntermittentKalman(Estimator):
    """The Kalman filter that learns nothing from silence."""

    silence = "ignore"
    reads_silence = False


@dataclass(frozen=True)
class EventKalman(Estimator):
    """The Kalman filter that reads silence as its trigger implies.

    Notes
    -----
    Silence is a measurement of the trigger's reference, with extra variance:

    - `SendOnDelta`: ((d + 1) Δ)²/3, where d counts the timeouts that passed with no message.
    - `AdaptiveTrigger`: ((d + 1) σ)².
    - `StochasticTrigger`: Y⁻¹, which gives the exact MMSE filter if no message is lost.
    - `Periodic`: infinite, as its silence says nothing.
    """

    silence = "event"


@dataclass(frozen=True, eq=False, init=False)
class TrendKalman(Estimator):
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

    silence = "event"

    form: TrendForm
    epsilon: Array

    def __init__(
        self, form: TrendForm = "switched", *, epsilon: ArrayLike = 1e-3, delay: int = 0
    ) -> None:
        set_fields(
            self,
            form=choice("form", form, get_args(TrendForm)),
            epsilon=levels("epsilon", epsilon, allow_inf=True),
            delay=count("delay", delay, least=0),
        )

    def _least_slope(self, plant: Plant) -> Array:
        epsilon = {"uniform": np.inf, "trend": 0, "switched": self.epsilon}[self.form]
        return levels("epsilon", epsilon, plant.n_sensors, allow_inf=True) * (plant.dt or 1)

    def _check(self, trigger: Trigger) -> None:
        _require_band(self, trigger)
        if trigger.reference != "last":
            raise InputError(
                "TrendKalman expects the output to drift away from the last value sent, which a "
                "prediction reference already allows for. Use EventKalman() or TruncatedKalman()."
            )


@dataclass(frozen=True)
class TruncatedKalman(Estimator):
    """The Kalman filter that matches the moments of its prediction cut to the silent band."""

    silence = "truncated"

    def _check(self, trigger: Trigger) -> None:
        _require_band(self, trigger)


def _require_band(estimator: Estimator, trigger: Trigger) -> None:
    if not trigger.has_band:
        raise InputError(
            f"{type(estimator).__name__} reads silence as a band around the reference, and "
            f"{type(trigger).__name__} has no band that the receiver knows. Use EventKalman()."
        )


def receiver_parts(estimator: Estimator, trigger: Trigger) -> list[CPart]:
    """The receiver in C. A Kalman filter has none."""
    fields = {
        "takes_estimate": estimator.takes_estimate,
        "holds_last": int(trigger.reference == "last"),
        "corrected": "past.x" if estimator.delay else "x",
        **dict(zip(("L0", "L1"), estimator._gains() or (), strict=False)),
    }
    return [] if estimator.is_kalman else [CPart(Path(__file__).with_suffix(".c.in"), fields)]


KALMAN_FILTERS = {
    kind.__name__: kind for kind in (EventKalman, IntermittentKalman, TrendKalman, TruncatedKalman)
}
