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
# A program that uses only what the first release's headers had.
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


# Both ends, with only bytes between them. A row holds what is lost, the readings and the input.
LINKED = r"""
#include <stdio.h>
#include "design.h"

#ifndef RIG_DELAY
#define RIG_DELAY 0
#endif

static void put(double value) { fwrite(&value, sizeof value, 1, stdout); }

int main(void)
{
    static uint8_t in_flight[RIG_DELAY + 1][RIG_BYTES];
    static size_t sizes[RIG_DELAY + 1];
    rig_sensor sensor[1];
    rig_observer observer[1];
    rig_sensor_init(sensor);
    rig_observer_init(observer);
    double row[1 + RIG_SENSORS + RIG_INPUTS];
    for (unsigned long k = 0; fread(row, sizeof row, 1, stdin) == 1; k++) {
        const unsigned long leaving = (k + RIG_DELAY) % (RIG_DELAY + 1), now = k % (RIG_DELAY + 1);
        rig_real y[RIG_SENSORS + RIG_INPUTS], *u = y + RIG_SENSORS, values[RIG_NUMBERS];
        bool sent[RIG_NUMBERS], received[RIG_NUMBERS];
        for (int i = 0; i < RIG_SENSORS + RIG_INPUTS; i++) y[i] = (rig_real)row[1 + i];
        SEND
        sizes[leaving] = (int)row[0] ? 0 : RIG_BYTES;
        for (int i = 0; i < RIG_BYTES; i++) put(in_flight[leaving][i]);
        rig_unpack(in_flight[now], sizes[now], values, received);
        RECEIVE
        for (int j = 0; j < RIG_STATES; j++) put((double)observer->x[j]);
        rig_observer_predict(observer, u);
    }
    return 0;
}
"""
SEND_READINGS = "\n        rig_pack(sensor->last, sent, in_flight[leaving]);"
SEND_ESTIMATE = """
        sent[0] = rig_sensor_update(sensor, y, u);
        for (int j = 1; j < RIG_NUMBERS; j++) sent[j] = sent[0];
        rig_pack(sensor->x, sent, in_flight[leaving]);
        rig_sensor_predict(sensor, u);"""
RANGES = {"t": (-40, 85), "vane": (0, 360), "a": (-300, 300), "b": (-300, 300)}
FIELD = RIG.replace(outputs=["t", "vane"], states=["a", "b", "c"], units=None, ranges=RANGES)
BURSTS = cs.Link(loss=0.2, burst=3)
RECORD = cs.Link.from_counters([0, 1, 2, 5, 6, 7, 8, 10, 11, 12, 13, 18, 19, 20, 21, 22])
GRID = [(-40, 125 / 65531, 2), (0, 0, 4)]


def by_hand(trigger, delay=0, **plant):
    estimator = cs.GainScheduledObserver(deadband().L0, deadband().L1, delay=delay)
    if trigger.sends_estimate:
        estimator = cs.ModelPredictor(delay=delay)
    return replace(deadband(), plant=FIELD.replace(**plant), trigger=trigger, estimator=estimator)


def node(delta, **options):
    return cs.ModelTrigger(delta, deadband().L1, horizon=20, cap=5, **options)


@cache
def on_a_radio(sensor):
    link = cs.Link(radio=cs.LoRaWAN(7), loss=0.1, delay=2, max_interval=20)
    return cs.design_max_delta(FIELD, 1.0, sensor=sensor, noise="white", link=link)


