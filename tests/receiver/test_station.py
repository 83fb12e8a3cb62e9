"""All that `receive` decides, with no broker."""

import json
import sys
from functools import cache

import numpy as np
import pytest
from uplinks import FORMATS, published

import codesign as cs
from codesign.cli import main
from codesign.receiver.station import Delivery, Station

NOW = 1.8e9
ROOM = cs.Plant(A=1, C=1, w_rms=0.01, v_rms=0.01, dt=1, outputs=["temp"], states=["x"])
PAIR = cs.Plant(A=np.eye(2), C=np.eye(2), w_rms=0.01, v_rms=0.01, dt=1, outputs=["Air Temp", "rh"])
RINGING = cs.Plant(A=[[0.99, 0.1], [-0.1, 0.99]], Bu=[0, 1], C=[1, 0], w_rms=0.02, v_rms=0.01, dt=1)


@cache
def designed(plant=ROOM, **keywords):
    return cs.design_max_delta(plant, 0.5, max_interval=60, **keywords)


class Bench:
    """Times count from NOW."""

    def __init__(self, format="plain", design=None, **options):
        self.format, self.design, self.notes = format, design or designed(), []
        self.station = Station(self.design, format, self.notes.append, **options)

    def raw(self, time, topic, payload, is_retained=False):
        payload = payload if isinstance(payload, bytes) else payload.encode()
        self.station.take(Delivery(topic, payload, NOW + time, is_retained))

    def send(self, time, value, counter=0, name="temp", stamp=None, is_retained=False, **who):
        stamp = NOW + (time if stamp is None else stamp)
        message = published(self.format, self.design, name, value, stamp, counter, **who)
        self.raw(time, *message, is_retained)

    def state(self, time):
        return json.loads(json.dumps(self.station.state(NOW + time), allow_nan=False))

    def shown(self, time):
        state = self.state(time)
        return *np.round(state["xhat"], 2).tolist(), *state["status"].values()

    def skipped(self):
        return {code: count for code, count in self.state(0)["skipped"].items() if count}

    def codes(self):
        return [note.code for note in self.notes]

    def restarted(self, path, **options):
        self.station.save(path)
        again = Bench(self.format, self.design, **options)
        again.station.load(path)
        return again


@pytest.mark.parametrize("format", ["plain", "tts", "chirpstack"])
@pytest.mark.parametrize("delay", [0, 2])
def test_through_loss_repeats_and_restarts_it_is_the_online_estimator(tmp_path, format, delay):
    design = designed(RINGING, sensor="model", loss=0.2, delay=delay)
    bench, rng = Bench(format, design), np.random.default_rng(0)
    online, counter = cs.OnlineEstimator(RINGING, design.trigger, design.estimator), 65_520
    under_way, lost = [None] * delay, 0
    for k in range(120):
        if k % 30 == 0:
            bench.raw(k, "plant/u1", str(u := k / 1000))
        under_way.append(rng.normal(size=2).astype("f4").tolist() if k % 3 == 0 else None)
        if (message := under_way.pop(0)) is not None:
            counter = (counter + 1) % 2**16
            if 3 < k < 110 and rng.random() < 0.2:
                message, lost = None, lost + 1
        for late in (0, 0.3) if message else ():
            bench.send(k + late, message, counter, "estimate", k - delay * (format == "plain"))
        np.testing.assert_allclose(bench.state(k)["xhat"], online.update(message), atol=1e-9)
        online.predict(u)
        bench = bench.restarted(tmp_path / "snapshot") if k % 25 == 0 else bench
    assert bench.skipped() == {"duplicate": 40 - lost}
    links = [(link["frames"], link["lost"]) for link in bench.state(120)["links"].values()]
    assert links == [(40, lost)] * (format != "plain")
    assert lost > 3


@pytest.mark.parametrize("format", FORMATS[1:])
@pytest.mark.parametrize("device", [None, "OURS"])
def test_other_devices_are_not_mixed_in(tmp_path, format, device):
    bench = Bench(format, device=device)
    if device:
        bench.send(0, 99.0, device="not-ours")
    bench.send(1, 20.0)
    bench = bench.restarted(tmp_path / "snapshot", device=device)
    bench.send(2, 99.0, 1, device="theirs")
    assert bench.shown(50) == (20, "steady")
    assert bench.skipped() == {"other_device": 1 + bool(device)}
    assert "--device" in bench.notes[-1]


