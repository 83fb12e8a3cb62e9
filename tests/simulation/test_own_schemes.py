"""Triggers and estimators written as plain classes, and a plant that differs from the model."""

from dataclasses import replace

import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS

import codesign as cs

GAIN = np.array([[0.9], [1.6]])
DIRECT = PAPER.replace(D=0.4, u0=1.0, y0=5.0)


class Deadband:
    def __init__(self, delta):
        self.delta, self.last = delta, np.inf

    def step(self, y):
        moved = np.abs(y - self.last) >= self.delta
        self.last = np.where(moved, y, self.last)
        return np.where(moved, y, np.nan)


class Observer:
    def __init__(self):
        self.x, self.held = np.zeros(2), None

    def update(self, message):
        self.held = self.held if np.isnan(message[0]) else message
        if self.held is not None:
            self.x = self.x + GAIN @ (self.held - PAPER.C @ self.x)
        return self.x

    def predict(self, u):
        self.x = PAPER.A @ self.x + PAPER.Bu @ u


def assert_same_runs(first, second):
    for name in ("x", "xhat", "u", "sent", "received"):
        np.testing.assert_allclose(
            getattr(first.traces, name), getattr(second.traces, name), atol=1e-11
        )
    assert (first.rms, first.rate) == pytest.approx((second.rms, second.rate))


@pytest.mark.parametrize("own", [(True, False), (False, True), (True, True)])
@pytest.mark.parametrize(
    "scenario", [{}, {"loss": 0.3, "delay": 2}, {"feedback": [0.2, 0.3], "u": np.sin}], ids=str
)
def test_plain_classes_run_as_the_built_in_pair_does(own, scenario):
    built_in = cs.SendOnDelta(0.05), cs.GainScheduledObserver(GAIN, GAIN)
    mine = Deadband(0.05), Observer()
    ends = [mine[i] if own[i] else built_in[i] for i in range(2)]
    options = {"steps": 200, "runs": 2, "seed": 1, "traces": True, **scenario}
    assert_same_runs(cs.simulate(PAPER, *ends, **options), cs.simulate(PAPER, *built_in, **options))
    assert mine[0].last == np.inf
    assert mine[1].held is None


@pytest.mark.parametrize("plant", [DIRECT, TWO_SENSORS])
@pytest.mark.parametrize("sensor", ["adaptive", "model"])
def test_the_online_classes_serve_as_ones_own(plant, sensor):
    design = cs.design_max_delta(plant, 0.3, sensor=sensor, noise="white", loss=0.2, delay=2)
    ends = design.trigger, design.estimator
    online = cs.OnlineSensor(plant, design.trigger), cs.OnlineEstimator(plant, *ends)
    options = {"steps": 300, "seed": 0, "traces": True, "u": lambda k: np.sin(k / 9)}
    assert_same_runs(cs.simulate(design, *online, **options), cs.simulate(design, **options))


def test_a_pair_may_agree_on_a_message_of_any_size():
    class Twice:
        def step(self, y):
            return [y[0], 2 * y[0], 0.0]

    class Copy:
        def update(self, message):
            assert np.isnan(message).all() or not np.isnan(message).any()
            return np.nan_to_num(message[:2])

        def predict(self, u):
            pass

    result = cs.simulate(PAPER, Twice(), Copy(), steps=400, seed=0, loss=0.5, traces=True)
    traces = result.traces
    np.testing.assert_array_equal(traces.xhat, traces.received * traces.y * [1, 2])
    assert (result.numbers_per_step, traces.received.mean()) == pytest.approx((3, 0.5), abs=0.1)


def test_a_subclass_of_a_built_in_trigger_runs():
    class Named(cs.SendOnDelta):
        pass

    rates = [
        cs.simulate(PAPER, kind(0.1), cs.EventKalman(), steps=500, seed=0).rate
        for kind in (Named, cs.SendOnDelta)
    ]
    assert rates[0] == rates[1]


