"""The ESPHome export through `esphome config`, and as firmware for ESPHome's host platform."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
import yaml
from exported import CASES, RIG, deadband, eventful_run, with_trigger

import codesign as cs

BOARD = """
esphome: {name: rig}
esp8266: {board: d1_mini}
"""
ADC = """
sensor:
  - platform: adc
    pin: A0
    name: Level
    <<: [*level_platform, *level_sensor]
"""
DHT = """
sensor:
  - platform: dht
    pin: D2
    <<: *t_platform
    temperature:
      name: Temperature
      <<: *t_sensor
    humidity:
      name: Humidity
      <<: *rh_sensor
"""
# Gives each reading on standard input to every sensor, and prints what passes the filters.
HOST = """
host:
esphome:
  name: rig
  on_boot:
    priority: -100
    then:
      lambda: |-
        for (float y; scanf("%f", &y) == 1; puts(""))
          for (auto *sensor : App.get_sensors()) {
            sensor->state = NAN;
            sensor->publish_state(y);
            printf("%.9g ", sensor->state);
          }
        exit(0);
sensor:
"""


def named(design, *names):
    return replace(design, plant=design.plant.replace(outputs=names, units=None))


def esphome(folder, text, *command):
    (folder / "rig.yaml").write_text(text)
    result = subprocess.run(
        ["esphome", *command, "rig.yaml"], cwd=folder, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def validated_sensor(folder, design, entry):
    printed = esphome(folder, BOARD + cs.export_settings(design, "esphome").text + entry, "config")
    (sensor,) = yaml.load(printed, yaml.BaseLoader)["sensor"]
    return sensor


def test_esphome_accepts_one_sensor(tmp_path):
    plant = cs.Plant(A=0.9, C=1, w_rms=1e-4, v_rms=1e-6, dt=2, outputs=["level"])
    sensor = validated_sensor(tmp_path, cs.design_observer(plant, 4.330107e-05), ADC)
    assert (sensor["update_interval"], sensor["accuracy_decimals"]) == ("2000ms", "9")
    assert float(sensor["filters"][0]["delta"]) == pytest.approx(4.330107e-05)


def test_esphome_accepts_the_quality_of_service_over_mqtt(tmp_path):
    network = "wifi: {ssid: rig, password: not-a-secret}\nmqtt: {broker: 127.0.0.1}\n"
    design = cs.design_observer(cs.Plant(A=0.9, C=1, w_rms=1, v_rms=1, dt=2, outputs=["level"]), 1)
    entry = network + ADC.replace("*level_sensor", "*level_sensor, *level_mqtt")
    assert validated_sensor(tmp_path, design, entry)["qos"] == "1"


def test_esphome_accepts_two_sensors_of_one_platform(tmp_path):
    design = with_trigger(named(deadband(), "t", "rh"), [0.25, 0.125], max_interval=[np.inf, 30])
    sensor = validated_sensor(tmp_path, design, DHT)
    assert sensor["update_interval"] == "2000ms"
    assert sensor["temperature"]["filters"] == [{"delta": "0.25"}]
    assert ">= 0.125" in sensor["humidity"]["filters"][0]["lambda"]


def test_the_firmware_sends_what_python_does(tmp_path):
    triggers = [
        cs.SendOnDelta([0.25, 0.3], strict=True),
        cs.SendOnDelta([0.25, np.inf], min_interval=[3, 1], max_interval=[7, 9]),
        cs.SendOnDelta([0.25, 0.125], strict=True, min_interval=[4, 1], max_interval=[np.inf, 5]),
        cs.AdaptiveTrigger([0.125, 0.3], horizon=[200, 20]),
        cs.AdaptiveTrigger([0.11, np.inf], cap=2, min_interval=2, max_interval=[15, 40]),
        *(CASES[case]().trigger for case in ("white", "link", "adaptive")),
    ]
    text, entries = "", HOST
    for k, trigger in enumerate(triggers):
        design = replace(named(deadband(), f"a{k}", f"b{k}"), trigger=trigger)
        text += cs.export_settings(design, "esphome").text
        for name in design.plant.outputs:
            entries += f"  - {{platform: template, name: {name}, <<: *{name}_sensor}}\n"
    # Only the sources are generated, because PlatformIO would download its tools.
    esphome(tmp_path, text + entries, "compile", "--only-generate")
    sources = tmp_path / ".esphome" / "build" / "rig" / "src"
    build = ["g++", "-std=gnu++20", "-DUSE_HOST", "-DESPHOME_LOG_LEVEL=0", "-I", sources]
    subprocess.run([*build, *sources.rglob("*.cpp"), "-o", tmp_path / "rig"], check=True)

    readings = eventful_run(RIG, 2000)[0][:, 0]
    printed = subprocess.check_output(
        tmp_path / "rig",
        input=" ".join(map(str, readings)),
        env={"HOME": str(tmp_path)},
        text=True,
        timeout=60,
    )
    sensors = [cs.OnlineSensor(RIG, trigger) for trigger in triggers]
    expected = [np.concatenate([sensor.step([y, y]) for sensor in sensors]) for y in readings]
    np.testing.assert_array_equal(np.loadtxt(printed.splitlines()), expected)
