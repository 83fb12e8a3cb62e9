"""A design's thresholds as settings for the deadbands of real devices."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import choice, levels, positive, positive_levels
from ..model.design import Design
from ..numerics.digits import rounded_down
from .export import Export, check_exportable, inert, promise_warnings, single_at_most

ZIGBEE_OFF = 0xFFFF
INT16_MAX = 0x7FFF
SINGLE_MAX = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class _Sensor:
    """One sensor's rule, with times in seconds. `warn` takes a warning about it."""

    delta: float
    dt: float | None
    shortest: float
    longest: float
    resolution: float | None
    warn: Callable[[str], None]

    def whole_seconds(self) -> tuple[int, int | None]:
        """Both timers rounded down, so that the device is never quieter than the design."""
        shortest = math.floor(self.shortest + 1e-9)
        longest = None if self.longest == math.inf else math.floor(self.longest + 1e-9)
        if longest == 0:
            raise InputError(f"a maximum interval of {self.longest:g} s rounds to zero seconds")
        if self.shortest - shortest > 1e-9 or (longest and self.longest - longest > 1e-9):
            self.warn(
                "The timers are rounded down to whole seconds, so they differ from the design."
            )
        return shortest, longest

    def without_timers(self, device: str) -> None:
        if self.shortest or self.longest < math.inf:
            self.warn(
                f"{device} has no report timers. A promise that relies on them does not hold."
            )


def _opcua(sensor: _Sensor) -> dict[str, Any]:
    sensor.without_timers("OPC UA")
    sensor.warn(
        "The server may revise the sampling interval, and holds samples until it publishes. The "
        "promise needs each one within its own period."
    )
    if sensor.delta == math.inf:
        return {"monitoringMode": "Disabled"}
    period = {} if sensor.dt is None else {"samplingInterval": round(1000 * sensor.dt, 9)}
    return {"trigger": 1, "deadbandType": 1, "deadbandValue": _decimal(sensor.delta), **period}


def _zigbee(sensor: _Sensor) -> dict[str, Any]:
    if sensor.resolution is None:
        raise InputError(
            "zigbee needs resolution, the value of one raw count: 0.01 for a temperature"
        )
    shortest, longest = sensor.whole_seconds()
    if max(shortest, longest or 0) >= ZIGBEE_OFF:
        raise InputError(f"Zigbee's intervals end at {ZIGBEE_OFF - 1} s")
    counts, maximum = INT16_MAX, longest or 0
    if sensor.delta < math.inf:
        counts = math.floor(Fraction(repr(sensor.delta)) / Fraction(repr(sensor.resolution)))
        if sensor.delta > 0 and counts == 0:
            raise InputError(
                f"the threshold {sensor.delta:.4g} rounds to zero at a resolution of "
                f"{sensor.resolution:g}. Raise the budget, or use a finer sensor."
            )
        if counts > INT16_MAX:
            sensor.warn(f"reportableChange is capped at {INT16_MAX}, to fit a 16-bit attribute.")
        elif counts * sensor.resolution < 0.99 * sensor.delta:
            sensor.warn(f"The threshold is rounded down to {counts * sensor.resolution:.6g}.")
    elif longest is None:
        maximum = ZIGBEE_OFF
    sensor.warn(f"Readings are rounded to {sensor.resolution:g}, which v_rms must allow for.")
    return {
        "reportableChange": min(counts, INT16_MAX),
        "minimumReportInterval": shortest,
        "maximumReportInterval": maximum,
    }


def _lwm2m(sensor: _Sensor) -> dict[str, Any]:
    shortest, longest = sensor.whole_seconds()
    if longest is None and sensor.delta == math.inf:
        return {"observe": False}
    attributes = {"st": _decimal(min(sensor.delta, SINGLE_MAX)), "pmin": shortest}
    return attributes if longest is None else {**attributes, "pmax": longest}


def _bacnet(sensor: _Sensor) -> dict[str, Any]:
    sensor.without_timers("BACnet")
    sensor.warn(
        "Use confirmed notifications, and renew the subscription: a lapse looks like silence."
    )
    return (
        {"subscribe": False}
        if sensor.delta == math.inf
        else {"COV_Increment": _single(sensor.delta)}
    )


