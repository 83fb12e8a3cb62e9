"""What the triggers that hold each reading against a threshold have in common."""

from contextlib import suppress
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import choice, matrix
from ..model.ends import Estimator, Trigger
from ..model.link import interval_fields
from ..model.plant import Plant
from ..model.radio import checked_grid, message_grid
from ..model.sensor import Sensor, Settings
from ..numerics.arrays import Mask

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