def test_signals_on_several_devices_and_under_other_names():
    bench = Bench("esphome", designed(PAIR), sources={"rh": "cellar/Humidity"})
    bench.raw(0, "hall/sensor/air_temp/state", "20")
    bench.raw(0, "hall/sensor/humidity/state", "99")
    bench.raw(0, "cellar/sensor/humidity/state", "60")
    bench.raw(1, "cellar/sensor/air_temp/state", "99")
    bench.raw(1, "hall/sensor/uptime/state", "99")
    assert bench.shown(50) == (20, 60, "steady", "steady")


def test_zigbee_devices_named_after_their_outputs_as_the_export_has_them():
    bench = Bench("zigbee2mqtt", designed(PAIR))
    bench.raw(0, "zigbee2mqtt/bridge/devices", "[" + 100_000 * " ")
    bench.raw(0, "zigbee2mqtt/Air Temp", '{"temperature": 20, "battery": 90, "linkquality": 5}')
    bench.raw(0, "zigbee2mqtt/rh", '{"rh": 60, "air_temp": 99}')
    bench.raw(1, "zigbee2mqtt/rh/set", '{"rh": 99}')
    assert (bench.shown(50), bench.skipped()) == ((20, 60, "steady", "steady"), {})
    bench.raw(2, "zigbee2mqtt/Air Temp", '{"temperature": 20, "humidity": 90}')
    assert "--source Air Temp=KEY" in bench.notes[-1]


def test_a_node_of_another_make_is_read_through_its_own_decoder():
    bench = Bench("chirpstack", sources={"temp": "TempC_SHT"})
    body = '{"fCnt": 4, "data": "y6QKuwJcAX//f/8=", "object": {"TempC_SHT": 27.47}}'
    bench.raw(0, "application/1/device/a840/event/up", body)
    assert bench.shown(50) == (27.47, "steady")


@pytest.mark.parametrize(
    "stamp",
    [NOW, 1e3 * NOW, 1e6 * NOW, int(1e9 * NOW), str(NOW), "2027-01-15T09:00:00+01:00"],
)
def test_a_stamp_in_any_unit(stamp):
    bench = Bench()
    bench.raw(80, "plant/temp", json.dumps({"time": stamp, "value": 20}))
    assert (bench.shown(90), bench.shown(91)) == ((20, "steady"), (20, "dead"))


@pytest.mark.parametrize("payload", ["nan", "NaN", "None", "null", "unavailable", "inf", "-9999"])
def test_words_for_no_reading(payload):
    bench = Bench("esphome", designed(ROOM.replace(ranges={"temp": (-40, 85)})))
    bench.raw(0, "node/sensor/temp/state", "20")
    bench.raw(50, "node/sensor/temp/state", payload)
    assert (bench.shown(55), bench.skipped()) == ((20, "missing"), {})


def test_malformed_and_oversized_messages_are_counted_and_skipped():
    bench = Bench()
    bench.send(0, 20)
    junk = [b"\xff", "", "true", "warm", "[1, 2]", "[[1]]", '{"value": 1}', 50_000 * "["]
    junk += ['{"time": "noon", "value": 1}', '{"time": 1.8e9, "value": true}']
    for payload in 100 * [*junk, "1" + 70_000 * " "]:
        bench.raw(1, "plant/temp", payload)
    assert bench.shown(50) == (20, "steady")
    assert bench.skipped() == {"malformed": 1000, "oversized": 100}
    assert len(bench.notes) < 30


