"""A fixed threshold, as on off-the-shelf devices."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..model.arguments import instance, levels, set_fields
from ..model.ends import Estimator
from ..model.link import Link
from ..model.plant import Plant
from ..model.promise import TUNED
from ..model.sensor import CPart, DeviationLimit, FilterRule, Scheme, Sensor, Settings
from ..model.statistics import UNIFORM
from ..numerics.arrays import Array
from .readings import (
    ReadingSensor,
    ReadingTrigger,
    Reference,
    fixed_rule,
    reading_fields,
    reading_keywords,
)

EVEN = "an evenly spread deviation"
# The methods that assume nothing of where in its band an output rests.
ANY_DEVIATION = ("worst_case", TUNED)


@dataclass(frozen=True, eq=False, init=False)
class SendOnDelta(ReadingTrigger):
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
    grid : array_like, optional
        A row (lowest value, step, bytes) for each number of a message, or (0, 0, 4) for float32.
        The sensor rounds what it sends to that, and keeps the rounded value. A design sets it.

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

    rule = "band"
    has_band = True

    delta: Array
    strict: bool
    max_interval: Array
    min_interval: Array
    reference: Reference
    gain: Array | None
    grid: Array | None

    def __init__(
        self,
        delta: ArrayLike,
        *,
        strict: bool = False,
        max_interval: ArrayLike | None = None,
        min_interval: ArrayLike | None = None,
        reference: Reference = "last",
        gain: ArrayLike | None = None,
        grid: ArrayLike | None = None,
    ) -> None:
        instance("strict", strict, bool | np.bool_, "True or False")
        set_fields(
            self,
            delta=levels("delta", delta, allow_inf=True),
            strict=bool(strict),
            **reading_fields(max_interval, min_interval, reference, gain, grid),
        )

    def _sensor(self, method: str, link: Link) -> Sensor:
        return Deadband(method, link, self.reference)


class Deadband(ReadingSensor):
    name = "deadband"
    ability = "has only a fixed deadband"
    needs = "a deadband"
    trigger_type = SendOnDelta

    @classmethod
    def schemes(cls) -> dict[str, Scheme]:
        return {
            "worst_case": Scheme(cls.needs, cls.name, {"method": "worst_case"}),
            "poly_quadratic": Scheme(cls.needs, cls.name, {}, EVEN),
            "white": Scheme(cls.needs, cls.name, {"noise": "white"}, EVEN),
        }

    def trigger(self, settings: Settings) -> SendOnDelta:
        is_held_back = "min_interval" in self.link.faults
        return SendOnDelta(
            settings.thresholds,
            min_interval=self.link.min_interval if is_held_back else None,
            **reading_keywords(self, settings),
        )

    def c_parts(
        self, plant: Plant, trigger: Any, estimator: Estimator, is_single: bool
    ) -> list[CPart]:
        fields = {
            "delta": np.broadcast_to(trigger.delta, plant.n_sensors),
            "comparison": ">" if trigger.strict else ">=",
        }
        rule = CPart(Path(__file__).with_suffix(".c.in"), fields, ("delta",))
        return [rule, *self.reading_parts(trigger, estimator)]

    def filter_rule(self, trigger: Any, index: int) -> FilterRule:
        return fixed_rule(trigger.delta[index].item(), trigger.strict)

    def own_assumptions(self) -> tuple[str, ...]:
        if not self.assumes_even_deviation:
            return ()
        reference = "the last value sent" if self.reference == "last" else "its prediction"
        return (
            f"The unsent deviation (the measurement less {reference}) has RMS at most "
            "Delta/sqrt(3). An output that rests near the edge of its band breaks this.",
        )

    @property
    def deviation_limit(self) -> DeviationLimit:
        if self.method in ANY_DEVIATION:
            return super().deviation_limit
        name, is_relied_on = "Deviation RMS, at most Delta/sqrt(3)", self.method != "calibrated"
        return DeviationLimit(name, UNIFORM, is_relied_on=is_relied_on)

    @property
    def must_be_calibrated(self) -> bool:
        is_real = self.link.is_lossy or self.link.radio is not None
        return is_real and self.reference == "last" and bool(np.isinf(self.link_deviation).any())

    @property
    def assumes_even_deviation(self) -> bool:
        # Nothing is known of how a late or lost message spreads the deviation.
        return self.method not in ANY_DEVIATION and self.link.is_perfect

    @property
    def spread(self) -> Array:
        return super().spread * (UNIFORM if self.assumes_even_deviation else 1)

    @property
    def is_exact_on_reception(self) -> bool:
        return self.link.is_perfect and self.reference == "last" and self.link.radio is None
