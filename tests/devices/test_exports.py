import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import yaml
from plants import PAPER, TWO_SENSORS

import codesign as cs

HOSTILE = ["*/ int oops; /* ??/", "a\\\n#error x\n- delta: 9"]
RIG = TWO_SENSORS.replace(u0=0.5, y0=[20, -3], dt=2, outputs=HOSTILE, units={HOSTILE[0]: "°C */"})
DRIVER = r"""
#include <stdio.h>
#include "design.h"
#include "design.h"

int main(void)
{
    rig_sensor sensor;
    rig_observer observer;
    rig_sensor_init(&sensor);
    rig_observer_init(&observer);
    for (;;) {
        rig_real row[RIG_SENSORS + RIG_INPUTS];
        bool sent[RIG_SENSORS];
        for (int i = 0; i < RIG_SENSORS + RIG_INPUTS; i++) {
            double value;
            if (scanf("%lf", &value) != 1) return 0;
            row[i] = (rig_real)value;
        }
        for (int i = 0; i < RIG_SENSORS; i++)
            printf("%d ", sent[i] = rig_sensor_step(&sensor, i, row[i]));
        rig_observer_update(&observer, row, sent);
        for (int j = 0; j < RIG_STATES; j++) printf("%.17g ", (double)observer.x[j]);
        rig_observer_predict(&observer, row + RIG_SENSORS);
        printf("\n");
    }
}
"""
needs_gcc = pytest.mark.skipif(shutil.which("gcc") is None, reason="gcc is not installed")


def gcc(*arguments):
    flags = [
        "-std=c99",
        "-pedantic",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-Wconversion",
        "-Wdouble-promotion",
    ]
    subprocess.run(["gcc", *flags, *arguments], check=True)


def run_in_c(folder, design, precision, y, u):
    """For each step, what was sent and then the estimate."""
    cs.export_c(design, precision=precision, name="rig").save(folder / "design.h")
    (folder / "main.c").write_text(DRIVER)
    gcc(folder / "main.c", "-o", folder / "main")
    samples = " ".join(map(str, np.hstack((y, u)).ravel()))
    printed = subprocess.check_output(folder / "main", input=samples, text=True)
    return np.loadtxt(printed.splitlines())


def with_trigger(design, *arguments, **options):
    return replace(design, trigger=cs.SendOnDelta(*arguments, **options))


@needs_gcc
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-11), ("float", 1e-4)])
@pytest.mark.parametrize("case", ["no input", "two sensors", "timers", "unused sensor"])
def test_the_c_code_matches_python_step_by_step(tmp_path, precision, tolerance, case):
    design = cs.design_observer(RIG, [0.25, np.inf if case == "unused sensor" else 0.125])
    if case == "no input":
        design = cs.design_max_delta(PAPER.replace(Bu=None, inputs=None, u0=None), 0.2)
    if case == "timers":
        design = with_trigger(
            design, design.deltas, strict=True, min_interval=2, max_interval=[7, 9]
        )
    plant, rng = design.plant, np.random.default_rng(0)
    # Sixteenths are exact in either precision, and make ties common.
    y = plant.y0 + rng.integers(-2, 3, (500, plant.n_sensors)).cumsum(axis=0) / 16
    u = rng.integers(0, 16, (500, plant.n_inputs)) / 16
    printed = run_in_c(tmp_path, design, precision, y, u)
    sensor = cs.OnlineSensor(plant, design.trigger)
    receiver = cs.OnlineEstimator(plant, design.trigger, design.estimator)
    for row, sample, applied in zip(printed, y, u, strict=True):
        message = sensor.step(sample)
        np.testing.assert_allclose(
            row, np.r_[~np.isnan(message), receiver.update(message)], atol=tolerance
        )
        receiver.predict(applied)


