"""LwM2M 1.2: the notification attributes, and the query of a Write-Attributes request."""

import math

from ..device import Device, Draft, Sensor
from ..rounding import SINGLE_MAX, short_decimal, without_exponent
from ..timers import whole_seconds


def write(draft: Draft) -> str:
    draft.warn_of_ties("reaches")
    draft.warn(
        "Once pmin has passed, even a pmin of 0, wakaama notifies every change whatever st says. "
        "That costs traffic, not accuracy. Other clients, such as Anjay, need pmin, or they "
        "inherit the server's."
    )
    sensors: dict[str, object] = {}
    requests = {}
    for sensor in draft.sensors:
        if sensor.delta == sensor.timers.heartbeat == math.inf:
            sensors[sensor.name] = {"observe": False}
        else:
            sensors[sensor.name] = attributes = _attributes(sensor)
            requests[sensor.name] = _query(attributes)
    return draft.as_json(sensors=sensors, requests=requests)


def _attributes(sensor: Sensor) -> dict[str, float]:
    attributes = {"st": short_decimal(min(sensor.delta, SINGLE_MAX)), "pmin": sensor.timers.minimum}
    if sensor.timers.heartbeat < math.inf:
        attributes["pmax"] = sensor.timers.heartbeat
    return attributes


def _query(attributes: dict[str, float]) -> str:
    written = {**attributes, "st": without_exponent(attributes["st"])}
    return "&".join(f"{key}={value}" for key, value in written.items())


DEVICE = Device("LwM2M", write, whole_seconds)
