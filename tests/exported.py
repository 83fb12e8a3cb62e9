"""Designs to export, and a bench that runs their C beside the Python ends."""

import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
from plants import PAPER, TWO_SENSORS

import codesign as cs

HOSTILE = ["*/ int oops; /* ??/", "a\\\n#error x\n- delta: 9"]
RIG = TWO_SENSORS.replace(u0=0.5, y0=[20, -3], dt=2, outputs=HOSTILE, units={HOSTILE[0]: "°C */"})
NO_INPUT = PAPER.replace(Bu=None, inputs=None, u0=None)
HIDDEN = cs.Plant(A=np.diag([0.9, 1.5]), Bu=[1, 1], C=[1, 0], w_rms=0.1, v_rms=0.01)
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Werror", "-Wconversion", "-Wdouble-promotion"]
NOTHING, RESTART_RECEIVER, RESTART_SENSOR, LOSE_MESSAGE = range(4)
STEP = {
    "last": """
        for (int i = 0; i < RIG_SENSORS; i++) sent[i] = rig_sensor_step(sensor, i, y[i]);""",
    "prediction": """
        rig_sensor_update(sensor, y, u, sent);
        rig_sensor_predict(sensor, u);""",
    "model": """
        sent[0] = rig_sensor_update(sensor, y, u);
        rig_observer_receive(observer, sent[0] && !is_lost ? sensor->x : NULL);
        rig_sensor_predict(sensor, u);""",
}
RECEIVE = """
        bool received[RIG_SENSORS], missing[RIG_SENSORS];
        for (int i = 0; i < RIG_SENSORS; i++) {
            received[i] = sent[i] && !is_lost;
            missing[i] = !rig_is_finite(y[i]);
        }
        rig_observer_correct(observer, y, received, missing, u);"""
MAIN = r"""
#include <stdio.h>
#include "design.h"
#include "design.h"

static void put(double value) { fwrite(&value, sizeof value, 1, stdout); }

int main(void)
{
    rig_sensor sensor[1];
    rig_observer observer[1];
    rig_sensor_init(sensor);
    rig_observer_init(observer);
    for (double row[1 + RIG_SENSORS + RIG_INPUTS]; fread(row, sizeof row, 1, stdin) == 1;) {
        const int event = (int)row[0];
        rig_real y[RIG_SENSORS + RIG_INPUTS], *u = y + RIG_SENSORS;
        bool sent[RIG_TRIGGERS], is_lost = event == 3;
        for (int i = 0; i < RIG_SENSORS + RIG_INPUTS; i++) y[i] = (rig_real)row[1 + i];
        if (event == 1) rig_observer_init(observer);
        if (event == 2) rig_sensor_init(sensor);
        BOTH_ENDS
        for (int i = 0; i < RIG_TRIGGERS; i++) put(sent[i]);
        for (int j = 0; j < RIG_STATES; j++) put((double)observer->x[j]);
        rig_observer_predict(observer, u);
    }
    return 0;
}
"""


def with_trigger(design, *arguments, **options):
    return replace(design, trigger=cs.SendOnDelta(*arguments, **options))


@cache
def deadband():
    return cs.design_observer(RIG, [0.25, 0.125])


@cache
def designed(*, feedthrough=False, **keywords):
    plant = RIG.replace(D=[[0.5], [-0.25]]) if feedthrough else RIG
    return cs.design_max_delta(plant, 1.0, weights=[[1, 0, 0.5], [0, 2, 0]], **keywords)


def adaptive(delta, **options):
    return replace(deadband(), trigger=cs.AdaptiveTrigger(delta, **options))


@cache
def unstable(**keywords):
    return cs.design_max_delta(RIG.replace(A=1.08 * RIG.A), 1.0, **keywords)


@cache
def with_hidden_growth():
    return cs.design_max_delta(HIDDEN, 0.5, weights=[1, 0])


