"""What every device shares: report timers, what a difference in them means, and a draft export."""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from ..model.arguments import levels, positive
from ..model.design import Design
from ..numerics.arrays import SINGLE_ROUNDOFF
from .export import without_exponent

Comparison = Literal["exceeds", "reaches", "reaches or exceeds, by make or version,"]
# Below this share of a threshold, a reading's rounding is not worth a warning.
NEGLIGIBLE_SHARE = 0.01
# With an indent, only a number can stand between a key and the end of its line.
JSON_EXPONENT = re.compile(r'(?<=": )[\d.]+e[-+]\d+(?=,?$)', re.MULTILINE)
# Steps times dt is inexact: 30 × 0.1 must count as 3 s, and 0.3 / 0.1 as 3 steps.
SLACK = 1e-9


@dataclass(frozen=True)
class Timers:
    """The minimum interval between messages and the heartbeat, in seconds."""

    minimum: float = 0.0
    heartbeat: float = math.inf

    @property
    def is_set(self) -> bool:
        return self.minimum > 0 or self.heartbeat < math.inf


def rounded_to_whole(value: float) -> int:
    """Rounded down, but not for an error in the last digits."""
    return math.floor(value * (1 + SLACK))


def no_timers(wanted: Timers, dt: float | None) -> Timers:
    return Timers()


def whole_seconds(wanted: Timers, dt: float | None) -> Timers:
    """Both timers rounded down, so that the device is never quieter than the design."""
    if wanted.heartbeat == math.inf:
        return Timers(rounded_to_whole(wanted.minimum))
    if rounded_to_whole(wanted.heartbeat) == 0:
        raise InputError(
            f"a maximum interval of {wanted.heartbeat:g} s rounds to zero seconds; give a "
            "max_seconds of at least 1"
        )
    return Timers(rounded_to_whole(wanted.minimum), rounded_to_whole(wanted.heartbeat))


def whole_periods(wanted: Timers, dt: float | None) -> Timers:
    """The timers of a device that counts samples. It sends at most once in each period."""
    if dt is None:
        return wanted
    heartbeat = wanted.heartbeat
    if heartbeat < math.inf:
        heartbeat = max(rounded_to_whole(heartbeat / dt), 1) * dt
    minimum = min(math.ceil(wanted.minimum / dt * (1 - SLACK)) * dt, heartbeat)
    return Timers(minimum if minimum > dt else 0.0, heartbeat)


def designed_timers(design: Design, sensor: int) -> Timers:
    plant, trigger = design.plant, design.trigger
    minimum = float(np.broadcast_to(trigger.min_interval, plant.n_sensors)[sensor])
    heartbeat = float(np.broadcast_to(trigger.max_interval, plant.n_sensors)[sensor])
    if minimum == 1 and heartbeat == math.inf:
        return Timers()
    if plant.dt is None:
        raise InputError("the design's timers are in steps; give the plant dt to have seconds")
    return Timers(minimum * plant.dt if minimum > 1 else 0.0, heartbeat * plant.dt)


def overridden(timers: Timers, min_seconds: float | None, max_seconds: float | None) -> Timers:
    if min_seconds is not None:
        timers = replace(timers, minimum=levels("min_seconds", min_seconds, 1).item())
    if max_seconds is not None:
        timers = replace(timers, heartbeat=positive("max_seconds", max_seconds))
    if timers.minimum > timers.heartbeat * (1 + SLACK):
        raise InputError("the minimum interval must not exceed the maximum")
    return timers


def timer_warnings(design: Design, sensor: int, wanted: Timers, kept: Timers) -> list[str]:
    """What follows when the device is asked for the timers `wanted`, and keeps `kept`."""
    designed, period = designed_timers(design, sensor), design.plant.dt or 0.0
    warnings = []
    # A minimum interval of up to one period holds nothing back.
    minimum = max(kept.minimum, period)
    expected = max(designed.minimum or wanted.minimum, period)
    if _differ(minimum, expected):
        warnings.append(_difference("minimum interval", kept.minimum, expected))
    expected = designed.heartbeat if designed.heartbeat < math.inf else wanted.heartbeat
    if _differ(kept.heartbeat, expected):
        warnings.append(_difference("heartbeat", kept.heartbeat, expected))
    if kept.heartbeat > designed.heartbeat * (1 + SLACK):
        warnings.append(
            "A receiver that waits for the design's heartbeat will take a steady sensor for dead. "
            f"Give it max_seconds = {kept.heartbeat:g}."
        )

    if design.calibration is not None:
        if _differ(minimum, max(designed.minimum, period)) or _differ(
            kept.heartbeat, designed.heartbeat
        ):
            warnings.append(
                "These timers were not simulated. Calibrate with min_interval and max_interval."
            )
    elif minimum > design.link.min_interval[sensor] * period * (1 + SLACK):
        warnings.append(
            f"During a minimum interval of {minimum:g} s silence says nothing, so the promise "
            "does not hold. Design for it, with min_interval and max_slew."
        )
    return warnings


def _differ(seconds: float, other: float) -> bool:
    return not math.isclose(seconds, other, rel_tol=SLACK)


def _difference(timer: str, kept: float, expected: float) -> str:
    actual = f"{kept:g} s" if 0 < kept < math.inf else "none"
    return f"The device's {timer} ({actual}) differs from the {expected:g} s intended."


@dataclass(frozen=True)
class Channel:
    """One sensor's part of a design, with the timers that the device can keep."""

    index: int
    name: str
    unit: str | None
    delta: float
    timers: Timers
    options: Mapping[str, Any]

    @property
    def is_off(self) -> bool:
        return self.delta == self.timers.heartbeat == math.inf


@dataclass
class Draft:
    """An export that is being written."""

    device: str
    design: Design
    sensors: list[Channel] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def warn(self, *warnings: str) -> None:
        self.warnings += [warning for warning in warnings if warning not in self.warnings]

    def needs_delivery(self, sensor: Channel) -> bool:
        """Whether the design assumes that this sensor's messages arrive."""
        return not (sensor.is_off or self.design.link.loss[sensor.index])

    def warn_of_ties(self, comparison: Comparison) -> None:
        is_strict = self.design.trigger.strict or not self.design.trigger.has_band
        if comparison != ("exceeds" if is_strict else "reaches"):
            is_certified = self.design.promise.kind == "certified"
            self.warn(
                f"The device sends when the change {comparison} the threshold. On a quantised "
                "sensor ties are common, so the traffic may differ from the design's"
                + ("." if is_certified else ", and the error too.")
            )

    def warn_of_single_readings(self, sensor: Channel) -> None:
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
    A device that `runs_code` takes any sensor with a `filter_rule`. `options` names the keywords of
    `export_settings` that are its own.
    """

    title: str
    write: Callable[[Draft], str]
    timers: Callable[[Timers, float | None], Timers]
    runs_code: bool = False
    options: tuple[str, ...] = ()
