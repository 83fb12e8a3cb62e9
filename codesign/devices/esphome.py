"""ESPHome: one YAML document, with a block for each sensor and one for its platform.

Its own timer filters do not follow the design: `throttle` thins the samples before `delta` sees
them, and `heartbeat` leaves the reference of `delta` behind. A lambda takes their place.
"""

import math
import re
import textwrap

from ..errors import InputError
from ..model.plant import Plant
from ..model.sensor import FilterRule
from .device import SLACK, Channel, Device, Draft, Timers, rounded_to_whole, whole_periods
from .export import comment_safe, short_single, without_exponent

# MQTT rounds each value to accuracy_decimals. This share of the threshold is the most it may add.
PRINTING_SHARE = 1e-4
# Used where neither the threshold nor the noise gives a scale.
FALLBACK_DECIMALS = 7
LONGEST_TIMER = 2**32 - 1
INSTRUCTIONS = """\
# Written by sod-codesign. Paste this above `sensor:`. ESPHome skips keys that start with a dot.
# Then merge each block where its comment says. An entry's own keys win, so remove its
# update_interval and accuracy_decimals. If it has filters, copy these to the end of them.
"""


def _write(draft: Draft) -> str:
    names = _identifiers(draft.design.plant)
    blocks = [_block(draft, sensor, names[sensor.index]) for sensor in draft.sensors]
    warnings = [f"# Warning: {comment_safe(warning)}\n" for warning in draft.warnings]
    return "".join([INSTRUCTIONS, *warnings, *blocks])


def _identifiers(plant: Plant) -> list[str]:
    names = [re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:60] for name in plant.outputs]
    if all(names) and len(set(names)) == len(names):
        return names
    return [f"y{number}_{name}".rstrip("_") for number, name in enumerate(names, 1)]


def _block(draft: Draft, sensor: Channel, name: str) -> str:
    draft.warn_of_single_readings(sensor)
    plant = draft.design.plant
    lines = ["", f"# {comment_safe(sensor.name)}", f".{name}:"]
    if plant.dt is not None:
        lines += [
            f"  # Beside `platform:`, write  <<: *{name}_platform",
            f"  platform: &{name}_platform",
            f"    update_interval: {_update_interval(draft, plant.dt)}ms",
        ]
    lines += [
        f"  # Beside the sensor's `name:`, write  <<: *{name}_sensor",
        f"  sensor: &{name}_sensor",
        f"    accuracy_decimals: {_decimals(sensor, plant)}",
        "    filters:",
    ]
    rule = draft.design._sensor.filter_rule(draft.design.trigger, sensor.index)
    if rule and (sensor.timers.is_set or rule.settle):
        lines += [
            "      - lambda: |-",
            textwrap.indent(_lambda(rule, sensor.timers, plant.dt), " " * 10),
        ]
    else:
        draft.warn_of_ties("reaches or exceeds, by make or version,")
        lines.append(f"      - delta: {without_exponent(short_single(sensor.delta))}")
    if draft.needs_delivery(sensor):
        # ESPHome refuses qos in a configuration that has no mqtt, so it has a block of its own.
        lines += [
            f"  # The promise needs every message. Over MQTT, write  <<: [*{name}_sensor, "
            f"*{name}_mqtt]",
            f"  mqtt: &{name}_mqtt",
            "    qos: 1",
        ]
    return "\n".join(lines) + "\n"


def _update_interval(draft: Draft, dt: float) -> int:
    milliseconds = rounded_to_whole(1000 * dt)
    if milliseconds == 0:
        raise InputError(f"a period of {dt:g} s rounds to zero milliseconds; sample more slowly")
    if milliseconds < 1000 * dt * (1 - SLACK):
        draft.warn(f"update_interval is rounded to {milliseconds} ms, and the model's dt is not.")
    return milliseconds


def _decimals(sensor: Channel, plant: Plant) -> int:
    scale = sensor.delta if 0 < sensor.delta < math.inf else plant.v_rms[sensor.index]
    if scale == 0:
        return FALLBACK_DECIMALS
    return max(0, math.ceil(-math.log10(2 * PRINTING_SHARE * scale)))


def _lambda(rule: FilterRule, timers: Timers, dt: float | None) -> str:
    """The trigger's own rule, in C++. It works in double, which ESPHome's chips have in full."""
    lines = ["static float last = NAN;"]
    if timers.is_set:
        lines += ["static uint32_t now = 0, sent_at = 0;"]
        lines += ["now = millis();" if dt is None else "now++;  // the timers count samples"]
    lines += ["if (!std::isfinite(x)) return {};", "const double change = (double) x - last;"]
    lines += rule.decide
    if timers.minimum:
        ticks = _ticks(timers.minimum, dt)
        lines.append(f"if (now - sent_at < {ticks}u) send = false;  // minimum interval")
    if timers.heartbeat < math.inf:
        ticks = _ticks(timers.heartbeat, dt)
        lines.append(f"if (now - sent_at >= {ticks}u) send = true;  // heartbeat")
    lines += ["if (std::isnan(last)) send = true;", *rule.settle, "if (!send) return {};"]
    if timers.is_set:
        lines.append("sent_at = now;")
    return "\n".join([*lines, "return last = x;"])


def _ticks(seconds: float, dt: float | None) -> int:
    ticks = round(seconds / (dt or 0.001))
    if not 0 < ticks <= LONGEST_TIMER:
        raise InputError(f"an interval of {seconds:g} s does not fit ESPHome's timers")
    return ticks


ESPHOME = Device("ESPHome", _write, whole_periods, runs_code=True)
