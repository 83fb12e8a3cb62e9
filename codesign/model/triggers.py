"""When a sensor sends: a reference μ, a rule on y − μ, and timers. Times are in steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array
from .arguments import choice, covariance, instance, levels, numbers, set_fields, vector

STOCHASTIC_REFERENCES = ("zero", "prediction", "last", "scaled_last")


@dataclass(frozen=True, eq=False, init=False)
class Periodic:
    """Send the first sample and every `period`-th after it. One period per sensor, or for all."""

    period: Array

    def __init__(self, period: ArrayLike = 1) -> None:
        set_fields(self, period=_steps("period", period))


@dataclass(frozen=True, eq=False, init=False)
class SendOnDelta:
    """Send the first sample, then whenever |y − μ| ≥ `delta` (> if `strict`).

    μ is the last value sent, or with `reference="prediction"` the estimator's prediction, which
    needs a return link. A sensor also sends once `max_interval` steps have passed since its last
    message (Nguyen and Suh 2009), and never before `min_interval` have. Each number is given per
    sensor, or once for all.
    """

    delta: Array
    strict: bool
    max_interval: Array
    min_interval: Array
    reference: str

    def __init__(
        self,
        delta: ArrayLike,
        *,
        strict: bool = False,
        max_interval: ArrayLike | None = None,
        min_interval: ArrayLike | None = None,
        reference: str = "last",
    ) -> None:
        instance("strict", strict, bool | np.bool_, "True or False")
        longest = _steps("max_interval", np.inf if max_interval is None else max_interval)
        shortest = _steps("min_interval", 1 if min_interval is None else min_interval)
        size = max(longest.size, shortest.size)
        longest = vector("max_interval", longest, size, allow_inf=True)
        if (vector("min_interval", shortest, size) > longest).any():
            raise InputError("min_interval must not exceed max_interval")
        set_fields(
            self,
            delta=levels("delta", delta, allow_inf=True),
            strict=bool(strict),
            max_interval=longest,
            min_interval=shortest,
            reference=choice("reference", reference, ("last", "prediction")),
        )


@dataclass(frozen=True, eq=False, init=False)
class StochasticTrigger:
    """Stay silent with probability exp(−½ (y − μ)ᵀ Y (y − μ)), else send every sensor's value.

    `reference` sets μ: "zero" (OL), "prediction" (CL), "last" (SSOD), or "scaled_last" (SSOD-P),
    which is S_l times the value sent l steps ago. `table` holds S_1, S_2, …, and μ is zero beyond
    its end; by default it is `scaling_table` of the plant. Y may be singular. A number or a flat
    list gives its diagonal.
    """

    Y: Array
    reference: str
    table: Array | None

    def __init__(
        self, Y: ArrayLike, reference: str = "last", *, table: ArrayLike | None = None
    ) -> None:
        choice("reference", reference, STOCHASTIC_REFERENCES)
        if table is not None:
            if reference != "scaled_last":
                raise InputError("table is used only with reference='scaled_last'")
            table = numbers("table", table)
            table = table.reshape(-1, 1, 1) if table.ndim < 2 else table
        set_fields(self, Y=covariance("Y", Y), reference=reference, table=table)


Trigger = Periodic | SendOnDelta | StochasticTrigger


def trigger_weight(trigger: StochasticTrigger, n_sensors: int) -> Array:
    """Y at its full size."""
    return covariance("Y", trigger.Y.item() if trigger.Y.size == 1 else trigger.Y, n_sensors)


def _steps(name: str, value: Any) -> Array:
    array = vector(name, value, allow_inf=True)
    if (array < 1).any() or (array != np.floor(array)).any():
        raise InputError(f"{name} must be a whole number of steps, at least 1; got {value!r:.60}")
    return array
