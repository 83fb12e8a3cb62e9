from dataclasses import replace

import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS

import codesign as cs

UNSTABLE = cs.Plant(A=[[1.05, 0.1], [0, 0.9]], Bu=[0, 1], C=[1, 0], w_rms=0.02, v_rms=0.01)


@pytest.mark.parametrize(
    ("options", "verdict", "rms", "rate"),
    [
        ({}, "holds", 0.131, 0.0202),
        ({"method": "kalman"}, "fails", 0.64, 0.0009),
        ({"method": "mean_square", "mean_step": 1}, "fails", 2.05, 0.0001),
    ],
)
def test_the_papers_three_rules(options, verdict, rms, rate):
    report = cs.validate(cs.design_max_delta(PAPER, 0.2, **options), seed=0)
    assert (report.verdict, report.holds) == (verdict, verdict == "holds")
    assert report.rms_interval[0] <= rms <= report.rms_interval[1]
    assert report.rate == pytest.approx(rate, rel=0.15)
    step = next(item for item in report.assumptions if "Mean output step" in item.name)
    assert step.measured == pytest.approx(0.0198, rel=0.02)
    assert (step.met is False) == ("mean_step" in options)


def test_stress_cases_stand_apart_from_the_verdict():
    report = cs.validate(cs.design_max_delta(PAPER, 0.2), seed=0, stress_loss=0.5)
    biased, frequency, parked, lossy = report.stress
    assert report.holds
    assert parked.rms == pytest.approx(0.304, abs=1e-3)
    assert 0.14 < biased.rms < 0.2
    assert 0.14 < frequency.rms < 0.2
    assert lossy.rms > 0.2


def test_no_stress_breaks_a_worst_case_design():
    report = cs.validate(cs.design_max_delta(PAPER, 0.2, method="worst_case"), seed=0)
    assert 0.17 < max(case.rms for case in report.stress) <= 0.2


def test_loss_in_the_scenario_counts():
    report = cs.validate(cs.design_max_delta(PAPER, 0.2), seed=0, loss=0.5, stress=False)
    assert report.verdict == "fails"
    assert report.assumptions[-1].met is False


def test_a_short_run_gives_no_pass():
    # Over 30 steps the error has not had time to grow to its true 0.64.
    design = cs.design_max_delta(PAPER, 0.2, method="kalman")
    report = cs.validate(design, seed=0, max_steps=320, stress=False)
    assert not report.holds
    assert "max_steps" in str(report)


def test_the_interval_covers_a_known_error():
    design = cs.design_max_delta(cs.Plant(A=0.9, C=1, w_rms=0.1, v_rms=0.1), 2)
    true = 0.1 / np.sqrt(1 - 0.81)
    reports = [
        cs.validate(design, seed=s, max_steps=32_000, confidence=0.9, stress=False)
        for s in range(60)
    ]
    covered = np.mean([low <= true <= high for low, high in (r.rms_interval for r in reports)])
    assert covered == pytest.approx(0.9, abs=3 * np.sqrt(0.9 * 0.1 / 60))


def test_unstable_plants():
    design = cs.design_max_delta(UNSTABLE, 0.5)
    report = cs.validate(design, seed=0)
    assert report.holds
    assert "LQR" in report.notes[0]
    assert np.abs(np.linalg.eigvals(UNSTABLE.A - UNSTABLE.Bu @ report.feedback)).max() < 1
    assert "LQR" not in str(cs.validate(design, seed=0, feedback=[1, 0.5], stress=False))
    with pytest.raises(cs.InputError, match="does not stabilise"):
        cs.validate(design, feedback=[0, 0])
    without_input = cs.Plant(A=1.05, C=1, w_rms=0.02, v_rms=0.01)
    with pytest.raises(cs.DivergenceError, match="has no Bu"):
        cs.validate(cs.design_max_delta(without_input, 0.5))


def test_a_diverged_run_fails_and_quotes_no_rate():
    report = cs.validate(cs.design_max_delta(UNSTABLE, 0.5), seed=0, loss=0.99, max_steps=10**6)
    assert (report.verdict, report.rms) == ("fails", np.inf)
    assert np.isnan([report.rate, *report.rate_interval, *report.rates]).all()
    assert "Messages" not in str(report)


@pytest.mark.parametrize(
    ("plant", "options", "cases"),
    [
        (PAPER, {"sensor": "adaptive"}, 3),
        (PAPER, {"sensor": "adaptive", "reference": "prediction"}, 3),
        (PAPER, {"method": "worst_case", "reference": "prediction"}, 3),
        (TWO_SENSORS, {"sensor": "model"}, 2),
    ],
)
def test_no_stress_breaks_a_sensor_that_assumes_nothing(plant, options, cases):
    report = cs.validate(cs.design_max_delta(plant, 0.2, **options), seed=0)
    assert report.holds
    assert all(item.met for item in report.assumptions)
    assert len(report.stress) == cases
    assert 0.14 < max(case.rms for case in report.stress) <= 0.2


def test_an_output_can_park_beside_its_prediction():
    design = cs.design_max_delta(PAPER, 0.2, reference="prediction")
    parked = cs.validate(design, seed=0).stress[-1]
    rest = np.linalg.solve(np.eye(2) - PAPER.A, PAPER.Bw)
    assert parked.rate == 0
    per_output = np.linalg.norm(rest) / abs((PAPER.C @ rest).item())
    assert parked.rms == pytest.approx(0.99 * design.delta * per_output)


