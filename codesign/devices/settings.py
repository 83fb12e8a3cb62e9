"""A design's thresholds as settings for the deadbands of real devices."""

import importlib
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import choice, positive_levels
from ..model.design import Design
from ..schemes.adaptive import AdaptiveTrigger
from ..schemes.model_based import ModelTrigger
from .device import Device, Draft, Sensor
from .export import Export, check_design, promise_warnings
from .targets.zigbee import DataType
from .timers import designed_timers, no_timers, overridden, timer_warnings

# Each is a file of targets/ that defines DEVICE.
DeviceName = Literal["opcua", "zigbee", "lwm2m", "bacnet", "esphome"]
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
    """Write a design's thresholds and timers as a device's settings.

    Thresholds are rounded down. Zigbee's keywords take one value per sensor, or one for all.

    Parameters
    ----------
    design : Design
        One with a deadband sensor. ESPHome takes an adaptive sensor too.
    device : {"opcua", "zigbee", "lwm2m", "bacnet", "esphome"}
        The target.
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
        YAML for ESPHome, and otherwise JSON with the settings under "sensors". For Zigbee and
        LwM2M, "requests" holds what to send to the stack.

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
    {'level': 'st=0.25&pmin=0&pmax=600'}
    """
    check_design(design)
    choice("device", device, DEVICE_NAMES)
    target: Device = importlib.import_module(f".targets.{device}", __package__).DEVICE
    _check_sensor(design, target)
    plant = design.plant
    given = {
        "attribute": attribute,
        "data_type": data_type,
        "device_id": device_id,
        "endpoint": endpoint,
    }
    options = _per_sensor(given, target, plant.n_sensors)
    if resolution is not None:
        options["resolution"] = positive_levels("resolution", resolution, plant.n_sensors).tolist()

    draft = Draft(device, design, warnings=promise_warnings(design))
    if plant.dt is None:
        draft.warn("The plant has no dt. The device must sample at the model's period.")
    for i, name in enumerate(plant.outputs):
        wanted = overridden(designed_timers(design, i), min_seconds, max_seconds)
        kept = target.timers(wanted, plant.dt)
        if wanted.is_set and target.timers is no_timers:
            draft.warn(f"{target.title} has no report timers.")
        draft.warn(*timer_warnings(design, i, wanted, kept))
        own = {key: values[i] for key, values in options.items()}
        delta = design.deltas[i].item()
        draft.sensors.append(Sensor(i, name, plant.units.get(name), delta, kept, own))
    text = target.write(draft)
    return Export(text, tuple(draft.warnings))


def _check_sensor(design: Design, target: Device) -> None:
    trigger = design.trigger
    if isinstance(trigger, ModelTrigger):
        need = "runs the model and sends its estimate"
    elif trigger.reference != "last":
        need = "compares each sample with a prediction"
    elif isinstance(trigger, AdaptiveTrigger) and not target.runs_code:
        need = "is adaptive, so its threshold moves"
    else:
        return
    offer = "filters one reading at a time" if target.runs_code else "has only a fixed deadband"
    raise InputError(
        f"this design's sensor {need}, and {target.title} {offer}. Export it as C, or design "
        "with sensor='deadband' and reference='last'."
    )


def _per_sensor(given: dict[str, Any], target: Device, n_sensors: int) -> dict[str, list[Any]]:
    options = {}
    for name, value in given.items():
        if value is None:
            continue
        if name not in target.options:
            raise InputError(f"{name} does not apply to {target.title}")
        values = np.asarray(value, dtype=object).ravel().tolist()
        if len(values) not in (1, n_sensors):
            raise InputError(
                f"{name} has {len(values)} values; expected {n_sensors}, or one for all"
            )
        options[name] = values * (n_sensors // len(values))
    return options