def _esphome(sensor: _Sensor) -> list[str]:
    lines = [] if sensor.dt is None else [f"update_interval: {_milliseconds(sensor.dt)}"]
    lines.append("filters:")
    if sensor.shortest:
        lines.append(f"  - throttle: {_milliseconds(sensor.shortest)}")
        sensor.warn("throttle thins the samples before delta sees them, unlike the design's timer.")
    # YAML 1.1 reads 1e-05 as text, so the number is written in full.
    step = np.format_float_positional(_single(min(sensor.delta, SINGLE_MAX)), trim="0")
    if sensor.longest == math.inf:
        return [*lines, f"  - delta: {step}"]
    sensor.warn(
        "A heartbeat does not reset the delta filter's reference, so the receiver's value can be "
        "off by 2 Delta, and the promise does not hold. Halve delta to keep it within Delta."
    )
    return [
        *lines,
        "  - or:",
        f"      - delta: {step}",
        f"      - heartbeat: {_milliseconds(sensor.longest)}",
    ]


# Each device's settings, and whether it sends on > (True), on ≥ (False) or on either.
DEVICES: dict[str, tuple[Callable[[_Sensor], Any], bool | None]] = {
    "opcua": (_opcua, True),
    "zigbee": (_zigbee, None),
    "lwm2m": (_lwm2m, False),
    "bacnet": (_bacnet, False),
    "esphome": (_esphome, None),
}


def export_settings(
    design: Design,
    device: str,
    *,
    resolution: ArrayLike | None = None,
    min_seconds: float | None = None,
    max_seconds: float | None = None,
) -> Export:
    """Threshold settings for "opcua", "zigbee", "lwm2m", "bacnet" (JSON) or "esphome" (YAML).

    Thresholds are rounded down. `resolution` is the value of one raw count, which Zigbee needs.
    `min_seconds` and `max_seconds` set report timers in place of the design's.
    """
    check_exportable(design)
    settings_for, is_strict = DEVICES[choice("device", device, DEVICES)]
    plant, trigger, warnings = design.plant, design.trigger, promise_warnings(design)
    m = plant.n_sensors
    resolutions = (
        [None] * m if resolution is None else positive_levels("resolution", resolution, m).tolist()
    )
    if plant.dt is None:
        if (trigger.min_interval > 1).any() or np.isfinite(trigger.max_interval).any():
            raise InputError("the design's timers are in steps; give the plant dt to have seconds")
        warnings.append("The plant has no dt. The device must sample at the model's period.")
    dt = plant.dt or 0.0
    shortest = np.broadcast_to(np.where(trigger.min_interval > 1, trigger.min_interval * dt, 0), m)
    longest = np.broadcast_to(trigger.max_interval * (dt or 1), m)
    if min_seconds is not None:
        shortest = np.full(m, levels("min_seconds", min_seconds, 1).item())
    if max_seconds is not None:
        longest = np.full(m, positive("max_seconds", max_seconds))
    if (shortest > longest).any():
        raise InputError("the minimum interval must not exceed the maximum")
    if design.calibration is not None and (min_seconds or max_seconds):
        warnings.append(
            "These timers were not simulated. Calibrate with min_interval and max_interval."
        )
    elif min_seconds and (shortest > dt).any():
        warnings.append(
            "During a minimum interval silence says nothing, so the promise does not hold."
        )
    if is_strict != trigger.strict:
        rule = {True: "exceeds", False: "reaches", None: "reaches or exceeds, by make or version,"}
        warnings.append(
            f"The device sends when the change {rule[is_strict]} the threshold. On a quantised "
            "sensor ties are common, so the traffic may differ from the design's"
            + (", and the error too." if design.certificate is None else ".")
        )
    settings = {}
    for i, name in enumerate(plant.outputs):
        own: list[str] = []
        sensor = _Sensor(
            design.deltas[i].item(), plant.dt, shortest[i], longest[i], resolutions[i], own.append
        )
        settings[name] = settings_for(sensor)
        warnings += own
    warnings = list(dict.fromkeys(warnings))
    if device != "esphome":
        record = {"device": device, "sensors": settings, "warnings": warnings}
        return Export(json.dumps(record, indent=2, allow_nan=False) + "\n", tuple(warnings))
    lines = [f"# Warning: {warning}" for warning in warnings]
    for name, entry in settings.items():
        lines += ["---", f"# Add to the sensor entry of {inert(name)}", *entry]
    return Export("\n".join(lines) + "\n", tuple(warnings))


def _decimal(delta: float) -> float:
    return float(rounded_down(delta))


def _single(delta: float) -> float:
    """A short decimal that is still no more than `delta` once a device reads it as a float32."""
    return _decimal(single_at_most(delta))


def _milliseconds(seconds: float) -> str:
    if (whole := math.floor(1000 * seconds + 1e-6)) == 0:
        raise InputError(f"an interval of {seconds:g} s rounds to zero milliseconds")
    return f"{whole}ms"
