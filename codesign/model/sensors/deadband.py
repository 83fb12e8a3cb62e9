"""A fixed threshold, as on off-the-shelf devices."""

from dataclasses import dataclass

from ...numerics.arrays import Array
from ..statistics import UNIFORM
from ..triggers import SendOnDelta


@dataclass(frozen=True)
class Deadband:
    method: str

    @property
    def spread(self) -> float:
        """The RMS that the method allows the unsent deviation, as a fraction of Δ."""
        return 1.0 if self.method == "worst_case" else UNIFORM

    def allowances(self, thresholds: Array) -> Array:
        return self.spread * thresholds

    def thresholds(self, allowances: Array) -> Array:
        return allowances / self.spread

    def trigger(self, thresholds: Array) -> SendOnDelta:
        return SendOnDelta(thresholds)
