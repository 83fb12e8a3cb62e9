import json
import pickle
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from exported import (
    CASES,
    HIDDEN,
    NO_INPUT,
    RIG,
    deadband,
    designed,
    with_hidden_growth,
    with_trigger,
)

import codesign as cs

LEVEL = cs.Plant(A=0.99, Bu=0.01, C=1, w_rms=0.05, v_rms=0.01, dt=2, outputs=["y"], inputs=["u"])


def with_estimator(estimator, **options):
    return replace(with_trigger(deadband(), [0.25, 0.125], **options), estimator=estimator)


DESIGNS = CASES | {
    "kalman": lambda: cs.design_max_delta(RIG, 0.5, method="kalman"),
    "kalman with timers": lambda: with_estimator(cs.EventKalman(), min_interval=2, max_interval=9),
    "return link": lambda: with_estimator(cs.EventKalman(), reference="prediction"),
    "trend": lambda: with_estimator(cs.TrendKalman()),
    "truncated": lambda: with_estimator(cs.TruncatedKalman()),
    "intermittent": lambda: with_estimator(cs.IntermittentKalman()),
    "stochastic": lambda: cs.design_stochastic(NO_INPUT, 0.2, reference="scaled_last"),
    "hidden growth": with_hidden_growth,
    "slow model": lambda: designed(feedthrough=True, sensor="model", delay=4),
    "slow adaptive": lambda: designed(feedthrough=True, sensor="adaptive", delay=3),
    "slow kalman": lambda: with_estimator(cs.EventKalman(delay=2)),
    "lossy adaptive": lambda: designed(sensor="adaptive", loss=0.2, burst=2, max_interval=9),
    "slow and lossy model": lambda: designed(sensor="model", loss=0.2, delay=2, max_interval=9),
}


@cache
def level():
    return cs.design_observer(LEVEL, 0.25)


