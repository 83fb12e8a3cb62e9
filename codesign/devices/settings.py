"""A design's thresholds as settings for the deadbands of real devices."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import choice, positive_levels, warn_unused
from ..model.design import Design
from ..phrases import first_few
from .device import Channel, Device, Draft, designed_timers, no_timers, overridden, timer_warnings
from .esphome import ESPHOME
from .export import Export, check_design, promise_warnings
from .lorawan import export_decoder
from .protocols import BACNET, LWM2M, OPCUA
from .zigbee import ZIGBEE, DataType

DEVICES = {"opcua": OPCUA, "zigbee": ZIGBEE, "lwm2m": LWM2M, "bacnet": BACNET, "esphome": ESPHOME}
DeviceName = Literal["opcua", "zigbee", "lwm2m", "bacnet", "esphome", "lorawan"]
DEVICE_NAMES: tuple[DeviceName, ...] = get_args(DeviceName)


def export_settings(
    design: Design,
    device: DeviceName,
    *,
    resolution: ArrayLike | None = None,
    min_seconds: float | None = None,
    max_seconds: float | None = None,
    attribute: str | Sequence[str] | None = None,
    data_type: DataType | Sequence[DataType] | None = None,
    device_id: str | Sequence[str] | None = None,
    endpoint: int | Sequence[int] | None = None,
) -> Export:
    """Write a design's thresholds and timers as a device's settings, or its LoRaWAN decoder.

    Thresholds are rounded down. Zigbee's keywords take one value per sensor, or one for all.

    Parameters
    ----------
    design : Design
        One with a deadband sensor. ESPHome takes a plain adaptive sensor too, and LoRaWAN any.
    device : {"opcua", "zigbee", "lwm2m", "bacnet", "esphome", "lorawan"}
        The target. "lorawan" gives the network server's decoder; its node runs `export_c`.
    resolution : array_like, optional
        For Zigbee, what a raw value of 1 stands for, in the output's units.
    min_seconds, max_seconds : float, optional
        The minimum interval and the heartbeat, in place of the design's.
    attribute : str or sequence of str, optional
        For Zigbee, a known one such as "temperature" or "co2", which brings its type and
        resolution, or "cluster.attribute" in Zigbee2MQTT's names.
    data_type : str or sequence of str, optional
        The type of a Zigbee attribute that is not known, such as "uint8" or "float32".
    device_id : str or sequence of str, optional
        The device's name or address in Zigbee2MQTT. The default is the output's name.
    endpoint : int or sequence of int, optional
        The Zigbee endpoint. The default is 1.

    Returns
    -------
    Export
        YAML for ESPHome, JavaScript for LoRaWAN, and otherwise JSON with the settings under
        "sensors". For Zigbee and LwM2M, "requests" holds what to send to the stack.

    Raises
    ------
    InputError
        If the device cannot run the design's sensor, or a threshold or timer does not fit it.

    Examples
    --------
    >>> plant = cs.Plant(A=0.9, C=1, w_rms=0.1, v_rms=0.01, dt=2, outputs=["level"])
    >>> export = cs.export_settings(cs.design_observer(plant, 0.25), "lwm2m", max_seconds=600)
    >>> import json
    >>> json.loads(export.text)["requests"]
    {'level': 'st=0.25&pmin=0&pmax=600&con=1'}
    """
    check_design(design)
    choice("device", device, DEVICE_NAMES)
    keywords: dict[str, Any] = {
        "resolution": resolution,
        "attribute": attribute,
        "data_type": data_type,
        "device_id": device_id,
        "endpoint": endpoint,
    }
    if device == "lorawan":
        keywords |= {"min_seconds": min_seconds, "max_seconds": max_seconds}
        for name in (name for name, value in keywords.items() if value is not None):
            warn_unused(name, "on a LoRaWAN decoder", "The node's settings are in its C")
        return export_decoder(design)

    plant, target = design.plant, DEVICES[device]
    _check_runs(design, target)
    options = _per_sensor(keywords, target, plant.n_sensors)
    draft = Draft(device, design, warnings=promise_warnings(design))
    if plant.dt is None:
        draft.warn("The plant has no dt. The device must sample at the model's period.")
    if ranged := [name for name in plant.outputs if name in plant.ranges]:
        draft.warn(
            f"{target.title} applies no range to {first_few(ranged)}, so it sends a reading that "
            "the design would drop. The receiver must take that as missing, as ours does."
        )
    in_use = design.trigger._in_use(plant, design.estimator)
    for i, name in enumerate(plant.outputs):
        wanted = overridden(designed_timers(design, i), min_seconds, max_seconds)
        kept = target.timers(wanted, plant.dt)
        if wanted.is_set and target.timers is no_timers:
            draft.warn(
                f"{target.title} has no report timers, so min_seconds and max_seconds have no "
                "effect."
            )
        draft.warn(*timer_warnings(design, i, wanted, kept))
        if not in_use[i] and kept.heartbeat < math.inf:
            draft.warn(f"{name} is not needed, so it sends no heartbeat either.")
            kept = replace(kept, heartbeat=math.inf)
        own = {key: values[i] for key, values in options.items()}
        delta = design.deltas[i].item()
        draft.sensors.append(Channel(i, name, plant.units.get(name), delta, kept, own))
    text = target.write(draft)
    return Export(text, tuple(draft.warnings))


def _check_runs(design: Design, target: Device) -> None:
    """Refuse a design whose promise the device would not keep."""
    trigger, sensor = design.trigger, design._sensor
    if trigger.reference != "last":
        need = "compares each sample with a prediction"
    elif design.plant.wraps:
        need = f"unwraps {first_few(design.plant.wraps)}"
    elif sensor.filter_rule(trigger, 0) if target.runs_code else trigger.has_band:
        return
    else:
        need = f"follows the {sensor.name} rule for this budget and link"
    offer = "runs only a few lines on each reading" if target.runs_code else "has only a deadband"
    raise InputError(
        f"this design's sensor {need}, and {target.title} {offer}. Export it as C (--to c), or "
        "design a plain deadband."
    )


def _per_sensor(given: dict[str, Any], target: Device, n_sensors: int) -> dict[str, list[Any]]:
    options = {}
    for name, value in given.items():
        if value is None:
            continue
        if name == "resolution":
            value = positive_levels(name, value, n_sensors).tolist()
            if name not in target.options:
                warn_unused(name, f"for {target.title}", "It is for Zigbee's raw counts")
        elif name not in target.options:
            raise InputError(f"{name} does not apply to {target.title}")
        values = np.asarray(value, dtype=object).ravel().tolist()
        if len(values) not in (1, n_sensors):
            raise InputError(
                f"{name} has {len(values)} values; expected {n_sensors}, or one for all"
            )
        options[name] = values * (n_sensors // len(values))
    return options