PREDICTION = {"reference": "prediction", "shared_node": True}
CASES = {
    "two sensors": deadband,
    "no input": lambda: cs.design_max_delta(NO_INPUT, 0.2),
    "timers": lambda: with_trigger(
        deadband(), [0.25, 0.125], strict=True, min_interval=2, max_interval=[7, 9]
    ),
    "unused sensor": lambda: cs.design_observer(RIG, [0.25, np.inf]),
    "feedthrough": lambda: designed(feedthrough=True),
    "adaptive": lambda: designed(sensor="adaptive"),
    "adaptive with timers": lambda: adaptive(
        [0.11, 0.07], horizon=[7, 30], cap=3, min_interval=[1, 3], max_interval=[12, np.inf]
    ),
    "adaptive extremes": lambda: adaptive([np.inf, 0], max_interval=[20, np.inf]),
    "prediction": lambda: designed(**PREDICTION),
    "adaptive prediction": lambda: designed(feedthrough=True, sensor="adaptive", **PREDICTION),
    "model": lambda: designed(feedthrough=True, sensor="model", noise="white", max_interval=15),
    "white": lambda: designed(noise="white", max_interval=(25, 40)),
    "link": lambda: designed(max_slew=0.02, min_interval=3, delay=1, max_lost=1, max_interval=30),
    "unstable": lambda: unstable(sensor="adaptive", noise="white"),
    "unstable prediction": lambda: unstable(noise="white", **PREDICTION),
    "unstable model": lambda: unstable(sensor="model"),
    "model with no input": lambda: cs.design_max_delta(NO_INPUT, 0.2, sensor="model"),
}


def write_program(folder, design, precision, both_ends=None, **options):
    cs.export_c(design, precision=precision, name="rig", **options).save(folder / "design.h")
    if both_ends is None and isinstance(design.trigger, cs.ModelTrigger):
        both_ends = STEP["model"]
    elif both_ends is None:
        both_ends = STEP[design.trigger.reference] + RECEIVE
    (folder / "main.c").write_text(MAIN.replace("BOTH_ENDS", both_ends))
    return folder / "main.c"


def run_in_c(folder, design, precision, y, u, events=None, compiler=("gcc",), **options):
    """What each trigger sent, and the receiver's estimate, for each step."""
    source, program = write_program(folder, design, precision, **options), folder / "main"
    subprocess.run([*compiler, "-std=c99", *STRICT, source, "-o", program], check=True)
    events = np.zeros(len(y), int) if events is None else events
    rows = np.column_stack((events, y, u)).tobytes()
    printed = np.frombuffer(subprocess.check_output(program, input=rows, timeout=60))
    sent, estimates = np.hsplit(printed.reshape(len(y), -1), [design.deltas.size])
    return sent.astype(bool), estimates


def run_in_python(design, y, u, events):
    plant, trigger = design.plant, design.trigger
    sensor = receiver = None
    sent, estimates = [], []
    for sample, applied, event in zip(y, u, events, strict=True):
        if sensor is None or event == RESTART_SENSOR:
            sensor = cs.OnlineSensor(plant, trigger)
        if receiver is None or event == RESTART_RECEIVER:
            receiver = cs.OnlineEstimator(plant, trigger, design.estimator)
        message = sensor.step(sample, u=applied)
        sensor.predict(applied)
        sent.append(~np.isnan(message[: design.deltas.size]))
        arrived = None if event == LOSE_MESSAGE else message
        estimates.append(receiver.update(arrived, missing=np.isnan(sample), u=applied))
        receiver.predict(applied)
    return np.array(sent), np.array(estimates)


def eventful_run(plant, steps=600):
    """Readings with gaps, inputs, and the steps at which an end restarts or the link is down."""
    rng = np.random.default_rng(0)
    # Sixteenths are exact in either precision, and make ties common.
    y = plant.y0 + rng.integers(-2, 3, (steps, plant.n_sensors)).cumsum(axis=0) / 16
    u = rng.integers(0, 16, (steps, plant.n_inputs)) / 16
    y[rng.random(y.shape) < 0.05] = y[0, 0] = y[100:130] = np.nan
    events = np.full(steps, NOTHING)
    events[200], events[300], events[400:430] = RESTART_RECEIVER, RESTART_SENSOR, LOSE_MESSAGE
    return y, u, events


def assert_c_matches_python(folder, design, precision, compiler=("gcc",)):
    y, u, events = eventful_run(design.plant)
    sent, estimates = run_in_c(folder, design, precision, y, u, events, compiler)
    expected_sent, expected = run_in_python(design, y, u, events)
    assert 5 < expected_sent[:, 0].sum() < 0.8 * len(y)
    np.testing.assert_array_equal(sent, expected_sent)
    np.testing.assert_allclose(estimates, expected, atol=1e-11 if precision == "double" else 1e-4)
