"""Zigbee: an attribute's reporting configuration, and the Zigbee2MQTT request that sets it."""

import math
import re
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Literal, get_args

from ..errors import InputError
from ..model.arguments import choice, count, instance, warn_unused
from .device import NEGLIGIBLE_SHARE, Channel, Device, Draft, whole_seconds
from .export import short_single

DataType = Literal[
    "int8", "uint8", "int16", "uint16", "int24", "uint24", "int32", "uint32", "float32"
]
TOPIC = "zigbee2mqtt/bridge/request/device/reporting/configure"
# Two values of the maximum interval have a meaning of their own.
NO_HEARTBEAT = 0
NO_REPORTS = 0xFFFF
LAST_ENDPOINT = 254
# Illuminance is sent as this times log10(lux), plus 1.
COUNTS_PER_DECADE = 10_000


@dataclass(frozen=True)
class Attribute:
    """`path` is "cluster.attribute". A raw value of 1 stands for `resolution` of any of `units`."""

    path: str | None
    data_type: str
    resolution: float | None = None
    units: tuple[str, ...] = ()


CELSIUS = ("°C", "C", "degC", "K")
PERCENT = ("%", "%RH", "percent")
LIGHT = Attribute("msIlluminanceMeasurement.measuredValue", "uint16", None, ("lx", "lux", "Lux"))
KNOWN_ATTRIBUTES = {
    "temperature": Attribute("msTemperatureMeasurement.measuredValue", "int16", 0.01, CELSIUS),
    "humidity": Attribute("msRelativeHumidity.measuredValue", "uint16", 0.01, PERCENT),
    "soil_moisture": Attribute("msSoilMoisture.measuredValue", "uint16", 0.01, PERCENT),
    "pressure": Attribute("msPressureMeasurement.measuredValue", "int16", 1, ("hPa", "mbar")),
    "flow": Attribute("msFlowMeasurement.measuredValue", "uint16", 0.1, ("m³/h", "m3/h")),
    "co2": Attribute("msCO2.measuredValue", "float32", 1e6, ("ppm",)),
    "pm25": Attribute("pm25Measurement.measuredValue", "float32", 1, ("µg/m³", "ug/m3")),
    "analog_input": Attribute("genAnalogInput.presentValue", "float32", 1),
    "battery": Attribute("genPowerCfg.batteryPercentageRemaining", "uint8", 0.5, PERCENT),
    "illuminance": LIGHT,
}


def _write(draft: Draft) -> str:
    draft.warn_of_ties("reaches or exceeds, by make or version,")
    if any(map(draft.needs_delivery, draft.sensors)):
        draft.warn("A Zigbee report can be lost. Unless the link loses none, design with its loss.")
    sensors, requests, addresses = {}, {}, []
    for sensor in draft.sensors:
        attribute = _attribute(draft, sensor)
        change = _reportable_change(draft, sensor, attribute)
        minimum, maximum = sensor.timers.minimum, _maximum_interval(sensor)
        sensors[sensor.name] = {
            "reportableChange": change,
            "minimumReportInterval": minimum,
            "maximumReportInterval": maximum,
        }
        if attribute.path is None:
            for name in sorted({"device_id", "endpoint"} & set(sensor.options)):
                warn_unused(name, "without attribute", "Give that too, to have a request")
            continue
        address = _address(draft, sensor, attribute.path)
        if address in addresses:
            raise InputError(
                "two sensors have the same Zigbee attribute, so one threshold would replace the "
                "other; give each its own attribute, device_id or endpoint"
            )
        addresses.append(address)
        payload = address | {
            "minimum_report_interval": minimum,
            "maximum_report_interval": maximum,
            # A request that stops the reports must have a change of zero.
            "reportable_change": 0 if sensor.is_off else change,
        }
        requests[sensor.name] = {"topic": TOPIC, "payload": payload}
    return draft.as_json(sensors=sensors, requests=requests)


def _attribute(draft: Draft, sensor: Channel) -> Attribute:
    """What the options say of the sensor's attribute."""
    name, data_type = sensor.options.get("attribute"), sensor.options.get("data_type")
    if data_type is not None:
        choice("data_type", data_type, get_args(DataType))
    is_light = sensor.unit in LIGHT.units or re.search(
        r"(?i)illuminance|(\b|_)lux(\b|_)", sensor.name
    )
    if name == LIGHT.path or (name is None and is_light and data_type != "float32"):
        draft.warn(f"{sensor.name} is taken to be the attribute illuminance.")
        name = "illuminance"
    if name is None:
        attribute = Attribute(None, data_type or "int16")
        draft.warn(
            f"The attribute is taken to be of type {attribute.data_type}. Give attribute to have "
            "its own type, and a request for Zigbee2MQTT."
        )
    elif isinstance(name, str) and re.fullmatch(r"\w+\.\w+", name):
        if data_type is None:
            raise InputError(f"the attribute {name:.60} needs its data_type, such as 'int16'")
        attribute = Attribute(name, data_type)
    else:
        attribute = KNOWN_ATTRIBUTES[choice("attribute", name, KNOWN_ATTRIBUTES)]
        if data_type not in (None, attribute.data_type):
            raise InputError(f"{name} is of type {attribute.data_type}; leave data_type out")

    if "resolution" in sensor.options and attribute is LIGHT:
        warn_unused("resolution", "on illuminance, whose scale is logarithmic")
    elif "resolution" in sensor.options:
        return replace(attribute, resolution=sensor.options["resolution"])
    if attribute.units and sensor.unit is None:
        draft.warn(f"The plant gives no unit, so {name} is taken to be in {attribute.units[0]}.")
    elif attribute.units and sensor.unit not in attribute.units:
        raise InputError(
            f"Zigbee counts {name} in {attribute.units[0]}, and the output is in "
            f"{sensor.unit!r:.60}; "
            + (
                "design in lux"
                if attribute is LIGHT
                else "give resolution, what a raw value of 1 is in that unit"
            )
        )
    return attribute


