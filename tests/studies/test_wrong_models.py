"""Advice that does not rest on the model being right."""

import numpy as np
import pytest

import codesign as cs

STABLE = cs.Plant(A=0.9, Bu=1, C=1, w_rms=0.01, v_rms=0.01)


def test_the_clock_that_a_wrong_gain_topples_is_not_recommended():
    push = [0, 1.8182, 0, 4.5455]
    A = [[0, 1, 0, 0], [0, -0.1818, 2.6755, 0], [0, 0, 0, 1], [0, -0.4545, 31.2136, 0]]
    cart = cs.Plant.from_continuous(
        A=A, Bu=push, Bw=push, C=np.eye(4)[::2], dt=0.01, w_rms=0.1, v_rms=0.001
    )
    weights, K = 1 / np.array([0.01, 0.05, 0.01, 0.1]), [-2.929, -3.504, 26.264, 4.643]
    found = cs.choose_sensor(cart, 1, weights=weights, feedback=K, seed=0, max_steps=300_000)
    (clock,) = found.of("periodic")
    assert (clock.trigger.period, [np.isinf(each.usage) for each in clock.wrong_models]) == (
        40,
        [True, True, False],
    )
    for ability in ("deadband", "model"):
        best = found.best(ability)
        for gain in (0.85, 1.15):
            truth = cart.replace(Bu=gain * cart.Bu)
            ends = best.trigger, best.estimator
            assert (
                cs.simulate(
                    cart, *ends, steps=20_000, seed=1, truth=truth, feedback=K, weights=weights
                ).rms
                < 1.5
            )
    assert all(word in str(found) for word in ("Control", "Effort", "gain -15%", "diverges"))


@pytest.mark.parametrize("budget", [0.5, cs.Rms(0.5), cs.Within(0.5, 0.99)], ids=str)
@pytest.mark.parametrize("noise", ["any", "white"])
@pytest.mark.parametrize("sensor", ["adaptive", "model"])
def test_a_sensor_that_runs_code_watches_even_a_plant_that_needs_none(sensor, noise, budget):
    design = cs.design_max_delta(STABLE, budget, sensor=sensor, noise=noise)
    assert cs.simulate(design, steps=2000, seed=0).rate < 0.05
    # The model alone would miss all of a bias that takes the state to 10.
    assert cs.simulate(design, steps=2000, seed=0, w_mean=1).rms < 2.5


def test_a_cost_is_a_square_so_its_root_is_what_may_not_double():
    """With R near 0 the cost is the squared control error, which at full rate is that of w."""
    plant = cs.Plant(A=1, Bu=1, C=1, w_rms=0.1, v_rms=0.001)
    (clock,) = cs.choose_sensor(plant, cs.ControlCost(2, R=1e-6), seed=0, max_steps=100_000).of(
        "periodic"
    )
    for trial in clock.wrong_models:
        assert trial.usage == pytest.approx(trial.control_rms / (0.1 * 2**0.5), rel=0.01)


def test_choose_never_recommends_the_model_alone():
    found = cs.choose_sensor(STABLE, 0.5, seed=0, max_steps=300_000)
    assert found.of("poly_quadratic")[0].trigger.delta == np.inf
    assert found.best("deadband") is None
    assert np.isfinite(found.best().trigger.delta).all()
    assert "runs on the model alone" in str(found)


def test_a_trend_with_no_input_can_be_simulated():
    trend = cs.Plant(A=[[1, 1], [0, 1]], C=[1, 0], w_rms=[0.01, 0.001], v_rms=0.02)
    options = {"seed": 0, "max_steps": 10**6}
    report = cs.validate(cs.design_max_delta(trend, 0.2, weights="outputs"), **options)
    assert (report.verdict, report.notes[0].code) == ("holds", "trend_fades")
    assert (
        cs.design_max_delta(trend, 0.2, weights="outputs", method="calibrated", **options).rms_bound
        <= 0.2
    )
    assert cs.design_for_rate(trend, 0.3, seed=0).Y.item() > 0


@pytest.mark.parametrize("study", [cs.compare, cs.choose_sensor])
def test_a_growing_mode_with_no_weight_is_left_out_of_a_comparison(study):
    plant = cs.Plant(A=np.diag([1, 1.05]), C=np.eye(2), w_rms=0.1, v_rms=0.01)
    schemes = {"schemes": ["periodic", "model_white"]} if study is cs.compare else {}
    found = study(plant, 0.301, weights=[1, 0], seed=0, max_steps=300_000, **schemes)
    assert found.of("periodic")[0].trigger.period == 19
    assert found.of("model_white")[0].rms == pytest.approx(0.301, rel=0.02)
    assert found.notes[0].code == "hidden_mode"
