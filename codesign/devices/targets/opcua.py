"""OPC UA: a monitored item with an absolute DataChangeFilter (OPC 10000-4)."""

import math

from ..device import Device, Draft, Sensor
from ..rounding import short_decimal
from ..timers import no_timers

TRIGGER_STATUS_VALUE = 1
DEADBAND_ABSOLUTE = 1
# Nothing is dropped unless the server publishes this many times slower than it samples.
QUEUE_SIZE = 100


def write(draft: Draft) -> str:
    draft.warn_of_ties("exceeds")
    draft.warn(
        "The server may revise samplingInterval, publishingInterval and queueSize. It holds "
        "samples until it publishes, which is a delay, and a full queue drops them.",
        "The asyncua 2.1.0 server compares with the previous sample, not the last one sent, so it "
        "never reports a slow drift. To test a server, raise the value by 0.3 deadbandValue in "
        "each of 20 samples: 5 notifications must follow.",
    )
    dt = draft.design.plant.dt
    return draft.as_json(sensors={sensor.name: _settings(sensor, dt) for sensor in draft.sensors})


def _settings(sensor: Sensor, dt: float | None) -> dict[str, object]:
    if sensor.delta == math.inf:
        return {"monitoringMode": "Disabled"}
    settings: dict[str, object] = {
        "trigger": TRIGGER_STATUS_VALUE,
        "deadbandType": DEADBAND_ABSOLUTE,
        "deadbandValue": short_decimal(sensor.delta),
        "queueSize": QUEUE_SIZE,
    }
    if dt is not None:
        settings["samplingInterval"] = settings["publishingInterval"] = round(1000 * dt, 9)
    return settings


DEVICE = Device("OPC UA", write, no_timers)