def _reportable_change(draft: Draft, sensor: Channel, attribute: Attribute) -> float:
    resolution = attribute.resolution
    if attribute.data_type == "float32":
        draft.warn_of_single_readings(sensor)
        return short_single(sensor.delta / (resolution or 1))
    if attribute is LIGHT:
        return _light_change(draft, sensor)
    if resolution is None:
        raise InputError(
            "zigbee needs resolution, the value of one raw count (0.01 for a temperature), or "
            f"one of these as attribute: {', '.join(KNOWN_ATTRIBUTES)}"
        )
    limits = "v_rms" if draft.design.link.is_perfect else "v_rms and max_slew"
    draft.warn(f"Readings are rounded to {resolution:g}, which {limits} must allow for.")
    largest = _largest_count(attribute.data_type)
    if sensor.delta == math.inf:
        return largest
    # In decimals, as the user wrote them: 0.29 / 0.01 is 28.999… in binary.
    counts = math.floor(Fraction(repr(sensor.delta)) / Fraction(repr(resolution)))
    if sensor.delta > 0 and counts == 0:
        raise InputError(
            f"the threshold {sensor.delta:.4g} rounds to zero at a resolution of "
            f"{resolution:g}. Raise the budget, or use a finer sensor."
        )
    if counts > largest:
        draft.warn(f"reportableChange is capped at {largest}, to fit {attribute.data_type}.")
    elif counts * resolution < (1 - NEGLIGIBLE_SHARE) * sensor.delta:
        draft.warn(f"The threshold is rounded down to {counts * resolution:.6g}.")
    return min(counts, largest)


def _light_change(draft: Draft, sensor: Channel) -> int:
    """A count is a ratio, so the threshold must hold at the brightest level."""
    if sensor.delta == math.inf:
        return _largest_count(LIGHT.data_type)
    brightest = draft.design.plant.ranges.get(sensor.name, (0, 0))[1]
    if brightest <= 0:
        raise InputError(
            "Zigbee reports illuminance on a logarithmic scale, so a threshold in lux needs the "
            f"brightest level. Give the plant ranges={{{sensor.name!r:.60}: (0, brightest)}}."
        )
    counts = math.floor(COUNTS_PER_DECADE * math.log10(1 + sensor.delta / brightest))
    if sensor.delta > 0 and counts == 0:
        raise InputError(
            f"the threshold {sensor.delta:.4g} rounds to zero at {brightest:g} lux. Raise the "
            "budget."
        )
    draft.warn(
        f"Illuminance is logarithmic: {counts} counts are the threshold at {brightest:g} lux. In "
        "dimmer light the device sends more than designed, and in brighter light too little."
    )
    return min(counts, _largest_count(LIGHT.data_type))


def _largest_count(data_type: str) -> int:
    bits = int(data_type.removeprefix("u").removeprefix("int"))
    # In an unsigned type, all ones means that there is no value.
    return 2**bits - 2 if data_type.startswith("u") else 2 ** (bits - 1) - 1


def _maximum_interval(sensor: Channel) -> float:
    timers = sensor.timers
    if timers.minimum >= NO_REPORTS or NO_REPORTS <= timers.heartbeat < math.inf:
        raise InputError(f"Zigbee's intervals end at {NO_REPORTS - 1} s; give shorter ones")
    if sensor.is_off:
        return NO_REPORTS
    return timers.heartbeat if timers.heartbeat < math.inf else NO_HEARTBEAT


def _address(draft: Draft, sensor: Channel, path: str) -> dict[str, Any]:
    draft.warn(
        "The topic needs Zigbee2MQTT 2.7.0 or later. Reconfiguring a device, as pairing it does, "
        "puts its default threshold back, so send the request again after that."
    )
    if "device_id" not in sensor.options:
        draft.warn("The request names the device after its output. If it is not, give device_id.")
    device_id = sensor.options.get("device_id", sensor.name)
    instance("device_id", device_id, str, "the device's name or address in Zigbee2MQTT")
    endpoint = count("endpoint", sensor.options.get("endpoint", 1))
    if endpoint > LAST_ENDPOINT:
        raise InputError(f"endpoint must be at most {LAST_ENDPOINT}; got {endpoint}")
    cluster, attribute = path.split(".")
    return {"id": device_id, "endpoint": endpoint, "cluster": cluster, "attribute": attribute}


OPTIONS = ("resolution", "attribute", "data_type", "device_id", "endpoint")
ZIGBEE = Device("Zigbee", _write, whole_seconds, options=OPTIONS)
