"""Wrong stamps, repeats and restarts, and the way back to the right estimate."""

import json
from functools import cache

import numpy as np
import pytest

import codesign as cs

WALK = cs.Plant(A=1, C=1, w_rms=0.01, v_rms=0.01, dt=1, outputs=["y"])
HEATED = cs.Plant(
    A=0.9, Bu=0.1, C=1, w_rms=0.05, v_rms=0.01, dt=1, outputs=["y"], inputs=["u"], states=["x"]
)
KINDS = {
    "deadband": {},
    "slow deadband": {"max_slew": 0.05, "delay": 2},
    "slow adaptive": {"sensor": "adaptive", "delay": 3},
    "model": {"sensor": "model"},
    "slow and lossy model": {"sensor": "model", "delay": 2, "loss": 0.1},
}


@cache
def designed(kind, plant=WALK):
    return cs.design_max_delta(plant, 0.5, max_interval=60, **KINDS[kind])


def name_of(design):
    return "estimate" if design.sensor == "model" else "y"


def shown(receiver, time):
    return round(receiver.at(time).item(), 2), *receiver.status(time).values()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wrong", [86_400, 500, 1.7e12])
@pytest.mark.parametrize("is_first", [False, True])
def test_a_stamp_far_ahead_of_its_arrival_is_not_believed(kind, wrong, is_first):
    receiver, name = cs.StreamEstimator(designed(kind)), name_of(designed(kind))
    if not is_first:
        receiver.push(0, name, 20.0, arrival=0)
    with pytest.warns(UserWarning, match="ahead of their arrival"):
        assert receiver.push(wrong, name, 22.0, arrival=10) == "taken"
    assert receiver.push(wrong, name, 22.0, arrival=11) == "duplicate"
    assert shown(receiver, 55) == (22, "steady")
    for time in range(60, 700, 60):
        assert receiver.push(time, name, 25.0, arrival=time + 1) == "taken"
        assert shown(receiver, time + 55) == (25, "steady")


@pytest.mark.filterwarnings("ignore:The stamps of")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("rate", "offset"), [(0.9, 0), (0.1, 0), (0, 0), (1, -3600), (1.5, 0)])
def test_a_sensor_whose_clock_is_off_is_alive_until_it_stops(kind, rate, offset):
    receiver, name = cs.StreamEstimator(designed(kind)), name_of(designed(kind))
    for count, time in enumerate(range(0, 1200, 60)):
        receiver.push(offset + rate * time, name, 20.0 + count % 2, arrival=time)
        if count > 1:
            assert shown(receiver, time + 59) == (20 + count % 2, "steady")
    assert shown(receiver, 1800)[1] == "dead"


def test_a_clock_that_starts_again_costs_one_message():
    receiver = cs.StreamEstimator(designed("slow deadband"))
    receiver.push(5000, "y", 20.0, arrival=5001)
    assert receiver.push(0, "y", 21.0, arrival=5060) == "too_late"
    with pytest.warns(UserWarning, match="5,060 s behind"):
        assert receiver.push(60, "y", 22.0, arrival=5120) == "taken"
    assert receiver.push(59, "y", 99.0, arrival=5121) == "too_late"
    assert shown(receiver, 5170) == (22, "steady")


@pytest.mark.parametrize("kind", ["deadband", "slow adaptive", "model"])
@pytest.mark.parametrize("before", [1, 40])
def test_after_two_wild_stamps_it_is_as_if_they_had_never_come(kind, before):
    design = designed(kind, HEATED)
    right = [(60 * k, name_of(design), float(k % 5)) for k in range(before + 2)]
    wild = [(1e6 + time, name, 99.0) for time, name, _ in right[-2:]]
    receiver, clean = cs.StreamEstimator(design), cs.StreamEstimator(design)
    with pytest.warns(UserWarning, match="1,000,000 s behind .* gone back"):
        for message in right[:-2] + wild + right[-2:]:
            receiver.push(*message)
    for message in right:
        clean.push(*message)
    now = right[-1][0]
    for first, last in ((now - 60, now + 10), (1e6, 1e6 + now + 10)):
        actual, expected = receiver.between(first, last), clean.between(first, last)
        np.testing.assert_allclose(actual.xhat, expected.xhat, atol=1e-12)


def test_a_few_stragglers_do_not_turn_it_back(recwarn):
    receiver = cs.StreamEstimator(designed("model"))
    for time in range(0, 6000, 60):
        receiver.push(time, "estimate", 20.0)
    assert {receiver.push(time, "estimate", 9.0) for time in (60, 120, 180, 240)} == {"too_late"}
    assert shown(receiver, 5950) == (20, "steady")
    assert not recwarn


def test_an_input_that_was_only_stamped_wrongly_still_holds():
    receiver = cs.StreamEstimator(designed("model", HEATED))
    with pytest.warns(UserWarning, match="gone back"):
        receiver.push(1e6, "u", 3.0)
        for time in (1e6 + 60, 0, 60):
            receiver.push(time, "estimate", 0.0)
    assert receiver.at(61).item() == pytest.approx(0.1 * 3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("has_arrival", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_whatever_came_before_right_messages_bring_the_right_estimate(kind, has_arrival, seed):
    design, rng = designed(kind, HEATED), np.random.default_rng(seed)
    name, lag = name_of(design), design.estimator.delay
    receiver, now, offset, sent = cs.StreamEstimator(design), 0, 0.0, []

    def push(stamp, name, value):
        receiver.push(stamp, name, value, arrival=now if has_arrival else None)

    def restart():
        fresh = cs.StreamEstimator(design)
        if rng.random() < 0.8:
            fresh.restore(json.loads(json.dumps(receiver.snapshot(), allow_nan=False)))
        return fresh

    for _ in range(rng.integers(1, 60)):
        now += int(rng.integers(0, 100))
        if rng.random() < 0.2:
            offset = rng.choice([0, -1, 1]) * np.round(10 ** rng.uniform(0, 9))
        value = rng.choice([rng.normal(0, 100), np.nan, np.inf], p=[0.8, 0.1, 0.1])
        sent.append((now + offset, rng.choice([name, "u"]).item(), value))
        push(*sent[-1 if rng.random() < 0.8 else rng.integers(len(sent))])
        receiver = restart() if rng.random() < 0.1 else receiver

    # With no arrivals, a stamp that is less than a window ahead counts until its time has passed.
    begin, steps = now + 1, 400 if has_arrival else 1500
    online = cs.OnlineEstimator(HEATED, design.trigger, design.estimator)
    messages = {k: rng.normal(size=2) for k in range(0, steps, 20)}
    for k in range(steps):
        now = begin + k
        if k in messages:
            push(now, "u", u := messages[k][1])
            push(now, name, messages[k][0])
        expected = online.update(messages.get(k - lag, [None])[0])
        online.predict(u)
    np.testing.assert_allclose(receiver.at(now), expected, atol=1e-6)
    assert receiver.status(now) == {name: "steady"}