@pytest.mark.parametrize("format", ["plain", "esphome"])
def test_a_retained_number_is_no_sign_of_life(tmp_path, format):
    bench, topic = Bench(format), "plant/temp" if format == "plain" else "node/sensor/temp/state"
    bench.raw(0, topic, "20", is_retained=True)
    assert [bench.shown(time)[1] for time in (0, 90, 91)] == ["unheard", "unheard", "dead"]
    assert bench.shown(50)[0] == 20
    bench.raw(100, topic, "21")
    bench = bench.restarted(tmp_path / "snapshot")
    bench.raw(300, topic, "21", is_retained=True)
    assert bench.shown(300) == (21, "dead")
    # ESPHome retains every value, so one that differs is newer. Another sender's may be stale.
    bench.raw(400, topic, "22", is_retained=True)
    value, status = bench.shown(400)
    assert (value > 21.5, status) == (format == "esphome", "dead")


def test_a_retained_message_keeps_its_stamp():
    bench = Bench()
    for time in (5000, 6000):
        bench.send(time, 20.0, stamp=time - 500, is_retained=True)
        assert bench.shown(time)[1] == "dead"
    bench.send(7000, 25.0, stamp=6960, is_retained=True)
    assert bench.shown(7000) == (25, "steady")


@pytest.mark.parametrize("format", ["plain", "zigbee2mqtt", "tts"])
@pytest.mark.parametrize(("rate", "offset"), [(0.5, 0), (1, 1e6), (1, -1e6), (1, -NOW)])
def test_a_wrong_clock_does_not_matter(format, rate, offset):
    bench = Bench(format)
    for count, time in enumerate(range(0, 900, 60)):
        bench.send(time, 20.0 + count, count, stamp=offset + rate * time)
        assert count < 2 or bench.shown(time + 59) == (20 + count, "steady")
    assert bench.codes().count("wrong_clock") == (offset != -NOW)


def test_a_backlog_is_put_in_the_past():
    design = designed(RINGING, sensor="model")
    live, late = Bench(design=design), Bench(design=design)
    for time in range(0, 600, 7):
        live.send(time, [time % 5, 1], name="estimate")
        late.send(time if time < 100 else 640, [time % 5, 1], name="estimate", stamp=time)
    assert late.state(640) == live.state(640)


@pytest.mark.parametrize("format", ["tts", "chirpstack"])
def test_frames_that_repeat_are_overtaken_or_start_again(format):
    bench = Bench(format)
    counters = [0, 1, 2, 2, 5, 3, 4, 2, 6, 0, 1, 2, 4]
    for time, counter in enumerate(counters):
        bench.send(time, 20.0 + counter, counter, session="02" if time > 8 else "01")
    assert bench.skipped() == {"duplicate": 2, "too_late": 2}
    (link,) = bench.state(60)["links"].values()
    assert (link["frames"], link["lost"], bench.shown(60)) == (12, 1, (24, "steady"))


@pytest.mark.parametrize(
    ("assumed", "loss", "burst", "is_worse"),
    [
        ({}, 0, 1, False),
        ({}, 0.02, 1, True),
        ({"loss": 0.1}, 0.1, 1 / 0.9, False),
        ({"loss": 0.1, "burst": 4}, 0.1, 4, False),
        ({"loss": 0.1}, 0.3, 1 / 0.7, True),
    ],
)
def test_it_says_when_the_link_is_clearly_worse(assumed, loss, burst, is_worse):
    bench, rng = Bench("tts", designed(sensor="model", **assumed)), np.random.default_rng(0)
    is_lost, arrived = False, []
    for counter in range(400):
        if not is_lost:
            bench.send(counter, 20.0, counter)
            arrived.append(counter)
        is_lost = rng.random() < (1 - 1 / burst if is_lost else loss / burst / (1 - loss))
    (link,) = bench.state(400)["links"].values()
    assert link["loss"] == pytest.approx(1 - len(arrived) / (arrived[-1] + 1))
    assert (link["is_worse"], "link_worse" in bench.codes()) == (is_worse, is_worse)


def test_the_snapshot_does_not_grow(tmp_path, monkeypatch):
    monkeypatch.setattr("codesign.receiver.station.KEPT_FRAMES", 50)
    bench, sizes = Bench("tts"), []
    for counter in range(1000, 1200):
        bench.send(60 * counter, 20.0, counter)
        bench.send(60 * counter, 20.0, counter, device=f"other-{counter}")
        if counter % 10 == 0:
            bench.station.save(tmp_path / "snapshot")
            sizes.append((tmp_path / "snapshot").stat().st_size)
    assert max(sizes[10:]) < 1.1 * max(sizes[:10])


