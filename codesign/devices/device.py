"""The interface between `export_settings` and a file of `targets/`."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from ..model.design import Design
from .rounding import SINGLE_ROUNDOFF, without_exponent
from .timers import Timers

Comparison = Literal["exceeds", "reaches", "reaches or exceeds, by make or version,"]
# Below this share of a threshold, a reading's rounding is not worth a warning.
NEGLIGIBLE_SHARE = 0.01
# With an indent, only a number can stand between a key and the end of its line.
JSON_EXPONENT = re.compile(r'(?<=": )[\d.]+e[-+]\d+(?=,?$)', re.MULTILINE)


@dataclass(frozen=True)
class Sensor:
    """One sensor's part of a design, with the timers that the device can keep."""

    index: int
    name: str
    unit: str | None
    delta: float
    timers: Timers
    options: Mapping[str, Any]


@dataclass
class Draft:
    """An export that is being written."""

    device: str
    design: Design
    sensors: list[Sensor] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def warn(self, *warnings: str) -> None:
        self.warnings += [warning for warning in warnings if warning not in self.warnings]

    def warn_of_ties(self, comparison: Comparison) -> None:
        is_strict = getattr(self.design.trigger, "strict", True)
        if comparison != ("exceeds" if is_strict else "reaches"):
            is_certified = self.design.promise.kind == "certified"
            self.warn(
                f"The device sends when the change {comparison} the threshold. On a quantised "
                "sensor ties are common, so the traffic may differ from the design's"
                + ("." if is_certified else ", and the error too.")
            )

    def warn_of_single_readings(self, sensor: Sensor) -> None:
        """For a device that holds its readings as float32."""
        level = float(self.design.plant.y0[sensor.index])
        rounding = SINGLE_ROUNDOFF * abs(level)
        if 0 < NEGLIGIBLE_SHARE * sensor.delta < rounding:
            self.warn(
                f"As a float32, a reading near {level:g} is rounded by up to {rounding:.2g}, "
                "which v_rms must allow for."
            )

    def as_json(self, **sections: Mapping[str, object]) -> str:
        """The sections that are not empty, then the warnings so far."""
        filled = {key: section for key, section in sections.items() if section}
        record = {"device": self.device, **filled, "warnings": self.warnings}
        text = json.dumps(record, indent=2, allow_nan=False)
        return JSON_EXPONENT.sub(lambda number: without_exponent(float(number[0])), text) + "\n"


@dataclass(frozen=True)
class Device:
    """A target. `write` adds its warnings to the draft and returns the export's text.

    `timers` gives the nearest timers that it can keep, from those wanted and the sampling period.
    A device that `runs_code` takes the adaptive sensor too. `options` names the keywords of
    `export_settings` that are its own.
    """

    title: str
    write: Callable[[Draft], str]
    timers: Callable[[Timers, float | None], Timers]
    runs_code: bool = False
    options: tuple[str, ...] = ()
