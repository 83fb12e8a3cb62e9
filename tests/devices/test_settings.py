import json
import re
from dataclasses import replace

import numpy as np
import pytest
import yaml
from exported import CASES, LINKED_CASES, RIG, with_trigger

import codesign as cs
from codesign.cli import main

DESIGN = cs.design_observer(RIG, [0.507, np.inf])
AIR = cs.design_observer(RIG.replace(outputs=["t", "co2"], units={"t": "°C"}), [0.507, 43])


def settings(design, device, **options):
    export = cs.export_settings(design, device, **options)
    if device == "esphome":
        return list(yaml.safe_load(export.text).values()), " ".join(export.warnings)
    return list(json.loads(export.text)["sensors"].values()), " ".join(export.warnings)


def raw_counts(device, resolution):
    return {"resolution": resolution} if device == "zigbee" else {}


def requests(design, device, **options):
    return json.loads(cs.export_settings(design, device, **options).text)["requests"]


def esphome_block(decimals, delta):
    sensor = {"accuracy_decimals": decimals, "filters": [{"delta": delta}]}
    return {"platform": {"update_interval": "2000ms"}, "sensor": sensor}


@pytest.mark.parametrize(
    ("device", "used", "unused"),
    [
        (
            "opcua",
            {"trigger": 1, "deadbandType": 1, "deadbandValue": 0.507, "samplingInterval": 2000}
            | {"queueSize": 100, "publishingInterval": 2000},
            {"monitoringMode": "Disabled"},
        ),
        (
            "zigbee",
            {"reportableChange": 50, "minimumReportInterval": 0, "maximumReportInterval": 0},
            {
                "reportableChange": 32767,
                "minimumReportInterval": 0,
                "maximumReportInterval": 0xFFFF,
            },
        ),
        ("lwm2m", {"st": 0.507, "pmin": 0, "con": 1}, {"observe": False}),
        ("bacnet", {"COV_Increment": pytest.approx(0.507)}, {"subscribe": False}),
        (
            "esphome",
            esphome_block(4, pytest.approx(0.507)) | {"mqtt": {"qos": 1}},
            esphome_block(6, pytest.approx(3.4e38, rel=0.01)),
        ),
    ],
)
def test_each_devices_settings(device, used, unused):
    assert settings(DESIGN, device, **raw_counts(device, 0.01))[0] == [used, unused]


def test_thresholds_are_never_rounded_up():
    for delta in 10 ** np.random.default_rng(0).uniform(-6, 6, 60):
        design, step = with_trigger(DESIGN, [delta] * 2), delta / 77.7
        esphome = settings(design, "esphome")[0][0]["sensor"]
        singles = [
            settings(design, "bacnet")[0][0]["COV_Increment"],
            settings(design, "zigbee", data_type="float32")[0][0]["reportableChange"],
            esphome["filters"][0]["delta"],
        ]
        values = [
            settings(design, "opcua")[0][0]["deadbandValue"],
            settings(design, "lwm2m")[0][0]["st"],
            settings(design, "zigbee", resolution=step)[0][0]["reportableChange"] * step,
            *np.float32(singles).tolist(),
        ]
        assert 0.98 * delta < min(values) <= max(values) <= delta
        assert abs(round(delta, esphome["accuracy_decimals"]) - delta) <= 1e-4 * delta
    with pytest.raises(cs.InputError, match="rounds to zero"):
        cs.export_settings(DESIGN, "zigbee", resolution=1)


def test_timers_are_converted_to_seconds():
    design = with_trigger(DESIGN, DESIGN.deltas, min_interval=3, max_interval=30)
    assert settings(design, "lwm2m")[0][0] == {"st": 0.507, "pmin": 6, "pmax": 60, "con": 1}


@pytest.mark.parametrize("device", ["opcua", "zigbee", "lwm2m", "bacnet", "esphome"])
def test_the_minimum_interval_of_a_certified_link_keeps_the_promise(device):
    design, has_timers = CASES["link"](), device not in ("opcua", "bacnet")
    (first, _), warnings = settings(design, device, **raw_counts(device, 0.001))
    assert "does not hold" not in warnings
    assert ("differs" in warnings) == ("max_seconds = inf" in warnings) == (not has_timers)
    if has_timers:
        expected = {"zigbee": "Interval': 6, .*Interval': 60", "lwm2m": "'pmin': 6, 'pmax': 60"}
        assert re.search(expected.get(device, "< 3u.*>= 30u"), str(first))
        longer = settings(
            design, device, **raw_counts(device, 0.001), min_seconds=7, max_seconds=90
        )[1]
        assert "does not hold" in longer
        assert "max_seconds = 90" in longer


