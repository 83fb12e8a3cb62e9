"""The route through a fitted model and a certificate."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
from scipy.signal import lfilter

import codesign as cs
from codesign.cli import main
from codesign.logs.screening import screen
from codesign.model.budgets import make_goal
from codesign.studies.tuning.certified import certified
from codesign.studies.tuning.rows import holding

PROBLEMS = Path(__file__).parents[2] / "problems"
HEATER = [str(PROBLEMS / "simulated_heater.csv"), "--outputs", "T1", "--inputs", "Q1"]
HEATER += ["--method", "worst_case"]


def signal(seed=0, rows=900, pole=0.98):
    """The true output, and its measurement."""
    w, v = np.random.default_rng(seed).normal(size=(2, rows))
    true = 20 + lfilter([0.1], [1, -pole], w)
    return true, true + 0.05 * v


@pytest.fixture
def tune(tmp_path, capsys):
    def run(y, *flags):
        table = np.column_stack((10 * np.arange(len(y)), y))
        np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="Time,T", comments="")
        flags = "--outputs", "T", "--method", "worst_case", "--json", *flags
        status = main(["tune", str(tmp_path / "log.csv"), *flags])
        printed = capsys.readouterr()
        return status, json.loads(printed.out), printed.err

    return run


def test_the_printed_figures_are_those_of_the_saved_design(tune, tmp_path):
    _, y = signal()
    status, result, _ = tune(y, "--rms-max", "0.4", "--out", str(tmp_path / "design.json"))
    held_out, design = result["held_out"], cs.load_design(tmp_path / "design.json")
    assert (status, result["dt"], result["deltas"]) == (0, 10, [design.delta])
    assert held_out["samples"] == 300
    assert held_out["messages"] == [np.sum(reference.send_on_delta(y[600:], design.delta))]
    again = cs.replay(design, cs.Log(y[600:]))
    assert held_out["distance"] == pytest.approx(again.distance)
    assert held_out["clock_messages"] == list(again.clock_messages)
    assert "fitted" in result["notes"][0]


@pytest.mark.parametrize("sensor", ["deadband", "adaptive", "model"])
@pytest.mark.parametrize("seed", range(3))
def test_the_error_reported_is_the_true_one_and_within_budget(sensor, seed):
    true, y = signal(seed, 3000)
    trial = cs.tune(cs.Log(y), 0.3, sensor=sensor, order=1)
    error = np.sqrt(np.mean((true[2000:] - trial.outputs[:, 0]) ** 2))
    assert trial.held_out.error == pytest.approx(error, rel=0.06)
    assert trial.held_out.holds
    assert error <= 0.3


def test_a_sensor_is_kept_for_a_change_that_the_fitted_rows_never_show(tune):
    _, y = signal(pole=0.5)
    y[750:] += np.linspace(0, 4, 150)
    _, result, _ = tune(y, "--rms-max", "1")
    # The fitted model alone says that the output never strays by as much as the budget.
    assert result["deltas"][0] <= 1
    assert result["held_out"]["messages"][0] >= 4


def test_a_sine_with_no_noise_keeps_its_sensor(tune):
    status, result, _ = tune(np.sin(np.arange(450) / 8), "--rms-max", "0.5", "--noise", "white")
    assert status == 0
    assert result["deltas"][0] <= 1


def test_filters_that_share_a_wrong_model_do_not_pass_by_agreeing():
    _, y = signal(pole=0)
    y[600:] += 2 * (-1) ** (np.arange(300) // 10)

    def deaf(plant):
        return cs.design_observer(plant.replace(w_rms=1e-6), 0.1, method="kalman", weights=plant.C)

    held = holding(cs.Log(y))
    trial = certified(screen(cs.Log(y)), held, make_goal(1, held, held.C), 1, {}, deaf)
    assert trial.held_out.distance < 0.1
    assert trial.held_out.error == pytest.approx(2, rel=0.05)


def test_held_out_rows_that_break_the_budget_fail_as_a_validation_does(tune):
    _, y = signal()
    y[600:] += np.random.default_rng(1).normal(size=300)
    status, result, complaint = tune(y, "--rms-max", "0.2")
    assert (status, result["held_out"]["holds"]) == (4, False)
    assert "break the budget" in complaint


def test_a_failure_that_comes_of_missing_samples_says_so(tune):
    _, y = signal(pole=1)
    y[np.arange(900) % 24 > 9] = np.nan
    status, _, complaint = tune(y, "--rms-max", "0.15")
    assert status == 4
    assert "The cause is the missing samples" in complaint


def test_a_log_made_through_a_deadband_supports_no_budget_inside_it(tune):
    _, y = signal(rows=3000)
    sent = np.asarray(reference.send_on_delta(y, 0.5), dtype=bool)
    held = y[np.maximum.accumulate(np.where(sent, np.arange(3000), 0))]
    status, _, complaint = tune(held, "--rms-max", "0.15", "--order", "1")
    assert status == 3
    assert "deadband of about 0.5" in complaint


def test_a_link_narrows_the_threshold_and_its_slew_is_checked(tune):
    _, y = signal()
    plain = tune(y, "--rms-max", "1")[1]
    late = tune(y, "--rms-max", "1", "--delay", "2", "--max-slew", "0.2")[1]
    assert late["deltas"][0] == pytest.approx(plain["deltas"][0] - 2 * 0.2, rel=0.01)
    assert late["held_out"]["max_slew"] == pytest.approx([np.abs(np.diff(y[600:])).max()])
    assert any("passes the design's max_slew" in note for note in late["notes"])


def test_a_budget_below_the_noise_names_the_least_that_can_be_promised(tune):
    _, y = signal()
    status, result, complaint = tune(y, "--rms-max", "0.01")
    assert status == 3
    assert result["best_rms"] == pytest.approx(0.05, rel=0.25)
    assert "noise" in complaint
    assert tune(y, "--rms-max", str(1.5 * result["best_rms"]))[0] == 0


def test_a_frozen_tail_is_not_what_the_design_is_judged_on(tune):
    _, y = signal()
    y[600:] = y[600]
    _, result, _ = tune(y, "--rms-max", "0.3")
    assert result["model"]["rows"] == 400
    assert any("stuck" in note for note in result["notes"])


@pytest.mark.parametrize(
    ("rows", "flags", "cause"),
    [
        (20, ["--rms-max", "1"], "longer log"),
        (900, ["--rms-max", "-1"], "--rms-max must be one positive"),
        (900, ["--rms-max", "1", "--order", "two"], "unknown order"),
        (900, ["--rms-max", "1", "--figure", "figure.bmp"], "figure format"),
    ],
)
def test_bad_input(tune, rows, flags, cause):
    status, result, _ = tune(signal(rows=rows)[1], *flags)
    assert status == 2
    assert cause in result["error"]


def test_the_simulated_heater(tmp_path, capsys):
    figure = tmp_path / "held_out.svg"
    assert main(["tune", *HEATER, "--rms-max", "0.5", "--show-fit", "--figure", str(figure)]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("2 states", "Clock", "rests on a model fitted"))
    assert "a design with --sensor" in " ".join(printed.split())
    assert "start-up" not in printed
    assert "where a clock needs" in figure.read_text("utf-8")


def test_the_simulated_log_is_what_its_script_writes(tmp_path):
    script = PROBLEMS / "simulate_heater.py"
    subprocess.run([sys.executable, script, tmp_path / "again.csv"], check=True)
    paths = tmp_path / "again.csv", HEATER[0]
    again, kept = (np.loadtxt(path, delimiter=",", skiprows=2) for path in paths)
    np.testing.assert_allclose(again, kept, atol=0.1001)


@pytest.mark.parametrize("fault", [("--delay", "40"), ("--max-lost", "15")])
def test_the_verdict_is_for_the_link_at_its_worst(tune, fault):
    y = 20 + 3 * np.sin(np.arange(900) / 30) + 0.1 * signal()[1]
    status, result, message = tune(y, "--rms-max", "0.4", "--max-slew", "0.001", *fault)
    assert result["held_out"]["distance"] < 0.4 < result["held_out"]["error"]
    assert status == 4
    assert "raise --max-slew" in message


def test_a_poor_link_is_not_blamed_on_the_noise(capsys):
    assert main(["tune", *HEATER, "--rms-max", "0.5", "--max-slew", "1", "--delay", "2"]) == 3
    assert "the link is too poor" in capsys.readouterr().err


def test_a_log_that_does_not_fit_its_model_has_a_headline_that_says_so():
    _, y = signal()
    assert str(cs.tune(cs.Log(y), 1, order=1)).startswith("Tuned for")
    y[600:] += 0.15 * np.random.default_rng(1).normal(size=300)
    result = cs.tune(cs.Log(y), 1, order=1)
    assert result.held_out.holds and not result.held_out.is_covered
    assert str(result).startswith("NOT COVERED")


@pytest.mark.parametrize(
    "asked", [{"noise": "white"}, {"reference": "prediction"}, {"max_slew": 0.2, "delay": 1}]
)
def test_a_keyword_of_this_route_asks_for_it(asked):
    log = cs.Log(signal(rows=300)[1])
    result = cs.tune(log, 1, **asked)
    assert result.design.method == "worst_case"
    with pytest.raises(cs.InputError, match=f"{next(iter(asked))} asks for a fitted model"):
        cs.tune(log, cs.Within(1), **asked)


def test_its_design_carries_a_wrap_and_keeps_out_a_code_that_the_log_had():
    angle = (signal(pole=1)[1] - 20) * 40 % 360
    angle[[100, 700]] = -9999
    plant = cs.tune(cs.Log(angle), 10, order="level").design.plant
    assert plant.wraps == {"y1": 360}
    assert -9999 < plant.ranges["y1"][0] < 0