@pytest.mark.parametrize(
    ("trigger", "estimator", "message"),
    [
        (object(), cs.IntermittentKalman(), r"no method step\(y\)"),
        (Deadband, cs.IntermittentKalman(), "not the class Deadband"),
        (Deadband(1), Deadband(1), r"no method update\(message\)"),
        (Deadband(1), type("Half", (), {"update": abs})(), r"no method predict\(u\)"),
        (Deadband(1), cs.EventKalman(), "Use IntermittentKalman"),
        (type("Wide", (), {"step": lambda *_: [1, 2]})(), cs.IntermittentKalman(), "returned 2"),
    ],
)
def test_a_wrong_interface_is_named(trigger, estimator, message):
    with pytest.raises(cs.InputError, match=message):
        cs.simulate(PAPER, trigger, estimator, steps=5)


def test_replay_takes_ones_own_trigger():
    design = cs.design_observer(PAPER, 0.05)
    run = cs.simulate(design, steps=400, seed=0, traces=True).traces
    log = cs.Log(run.y[0], run.u[0])
    expected = cs.replay(design, log)
    for found in (
        cs.replay(design, log, trigger=Deadband(0.05)),
        cs.replay(replace(design, trigger=Deadband(0.05)), log),
    ):
        assert found.messages == expected.messages == (run.sent.sum(),)
        np.testing.assert_allclose(found.xhat, expected.xhat)
        assert "Messages" in str(found)


def test_compare_calibrates_ones_own_scheme():
    """A held random walk is off by Δ/√6 between messages, once Δ is many steps."""

    class Hold:
        x = 0.0

        def update(self, message):
            self.x = self.x if np.isnan(message[0]) else message[0]
            return self.x

        def predict(self, u):
            pass

    walk = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0)
    schemes = [("mine", lambda threshold: (Deadband(threshold), Hold())), "periodic"]
    found = cs.compare(walk, 0.15, schemes=schemes, seed=0, max_steps=6400)
    mine, clock = found.outcomes
    assert (mine.scheme, mine.verdict, mine.promise) == ("mine", "holds", "statistical")
    assert mine.trigger.delta == pytest.approx(0.15 * 6**0.5, rel=0.25)
    assert mine.rate < 0.6 * clock.rate
    assert "your code" in str(found)
    assert mine.threshold == mine.trigger.delta
    assert f"threshold {mine.threshold:.4g}" in str(found)


@pytest.mark.parametrize("plant", [PAPER, DIRECT])
def test_the_true_plant_runs_by_its_own_equations(plant):
    truth = plant.replace(
        A=0.9 * plant.A, Bu=1.2 * plant.Bu, C=1.1 * plant.C, D=1.5 * plant.D, u0=0.5, y0=-1
    )
    rng, design = np.random.default_rng(0), cs.design_observer(plant, 0.1)
    u, w, v = rng.standard_normal((3, 50, 1))
    run = cs.simulate(design, steps=50, truth=truth, u=u, w=w, v=v, traces=True).traces
    x, receiver = np.zeros(2), cs.OnlineEstimator(plant, design.trigger, design.estimator)
    for k in range(50):
        y = truth.y0 + truth.C @ x + truth.D @ (u[k] - truth.u0) + v[k]
        xhat = receiver.update(np.where(run.sent[0, k], y, np.nan), u=u[k])
        np.testing.assert_allclose([*run.x[0, k], *run.y[0, k], *run.xhat[0, k]], [*x, *y, *xhat])
        x = truth.A @ x + truth.Bu @ (u[k] - truth.u0) + truth.Bw @ w[k]
        receiver.predict(u[k])


def test_validation_sees_a_wrong_model():
    design = cs.design_max_delta(PAPER, 0.2, sensor="model", noise="white")
    options = {"seed": 0, "stress": False, "max_steps": 10**6}
    assert cs.validate(design, truth=PAPER.replace(C=0.5 * PAPER.C), **options).verdict == "fails"
    assert (
        cs.validate(design, truth=PAPER.replace(w_rms=0.01, v_rms=0.001), **options).verdict
        != "fails"
    )
    with pytest.raises(cs.InputError, match="truth has 3 states"):
        cs.validate(design, truth=TWO_SENSORS)