def test_lwm2m_numbers_have_no_exponent():
    design = with_trigger(AIR, [4.330107e-05, np.inf], max_interval=30)
    assert requests(design, "lwm2m") == {
        "t": "st=0.00004330107&pmin=0&pmax=60&con=1",
        "co2": f"st=3402823{'0' * 32}.0&pmin=0&pmax=60&con=1",
    }
    assert '"st": 0.00004330107,' in cs.export_settings(design, "lwm2m").text


def test_a_name_that_looks_like_a_number_stays_text():
    names = ['a": 1e-05', "1e-05"]
    design = replace(AIR, plant=AIR.plant.replace(outputs=names, units=None))
    assert list(requests(design, "lwm2m")) == names


def test_esphome_keeps_names_apart_that_differ_only_in_symbols():
    design = replace(AIR, plant=AIR.plant.replace(outputs=["T°", "T$"], units=None))
    blocks, _ = settings(design, "esphome")
    assert [block["sensor"]["filters"][0]["delta"] for block in blocks] == pytest.approx(AIR.deltas)


def test_the_zigbee2mqtt_request_from_the_command_line(tmp_path, capsys):
    AIR.save(tmp_path / "air.json")
    options = "--to zigbee --attribute temperature co2 --device-id hall --endpoint 1 2"
    assert main(["export", str(tmp_path / "air.json"), *options.split(), "--max-seconds=600"]) == 0
    temperature, co2 = json.loads(capsys.readouterr().out)["requests"].values()
    assert temperature["payload"]["reportable_change"] == 50
    assert co2 == {
        "topic": "zigbee2mqtt/bridge/request/device/reporting/configure",
        "payload": {
            "id": "hall",
            "endpoint": 2,
            "cluster": "msCO2",
            "attribute": "measuredValue",
            "minimum_report_interval": 0,
            "maximum_report_interval": 600,
            "reportable_change": pytest.approx(43e-6),
        },
    }


@pytest.mark.parametrize(
    ("device", "options", "warning"),
    [
        ("lwm2m", {"min_seconds": 10}, "silence says nothing"),
        ("lwm2m", {"max_seconds": 9.5}, "heartbeat (9 s) differs from the 9.5 s"),
        ("lwm2m", {}, "wakaama"),
        ("esphome", {"min_seconds": 3}, "minimum interval of 4 s"),
        ("opcua", {"max_seconds": 60}, "no report timers"),
        ("opcua", {}, "ties"),
        ("opcua", {}, "asyncua"),
        ("bacnet", {}, "bacnet-stack"),
        ("zigbee", {"resolution": 0.3}, "rounded down to 0.3"),
        ("zigbee", {"resolution": 0.001, "data_type": "uint8"}, "capped at 254"),
        ("zigbee", {"attribute": ["temperature", "co2"]}, "co2 is taken to be in ppm"),
    ],
)
def test_a_rule_that_weakens_the_promise_is_warned_of(device, options, warning):
    assert warning in settings(AIR, device, **options)[1]


def test_a_device_that_follows_the_design_has_no_warning():
    assert not settings(AIR, "esphome", max_seconds=60)[1]
    assert len(cs.export_settings(AIR, "lwm2m", min_seconds=2, max_seconds=60).warnings) == 1


@pytest.mark.parametrize("device", ["bacnet", "esphome"])
def test_readings_too_large_for_a_float32_are_warned_of(device):
    assert "float32" not in settings(AIR, device)[1]
    assert "float32" in settings(replace(AIR, plant=AIR.plant.replace(y0=1e7)), device)[1]


