"""The MQTT example in its own process, against a Mosquitto broker on loopback."""

import json
import queue
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import paho.mqtt.client as mqtt
import pytest

import codesign as cs

EXAMPLE = Path(__file__).parents[2] / "examples" / "mqtt_receiver.py"
HOST = "127.0.0.1"
# The example may have to compile the estimator first.
PATIENCE = 300
# It rings, so that a message in the wrong period still shows long after.
PLANT = cs.Plant(
    A=[[0.99, 0.1], [-0.1, 0.99]], Bu=[0, 1], C=[1, 0], w_rms=0.02, v_rms=0.01, dt=0.25
)


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def broker(folder, port):
    """A client of a new broker, and the states that it is sent."""
    config = folder / "mosquitto.conf"
    config.write_text(f"listener {port} {HOST}\nallow_anonymous true\n")
    states, client = queue.SimpleQueue(), mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("plant")
    client.on_message = lambda _, __, message: states.put(json.loads(message.payload))
    with running("mosquitto", "-c", config, stderr=subprocess.PIPE, text=True) as process:
        assert any(line.rstrip().endswith("running") for line in process.stderr)
        client.connect(HOST, port)
        client.loop_start()
        try:
            yield client, states
        finally:
            client.disconnect()
            client.loop_stop()


def first_state(states, condition):
    deadline = time.monotonic() + PATIENCE
    while not condition(state := states.get(timeout=PATIENCE)):
        assert time.monotonic() < deadline, state
    return state


def publish(client, name, stamp, value, **options):
    payload = json.dumps({"time": stamp, "value": value})
    client.publish(f"plant/{name}", payload, qos=1, **options).wait_for_publish(PATIENCE)


@contextmanager
def example(folder, design, port):
    design.save(folder / "design.json")
    address = ["--host", HOST, "--port", str(port)]
    with (
        (folder / "errors.txt").open("w") as errors,
        running(sys.executable, EXAMPLE, folder / "design.json", *address, stderr=errors),
    ):
        yield


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize("sensor", ["deadband", "model"])
def test_shuffled_and_repeated_messages_give_the_simulators_estimate(tmp_path, port, sensor):
    design, steps = cs.design_max_delta(PLANT, 0.4, sensor=sensor), 400
    u = np.where(np.arange(steps) < 380, 0, 0.01)
    ends = PLANT, design.trigger, design.estimator
    traces = cs.simulate(*ends, steps=steps, u=u[:, None], seed=0, traces=True).traces
    name, values = ("estimate", traces.xhat[0]) if sensor == "model" else ("y1", traces.y[0])
    sent = {k: values[k].tolist() for k in np.flatnonzero(traces.sent[0, :, 0]).tolist()}
    events = 2 * [(380, "u1", 0.01), *((k, name, value) for k, value in sent.items())]
    assert len(sent) > 5

    with broker(tmp_path, port) as (client, states), example(tmp_path, design, port):
        # The example's first states may leave before its subscription does.
        origin = [states.get(timeout=PATIENCE) for _ in range(4)][-1]["time"] - steps * PLANT.dt
        for junk in (b"\xff", "warm", '{"value": 1}', '{"time": "noon", "value": 1}', "[1, 2, 3]"):
            client.publish(f"plant/{name}", junk, qos=1)
        for index in np.random.default_rng(0).permutation(len(events)):
            k, channel, value = events[index]
            publish(client, channel, origin + k * PLANT.dt, value)
        # The broker keeps the order, so a complaint about this one means that the rest are in.
        publish(client, "last", origin, 0)
        first_state(states, lambda _: "plant/last" in (tmp_path / "errors.txt").read_text())
        done = time.time()
        state = first_state(states, lambda state: state["time"] > done)

    estimator, estimates = cs.OnlineEstimator(*ends), []
    for k in range(round((state["time"] - origin) / PLANT.dt) + 1):
        estimates.append(estimator.update(sent.get(k)))
        estimator.predict(u[min(k, steps - 1)])
    np.testing.assert_allclose(estimates[:steps], traces.xhat[0], atol=1e-9)
    np.testing.assert_allclose(state["xhat"], estimates[-1], atol=1e-9)
    assert (tmp_path / "errors.txt").read_text().count("ignored") == 6


def test_a_sensor_that_dies_and_restarts_of_the_receiver_and_the_broker(tmp_path, port):
    design = cs.design_observer(cs.Plant(A=1, C=1, w_rms=1, v_rms=0, dt=0.1), 1, max_interval=20)

    def is_at_three(state, status):
        return state["status"]["y1"] == status and abs(state["xhat"][0] - 3) < 1e-3

    def is_steady(state):
        # The sensor lives until it is seen to, however long the example takes to load its loop.
        if state["status"]["y1"] in ("unheard", "dead"):
            client.publish("plant/y1", "3.0", qos=1, retain=True)
        return is_at_three(state, "steady")

    with ExitStack() as second_receiver:
        with broker(tmp_path, port) as (client, states):
            with example(tmp_path, design, port):
                assert states.get(timeout=PATIENCE)["status"] == {"y1": "unheard"}
                first_state(states, is_steady)
                first_state(states, lambda state: is_at_three(state, "dead"))
            restart = time.time()
            second_receiver.enter_context(example(tmp_path, design, port))
            first_state(
                states, lambda state: state["time"] > restart and abs(state["xhat"][0] - 3) < 1e-3
            )
        with broker(tmp_path, port) as (client, states):
            publish(client, "y1", time.time(), 5.0, retain=True)
            first_state(states, lambda state: state["xhat"][0] > 4)