def simulated(design, steps=200, **scenario):
    plant, rng = design.plant, np.random.default_rng(0)
    if plant.n_inputs:
        scenario["u"] = plant.u0 + np.repeat(rng.normal(0, 0.2, (steps // 20, 1)), 20, axis=0)
    if design.estimator.delay:
        scenario["delay"] = design.estimator.delay
    if getattr(design.trigger, "link", None):
        scenario["loss"] = 0.2
    ends = plant, design.trigger, design.estimator
    options = {"steps": steps, "seed": 0, "traces": True, "weights": design.weights}
    return cs.simulate(*ends, **options, **scenario).traces


def messages(design, traces):
    """(step, name, value) for each message that was not lost, and each change of an input."""
    plant, events = design.plant, []
    node = cs.OnlineSensor(plant, design.trigger) if design.trigger.sends_estimate else None
    for k, (u, y) in enumerate(zip(traces.u[0], traces.y[0], strict=True)):
        if k == 0 or (u != traces.u[0, k - 1]).any():
            events += [(k, *pair) for pair in zip(plant.inputs, u, strict=True)]
        delivered = np.flatnonzero(traces.sent[0, k] & ~traces.lost[0, k])
        if node is None:
            events += [(k, plant.outputs[i], y[i]) for i in delivered]
        else:
            events += [(k, "estimate", node.step(y, u=u))][: delivered.size]
            node.predict(u)
    return events


def stepped(design, events, steps, missing=lambda k: False):
    """The plain online estimator, one period after another, on a plant whose dt is 2."""
    plant = design.plant
    estimator = cs.OnlineEstimator(plant, design.trigger, design.estimator)
    u, estimates = plant.u0, []
    for k in range(steps):
        now = {name: value for step, name, value in events if step == k}
        u = now.get(plant.inputs[0], u)
        message = [now.get(name, np.nan) for name in plant.outputs]
        estimates.append(estimator.update(message, missing=missing(k), u=u))
        estimator.predict(u)
    return np.array(estimates)


def fed(design, events, **options):
    receiver = cs.StreamEstimator(design, **options)
    for k, name, value in events:
        assert receiver.push(k * (design.plant.dt or 1), name, value) == "taken"
    return receiver


@pytest.mark.filterwarnings("ignore:this design's delay")
@pytest.mark.parametrize("case", DESIGNS)
def test_it_equals_the_simulator_in_any_order_and_through_a_restart(case):
    design = DESIGNS[case]()
    traces, dt = simulated(design), design.plant.dt or 1
    events, expected = messages(design, traces), traces.xhat[0]
    assert len(events) >= 4

    live = cs.StreamEstimator(design, window=10 * dt)
    for k in range(len(expected)):
        for _, name, value in (event for event in events if event[0] == k):
            live.push(1e9 + k * dt, name, value)
        np.testing.assert_allclose(live.at(1e9 + k * dt), expected[k], atol=1e-10)
        if k in (0, 150):
            saved = json.dumps(live.snapshot(), allow_nan=False)
            live = cs.StreamEstimator(design, window=10 * dt)
            live.restore(json.loads(saved))

    rng = np.random.default_rng(1)
    shuffled, outcomes = cs.StreamEstimator(design, start=0), []
    stamps = [(k + rng.uniform(-0.45, 0.45)) * dt for k, _, _ in events]
    for index in rng.permutation(2 * len(events)) % len(events):
        outcomes.append(shuffled.push(stamps[index], *events[index][1:]))
        if rng.random() < 0.05:
            shuffled.at(rng.uniform(0, 300 * dt))
    assert outcomes.count("taken") == outcomes.count("duplicate") == len(events)
    estimates = shuffled.between(0, (len(expected) - 1) * dt)
    np.testing.assert_allclose(estimates.xhat, expected, atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_a_message_within_the_window_is_never_too_late(seed):
    design, rng = deadband(), np.random.default_rng(seed)
    traces = simulated(design, 600)
    events = sorted(messages(design, traces), key=lambda event: event[0] + rng.uniform(0, 12))
    receiver = fed(design, events, window=24)
    np.testing.assert_allclose(receiver.between(1180, 1198).xhat, traces.xhat[0, -10:], atol=1e-10)
    with pytest.raises(cs.InputError, match="window"):
        receiver.at(100)
    assert receiver.push(100, RIG.outputs[0], 99) == "too_late"
    assert receiver.dropped == 1
    np.testing.assert_allclose(receiver.at(1198), traces.xhat[0, -1], atol=1e-10)


def test_on_arrival_it_is_the_simulators_receiver_on_a_slow_and_lossy_link():
    link = {"delay": 3, "max_lost": 1}
    design = designed(max_slew=0.01, **link)
    traces = simulated(design, loss=0.3, **link)
    assert traces.lost.any()
    receiver = cs.StreamEstimator(design, start=0)
    for k, name, value in messages(design, traces):
        late = 0 if name in RIG.inputs else 3
        assert receiver.push(2 * k, name, value, arrival=2 * (k + late)) == "taken"
        assert receiver.push(2 * k, name, value, arrival=2 * k + 20) == "duplicate"
        assert receiver.push(2 * k - 2, name, 99, arrival=2 * k + 20) == "too_late"
    np.testing.assert_allclose(receiver.between(0, 398).xhat, traces.xhat[0], atol=1e-10)


@pytest.mark.parametrize("case", ["slow model", "slow adaptive", "slow and lossy model"])
def test_an_estimator_with_a_delay_holds_back_messages_that_come_early(case, recwarn):
    design, rng = DESIGNS[case](), np.random.default_rng(0)
    traces, receiver = simulated(design), cs.StreamEstimator(design, start=0)
    arrivals = [
        (k + rng.integers(design.estimator.delay + 1) * (name not in RIG.inputs), k, name, value)
        for k, name, value in messages(design, traces)
    ]
    for arrival, k, name, value in sorted(arrivals, key=lambda each: (each[0], -each[1])):
        assert receiver.push(2 * k, name, value, arrival=2 * arrival) == "taken"
    estimates = receiver.between(0, 398)
    np.testing.assert_allclose(estimates.xhat, traces.xhat[0], atol=1e-10)
    assert "dead" not in np.concatenate(list(estimates.status.values()))
    assert not recwarn


def test_a_design_with_a_delay_asks_once_for_the_arrival(recwarn):
    design, name = CASES["link"](), RIG.outputs[0]
    receiver = fed(design, [(0, RIG.inputs[0], 1.0)])
    receiver.push(0, name, 20.0, arrival=2)
    assert not recwarn
    receiver.push(10, name, 21.0)
    receiver.push(20, name, 22.0)
    assert ["arrival=" in str(warning.message) for warning in recwarn] == [True]


def test_a_value_from_before_the_start_holds_if_nothing_has_replaced_it():
    retained = fed(level(), [(-500, "y", 3.0), (-900, "u", 2.0)], start=0)
    expected = stepped(level(), [(0, "y", 3.0), (0, "u", 2.0)], 5)
    np.testing.assert_allclose(retained.between(0, 8).xhat, expected)
    predicting = cs.StreamEstimator(CASES["prediction"](), start=0)
    assert predicting.push(-10, RIG.outputs[0], 20) == "too_late"


def test_one_wild_stamp_does_not_shut_out_the_rest():
    events = [(0, "y", 1.0), (10**9, "y", 7.0), (1, "y", 2.0), (2, "y", 3.0)]
    np.testing.assert_allclose(fed(level(), events).between(0, 8).xhat, stepped(level(), events, 5))


@pytest.mark.parametrize(
    "case",
    [
        "two sensors",
        "prediction",
        "kalman",
        "truncated",
        "trend",
        "hidden growth",
        "slow",
        "slow model",
        "slow adaptive",
    ],
)
def test_a_long_silence_is_skipped_to_where_stepping_leads(case):
    slow = with_estimator(cs.EventKalman(), min_interval=[2500, 1], max_interval=[np.inf, 4000])
    design = slow if case == "slow" else DESIGNS[case]()
    events = messages(design, simulated(design, 40))
    for k in (2400, 3500, 5500):
        every_period = fed(design, events).between(0, 2 * k).xhat
        np.testing.assert_allclose(fed(design, events).at(2 * k), every_period[-1], atol=1e-9)


def test_against_the_prediction_it_rounds_as_the_sensor_does():
    plant = LEVEL.replace(A=[[1, 0.1], [0, 1]], Bu=[0.3, 0.07], C=[1, 0], Bw=[0, 1], states=None)
    design = cs.design_observer(plant, 0.25, reference="prediction")
    events = [(0, "y", 1.1), (0, "u", 0.3)]
    assert (fed(design, events).at(6000) == stepped(design, events, 3001)[-1]).all()


def test_a_growing_mode_that_only_an_unneeded_sensor_sees_is_left_out():
    plant = HIDDEN.replace(C=np.eye(2), v_rms=0.01, outputs=None, y0=None, D=None)
    design = cs.design_observer(plant, [0.25, np.inf], weights=[1, 0])
    estimates = fed(design, [(0, "y1", 10.0), (0, "y2", 1.0), (0, "u1", 1.0)]).between(5000, 5000)
    np.testing.assert_allclose([estimates.xhat[0], estimates.yhat[0]], [[10, np.nan]] * 2)


def test_centuries_of_silence_on_an_integrator():
    plant = LEVEL.replace(A=1)
    design = cs.design_max_delta(plant, 0.5, sensor="model", noise="white")
    receiver = fed(design, [(0, "estimate", 3.0), (0, "u", 0.5)])
    assert receiver.at(2e10).item() == pytest.approx(3 + 1e10 * 0.01 * 0.5, rel=1e-9)


def test_an_overflow_amid_readings_is_recovered_from():
    design = cs.design_max_delta(LEVEL.replace(A=3.0), 5, max_interval=2)
    receiver = fed(design, [(0, "y", 1.0), (900, "y", 2.0), (901, "y", 3.0)])
    assert receiver.at(1802) == pytest.approx(stepped(design, [(0, "y", 2.0), (1, "y", 3.0)], 2)[1])


def test_an_unstable_model_overflows_with_a_word_and_the_next_reading_restarts_it():
    design = cs.design_max_delta(LEVEL.replace(A=1.1), 0.5, max_interval=10)
    receiver = fed(design, [(0, "y", 1.0)])
    with pytest.raises(cs.DivergenceError, match="overflowed"):
        receiver.at(1e6)
    receiver.push(1e6, "y", 2.0)
    assert receiver.at(1e6) == pytest.approx(2 * design.L1[0])


@pytest.mark.parametrize("hold_nan", [False, True])
@pytest.mark.parametrize("nothing", [np.nan, None, np.inf, np.ma.masked])
def test_nan_is_a_missing_sample_and_leaves_an_input_alone(nothing, hold_nan):
    events = [(0, "y", 1.0), (0, "u", 40.0), (8, "y", 2.0)]
    receiver = fed(level(), [*events, (3, "y", nothing), (4, "u", nothing)], hold_nan=hold_nan)
    gap = range(3, 8 if hold_nan else 4)
    estimates = receiver.between(0, 18)
    np.testing.assert_allclose(estimates.xhat, stepped(level(), events, 10, gap.__contains__))
    assert np.flatnonzero(estimates.status["y"] == "missing").tolist() == list(gap)


@pytest.mark.parametrize("sensor", ["deadband", "model"])
def test_a_value_outside_its_range_is_missing(sensor):
    plant = LEVEL.replace(states=["x"], ranges={"y": (-40, 85), "x": (-40, 85)})
    design, name = cs.design_max_delta(plant, 0.5, sensor=sensor), "x" if sensor == "model" else "y"
    sent, online = (
        {0: 20.0, 3: -9999.0, 6: 85.0},
        cs.OnlineEstimator(plant, design.trigger, design.estimator),
    )
    estimates = fed(design, [(k, name, value) for k, value in sent.items()]).between(0, 18)
    for k, xhat in enumerate(estimates.xhat):
        np.testing.assert_allclose(xhat, online.update(sent.get(k)))
        online.predict()
    (statuses,) = estimates.status.values()
    assert np.flatnonzero(statuses == "missing").tolist() == ([3, 4, 5] if name == "x" else [3])


@pytest.mark.parametrize("delay", [0, 3])
def test_a_node_whose_probe_is_dead_is_missing_until_its_next_estimate(delay):
    design = cs.design_max_delta(NO_INPUT, 0.2, sensor="model", max_interval=10, delay=delay)
    sensor, receiver = (
        cs.OnlineSensor(NO_INPUT, design.trigger),
        cs.StreamEstimator(design, window=5),
    )
    flags, estimates, missing = [], [], []
    for k in range(400):
        if not np.isnan(message := sensor.step(None if 100 <= k < 300 else 0.0)).any():
            (flags if np.isinf(message).any() else estimates).append(k + delay)
            receiver.push(k, "estimate", message)
        if k % 50 == 0:
            receiver.restore(json.loads(json.dumps(receiver.snapshot(), allow_nan=False)))
        missing += [k] * (receiver.status(k)["estimate"] == "missing")
    assert flags[0] <= 115 + delay
    assert missing == list(range(flags[0], min(k for k in estimates if k > flags[0])))


def test_a_lossy_link_is_no_death_until_a_run_is_one_in_a_million():
    design = cs.design_max_delta(LEVEL, 0.5, sensor="model", loss=0.2, max_interval=10)
    # 0.2⁹ is the first power below 10⁻⁶, so ten heartbeats and the grace may pass.
    statuses = fed(design, [(0, "estimate", 1.0)]).between(0, 300).status["estimate"]
    assert np.flatnonzero(statuses == "dead")[0] == 106


def test_a_heartbeat_tells_a_dead_sensor_from_a_steady_one():
    design = cs.design_observer(LEVEL, 0.25, max_interval=10)
    events = [(0, "u", 40.0), *((k, "y", 1.0) for k in (0, 10, 20, 60))]
    estimates = fed(design, events).between(0, 138)
    dead = range(36, 60)
    assert np.flatnonzero(estimates.status["y"] == "dead").tolist() == list(dead)
    assert set(estimates.status["y"][21:36]) == {"steady"}
    np.testing.assert_allclose(estimates.xhat, stepped(design, events, 70, dead.__contains__))
    assert fed(design, events, max_seconds=np.inf).status(100) == {"y": "silent"}
    assert fed(level(), events, max_seconds=20).status(100) == {"y": "dead"}


@pytest.mark.parametrize("estimator", [cs.EventKalman(), None])
def test_a_device_that_cannot_keep_the_heartbeat_is_read_as_having_none(estimator):
    without = with_estimator(estimator or deadband().estimator)
    design = with_trigger(without, without.deltas, max_interval=3)
    events = messages(without, simulated(without, 40))
    for time in (78, 1e11):
        actual = fed(design, events, max_seconds=np.inf).at(time)
        np.testing.assert_allclose(actual, fed(without, events).at(time))


def test_the_losses_that_a_design_allows_for_are_no_death():
    link = {"max_lost": 2, "delay": 4}
    design = designed(max_slew=0.005, max_interval=5, **link)
    receiver = cs.StreamEstimator(design, start=0)
    traces = simulated(design, loss=1, **link)
    for k, name, value in messages(design, traces):
        receiver.push(2 * k, name, value, arrival=2 * (k + 4))
    assert "dead" not in np.concatenate(list(receiver.between(0, 398).status.values()))
    assert set(receiver.status(450).values()) == {"dead"}


def test_statuses_before_a_first_message_and_of_an_unneeded_sensor():
    receiver = cs.StreamEstimator(CASES["unused sensor"](), xhat0=[1, 2, 3])
    assert receiver.at(5).tolist() == [1, 2, 3]
    receiver.push(10, RIG.inputs[0], 0.5)
    assert list(receiver.status(12).values()) == ["unheard", "unused"]
    np.testing.assert_allclose(receiver.at(12), RIG.A @ [1, 2, 3])


def test_memory_does_not_grow():
    receiver, sizes = cs.StreamEstimator(level(), window=40), []
    for k in range(2000):
        receiver.push(2 * k, "y", float(k % 7))
        if k % 100 == 99:
            receiver.at(2 * k)
            sizes.append(len(pickle.dumps(receiver)))
    assert max(sizes[10:]) < 1.1 * max(sizes[:10])


def test_datetimes_are_seconds():
    noon = datetime(2026, 3, 29, 12, tzinfo=UTC)
    expected = fed(level(), [(0, "y", 1.0), (5, "y", 2.0)]).at(20)
    for first in (noon, noon.replace(tzinfo=None), np.datetime64("2026-03-29T12:00", "ns")):
        second = np.timedelta64(1, "s") if isinstance(first, np.datetime64) else timedelta(0, 1)
        receiver = cs.StreamEstimator(level())
        receiver.push(first, "y", 1)
        receiver.push(first + 10 * second, "y", 2)
        assert receiver.at(first + 20 * second) == expected
    with pytest.raises(cs.InputError, match="no time zone"):
        receiver.at(noon)


@pytest.mark.parametrize(
    ("message", "complaint"),
    [
        ((2, "yy", 1.0), "Did you mean 'y'"),
        ((2, "y", "warm"), "y must"),
        ((2, "y", [1, 2]), "2 values"),
        ((np.nan, "y", 1.0), "time must"),
        (("noon", "y", 1.0), "time must"),
        ((1e300, "y", 1.0), "check its unit"),
    ],
)
def test_a_malformed_message_is_refused_and_changes_nothing(message, complaint):
    receiver = fed(level(), [(0, "y", 1.0)])
    before = receiver.snapshot()
    with pytest.raises(cs.InputError, match=complaint):
        receiver.push(*message)
    assert receiver.snapshot() == before


def test_a_node_sends_whole_estimates():
    design = CASES["model with no input"]()
    receiver = fed(design, [(0, "estimate", [1, 2]), (1, "x1", 5.0)])
    np.testing.assert_allclose(receiver.at(1), NO_INPUT.A @ [1, 2])
    receiver.push(1, "x2", 6.0)
    assert receiver.at(1).tolist() == [5, 6]
    with pytest.raises(cs.InputError, match="sends its estimate"):
        receiver.push(2, "y1", 1.0)


def test_a_foreign_or_damaged_snapshot_is_refused():
    receiver = fed(level(), [(0, "y", 1.0)])
    good = receiver.snapshot()
    with pytest.raises(cs.InputError, match="another plant"):
        cs.StreamEstimator(deadband()).restore(good)
    for key in good["timeline"]:
        with pytest.raises(cs.InputError, match="damaged"):
            receiver.restore(good | {"timeline": good["timeline"] | {key: "lost"}})
    assert receiver.snapshot() == good


@pytest.mark.parametrize("kind", ["observer", "model", "kalman"])
def test_the_first_releases_snapshots_restore(kind):
    saved = json.loads(Path(__file__).with_name("first_snapshots.json").read_text())[kind]
    design = {
        "observer": lambda: cs.design_observer(LEVEL, 0.25, max_interval=10),
        "model": lambda: cs.design_max_delta(LEVEL, 0.5, sensor="model"),
        "kalman": lambda: cs.design_max_delta(LEVEL, 0.3, method="kalman"),
    }[kind]()
    receiver = cs.StreamEstimator(design, window=20)
    receiver.restore(saved["snapshot"])
    np.testing.assert_allclose(receiver.at(216), saved["xhat"], rtol=1e-6)
    assert receiver.status(216) == saved["status"]


def test_a_covariance_for_fixed_gains_draws_a_warning():
    with pytest.warns(UserWarning, match="P0 has no effect"):
        cs.StreamEstimator(level(), P0=1)