@pytest.mark.parametrize(
    ("device", "options", "message"),
    [
        ("zigbee", {}, "needs resolution"),
        ("zigbee", {"attribute": "temprature"}, "Did you mean 'temperature'"),
        ("zigbee", {"attribute": "pressure"}, "counts pressure in hPa"),
        ("zigbee", {"attribute": "temperature", "device_id": "hall"}, "same Zigbee attribute"),
        ("zigbee", {"attribute": "temperature", "data_type": "uint8"}, "is of type int16"),
        ("zigbee", {"attribute": "hvacThermostat.localTemp"}, "needs its data_type"),
        ("zigbee", {"attribute": "temperature", "endpoint": 300}, "at most 254"),
        ("zigbee", {"attribute": "temperature", "device_id": 7}, "device_id must be"),
        ("zigbee", {"attribute": []}, "has 0 values"),
        ("zigbee", {"resolution": 0.01, "max_seconds": 65535}, "end at 65534"),
        ("lwm2m", {"attribute": "co2"}, "does not apply to LwM2M"),
        ("lwm2m", {"max_seconds": 0.5}, "rounds to zero"),
        ("lwm2m", {"min_seconds": 9, "max_seconds": 5}, "must not exceed"),
        ("esphome", {"max_seconds": 1e12}, "does not fit"),
    ],
)
def test_bad_options_are_refused(device, options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.export_settings(AIR, device, **options)


@pytest.mark.parametrize("device", ["opcua", "zigbee", "lwm2m", "bacnet", "esphome"])
@pytest.mark.parametrize("case", ["adaptive", "prediction", "model"])
def test_a_sensor_that_the_device_cannot_run_is_refused(case, device):
    if (case, device) == ("adaptive", "esphome"):
        blocks, warnings = settings(CASES[case](), device)
        assert "lambda" in blocks[0]["sensor"]["filters"][0]
        assert not warnings
    else:
        with pytest.raises(cs.InputError, match=f"{case}.*Export it as C"):
            cs.export_settings(CASES[case](), device, resolution=0.001)


@pytest.mark.parametrize("device", ["opcua", "zigbee", "lwm2m", "bacnet", "esphome"])
@pytest.mark.parametrize("case", ["angle", "bursts", "share"])
def test_a_wrap_or_a_richer_ledger_is_left_to_c(case, device):
    with pytest.raises(cs.InputError, match="--to c"):
        cs.export_settings(LINKED_CASES[case](), device)


@pytest.mark.parametrize("device", ["opcua", "zigbee", "lwm2m", "bacnet", "esphome"])
def test_a_range_is_warned_of(device):
    design = LINKED_CASES["ranges and delay"]()
    assert "applies no range to t, vane" in settings(design, device, **raw_counts(device, 0.01))[1]


@pytest.mark.parametrize("timers", [{}, {"max_seconds": 60}])
def test_an_unneeded_sensor_is_stopped_even_with_a_heartbeat(timers):
    plant = cs.Plant(A=0.9, C=[[1], [1]], w_rms=0.1, v_rms=[0.01, 5], dt=2, outputs=["a", "b"])
    design = cs.design_max_delta(plant, 0.15, max_interval=None if timers else 30)
    export = cs.export_settings(design, "zigbee", attribute="temperature", **timers)
    used, unused = (each["payload"] for each in json.loads(export.text)["requests"].values())
    assert (used["maximum_report_interval"], unused["maximum_report_interval"]) == (60, 0xFFFF)
    assert unused["reportable_change"] == 0
    assert re.search(
        "b is not needed.*2.7.0 or later.*default threshold", " ".join(export.warnings)
    )
    assert settings(design, "lwm2m", **timers)[0][1] == {"observe": False}
    assert "lambda" not in str(settings(design, "esphome", **timers)[0][1])


@pytest.mark.parametrize(
    ("name", "unit", "options"),
    [
        ("hall", None, {"attribute": "illuminance"}),
        ("hall", None, {"attribute": "msIlluminanceMeasurement.measuredValue"}),
        ("hall", "lx", {}),
        ("illuminance", None, {}),
    ],
)
def test_illuminance_is_converted_at_the_brightest_level(name, unit, options):
    plant = cs.Plant(A=1, C=1, w_rms=1, v_rms=1, dt=60, outputs=[name], units=unit and {name: unit})
    design = cs.design_observer(plant, 17)
    with pytest.raises(cs.InputError, match="brightest level"):
        cs.export_settings(design, "zigbee", **options)
    design = replace(design, plant=plant.replace(ranges={name: (0, 400)}))
    with pytest.warns(UserWarning, match="resolution has no effect on illuminance"):
        (sensor,), _ = settings(design, "zigbee", resolution=1, **options)
    lux = 400 * 10 ** ((sensor["reportableChange"] + np.arange(2)) / 10_000)
    assert lux[0] <= 417 < lux[1]


def test_delivery_is_asked_for_unless_the_design_has_losses():
    lossy = replace(AIR, link=cs.Link(loss=[0.1, 0]))
    assert ["con" in each for each in settings(lossy, "lwm2m")[0]] == [False, True]
    assert ["mqtt" in each for each in settings(lossy, "esphome")[0]] == [False, True]
    assert "design with its loss" in settings(AIR, "zigbee", resolution=0.01)[1]


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--to lwm2m --resolution 0.1", "resolution"),
        ("--to zigbee --resolution 0.1 --device-id hall", "device_id"),
        ("--to zigbee --resolution 0.1 --endpoint 2", "endpoint"),
        ("--to lorawan --max-seconds 60", "max_seconds"),
        ("--to lorawan --precision float", "--precision"),
    ],
)
def test_a_flag_with_no_effect_is_named(tmp_path, capsys, flags, named):
    AIR.save(tmp_path / "air.json")
    assert main(["export", str(tmp_path / "air.json"), *flags.split()]) == 0
    assert f"{named} has no effect" in capsys.readouterr().err


def test_the_decoder_warns_of_unbooked_rounding_and_of_a_long_message():
    assert not cs.export_settings(LINKED_CASES["model radio"](), "lorawan").warnings
    unbooked, long = cs.export_settings(CASES["model"](), "lorawan").warnings
    assert "books neither the rounding" in unbooked
    assert long == "A message of 12 bytes is too long for US915 at SF10."