def test_a_design_at_its_budget_holds_only_where_it_is_certified():
    design = cs.design_max_delta(TWO_SENSORS, 0.2, sensor="model", noise="white")
    report = cs.validate(design, seed=0)
    assert report.holds
    assert 0.2 < report.rms_interval[1] <= 0.202
    assert "sits at the budget" in report.notes[-1]
    assert "white noise only" in report.notes[0]
    assert "a message holds 3" in str(report)
    options = {"seed": 0, "stress": False, "max_steps": 10**6}
    assert not cs.validate(design, loss=0.003, **options).holds
    assert cs.validate(replace(design, rms_max=0.196), **options).verdict == "fails"


def test_a_design_is_validated_on_its_link():
    # Every step of this walk is max_slew, so the worst pattern of loss is inside the promise.
    def steps(rng, rows):
        return rng.choice([-0.1, 0.1], rows)

    walk = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0)
    design = cs.design_max_delta(walk, 1, max_slew=0.1001, delay=2, max_lost=1)
    options = {"w": steps, "seed": 0, "max_steps": 10**6}
    report, prompt = cs.validate(design, **options), cs.validate(design, delay=0, **options)
    assert [(item.measured, item.met) for item in report.assumptions] == [
        (pytest.approx(0.1), True),
        (2, True),
    ]
    assert report.rms**2 - prompt.rms**2 == pytest.approx(2 * 0.1**2, rel=0.1)
    worst = report.stress[-1]
    assert "1 in every 2" in worst.name
    assert 1.2 * report.rms < worst.rms <= 1
    bursts = cs.validate(design, loss=0.5, burst=50, stress=False, **options)
    assert bursts.verdict == "fails"
    assert (bursts.assumptions[-1].name, bursts.assumptions[-1].met) == (
        "Messages lost in a row",
        False,
    )


def test_a_start_up_longer_than_the_runs_is_no_failure():
    plant = cs.Plant(A=1, C=1, w_rms=0, v_rms=0.01)
    slow = cs.GainScheduledObserver(4e-6, 4e-6)
    design = replace(cs.design_max_delta(plant.replace(w_rms=0.01), 0.2), estimator=slow)
    report = cs.validate(replace(design, plant=plant), x0=1, xhat0=0, seed=0, max_steps=10**5)
    assert report.verdict == "unclear"
    assert f"start-up of about {np.log(0.02) / np.log(1 - 4e-6) + 0.5:,.0f}" in report.notes[-1]


@pytest.mark.parametrize("pole", [1, 1.01])
def test_a_hidden_mode_with_no_weight_blocks_nothing(pole):
    plant = cs.Plant(A=np.diag([0.99, pole]), C=[1, 0], w_rms=0.1, v_rms=0.01)
    seen = cs.Plant(A=0.99, C=1, w_rms=0.1, v_rms=0.01)
    options = {"seed": 0, "max_steps": 10**6}
    schemes = ["poly_quadratic", "calibrated", "model_white", "periodic"]
    whole = cs.compare(plant, 0.2, weights=[1, 0], schemes=schemes, **options)
    part = cs.compare(seen, 0.2, schemes=schemes, **options)
    for ours, theirs in zip(whole.outcomes, part.outcomes, strict=True):
        assert ours.verdict == "holds"
        assert ours.rate == pytest.approx(theirs.rate, rel=0.06)
    report = cs.validate(cs.design_max_delta(plant, 0.2, weights=[1, 0]), **options)
    assert report.holds
    assert report.clock_rate == part.outcomes[-1].rate


def test_an_integrator_that_nothing_disturbs_needs_no_endless_run():
    plant = cs.Plant(A=np.diag([0.9, 1]), Bw=[1, 0], C=[1, 1], w_rms=0.01, v_rms=0.01)
    design = cs.design_max_delta(plant, 0.2, method="kalman")
    assert cs.validate(design, seed=0, stress=False, max_steps=10**6).holds


def test_a_sensor_that_is_too_rare_to_simulate_leaves_the_verdict_unclear_at_once():
    plant = cs.Plant(A=np.diag([0.9, 1]), C=np.eye(2), w_rms=[0.1, 1e-6], v_rms=1e-3)
    design = cs.design_observer(plant, 0.1, sensor="adaptive")
    report = cs.validate(design, seed=0, stress=False, max_steps=10**7)
    assert report.verdict == "unclear"
    assert report.steps < 2 * 10**6
    assert "certificate covers" in report.notes[-2]


def test_a_growing_mode_that_only_an_unneeded_sensor_sees_blocks_nothing():
    both = cs.Plant(A=np.diag([0.95, 1.02]), C=np.eye(2), w_rms=0.05, v_rms=0.01)
    alone = cs.Plant(A=0.95, C=1, w_rms=0.05, v_rms=0.01)
    designs = cs.design_max_delta(both, 0.1, weights=[1, 0]), cs.design_max_delta(alone, 0.1)
    report, expected = (cs.validate(design, seed=0, stress=False) for design in designs)
    assert report.verdict == "holds"
    assert report.rms == pytest.approx(expected.rms, rel=0.03)
