"""What the triggers that hold each reading against a threshold have in common."""

from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import choice, matrix
from ..model.ends import Estimator, Trigger
from ..model.link import interval_fields
from ..model.plant import Plant
from ..model.radio import checked_grid, message_grid
from ..model.sensor import CPart, FilterRule, Sensor, Settings
from ..numerics.arrays import Mask
from .estimators import receiver_parts

Reference = Literal["last", "prediction"]


class ReadingTrigger(Trigger):
    """Each sensor sends its own reading, when that is too far from its reference."""

    def _in_use(self, plant: Plant, estimator: Estimator | None) -> Mask:
        gains = estimator._gains() if estimator else None
        gain = self.gain if gains is None else np.vstack(gains)
        # Sizes that do not fit the plant are reported when the machine is laid out.
        with suppress(ValueError):
            is_read = np.isfinite(self.max_interval) if gain is None else gain.any(axis=0)
            return np.broadcast_to(is_read | np.isfinite(self.delta), plant.n_sensors)
        return super()._in_use(plant, estimator)


class ReadingSensor(Sensor):
    """The kinds of sensor that have such a trigger."""

    def reading_parts(self, trigger: Trigger, estimator: Estimator) -> list[CPart]:
        """The C that follows that of the rule."""
        gains, has_copy = estimator._gains(), trigger.gain is not None
        has_return_link = self.reference == "prediction" and not has_copy
        is_copy = gains and np.array_equal(np.asarray(trigger.gain), gains[1])
        if (has_copy and (estimator.delay or not is_copy)) or (
            has_return_link and self.method != "calibrated"
        ):
            raise InputError(
                "this design's sensor compares each sample with the estimator's prediction, but "
                "has no copy of that estimator, so it needs a return link. Design with "
                "reference='prediction' and a certified method."
            )
        fields = {"has_copy": has_copy, "has_return_link": has_return_link}
        sensor = CPart(Path(__file__).with_suffix(".c.in"), fields)
        return [*receiver_parts(estimator, trigger), sensor]

    def after_loss(self) -> str:
        if self.reference == "last":
            return (
                "A lost message leaves the receiver with an old value, which it takes as steady "
                "until the next one arrives. A receiver that restarts runs on the model alone "
                "until then. A sensor that restarts sends at once."
            )
        if self.method == "calibrated":
            return (
                "The sensor needs the receiver's prediction in every period, over a return link. "
                "A lost message leaves that prediction wrong, so the sensor sends again."
            )
        return (
            "A lost message sets the receiver apart from the sensor's copy of it. The sensor "
            "cannot see that, and later messages need not repair it. A restart of one end does "
            "the same, so after either, call both init functions in the same period."
        )


def reading_fields(
    max_interval: ArrayLike | None,
    min_interval: ArrayLike | None,
    reference: str,
    gain: ArrayLike | None,
    grid: ArrayLike | None,
) -> dict[str, Any]:
    choice("reference", reference, get_args(Reference))
    if gain is not None and reference != "prediction":
        raise InputError("gain is used only with reference='prediction', to make the prediction")
    return {
        **interval_fields(max_interval, min_interval),
        "reference": reference,
        "gain": None if gain is None else matrix("gain", gain),
        "grid": checked_grid(grid),
    }


def reading_keywords(sensor: Sensor, settings: Settings) -> dict[str, Any]:
    """The keywords of such a trigger that follow from its design."""
    plant, link = settings.plant, sensor.link
    return {
        "max_interval": link.max_interval if np.isfinite(link.max_interval).any() else None,
        "reference": sensor.reference,
        "gain": settings.gain if sensor.reference == "prediction" else None,
        "grid": link.radio and message_grid(plant, plant.outputs, settings.thresholds),
    }


def fixed_rule(threshold: float, is_strict: bool) -> FilterRule:
    limit = "INFINITY" if threshold == np.inf else repr(threshold)
    return FilterRule((f"bool send = std::fabs(change) {'>' if is_strict else '>='} {limit};",))
