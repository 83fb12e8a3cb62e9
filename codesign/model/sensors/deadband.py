"""A fixed threshold, as on off-the-shelf devices."""

from ...numerics.arrays import Array
from ..statistics import UNIFORM
from ..triggers import SendOnDelta
from .sensor import Sensor, Settings


class Deadband(Sensor):
    trigger_type = SendOnDelta

    def trigger(self, settings: Settings) -> SendOnDelta:
        is_held_back = "min_interval" in self.link.faults
        return SendOnDelta(
            settings.thresholds,
            max_interval=self.max_interval,
            min_interval=self.link.min_interval if is_held_back else None,
            reference=self.reference,
            gain=settings.gain if self.reference == "prediction" else None,
        )

    def own_assumptions(self) -> tuple[str, ...]:
        if not self.assumes_even_deviation:
            return ()
        reference = "the last value sent" if self.reference == "last" else "its prediction"
        return (
            f"The unsent deviation (the measurement less {reference}) has RMS at most "
            "Delta/sqrt(3). An output that rests near the edge of its band breaks this.",
        )

    @property
    def assumes_even_deviation(self) -> bool:
        # Nothing is known of how a late or lost message spreads the deviation.
        return self.method != "worst_case" and self.link.is_perfect

    @property
    def spread(self) -> Array:
        return super().spread * (UNIFORM if self.assumes_even_deviation else 1)

    @property
    def is_exact_on_reception(self) -> bool:
        return self.link.is_perfect and self.reference == "last"
