import numpy as np
import pytest
from plants import PAPER

import codesign as cs

BIAS = cs.Plant(A=np.diag([0.9, 1]), Bw=[[1], [0]], C=[[1, 1]], w_rms=0.01, v_rms=0.01)
GYRO = cs.Plant(A=[[1, -0.01], [0, 1]], Bw=[[1], [0]], C=[[1, 0]], w_rms=0.001, v_rms=0.01)
ROUTES = [{}, {"solver": "CLARABEL"}, {"noise": "white"}, {"sensor": "model"}]


def steps_to_two_percent(design):
    """By running the error's own dynamics from the worst first error."""
    L = design.trigger.gain if design.sensor == "model" else design.L0
    F = (np.eye(len(L)) - L @ design.plant.C) @ design.plant.A
    steps = np.unique(np.geomspace(1, 1e7, 200).astype(int))
    return max(k for k in steps if np.linalg.norm(np.linalg.matrix_power(F, k), 2) > 0.02)


@pytest.mark.parametrize("options", ROUTES, ids=str)
def test_an_undisturbed_bias_is_learnt_soon(options):
    design = cs.design_max_delta(BIAS, 0.2, **options)
    assert design.settling_steps < 400
    assert design.settling_steps == pytest.approx(steps_to_two_percent(design), rel=0.35)
    assert not any("start-up" in note for note in design.notes)
    run = cs.simulate(
        BIAS, design.trigger, design.estimator, steps=100_000, x0=[0, 1], xhat0=[0, 0], seed=0
    )
    assert run.rms <= 0.2


def test_the_faster_gain_costs_next_to_nothing():
    # With y = x1 + x2 held off by v + δ, the bias takes up all of it, and x1 its own worst case.
    deviation = np.sqrt(0.2**2 - 0.1**2) - 0.1 - 0.01
    assert cs.design_max_delta(BIAS, 0.2).delta == pytest.approx(3**0.5 * deviation, rel=1e-3)


@pytest.mark.parametrize("options", [*ROUTES, {"sensor": "model", "noise": "white"}], ids=str)
def test_a_gyro_bias_settles_as_soon_as_it_can_and_a_long_start_up_is_named(options):
    design = cs.design_max_delta(GYRO, 0.2, **options)
    assert design.settling_steps < 20_000
    assert any("start-up is long" in note for note in design.notes) == (
        design.settling_steps > 2000
    )


def test_the_mean_square_gains_are_sped_up_too(monkeypatch):
    from codesign.synthesis.certificates import mean_square

    design = cs.design_max_delta(GYRO, 0.2, method="mean_square")
    monkeypatch.setattr(mean_square, "sped_up", lambda *_: None)
    slow = cs.design_max_delta(GYRO, 0.2, method="mean_square")
    assert design.delta >= 0.995 * slow.delta
    assert design.settling_steps < slow.settling_steps / 4


def test_the_start_up_is_printed():
    design = cs.design_max_delta(PAPER, 0.2)
    assert design.settling_steps == pytest.approx(steps_to_two_percent(design), abs=3)
    assert f"about {design.settling_steps} steps" in " ".join(str(design).split())


def test_a_faster_gain_does_not_feed_noise_into_states_with_no_weight():
    # Two nearly equal lags beside a drift, as a fit gives them. Only their sum has a weight.
    lags = cs.Plant(
        A=[[0.991, 0.0012, -0.0065, 0], [0.016, 0.991, 0, 0], [0, 0.013, 0.926, 0], [0, 0, 0, 1]],
        Bw=[[-0.02, 0], [12, 0], [1.7, 0], [0, 0.005]],
        C=[1, 0, 0, 1],
        w_rms=1,
        v_rms=0.1,
    )
    any_noise, white = (
        cs.design_max_delta(lags, 0.5, sensor="model", noise=noise, weights="outputs")
        for noise in ("any", "white")
    )
    assert np.abs(any_noise.trigger.gain).max() < 20 * np.abs(white.trigger.gain).max()
