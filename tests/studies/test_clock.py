import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS, random_plant
from scipy.linalg import solve_discrete_are

import codesign as cs
from codesign.cli import main
from codesign.model.budgets import make_goal
from codesign.synthesis.baselines.clock import longest_period

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("SOD_CODESIGN_DATA", ROOT / "data"))
SINE = 0.3 * np.sin(2 * np.pi * np.arange(500) / 500)
WALK = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0)
QUICK = {"seed": 0, "stress": False}


def plain_clock_error(plant, period, cycles=300):
    """The Kalman filter's covariance, step by step, averaged over its last cycle."""
    A, C, P = plant.A, plant.C, np.eye(plant.n_states)
    traces = []
    for k in range(cycles * period):
        P = A @ P @ A.T + plant.Bw @ plant.Q @ plant.Bw.T
        if k % period == 0:
            P = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + plant.R, C @ P)
        traces.append(np.trace(P))
    return np.sqrt(np.mean(traces[-period:]))


def full_rate_error(plant):
    C, R = plant.C, plant.R
    P = solve_discrete_are(plant.A.T, C.T, plant.Bw @ plant.Q @ plant.Bw.T, R)
    return np.sqrt(np.trace(P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P)))


def clock_notes(report):
    return [note for note in report.notes if "plain clock" in note]


def test_the_longest_period_lies_beyond_those_that_miss_an_oscillation():
    c, s = np.cos(np.pi / 4), np.sin(np.pi / 4)
    plant = cs.Plant(A=0.99 * np.array([[c, s], [-s, c]]), C=[1, 0], w_rms=0.1, v_rms=0.01)
    errors = np.array([plain_clock_error(plant, period, 60) for period in range(1, 31)])
    assert errors[3] > errors[5]
    for budget in np.linspace(0.3, 0.6, 7):
        period, rms = longest_period(plant, make_goal(budget, plant, np.eye(2)))
        assert period == np.flatnonzero(errors <= budget)[-1] + 1
        assert rms == pytest.approx(errors[period - 1], rel=1e-6)


@pytest.mark.parametrize(
    ("options", "u", "most"),
    [
        ({"sensor": "adaptive"}, None, 0.0125),
        ({"sensor": "adaptive", "noise": "white"}, None, 0.0096),
        ({"sensor": "adaptive", "noise": "white", "reference": "prediction"}, SINE, 0.0098),
        ({"sensor": "model", "noise": "white"}, SINE, 0.0091),
    ],
)
def test_the_traffic_of_each_sensor_on_the_papers_plant(options, u, most):
    design = cs.design_max_delta(PAPER, 0.2, **options)
    scenario = {} if u is None else {"u": lambda k: u[k % len(u)]}
    scheme = design.trigger, design.estimator
    run = cs.simulate(PAPER, *scheme, steps=250_000, runs=8, seed=0, burn_in=5000, **scenario)
    assert design.promise.kind == "certified"
    assert run.rate <= most
    assert run.rms <= 0.2 + 2 * run.rms_se
    report = cs.validate(design, u=u, **QUICK)
    assert report.holds
    assert report.clock_rate == 1 / 38
    assert not clock_notes(report)


def check_model_sensor(plant, factor, **options):
    budget = factor * full_rate_error(plant)
    design = cs.design_max_delta(plant, budget, sensor="model", noise="white")
    report = cs.validate(design, **QUICK, **options)
    assert 0.97 * budget <= report.rms <= 1.01 * budget
    assert report.rate < report.clock_rate
    assert report.numbers_per_step == pytest.approx(plant.n_states * report.rate)
    return report


@pytest.mark.parametrize("plant", [TWO_SENSORS, PAPER, random_plant(2, 4, radius=1.02)])
def test_a_model_sensor_spends_its_budget_and_beats_the_clock(plant):
    assert check_model_sensor(plant, 2).holds


@pytest.mark.parametrize("factor", [2, 5])
@pytest.mark.parametrize("path", sorted(DATA.glob("plants/*.npz")), ids=lambda path: path.stem)
def test_the_model_sensor_on_the_plants_in_the_data_folder(path, factor):
    plant = cs.Plant(**np.load(path))
    if (
        longest_period(
            plant, make_goal(factor * full_rate_error(plant), plant, np.eye(plant.n_states))
        ).period
        > 1e6
    ):
        pytest.skip("this budget needs no sensor")
    check_model_sensor(plant, factor, max_steps=4 * 10**6)


