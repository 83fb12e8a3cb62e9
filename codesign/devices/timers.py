"""Report timers: the design's, those that a device can keep, and what a difference means."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..model.arguments import levels, positive
from ..model.design import Design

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
    minimum = float(np.broadcast_to(getattr(trigger, "min_interval", 1), plant.n_sensors)[sensor])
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
