"""The kinds of sensor, by the name that `sensor=` takes. Those that ask less come first."""

from ..model.sensor import Sensor
from .adaptive import Adaptive
from .deadband import Deadband
from .model_based import ModelBased

SENSORS: dict[str, type[Sensor]] = {kind.name: kind for kind in (Deadband, Adaptive, ModelBased)}