def test_a_design_that_loses_says_so_and_names_an_option_that_wins():
    report = cs.validate(cs.design_max_delta(PAPER, 0.2), u=SINE, **QUICK)
    (note,) = clock_notes(report)
    assert f"{100 * report.rate:.3g}%" in note
    assert "2.63%" in note
    assert "period 38" in str(report)
    option = dict(re.findall(r"(\w+)='(\w+)'", note))
    assert option == {"sensor": "adaptive", "reference": "prediction"}
    better = cs.validate(cs.design_max_delta(PAPER, 0.2, **option), u=SINE, **QUICK)
    assert better.holds
    assert better.rate < report.clock_rate


def test_advice_keeps_the_link_and_may_be_to_use_the_clock():
    design = cs.design_max_delta(PAPER, 0.2, max_slew=0.01, max_lost=1)
    (note,) = clock_notes(cs.validate(design, **QUICK))
    assert "sample periodically" in note


def test_the_clock_suffers_the_scenario_too():
    # The age of the last sample of a random walk averages (T (1 + p)/(1 − p) − 1)/2 under loss p.
    design = cs.design_max_delta(WALK, 0.4)
    assert cs.validate(design, **QUICK).clock_rate in (1 / 32, 1 / 33)
    lossy = cs.validate(design, loss=0.25, max_steps=10**7, **QUICK)
    assert 1 / lossy.clock_rate == pytest.approx(33 * 0.75 / 1.25, abs=1.5)
    late = cs.validate(design, delay=6, max_steps=10**7, **QUICK)
    assert 1 / late.clock_rate == pytest.approx(33 - 2 * 6, abs=1.5)
    hopeless = cs.validate(design, delay=20, max_steps=10**5, **QUICK)
    assert np.isnan(hopeless.clock_rate)
    assert "no periodic sampling" in str(hopeless)


def test_a_clock_may_need_no_sample():
    # White noise leaves this state an RMS of 0.23, and a bias of the same level leaves 1.
    report = cs.validate(cs.design_max_delta(WALK.replace(A=0.9), 0.3), **QUICK)
    assert report.clock_rate == 0 < report.rate
    assert "needs none" in clock_notes(report)[0]


def test_choose_answers_for_each_ability_of_the_sensor():
    found = cs.choose_sensor(PAPER, 0.2, u=SINE, seed=0)
    assert found.best("deadband").scheme == found.best("adaptive").scheme == "periodic"
    assert found.best().scheme in ("adaptive_white_prediction", "model_white")
    assert found.best(white=False).scheme == "adaptive_prediction"
    assert found.best("deadband", white=False).scheme == "poly_quadratic"
    assert "a clock with period 38" in str(found)
    assert "message holds 2 numbers" in str(found)
    with pytest.raises(cs.InputError, match="max_slew"):
        cs.choose_sensor(PAPER, 0.2, link={"max_slow": 1})


def test_the_choose_command_designs_for_the_files_link(tmp_path, capsys):
    problem = tmp_path / "walk.toml"
    plant = "[plant]\nA = 1\nC = 1\nw_rms = 0.1\nv_rms = 0\n"
    problem.write_text(f"rms_max = 0.01\nmax_slew = 0.05\ndelay = 2\nmax_steps = 200000\n{plant}")
    assert main(["choose", str(problem), "--rms-max", "0.5", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    rows = {outcome["scheme"]: outcome for outcome in printed["outcomes"]}
    assert rows["worst_case"]["trigger"]["delta"] == pytest.approx([0.5 - 2 * 0.05], rel=0.01)
    assert "cannot allow for delay" in rows["adaptive_prediction"]["note"]
    # Two steps of the walk are beyond any sensor, and the gap may have the rest.
    assert rows["model_white"]["trigger"]["delta"] == pytest.approx(
        [(0.25 - 0.02) ** 0.5], rel=1e-3
    )
    assert main(["choose", str(problem)]) == 3


def test_a_prediction_that_rounding_can_break_is_never_recommended():
    plant = cs.Plant(A=1.02, Bu=1, C=1, w_rms=0.1, v_rms=0.01)
    options = {"u": SINE, "seed": 0, "max_steps": 10**6}
    found = cs.choose_sensor(plant, 0.4, **options)
    (predicting,) = found.of("adaptive_white_prediction")
    assert predicting.rate < found.of("periodic")[0].rate
    assert "Not recommended" in predicting.note
    assert found.best().scheme.startswith("model")
    (note,) = clock_notes(cs.validate(cs.design_max_delta(plant, 0.4), stress=False, **options))
    assert "sensor='model'" in note
