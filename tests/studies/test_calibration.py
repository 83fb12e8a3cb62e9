import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS
from scipy.stats import binom

import codesign as cs


def long_run(design, steps=250_000, **scenario):
    scheme = design.trigger, design.estimator
    return cs.simulate(
        design.plant, *scheme, steps=steps, runs=16, seed=99, burn_in=1000, **scenario
    )


def test_the_papers_plant_is_near_its_limit():
    design = cs.design_max_delta(PAPER, 0.2, method="calibrated", seed=0)
    run = long_run(design)
    assert run.rate <= 0.0095
    assert run.rms <= 0.2
    assert design.promise.kind == "statistical"


def test_the_stated_confidence_holds_over_many_seeds():
    plant, seeds = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0), range(30)
    options = {"method": "calibrated", "confidence": 0.8, "max_steps": 32_000}
    designs = [cs.design_max_delta(plant, 0.2, seed=seed, **options) for seed in seeds]
    grid = np.linspace(*np.percentile([d.delta for d in designs], [0, 100]), 4)
    errors = [
        cs.simulate(plant, cs.SendOnDelta(d), cs.EventKalman(), steps=2 * 10**6, seed=99).rms
        for d in grid
    ]
    true = np.interp([design.delta for design in designs], grid, errors)
    allowed = binom.ppf(0.99, len(seeds), 0.2)
    assert np.sum(true > [design.rms_bound for design in designs]) <= allowed
    assert true.mean() > 0.19


def test_loss_and_timeouts_are_allowed_for():
    options = {"loss": 0.2, "max_interval": 40, "estimator": cs.TruncatedKalman()}
    design = cs.design_max_delta(
        PAPER, 0.2, method="calibrated", seed=0, max_steps=10**7, **options
    )
    assert 0.19 < long_run(design, 100_000, loss=0.2).rms <= 0.2
    assert design.trigger.max_interval == 40
    assert "probability 0.2" in str(design.promise)
    assert cs.validate(design, seed=0, max_steps=10**6, stress=False).rms > 0.19


def test_a_timeout_does_not_send_the_search_up_to_endless_thresholds():
    plant = cs.Plant(A=1, Bu=1, C=1, w_rms=0.1, v_rms=0)

    def steps_simulated(**options):
        asked = []

        def u(steps):
            asked.append(len(steps))
            return np.zeros((len(steps), 1))

        cs.design_max_delta(
            plant, 0.2, method="calibrated", seed=0, max_steps=32_000, u=u, **options
        )
        return sum(asked)

    assert steps_simulated(max_interval=12) < 2 * steps_simulated()


def test_the_search_passes_a_range_of_thresholds_that_fail():
    # The state is zero, and the estimate is the value held. In the cycle below, a Δ between 1.2
    # and 2.8 sticks at 1.2, while a smaller or a larger one returns to 0.
    plant, hold = cs.Plant(A=0, C=1, w_rms=0, v_rms=1), cs.GainScheduledObserver(1, 1)
    v = np.array([0, 4, 1.2, *[0] * 47, 9, *[0] * 49])[:, None]

    def error(delta):
        return cs.simulate(plant, cs.SendOnDelta(delta), hold, steps=100, v=v).rms

    assert error(1) < error(3.5) < 1.15 < error(2)
    options = {"estimator": hold, "v": v, "seed": 0, "max_steps": 10**6}
    assert cs.design_max_delta(plant, 1.15, method="calibrated", **options).delta > 2.8


def test_several_sensors_beat_the_certified_design():
    design = cs.design_max_delta(TWO_SENSORS, 0.2, method="calibrated", seed=0, max_steps=4 * 10**6)
    run = long_run(design, 50_000)
    assert 0.19 < run.rms <= 0.2
    assert run.rate < 0.5 * long_run(cs.design_max_delta(TWO_SENSORS, 0.2), 5000).rate


def test_budgets_at_both_ends():
    plant = cs.Plant(A=0.5, C=1, w_rms=0.1, v_rms=0.1)
    assert cs.design_max_delta(plant, 0.2, method="calibrated", seed=0).delta == np.inf
    with pytest.raises(cs.InfeasibleError) as caught:
        cs.design_max_delta(plant, 0.05, method="calibrated", seed=0)
    prior = np.roots([1, 0.01 * (1 - 0.25) - 0.01, -1e-4]).max()
    assert caught.value.best_rms == pytest.approx((1 / prior + 100) ** -0.5, rel=0.01)


def shifts(k):
    """Busy for the first eighth of each cycle of 40,000 steps, and so unlike its own start."""
    return 5 * np.sin(k / 100) * (k % 40_000 < 5000)


def test_an_input_given_as_a_function_is_followed_far_past_its_start():
    plant = cs.Plant(A=0.9, Bu=0.1, C=1, w_rms=0.01, v_rms=0.01)
    options = {"u": shifts, "seed": 0, "max_steps": 2 * 10**7}
    design = cs.design_max_delta(plant, 0.02, method="calibrated", **options)
    assert 0.018 < long_run(design, 161_000, u=shifts).rms <= design.rms_bound
    assert f"{design.calibration.steps:,} steps simulated" in str(design.promise)

    rule = cs.design_max_delta(plant, 0.018, method="kalman")
    report = cs.validate(rule, stress=False, **options)
    low, high = report.rms_interval
    assert 0.018 < low < long_run(rule, 161_000, u=shifts).rms < high
    assert "Give a longer cycle as an array" in report.notes[0]


def test_a_long_start_up_is_stated_and_is_no_failure(tmp_path):
    # HE1 of COMPleib. Its loop dwells in a rough limit cycle for tens of thousands of steps.
    A = [
        [-0.0366, 0.0271, 0.0188, -0.4555],
        [0.0482, -1.01, 0.0024, -4.0208],
        [0.1002, 0.3681, -0.707, 1.42],
        [0, 0, 1, 0],
    ]
    B = [[0.4422, 0.1761], [3.5446, -7.5922], [-5.52, 4.49], [0, 0]]
    plant = cs.Plant.from_continuous(
        A=A, Bu=B, Bw=B, C=[0, 1, 0, 0], dt=0.05, w_rms=1, v_rms=0.6155
    )
    cs.design_max_delta(plant, 94.1, method="calibrated", seed=0).save(tmp_path / "design.json")
    design = cs.load_design(tmp_path / "design.json")
    assert 10_000 <= design.settling_steps <= 100_000
    assert f"first {design.settling_steps:,} steps" in design.notes[-1]
    report = cs.validate(design, seed=0, max_steps=10**6, stress=False)
    assert report.verdict == "unclear"
    assert report.rms_interval[0] > 94.1
