"""How the receiver estimates: a reading of silence, and a gain."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array
from .arguments import choice, instance, levels, matrix, set_fields
from .triggers import SendOnDelta, Trigger


@dataclass(frozen=True, eq=False, init=False)
class GainScheduledObserver:
    """x̂ = x̂⁻ + L (m − C x̂⁻), equation (7) of Peñarrocha et al. (2012).

    For a sensor that was received, m is its value and its column of L comes from `L1`. For a
    silent one, m is the trigger's reference and the column comes from `L0`.
    """

    L0: Array
    L1: Array

    def __init__(self, L0: ArrayLike, L1: ArrayLike) -> None:
        L0 = matrix("L0", L0)
        set_fields(self, L0=L0, L1=matrix("L1", L1, *L0.shape))


@dataclass(frozen=True)
class IntermittentKalman:
    """The Kalman filter that learns nothing from silence."""


@dataclass(frozen=True)
class EventKalman:
    """The Kalman filter that reads silence as its trigger implies.

    Send-on-delta: a measurement of the reference with extra variance ((d + 1) Δ)²/3, where d
    counts the timeouts that passed with no message. Stochastic trigger: the same with Y⁻¹, which
    is the exact MMSE filter if no packet is lost. Periodic trigger: nothing.
    """


@dataclass(frozen=True, eq=False, init=False)
class TrendKalman:
    """The filter of Nguyen and Suh (2007), which expects a silent output to keep its direction.

    `form="uniform"` is their (3), the same as `EventKalman`. `"trend"` is (4): the last value
    moved Δ/2 along the slope between the last two messages, with variance Δ²/12. `"switched"` is
    (7): (4) where that slope exceeds `epsilon`, in output units per second (per step if the plant
    has no `dt`), else (3).
    """

    form: str
    epsilon: Array

    def __init__(self, form: str = "switched", *, epsilon: ArrayLike = 1e-3) -> None:
        set_fields(
            self,
            form=choice("form", form, ("uniform", "trend", "switched")),
            epsilon=levels("epsilon", epsilon, allow_inf=True),
        )


@dataclass(frozen=True)
class TruncatedKalman:
    """The Kalman filter that matches the moments of its prediction cut to the silent band."""


Estimator = GainScheduledObserver | IntermittentKalman | EventKalman | TrendKalman | TruncatedKalman


def check_pairing(trigger: Trigger, estimator: Estimator) -> None:
    instance("trigger", trigger, Trigger, "a trigger, such as SendOnDelta(0.1)")
    instance("estimator", estimator, Estimator, "an estimator, such as EventKalman()")
    if not isinstance(estimator, TrendKalman | TruncatedKalman):
        return
    if not isinstance(trigger, SendOnDelta):
        raise InputError(
            f"{type(estimator).__name__} reads silence as a band around the reference, and "
            f"{type(trigger).__name__} has no band. Use EventKalman()."
        )
    if isinstance(estimator, TrendKalman) and trigger.reference != "last":
        raise InputError(
            "TrendKalman expects the output to drift away from the last value sent, which a "
            "prediction reference already allows for. Use EventKalman() or TruncatedKalman()."
        )
