"""The kinds of sensor, by the name that `sensor=` takes."""

from typing import Literal

from ..link import Link
from ..triggers import Reference
from .adaptive import Adaptive
from .deadband import Deadband
from .model_based import ModelBased
from .sensor import Sensor, ThresholdTrigger

SensorName = Literal["deadband", "adaptive", "model"]
SENSORS: dict[SensorName, type[Sensor]] = {
    "deadband": Deadband,
    "adaptive": Adaptive,
    "model": ModelBased,
}


def sensor_name(trigger: ThresholdTrigger) -> SensorName:
    return next(name for name, kind in SENSORS.items() if isinstance(trigger, kind.trigger_type))


def sensor_of(trigger: ThresholdTrigger, method: str, link: Link) -> Sensor:
    """The sensor that would have made this trigger."""
    reference: Reference = getattr(trigger, "reference", "last")
    return SENSORS[sensor_name(trigger)](method, link, reference, trigger.max_interval)
