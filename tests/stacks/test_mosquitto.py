"""`receive` and the MQTT example in their own processes, against a Mosquitto broker on loopback."""

import json
import os
import pwd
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
from uplinks import FORMATS, published

import codesign as cs

EXAMPLE = Path(__file__).parents[2] / "examples" / "mqtt_receiver.py"
RECEIVE = ("-m", "codesign", "receive")
HOST = "127.0.0.1"
# The receiver may have to compile the estimator first.
PATIENCE = 120
LEVEL = cs.Plant(A=1, C=1, w_rms=1, v_rms=0, dt=0.1)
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


def mosquitto(folder, port, *settings):
    """Further settings may open a second listener."""
    user = pwd.getpwuid(os.getuid()).pw_name
    first = [f"user {user}", "per_listener_settings true", f"listener {port} {HOST}"]
    (folder / "mosquitto.conf").write_text(
        "\n".join([*first, "allow_anonymous true", *settings, ""])
    )
    return running("mosquitto", "-c", folder / "mosquitto.conf", stderr=subprocess.PIPE, text=True)


@contextmanager
def broker(folder, port, *settings):
    """A client of a new broker, and the states that it is sent."""
    states, client = queue.SimpleQueue(), mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("plant")
    client.on_message = lambda _, __, message: states.put(json.loads(message.payload))
    with mosquitto(folder, port, *settings) as process:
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
def receiver(folder, design, port, *flags, command=RECEIVE, **options):
    design.save(folder / "design.json")
    arguments = folder / "design.json", "--host", HOST, "--port", str(port), *flags
    with (
        (folder / "errors.txt").open("w") as errors,
        running(sys.executable, *command, *arguments, stderr=errors, **options) as process,
    ):
        yield process


def example(folder, design, port):
    return receiver(folder, design, port, command=[EXAMPLE])


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


@pytest.fixture
def port():
    return free_port()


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
    design = cs.design_observer(LEVEL, 1, max_interval=20)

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
            # The broker hands it the retained number, which must not revive the sensor.
            state = first_state(states, lambda state: state["skipped"]["duplicate"] > 0)
            assert state["time"] > restart and is_at_three(state, "dead")
        with broker(tmp_path, port) as (client, states):
            publish(client, "y1", time.time(), 5.0, retain=True)
            first_state(states, lambda state: state["xhat"][0] > 4)


@pytest.mark.parametrize("format", FORMATS)
def test_each_format_through_loss_repeats_and_a_crash(tmp_path, port, format):
    design = cs.design_max_delta(LEVEL, 9, sensor="model", loss=0.02, max_interval=600)
    is_radio = format in ("tts", "chirpstack")

    def send(counter, value, times=1, **who):
        message = published(format, design, "x1", value, time.time(), counter, **who)
        for _ in range(times):
            client.publish(*message, qos=1).wait_for_publish(PATIENCE)
        return message[0]

    def holding(value):
        wanted = {"xhat": [value], "status": {"estimate": "steady"}}
        return first_state(states, lambda state: wanted.items() <= state.items())

    with broker(tmp_path, port) as (client, states):
        with receiver(tmp_path, design, port, "--format", format) as process:
            assert states.get(timeout=PATIENCE)["status"] == {"estimate": "unheard"}
            for counter in range(0, 60, 3):
                topic = send(counter, float(counter), times=2)
            send(58, 99.0, device="theirs")
            for junk in (b"\xff{", 2**20 * b"1"):
                client.publish(topic, junk, qos=1)
            first_state(states, lambda state: state["skipped"]["oversized"])
            send(58, 20.0)
            holding(20)
            process.kill()
        assert ("worse than the design" in (tmp_path / "errors.txt").read_text()) == is_radio
        with receiver(tmp_path, design, port, "--format", format) as process:
            restart = time.time()
            assert first_state(states, lambda state: state["time"] > restart)["xhat"] == [20]
        assert process.returncode == 0
        send(0, 21.0, session="rejoined")
        with receiver(tmp_path, design, port, "--format", format):
            state = holding(21)
    assert state["skipped"] == {
        "malformed": 1,
        "oversized": 1,
        "other_device": format != "plain",
        "duplicate": 0 if format == "esphome" else pytest.approx(20, abs=1),
        "too_late": 0,
    }
    assert [link["lost"] for link in state["links"].values()] == [38] * is_radio


@pytest.fixture
def guarded(tmp_path, port):
    """A broker with a second port, which needs TLS and a login."""
    secure, key, certificate = free_port(), tmp_path / "key.pem", tmp_path / "certificate.pem"
    subject = ["-subj", "/CN=test", "-addext", f"subjectAltName=IP:{HOST}"]
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", certificate]
    subprocess.run(["openssl", *request, *subject], check=True, capture_output=True)
    subprocess.run(
        ["mosquitto_passwd", "-b", "-c", tmp_path / "users", "rig", "s3 cret"], check=True
    )
    files = f"certfile {certificate}", f"keyfile {key}", f"password_file {tmp_path / 'users'}"
    with broker(tmp_path, port, f"listener {secure} {HOST}", *files) as (client, states):
        yield secure, client, states


def test_a_login_over_tls(tmp_path, guarded):
    secure, client, states = guarded
    (tmp_path / "password").write_bytes(b"s3 cret\r\n")
    flags = "--ca-file", "certificate.pem", "--username", "rig", "--password-file", "password"
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE}
    design = cs.design_observer(LEVEL, 1)
    with receiver(tmp_path, design, secure, *flags, "--print", **options) as process:
        assert json.loads(process.stdout.readline()) == states.get(timeout=PATIENCE)
        client.publish("plant/y1", "3.0", qos=1)
        first_state(states, lambda state: abs(state["xhat"][0] - 3) < 1e-3)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--ca-file certificate.pem --username rig", "refused the login"),
        ("--tls --username rig", "certificate verify failed"),
        ("--username rig", "did not answer the login"),
        ("--ca-file users", "cannot use users for TLS"),
        ("--format esphome --topic a+b", "whole level"),
    ],
)
def test_a_refusal_is_an_error_that_names_its_cause(tmp_path, guarded, flags, complaint):
    options = {"cwd": tmp_path, "env": os.environ | {"SOD_CODESIGN_PASSWORD": "a wrong one"}}
    design = cs.design_observer(LEVEL, 1)
    with receiver(tmp_path, design, guarded[0], *flags.split(), **options) as process:
        assert process.wait(PATIENCE) == 2
    errors = (tmp_path / "errors.txt").read_text()
    assert complaint in errors and "a wrong one" not in errors