CHANCES = {"per_row": True, "tolerance": [0.5, 0.6, 0.7], "share": 0.9, "own_rms": [0.1, 0, 0.2]}
LINKED_CASES = {
    "ranges and delay": lambda: by_hand(cs.SendOnDelta([0.3, 0.2]), 3, D=[[0.5], [-0.25]]),
    "angle": lambda: by_hand(cs.SendOnDelta([0.3, 0.2], grid=GRID), wraps={"vane": 360}),
    "bursts": lambda: by_hand(cs.AdaptiveTrigger([0.3, 0.4], link=BURSTS, horizon=20, grid=GRID)),
    "record": lambda: by_hand(cs.AdaptiveTrigger([0.3, 0.4], link=RECORD, min_interval=[1, 3]), 1),
    "peak": lambda: by_hand(cs.AdaptiveTrigger([0.3, 0.4], cap=1, grid=GRID)),
    "share": lambda: by_hand(cs.AdaptiveTrigger([0.3, 0.4], tolerance=0.3, share=0.9)),
    "lossy share": lambda: by_hand(
        cs.AdaptiveTrigger([0.3, 0.4], tolerance=0.5, share=0.9, link=cs.Link(loss=0.1))
    ),
    "rounded prediction": lambda: replace(
        CASES["prediction"](),
        plant=FIELD,
        trigger=cs.AdaptiveTrigger(
            [0.3, 0.4], reference="prediction", gain=CASES["prediction"]().L1, grid=GRID
        ),
    ),
    "node in bursts": lambda: by_hand(node(0.5, link=BURSTS, min_interval=2, max_interval=9), 2),
    "node with an angle": lambda: by_hand(node(0.5, max_interval=8), wraps={"vane": 360}),
    "rows": lambda: by_hand(node([3, np.inf, 2], per_row=True, link=RECORD)),
    "rows of readings": lambda: by_hand(
        cs.ModelTrigger(
            [0.3, 0.4], np.linalg.pinv(FIELD.C), weights=FIELD.C, per_row=True, horizon=9
        )
    ),
    "chances": lambda: by_hand(node([0.3, 0.4, 0.5], **CHANCES)),
    "lossy chances": lambda: by_hand(node([0.3, 0.4, 0.5], link=cs.Link(loss=0.1), **CHANCES)),
    "adaptive radio": lambda: on_a_radio("adaptive"),
    "model radio": lambda: on_a_radio("model"),
}


def write_linked(folder, design, precision):
    cs.export_c(design, precision=precision, name="rig").save(folder / "design.h")
    send = STEP[design.trigger.reference] + SEND_READINGS
    receive = "rig_observer_correct(observer, values, received, NULL, u);"
    if design.trigger.sends_estimate:
        send, receive = (
            SEND_ESTIMATE,
            "rig_observer_receive(observer, received[0] ? values : NULL);",
        )
    (folder / "main.c").write_text(LINKED.replace("SEND", send).replace("RECEIVE", receive))
    return folder / "main.c"


def field_run(plant, steps=400):
    """With a logger's code, an angle that turns through zero, and lost messages."""
    y, u, _ = eventful_run(plant, steps)
    rng = np.random.default_rng(1)
    y += rng.integers(0, 64, y.shape) / 1024
    for i, name in enumerate(plant.outputs):
        if name in plant.wraps:
            y[:, i] = (y[:, i] + 3) % plant.wraps[name]
        elif name in plant.ranges:
            y[:, i] = np.clip(np.abs(y[:, i]), *plant.ranges[name])
        if name in plant.ranges:
            y[50 + i :: 70, i] = -9999
    return y, u, rng.random(steps) < 0.15


def run_linked_in_c(folder, design, precision, y, u, lost, compiler=("gcc",)):
    """The bytes of each step, and the receiver's estimate."""
    source, program = write_linked(folder, design, precision), folder / "main"
    libraries = ["-lm"] * ("erfc" in (folder / "design.h").read_text())
    subprocess.run([*compiler, "-std=c99", *STRICT, source, "-o", program, *libraries], check=True)
    rows = np.column_stack((lost, y, u)).tobytes()
    printed = np.frombuffer(subprocess.check_output(program, input=rows, timeout=60))
    payloads, estimates = np.hsplit(printed.reshape(len(y), -1), [-design.plant.n_states])
    return [bytes(row) for row in payloads.astype(np.uint8)], estimates


def run_linked_in_python(design, y, u, lost):
    ends, codec = (design.plant, design.trigger), cs.Codec(design)
    sensor, receiver = cs.OnlineSensor(*ends), cs.OnlineEstimator(*ends, design.estimator)
    payloads, estimates, in_flight = [], [], [None] * design.estimator.delay
    for sample, applied, is_lost in zip(y, u, lost, strict=True):
        payloads.append(codec.encode(sensor.step(sample, u=applied)))
        sensor.predict(applied)
        in_flight.append(None if is_lost else codec.decode(payloads[-1]))
        estimates.append(receiver.update(in_flight.pop(0), u=applied))
        receiver.predict(applied)
    return payloads, np.array(estimates)


def assert_linked_c_matches_python(folder, design, precision, compiler=("gcc",)):
    run, codec = field_run(design.plant), cs.Codec(design)
    payloads, estimates = run_linked_in_c(folder, design, precision, *run, compiler)
    expected_payloads, expected = run_linked_in_python(design, *run)
    messages = np.array([codec.decode(payload) for payload in expected_payloads])
    assert 5 < np.isfinite(messages[:, 0]).sum() < 0.9 * len(messages)
    if precision == "double":
        assert payloads == expected_payloads
    np.testing.assert_allclose([codec.decode(each) for each in payloads], messages, atol=3e-3)
    np.testing.assert_allclose(estimates, expected, atol=1e-9 if precision == "double" else 3e-3)
