"""When a sensor sends: a reference μ, a rule on y − μ, and timers. Times are in steps."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array
from .arguments import (
    choice,
    covariance,
    instance,
    levels,
    matrix,
    numbers,
    set_fields,
    vector,
    weight_matrix,
)

Reference = Literal["last", "prediction"]
StochasticReference = Literal["zero", "prediction", "last", "scaled_last"]
STOCHASTIC_REFERENCES = get_args(StochasticReference)
# An adaptive rule's defaults: four intervals at one message in 50 steps, and up to about 7 σ.
HORIZON, CAP = 200, 50


@dataclass(frozen=True, eq=False, init=False)
class Periodic:
    """Send the first sample and every `period`-th after it.

    Parameters
    ----------
    period : array_like
        Steps between messages, per sensor or one for all.

    Raises
    ------
    InputError
        If a period is not a whole number of steps.
    """

    period: Array

    def __init__(self, period: ArrayLike = 1) -> None:
        set_fields(self, period=_steps("period", period))


@dataclass(frozen=True, eq=False, init=False)
class SendOnDelta:
    """Send the first sample, then whenever |y − μ| ≥ `delta`.

    Each number is given per sensor, or once for all.

    Parameters
    ----------
    delta : array_like
        The threshold, in the output's units.
    strict : bool
        Send on > in place of ≥.
    max_interval : array_like, optional
        Also send once this many steps have passed since the last message (Nguyen and Suh 2009).
    min_interval : array_like, optional
        Never send before this many have passed.
    reference : {"last", "prediction"}
        μ is the last value sent, or the prediction of y. Without `gain` that is the estimator's
        own prediction, which needs a return link.
    gain : array_like, optional
        The observer's gain, states by sensors. The sensors then share a node that knows u and
        runs its own copy of the observer. It needs no return link, and is not told of a loss.

    Raises
    ------
    InputError
        If a threshold is negative, the intervals conflict, or `gain` has no prediction to make.

    Examples
    --------
    >>> sensor = cs.OnlineSensor(cs.Plant(A=1, C=1, w_rms=1, v_rms=0), cs.SendOnDelta(0.5))
    >>> [sensor.step(y).item() for y in (20.0, 20.3, 20.6)]
    [20.0, nan, 20.6]
    """

    delta: Array
    strict: bool
    max_interval: Array
    min_interval: Array
    reference: Reference
    gain: Array | None

    def __init__(
        self,
        delta: ArrayLike,
        *,
        strict: bool = False,
        max_interval: ArrayLike | None = None,
        min_interval: ArrayLike | None = None,
        reference: Reference = "last",
        gain: ArrayLike | None = None,
    ) -> None:
        instance("strict", strict, bool | np.bool_, "True or False")
        set_fields(
            self,
            delta=levels("delta", delta, allow_inf=True),
            strict=bool(strict),
            **_interval_fields(max_interval, min_interval),
            **_reference_fields(reference, gain),
        )


@dataclass(frozen=True, eq=False, init=False)
class AdaptiveTrigger:
    """Move the threshold so that the RMS of what goes unsent stays within σ, for any signal.

    The sensor keeps its squared threshold D, which starts at σ². It sends the first sample, and
    then whenever (y − μ)² > D. With δ = y − μ if it stayed silent and 0 if it sent,

        D ← min(D + (σ² − δ²) / horizon, cap σ²).

    So Σ δ² ≤ T σ² over the first T samples. A missing sample leaves D alone.

    Parameters
    ----------
    delta : array_like
        The allowance σ, per sensor or one for all.
    horizon : array_like
        The steps over which D adapts, at least 1. About four message intervals works well.
    cap : float
        The largest D / σ², at least 1.
    reference, gain, max_interval, min_interval
        As for `SendOnDelta`. A deviation that `min_interval` holds back can pass the allowance.

    Raises
    ------
    InputError
        If `horizon` or `cap` is below 1, or as for `SendOnDelta`.

    Examples
    --------
    A step of 1.5 σ passes at first, and is sent once it has used up what the quiet saved.

    >>> plant = cs.Plant(A=1, C=1, w_rms=1, v_rms=0)
    >>> sensor = cs.OnlineSensor(plant, cs.AdaptiveTrigger(1, horizon=2))
    >>> [sensor.step(y).item() for y in (0, 0, 0, 0, 1.5, 1.5, 1.5)]
    [0.0, nan, nan, nan, nan, nan, 1.5]
    """

    delta: Array
    horizon: Array
    cap: float
    reference: Reference
    gain: Array | None
    max_interval: Array
    min_interval: Array

    def __init__(
        self,
        delta: ArrayLike,
        *,
        horizon: ArrayLike = HORIZON,
        cap: float = CAP,
        reference: Reference = "last",
        gain: ArrayLike | None = None,
        max_interval: ArrayLike | None = None,
        min_interval: ArrayLike | None = None,
    ) -> None:
        set_fields(
            self,
            delta=levels("delta", delta, allow_inf=True),
            horizon=_at_least_one("horizon", horizon),
            cap=_at_least_one("cap", cap, size=1).item(),
            **_interval_fields(max_interval, min_interval),
            **_reference_fields(reference, gain),
        )


@dataclass(frozen=True, eq=False, init=False)
class ModelTrigger:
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
    horizon, cap, max_interval
        As for `AdaptiveTrigger`, one number each.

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

    delta: Array
    gain: Array
    weights: Array | None
    horizon: Array
    cap: float
    max_interval: Array

    def __init__(
        self,
        delta: ArrayLike,
        gain: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        horizon: ArrayLike = HORIZON,
        cap: float = CAP,
        max_interval: ArrayLike | None = None,
    ) -> None:
        gain = matrix("gain", gain)
        longest = _steps("max_interval", np.inf if max_interval is None else max_interval)
        set_fields(
            self,
            delta=levels("delta", delta, 1, allow_inf=True),
            gain=gain,
            weights=None if weights is None else weight_matrix(weights, len(gain)),
            horizon=_at_least_one("horizon", horizon, size=1),
            cap=_at_least_one("cap", cap, size=1).item(),
            max_interval=vector("max_interval", longest, 1, allow_inf=True),
        )


@dataclass(frozen=True, eq=False, init=False)
class StochasticTrigger:
    """Stay silent with probability exp(−½ (y − μ)ᵀ Y (y − μ)), else send every sensor's value.

    Parameters
    ----------
    Y : array_like
        Positive semidefinite, and may be singular. A number or a flat list gives its diagonal.
    reference : {"zero", "prediction", "last", "scaled_last"}
        μ, for the schemes OL, CL, SSOD and SSOD-P of Andrén and Cervin (2016). "scaled_last" is
        S_l times the value sent l steps ago.
    table : array_like, optional
        S_1, S_2, …, with μ zero beyond its end. The default is `scaling_table` of the plant.

    Raises
    ------
    InputError
        If Y is not semidefinite, or `table` comes with another reference.
    """

    Y: Array
    reference: StochasticReference
    table: Array | None

    def __init__(
        self,
        Y: ArrayLike,
        reference: StochasticReference = "last",
        *,
        table: ArrayLike | None = None,
    ) -> None:
        choice("reference", reference, STOCHASTIC_REFERENCES)
        if table is not None:
            if reference != "scaled_last":
                raise InputError("table is used only with reference='scaled_last'")
            table = numbers("table", table)
            table = table.reshape(-1, 1, 1) if table.ndim < 2 else table
        set_fields(self, Y=covariance("Y", Y), reference=reference, table=table)


Trigger = Periodic | SendOnDelta | AdaptiveTrigger | ModelTrigger | StochasticTrigger


def trigger_weight(trigger: StochasticTrigger, n_sensors: int) -> Array:
    """Y at its full size."""
    return covariance("Y", trigger.Y.item() if trigger.Y.size == 1 else trigger.Y, n_sensors)


def _interval_fields(
    max_interval: ArrayLike | None, min_interval: ArrayLike | None
) -> dict[str, Array]:
    longest = _steps("max_interval", np.inf if max_interval is None else max_interval)
    shortest = _steps("min_interval", 1 if min_interval is None else min_interval)
    size = max(longest.size, shortest.size)
    longest = vector("max_interval", longest, size, allow_inf=True)
    if (vector("min_interval", shortest, size) > longest).any():
        raise InputError("min_interval must not exceed max_interval")
    return {"max_interval": longest, "min_interval": shortest}


def _reference_fields(reference: Reference, gain: ArrayLike | None) -> dict[str, object]:
    choice("reference", reference, get_args(Reference))
    if gain is not None and reference != "prediction":
        raise InputError("gain is used only with reference='prediction', to make the prediction")
    return {"reference": reference, "gain": None if gain is None else matrix("gain", gain)}


def _at_least_one(name: str, value: ArrayLike, size: int | None = None) -> Array:
    array = vector(name, value, size)
    if (array < 1).any():
        raise InputError(f"{name} must be at least 1; got {array.min():g}")
    return array


def _steps(name: str, value: ArrayLike) -> Array:
    array = vector(name, value, allow_inf=True)
    if (array < 1).any() or (array != np.floor(array)).any():
        raise InputError(f"{name} must be a whole number of steps, at least 1; got {value!r:.60}")
    return array
