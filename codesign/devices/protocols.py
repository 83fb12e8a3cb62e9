"""The deadbands of OPC UA, LwM2M and BACnet, whose settings are a few numbers each."""

import math

from ..numerics.arrays import SINGLE_MAX
from .device import Device, Draft, no_timers, whole_seconds
from .export import short_decimal, short_single, without_exponent

TRIGGER_STATUS_VALUE = 1
DEADBAND_ABSOLUTE = 1
# Nothing is dropped unless the server publishes this many times slower than it samples.
QUEUE_SIZE = 100


def _opcua(draft: Draft) -> str:
    """A monitored item with an absolute DataChangeFilter (OPC 10000-4)."""
    draft.warn_of_ties("exceeds")
    draft.warn(
        "The server may revise samplingInterval, publishingInterval and queueSize. It holds "
        "samples until it publishes, which is a delay, and a full queue drops them.",
        "The asyncua 2.1.0 server compares with the previous sample, not the last one sent, so it "
        "never reports a slow drift. To test a server, raise the value by 0.3 deadbandValue in "
        "each of 20 samples: 5 notifications must follow.",
    )
    sensors: dict[str, object] = {
        each.name: {"monitoringMode": "Disabled"} for each in draft.sensors
    }
    for sensor in (each for each in draft.sensors if not each.is_off):
        sensors[sensor.name] = settings = {
            "trigger": TRIGGER_STATUS_VALUE,
            "deadbandType": DEADBAND_ABSOLUTE,
            "deadbandValue": short_decimal(sensor.delta),
            "queueSize": QUEUE_SIZE,
        }
        if (dt := draft.design.plant.dt) is not None:
            settings["samplingInterval"] = settings["publishingInterval"] = round(1000 * dt, 9)
    return draft.as_json(sensors=sensors)


def _lwm2m(draft: Draft) -> str:
    """The notification attributes of LwM2M 1.2, and the query of a Write-Attributes request."""
    draft.warn_of_ties("reaches")
    draft.warn(
        "Once pmin has passed, even a pmin of 0, wakaama notifies every change whatever st says. "
        "That costs traffic, not accuracy. Other clients, such as Anjay, need pmin, or they "
        "inherit the server's. Where con=1 asks for delivery, a client older than LwM2M 1.2 may "
        "refuse or ignore it: make its notifications confirmable, or design with loss."
    )
    sensors: dict[str, object] = {each.name: {"observe": False} for each in draft.sensors}
    requests = {}
    for sensor in (each for each in draft.sensors if not each.is_off):
        step = short_decimal(min(sensor.delta, SINGLE_MAX))
        sensors[sensor.name] = attributes = {"st": step, "pmin": sensor.timers.minimum}
        if sensor.timers.heartbeat < math.inf:
            attributes["pmax"] = sensor.timers.heartbeat
        if draft.needs_delivery(sensor):
            attributes["con"] = 1
        written = {**attributes, "st": without_exponent(step)}
        requests[sensor.name] = "&".join(f"{key}={value}" for key, value in written.items())
    return draft.as_json(sensors=sensors, requests=requests)


def _bacnet(draft: Draft) -> str:
    """Change-of-value reporting, whose increment is a float32."""
    draft.warn_of_ties("reaches")
    draft.warn(
        "Use confirmed notifications, and renew the subscription: a lapse looks like silence.",
        "On a renewal, bacnet-stack sends the value but keeps its old reference (Prior_Value), so "
        "the receiver can be off by 2 Delta. On that stack, halve COV_Increment.",
    )
    sensors: dict[str, object] = {each.name: {"subscribe": False} for each in draft.sensors}
    for sensor in (each for each in draft.sensors if not each.is_off):
        draft.warn_of_single_readings(sensor)
        sensors[sensor.name] = {"COV_Increment": short_single(sensor.delta)}
    return draft.as_json(sensors=sensors)


OPCUA = Device("OPC UA", _opcua, no_timers)
LWM2M = Device("LwM2M", _lwm2m, whole_seconds)
BACNET = Device("BACnet", _bacnet, no_timers)