@pytest.mark.parametrize("damage", ["", "[]", '{"station": 1}', "cut", "another device"])
def test_a_snapshot_that_is_of_no_use_is_set_aside(tmp_path, damage):
    bench, path = Bench("tts", device="ours"), tmp_path / "snapshot"
    bench.send(0, 20.0)
    bench.station.save(path)
    text = {"cut": path.read_text()[:-9], "another device": path.read_text()}.get(damage, damage)
    path.write_text(text)
    again = Bench("tts", device="new" if damage == "another device" else "ours")
    again.station.load(path)
    assert (again.codes(), again.shown(1)) == (["snapshot_unused"], (0, "unheard"))
    assert (tmp_path / "snapshot.unused").read_text() == text


def test_a_snapshot_that_cannot_be_written_does_not_stop_it(tmp_path):
    bench = Bench()
    bench.station.save(tmp_path / "no folder" / "snapshot")
    assert bench.codes() == ["snapshot_unsaved"]


ODD = [None, True, -1, 0, 2**32 - 1, 2**70, 10**400, 1e308, 5e-324, np.nan, -np.inf, 9e11, 1e9]
ODD += [
    "",
    "é\ud800\x1b",
    "AAAA",
    "f4AAAA==",
    "9999-12-31T23:59:59-23:00",
    "0001-01-01",
    [],
    [1],
    {},
]


def mutated(value, rng):
    if not (isinstance(value, dict) and rng.random() < 0.95):
        return ODD[rng.integers(len(ODD))] if rng.random() < 0.3 else value
    return {key: mutated(each, rng) for key, each in value.items() if rng.random() < 0.95}


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("keywords", [{}, {"sensor": "model", "delay": 2}])
def test_no_input_stops_it_or_keeps_it_from_the_right_estimate(tmp_path, format, keywords):
    bench, rng = Bench(format, designed(**keywords)), np.random.default_rng(0)
    name = "x" if keywords else "temp"
    for time in range(160):
        topic, payload = published(format, bench.design, name, 5.0, NOW + time, time)
        if rng.random() < 0.7:
            payload = json.dumps(mutated(json.loads(payload), rng)).encode()
        else:
            at = rng.integers(len(payload))
            payload = payload[:at] + rng.bytes(rng.integers(3)) + payload[at + rng.integers(3) :]
        bench.raw(time, topic, payload, is_retained=rng.random() < 0.2)
        if time % 40 == 39:
            assert bench.state(time)["time"] == NOW + time
            bench = bench.restarted(tmp_path / "snapshot")
            assert not bench.notes
    assert 10 < bench.skipped()["malformed"] < 140
    for time in range(240, 2000, 50):
        bench.send(time, 20.0, time, name)
    assert bench.shown(1995) == (20, "steady")


@pytest.mark.parametrize(
    ("format", "topic", "subscription"),
    [
        ("plain", "site/room", "site/room/+"),
        ("esphome", None, "+/sensor/+/state"),
        ("zigbee2mqtt", "z2m/", "z2m/#"),
        ("tts", "v3/app@ttn", "v3/app@ttn/devices/+/up"),
        ("tts", "v3/app@ttn/devices/ours/up", "v3/app@ttn/devices/ours/up"),
        ("chirpstack", None, "application/+/device/+/event/up"),
    ],
)
def test_topics(format, topic, subscription):
    station = Bench(format, topic=topic).station
    assert (station.subscriptions, station.publish) == (
        [subscription],
        topic if format == "plain" else "plant",
    )


def test_a_device_for_plain_messages_draws_a_warning():
    with pytest.warns(UserWarning, match="--device has no effect"):
        Bench(device="ours")


def test_without_paho_the_command_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "paho.mqtt", None)
    assert main(["receive", "design.json"]) == 2
    assert "sod-codesign[mqtt]" in capsys.readouterr().err
