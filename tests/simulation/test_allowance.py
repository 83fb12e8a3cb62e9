"""No signal takes an adaptive or a model sensor past its allowance."""

import numpy as np
import pytest
from plants import random_plant
from simulation_reference import closed_link

import codesign as cs
from codesign.model.scenario import Scenario
from codesign.simulation.playback import run_recorded

STEPS, SEEDS = 600, range(8)
time = np.arange(STEPS)
SIGNALS = {
    "steps": lambda rng: np.cumsum(rng.standard_cauchy(STEPS) * (rng.random(STEPS) < 0.05)),
    "ramp": lambda rng: time * 10 ** rng.uniform(-2, 1),
    "parked": lambda rng: (time > rng.integers(STEPS // 2)) * rng.uniform(0.99, 4),
    "alternation": lambda rng: (-1.0) ** time * rng.uniform(0.4, 4),
    "quiet, then loud": lambda rng: (time > STEPS // 2) * rng.normal(0, 3, STEPS),
    "random walk": lambda rng: np.cumsum(rng.normal(0, 0.5, STEPS)),
}


def drawn_rule(rng):
    horizon, cap = rng.choice([1, 1.5, 20, 400]), rng.choice([1, 4, 100])
    return {"horizon": horizon, "cap": cap, "max_interval": rng.choice([np.inf, 50])}


def drawn_log(rng, signal, plant, size):
    y = size * np.transpose([SIGNALS[signal](rng) for _ in range(plant.n_sensors)])
    y[rng.random(y.shape) < rng.choice([0, 0.3])] = np.nan
    return cs.Log(y, size * rng.normal(0, 0.01, (STEPS, 1)))


def assert_within_allowance(unsent, allowance, horizon, cap):
    """From the start, and over every other window, as the rule's telescoping sum promises."""
    excess = np.r_[0, np.cumsum((unsent[~np.isnan(unsent)] / allowance) ** 2 - 1)]
    assert excess.max() <= 1e-9
    assert (excess - np.minimum.accumulate(excess)).max() <= horizon * (cap - 1) + 1e-9


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("reference", ["last", "prediction"])
def test_adaptive_sensors(signal, reference):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        plant, rule, sigma = random_plant(rng, m=2), drawn_rule(rng), 10 ** rng.uniform(-6, 6)
        gain = 0.05 * plant.C.T
        own_gain = gain if reference == "prediction" else None
        trigger = cs.AdaptiveTrigger([sigma, 2 * sigma], reference=reference, gain=own_gain, **rule)
        log = drawn_log(rng, signal, plant, sigma)
        run = run_recorded(plant, trigger, cs.GainScheduledObserver(gain, gain), log, Scenario())
        for i, (y, sent) in enumerate(zip(log.y.T, run.sent.T, strict=True)):
            assert not sent[np.isnan(y)].any()
            # What the receiver holds, worked out without the sensor's own figures.
            held = y[np.maximum.accumulate(np.where(sent, time, 0))]
            if reference == "prediction":
                held = np.where(sent, y, run.prediction[:, i])
            assert_within_allowance(y - held, trigger.delta[i], rule["horizon"], rule["cap"])


@pytest.mark.parametrize("signal", SIGNALS)
def test_model_sensors_even_when_the_model_is_wrong(signal):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        plant = random_plant(rng, m=2, radius=rng.uniform(0.8, 1.05))
        gain = cs.design_observer(plant, 0, sensor="model", noise="white").trigger.gain
        rule, sigma, W = drawn_rule(rng), 10 ** rng.uniform(-6, 6), rng.standard_normal((2, 3))
        trigger = cs.ModelTrigger(sigma, gain, weights=W, **rule)
        log = drawn_log(rng, signal, plant, sigma)
        run = run_recorded(plant, trigger, cs.ModelPredictor(), log, Scenario())
        full_rate = closed_link(plant, cs.ModelTrigger(0, gain), None, log.y, log.u)
        gap = np.linalg.norm((run.xhat - full_rate.xhat) @ W.T, axis=1)
        assert_within_allowance(gap, sigma, rule["horizon"], rule["cap"])


@pytest.mark.parametrize(("horizon", "cap"), [(1, 1), (1, 9), (30, 9), (200, 50)])
def test_a_signal_that_follows_the_threshold_spends_the_allowance_and_no_more(horizon, cap):
    plant = cs.Plant(A=1, C=1, w_rms=1, v_rms=0)
    sensor = cs.OnlineSensor(plant, cs.AdaptiveTrigger(1, horizon=horizon, cap=cap))
    sensor.step(0)
    square, unsent = min(1 + 1 / horizon, cap), [0]
    for k in range(1, STEPS):
        unsent.append(0 if k < STEPS // 3 else np.sqrt(square) * (1 - 1e-9))
        assert np.isnan(sensor.step(unsent[-1]))
        square = min(square + (1 - unsent[-1] ** 2) / horizon, cap)
    assert_within_allowance(np.array(unsent), 1, horizon, cap)
    assert not np.isnan(sensor.step(np.sqrt(square) * (1 + 1e-9)))


def test_an_output_parked_above_the_allowance_is_sent():
    sensor = cs.OnlineSensor(
        cs.Plant(A=1, C=1, w_rms=1, v_rms=0), cs.AdaptiveTrigger(1, horizon=10)
    )
    sent = [k for k in range(400) if not np.isnan(sensor.step(0 if k < 100 else 1.5))]
    # D has risen to 1 + 100/10, and falls by (1.5² − 1)/10 a step until it is below 1.5².
    assert sent in ([0, 170], [0, 171])
