"""What every kind of sensor must say: how an allowance becomes its settings, and at what risk."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.arrays import Array, listed
from ..link import Link
from ..plant import Plant
from ..triggers import AdaptiveTrigger, ModelTrigger, Reference, SendOnDelta

ThresholdTrigger = SendOnDelta | AdaptiveTrigger | ModelTrigger
NO_LOSS = "Every message arrives, in the step it was sent."


class Settings(NamedTuple):
    """What a design has settled, from which a sensor makes its trigger."""

    plant: Plant
    W: Array
    thresholds: Array
    gain: Array | None


@dataclass(frozen=True)
class Sensor(ABC):
    """A kind of sensor, as it is set up for one design.

    The receiver's value is off by an RMS of at most `link_deviation` plus the allowance σ. The
    threshold is `least_threshold` + σ/`spread`.
    """

    method: str
    link: Link
    reference: Reference = "last"
    max_interval: ArrayLike | None = None

    trigger_type: ClassVar[type[ThresholdTrigger]]
    # Such a sensor sends its own estimate, so its one allowance is for the gap in that.
    sends_estimate: ClassVar[bool] = False

    @abstractmethod
    def trigger(self, settings: Settings) -> ThresholdTrigger: ...

    @abstractmethod
    def own_assumptions(self) -> tuple[str, ...]:
        """What a promise must ask of the sensor itself."""

    @property
    def spread(self) -> Array:
        return 1 + self.link.max_lost

    @property
    def assumes_even_deviation(self) -> bool:
        """Whether the allowance can be passed by an output that rests near its threshold."""
        return False

    @property
    def is_exact_on_reception(self) -> bool:
        """Whether a received value may have a gain of its own."""
        return False

    @property
    def least_threshold(self) -> Array:
        """What `min_interval` can hold back, so that a smaller threshold would gain nothing."""
        return self.link.drift(self.link.min_interval - 1)

    @property
    def link_deviation(self) -> Array:
        return self.link.drift(self.link.blind_steps)

    def allowances(self, thresholds: Array) -> Array:
        return self.spread * np.maximum(thresholds - self.least_threshold, 0)

    def thresholds(self, allowances: Array) -> Array:
        return self.least_threshold + allowances / self.spread

    def check(self) -> None:
        """Refuse a link on which nothing is proved for this sensor."""
        faults = " and ".join(self.link.faults)
        if faults and self.reference == "prediction":
            raise InputError(
                f"reference='prediction' cannot allow for {faults}: the sensor predicts with a "
                "copy of the observer, which is right only while every message leaves and "
                "arrives at once. Use reference='last'."
            )
        if np.isinf(self.link_deviation).any():
            raise InputError(
                f"{self.method} cannot allow for {faults} without max_slew, the largest change "
                "of the output in one step: until a message arrives, nothing else limits the "
                "receiver's error. replay reports a log's largest slew."
            )

    def link_assumptions(self) -> tuple[str, ...]:
        link = self.link
        if self.reference == "prediction":
            return (
                "The sensor knows the input, and predicts with its own copy of the observer, from "
                "the same first estimate, on the very same numbers and in the same arithmetic. "
                "A lost message or a restart at one end sets the two apart, and the sensor cannot "
                "tell.",
                NO_LOSS,
            )
        if link.is_perfect:
            return (NO_LOSS,)
        return (
            f"A measurement, with its noise, changes by at most max_slew = "
            f"{listed(link.max_slew)} in a step. Steps beyond that add to the error.",
            f"The sensor waits no longer than min_interval = {listed(link.min_interval)} steps "
            "between messages that are due.",
            f"A message arrives at most delay = {listed(link.delay)} steps late, and the "
            "receiver uses the newest, by its time stamp, from the step in which it arrives.",
            f"At most max_lost = {listed(link.max_lost)} messages are lost in a row, once the "
            "first has arrived.",
        )
