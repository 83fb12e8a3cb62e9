"""BACnet: change-of-value reporting, whose increment is a float32."""

import math

from ..device import Device, Draft, Sensor
from ..rounding import short_single
from ..timers import no_timers


def write(draft: Draft) -> str:
    draft.warn_of_ties("reaches")
    draft.warn(
        "Use confirmed notifications, and renew the subscription: a lapse looks like silence.",
        "On a renewal, bacnet-stack sends the value but keeps its old reference (Prior_Value), so "
        "the receiver can be off by 2 Delta. On that stack, halve COV_Increment.",
    )
    for sensor in draft.sensors:
        draft.warn_of_single_readings(sensor)
    return draft.as_json(sensors={sensor.name: _settings(sensor) for sensor in draft.sensors})


def _settings(sensor: Sensor) -> dict[str, object]:
    if sensor.delta == math.inf:
        return {"subscribe": False}
    return {"COV_Increment": short_single(sensor.delta)}


DEVICE = Device("BACnet", write, no_timers)