@needs_gcc
@pytest.mark.parametrize("slow", [300, 3000, 10_000])
def test_the_limits_stated_for_float_are_safe_and_needed(tmp_path, slow):
    # A measured surface heats an unmeasured core, whose slow pole adds the rounding up.
    A = [[-1 / 60, 0], [1 / slow, -1 / slow]]
    B = [1 / 60, 0]
    plant = cs.Plant.from_continuous(A=A, Bu=B, Bw=B, C=[1, 0], w_rms=0.05, v_rms=0.01, dt=1)
    design = cs.design_max_delta(plant, 0.05, method="worst_case")
    (warning,) = cs.export_c(design, precision="float").warnings
    limit = min(json.loads(re.search(r"within (\[.*?\])", warning)[1]))

    def rounding(level):
        y = np.full((10 * slow, 1), np.float32(level), float)
        single, double = (run_in_c(tmp_path, design, kind, y, y) for kind in ("float", "double"))
        return np.linalg.norm(single - double, axis=1).max()

    assert rounding(limit) < 0.005 < rounding(1000 * limit)
    far = cs.design_max_delta(plant.replace(y0=1e6), 0.05, method="worst_case")
    assert "can break the promise" in cs.export_c(far, precision="float").warnings[0]


@needs_gcc
def test_a_kalman_design_exports_its_sensor_with_warnings(tmp_path):
    export = cs.export_c(cs.design_max_delta(PAPER, 0.2, method="kalman"))
    export.save(tmp_path / "design.h")
    (tmp_path / "unused.c").write_text('#include "design.h"\nint main(void) { return 0; }\n')
    gcc(tmp_path / "unused.c", "-o", tmp_path / "unused")
    assert "no guarantee" in export.warnings[0]
    assert "Only the sensor" in export.warnings[1]


def test_a_name_must_be_an_identifier():
    with pytest.raises(cs.InputError, match="C identifier"):
        cs.export_c(cs.design_max_delta(PAPER, 0.2), name="x; y")


def settings(design, device, **options):
    export = cs.export_settings(design, device, **options)
    if device == "esphome":
        return list(yaml.safe_load_all(export.text)), " ".join(export.warnings)
    return list(json.loads(export.text)["sensors"].values()), " ".join(export.warnings)


DESIGN = cs.design_observer(RIG, [0.507, np.inf])


@pytest.mark.parametrize(
    ("device", "used", "unused"),
    [
        (
            "opcua",
            {"trigger": 1, "deadbandType": 1, "deadbandValue": 0.507, "samplingInterval": 2000},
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
        ("lwm2m", {"st": 0.507, "pmin": 0}, {"observe": False}),
        ("bacnet", {"COV_Increment": pytest.approx(0.507)}, {"subscribe": False}),
        (
            "esphome",
            {"update_interval": "2000ms", "filters": [{"delta": pytest.approx(0.507)}]},
            {"update_interval": "2000ms", "filters": [{"delta": pytest.approx(3.4e38, rel=0.01)}]},
        ),
    ],
)
def test_each_devices_settings(device, used, unused):
    assert settings(DESIGN, device, resolution=0.01)[0] == [used, unused]


def test_thresholds_are_never_rounded_up():
    for delta in 10 ** np.random.default_rng(0).uniform(-6, 6, 200):
        design, step = with_trigger(DESIGN, [delta] * 2), delta / 77.7
        values = [
            settings(design, "opcua")[0][0]["deadbandValue"],
            settings(design, "lwm2m")[0][0]["st"],
            settings(design, "zigbee", resolution=step)[0][0]["reportableChange"] * step,
            float(np.float32(settings(design, "bacnet")[0][0]["COV_Increment"])),
            float(np.float32(settings(design, "esphome")[0][0]["filters"][0]["delta"])),
        ]
        assert 0.98 * delta < min(values) <= max(values) <= delta
    with pytest.raises(cs.InputError, match="rounds to zero"):
        cs.export_settings(DESIGN, "zigbee", resolution=1)


def test_timers_are_converted_to_seconds():
    design = with_trigger(DESIGN, DESIGN.deltas, min_interval=3, max_interval=30)
    assert settings(design, "lwm2m")[0][0] == {"st": 0.507, "pmin": 6, "pmax": 60}


@pytest.mark.parametrize(
    ("device", "options", "warning"),
    [
        ("lwm2m", {"min_seconds": 10}, "silence says nothing"),
        ("esphome", {"max_seconds": 60}, "2 Delta"),
        ("opcua", {"max_seconds": 60}, "no report timers"),
        ("opcua", {}, "ties"),
        ("zigbee", {"resolution": 0.3}, "rounded down to 0.3"),
    ],
)
def test_a_rule_that_weakens_the_promise_is_warned_of(device, options, warning):
    assert warning in settings(DESIGN, device, **options)[1]
    assert not settings(DESIGN, "lwm2m")[1]
