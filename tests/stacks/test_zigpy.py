"""Each Zigbee setting through zigpy's Configure Reporting record, in zigpy's own type for it."""

import json

import numpy as np
import pytest
from exported import with_trigger
from zigpy.zcl import foundation
from zigpy.zcl.clusters import general, measurement

import codesign as cs
from codesign.devices.zigbee import KNOWN_ATTRIBUTES

PLANT = cs.Plant(A=0.9, C=1, w_rms=1, v_rms=0.1, dt=2, outputs=["y"], ranges={"y": (0, 430)})
DESIGN = cs.design_observer(PLANT, 1)
# zigpy's definition, and the raw value for a change of 43 in the usual unit.
ATTRIBUTES = {
    "temperature": (measurement.TemperatureMeasurement.AttributeDefs.measured_value, 4300),
    "humidity": (measurement.RelativeHumidity.AttributeDefs.measured_value, 4300),
    "soil_moisture": (measurement.SoilMoisture.AttributeDefs.measured_value, 4300),
    "pressure": (measurement.PressureMeasurement.AttributeDefs.measured_value, 43),
    "flow": (measurement.FlowMeasurement.AttributeDefs.measured_value, 430),
    "co2": (measurement.CarbonDioxideConcentration.AttributeDefs.measured_value, 43e-6),
    "pm25": (measurement.PM25.AttributeDefs.measured_value, 43),
    "analog_input": (general.AnalogInput.AttributeDefs.present_value, 43),
    "battery": (general.PowerConfiguration.AttributeDefs.battery_percentage_remaining, 86),
    # A tenth of the brightest level is 10,000 log10(1.1) counts.
    "illuminance": (measurement.IlluminanceMeasurement.AttributeDefs.measured_value, 413),
}


def round_trip(delta, zcl_type, **options):
    export = cs.export_settings(with_trigger(DESIGN, delta), "zigbee", **options)
    (settings,) = json.loads(export.text)["sensors"].values()
    record = foundation.AttributeReportingConfig()
    record.direction, record.attrid, record.datatype = 0, 0, zcl_type
    record.min_interval = settings["minimumReportInterval"]
    record.max_interval = settings["maximumReportInterval"]
    record.reportable_change = settings["reportableChange"]
    decoded, rest = foundation.AttributeReportingConfig.deserialize(record.serialize())
    assert not rest
    assert decoded.reportable_change == pytest.approx(settings["reportableChange"], rel=1e-7)
    return decoded


@pytest.mark.parametrize("name", KNOWN_ATTRIBUTES)
def test_a_known_attribute_survives_the_wire(name):
    definition, raw = ATTRIBUTES[name]
    zcl_type = foundation.DataType.from_python_type(definition.type).type_id
    assert zcl_type.name == KNOWN_ATTRIBUTES[name].data_type.replace("float32", "single")
    decoded = round_trip(43, zcl_type, attribute=name, min_seconds=10, max_seconds=65534)
    assert raw * (1 - 1e-6) <= decoded.reportable_change <= raw
    assert (decoded.min_interval, decoded.max_interval) == (10, 65534)


@pytest.mark.parametrize("delta", [0, 1.5, 1e12, np.inf])
@pytest.mark.parametrize(
    "data_type",
    [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 24, 32)] + ["float32"],
)
def test_any_threshold_fits_its_type(data_type, delta):
    zcl_type = foundation.DataTypeId[data_type.replace("float32", "single")]
    decoded = round_trip(delta, zcl_type, data_type=data_type, resolution=0.5)
    assert min(2 * delta, 127) <= decoded.reportable_change <= 2 * delta
    assert decoded.max_interval == (0xFFFF if delta == np.inf else 0)
