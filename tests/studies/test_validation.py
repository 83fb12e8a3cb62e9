import numpy as np
import pytest
from plants import PAPER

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
        for s in range(150)
    ]
    covered = np.mean([low <= true <= high for low, high in (r.rms_interval for r in reports)])
    assert covered == pytest.approx(0.9, abs=0.07)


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
    report = cs.validate(cs.design_max_delta(UNSTABLE, 0.5), seed=0, loss=0.99)
    assert (report.verdict, report.rms) == ("fails", np.inf)
    assert np.isnan([report.rate, *report.rate_interval, *report.rates]).all()
    assert "Messages" not in str(report)
