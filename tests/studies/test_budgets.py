"""Each budget with each sensor: its promise, measured again from the traces of a run."""

import json

import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS
from scipy.linalg import solve_discrete_are
from scipy.stats import norm

import codesign as cs
from codesign.cli import main
from codesign.files.design_writer import checksum

SENSORS = ["deadband", "adaptive", "model"]
BOUNDED = PAPER.replace(w_max=0.3, v_max=0.03)
UNSTABLE = cs.Plant(A=[[1.02, 0.1], [0, 0.9]], Bu=[0, 1], C=[1, 0], w_rms=0.02, v_rms=0.01)
COST = cs.ControlCost(1.5, Q=np.eye(2), R=0.1)
WALK = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0)
QUICK = {"seed": 0, "max_steps": 2 * 10**6}


def run(design, steps=150_000, **scenario):
    result = cs.simulate(design, steps=steps, seed=3, traces=True, **scenario)
    return result, (result.traces.x - result.traces.xhat)[0, 200:]


def reloaded(design, folder):
    design.save(folder / "design.json")
    again = cs.load_design(folder / "design.json")
    assert (str(again), again.budget, again.link) == (str(design), design.budget, design.link)
    assert [note.code for note in again.notes] == [note.code for note in design.notes]
    return again


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize(
    ("plant", "limits", "options"),
    [(PAPER, [0.1, 0.3], {}), (TWO_SENSORS, [0.2, 0.1, 0.15], {"noise": "white"})],
)
def test_each_row_keeps_its_own_rms(tmp_path, sensor, plant, limits, options):
    design = reloaded(
        cs.design_max_delta(plant, cs.Rms(limits), sensor=sensor, **options), tmp_path
    )
    used = np.sqrt(np.mean(run(design, 50_000)[1] ** 2, axis=0)) / limits
    assert 0.6 < used.max() < 1.02
    assert max(design.row_bounds / limits) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("sensor", "most"), [("deadband", 0.023), ("adaptive", 0.023), ("model", 0.016)]
)
def test_each_state_is_within_its_tolerance_for_its_share(tmp_path, sensor, most):
    design = reloaded(cs.design_max_delta(PAPER, cs.Within(0.3, 0.99), sensor=sensor), tmp_path)
    result, errors = run(design)
    assert np.mean(np.abs(errors) > 0.3, axis=0).max() <= 0.01
    assert result.rate <= most
    assert "99% of the time" in design.promise.statement


@pytest.mark.parametrize("link", [{"loss": 0.1}, {"delay": 2, "min_interval": 3}], ids=str)
def test_a_model_sensor_keeps_a_tolerance_on_a_poor_link(tmp_path, link):
    design = cs.design_max_delta(PAPER, cs.Within(0.35, 0.95), sensor="model", **link)
    assert 0.03 < np.mean(np.abs(run(reloaded(design, tmp_path))[1]) > 0.35, axis=0).max() <= 0.05


def test_under_any_noise_a_tolerance_rests_on_markovs_inequality(tmp_path):
    within = cs.design_max_delta(PAPER, cs.Within(1, 0.96), sensor="adaptive", noise="any")
    rms = cs.design_max_delta(PAPER, cs.Rms(1 * 0.04**0.5), sensor="adaptive")
    assert reloaded(within, tmp_path).delta == pytest.approx(rms.delta, rel=1e-4)


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_hard_bound_holds_under_the_worst_noise(tmp_path, sensor):
    design = reloaded(cs.design_max_delta(BOUNDED, cs.Within(0.3), sensor=sensor), tmp_path)

    def extreme(size, hold):
        return lambda rng, rows: size * np.repeat(rng.choice([-1, 1], rows), hold)[:rows]

    peaks = [
        np.abs(run(design, 20_000, w=extreme(0.3, hold), v=extreme(0.03, 1))[1]).max()
        for hold in (1, 4)
    ]
    assert 0.27 < max(peaks) <= 0.3
    assert sensor == "model" or design.delta >= 0.12


@pytest.mark.parametrize(
    ("sensor", "most"), [("deadband", 0.095), ("adaptive", 0.074), ("model", 0.052)]
)
def test_the_control_cost_is_within_its_ratio(tmp_path, sensor, most):
    design = reloaded(cs.design_max_delta(UNSTABLE, COST, sensor=sensor), tmp_path)
    A, B = UNSTABLE.A, UNSTABLE.Bu
    S = solve_discrete_are(A, B, np.eye(2), 0.1)
    np.testing.assert_allclose(design.feedback, B.T @ S @ A / (0.1 + B.T @ S @ B))

    def cost(traces):
        return np.mean(np.sum(traces.x**2, axis=2) + 0.1 * traces.u[..., 0] ** 2)

    every_sample = cs.simulate(
        design, cs.Periodic(), cs.EventKalman(), steps=150_000, seed=3, traces=True
    )
    result, _ = run(design)
    assert 1.2 < cost(result.traces) / cost(every_sample.traces) <= 1.5 * 1.02
    assert result.rate <= most
    assert result.control_rms**2 + 0.1 * result.effort_rms**2 == pytest.approx(cost(result.traces))


@pytest.mark.parametrize(
    "options", [{"sensor": "model"}, {"sensor": "adaptive"}, {"method": "calibrated"}], ids=str
)
def test_a_rate_gets_the_least_error(tmp_path, options):
    """A random walk sent at the rate r has at best the error σ/√(6 r)."""
    design = reloaded(cs.design_max_delta(WALK, cs.Rate(0.02), **options, **QUICK), tmp_path)
    result, _ = run(design)
    assert 0.017 < result.rate <= 0.0204
    assert result.rms <= 1.01 * design.rms_bound <= 1.15 * 0.1 / (6 * 0.02) ** 0.5


@pytest.mark.parametrize(
    ("plant", "budget", "name", "period"),
    [
        (PAPER, cs.Within(0.3, 0.99), "Share outside for x2", 14),
        (UNSTABLE, COST, "Control cost", 7),
        # Sampled every N steps, a random walk is off by (N − 1)/2 steps' variance on average.
        (WALK, cs.Rms(0.301), "RMS error of x1", 19),
        (WALK.replace(w_max=0.2, v_max=0), cs.Within(1.01), "Peak error of x1", 6),
        (WALK, cs.Rate(0.05), "Messages per step", 20),
    ],
    ids=str,
)
def test_validation_tests_that_very_promise_beside_the_clock(plant, budget, name, period):
    design = cs.design_max_delta(
        plant, budget, sensor="model", seed=0, **({"max_steps": 10**6} if period == 20 else {})
    )
    report = cs.validate(design, stress=False, seed=0, max_steps=4 * 10**6)
    assert (report.verdict, 1 / report.clock_rate) == ("holds", pytest.approx(period))
    assert any(figure.name.startswith(name) for figure in report.figures)
    assert name in str(report)
    worse = cs.validate(design, stress=False, loss=0.6, **QUICK)
    assert worse.verdict == "fails"


def test_the_clock_for_a_tolerance_counts_every_step_of_its_period():
    def outside(period):
        return np.mean(np.r_[0, 2 * norm.sf(0.5 / (0.1 * np.sqrt(np.arange(1, period))))])

    (clock,) = cs.compare(WALK, cs.Within(0.5, 0.9), schemes="periodic", **QUICK).outcomes
    period = int(clock.trigger.period.item())
    assert outside(period) <= 0.1 < outside(period + 1)


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("make", [cs.Rms, lambda limits: cs.Within(limits, 0.99), cs.Within])
def test_a_refusal_names_the_row_and_the_best(sensor, make):
    plant = BOUNDED.replace(states=["level", "flow"])
    with pytest.raises(cs.InfeasibleError, match="too tight for flow") as refusal:
        cs.design_max_delta(plant, make([1, 0.003]), sensor=sensor)
    cs.design_max_delta(plant, make([1, 1.05 * refusal.value.best_rms]), sensor=sensor)


@pytest.mark.parametrize(
    ("plant", "budget", "options", "nearest"),
    [
        (PAPER, cs.Within(0.3), {}, "w_max and v_max"),
        (BOUNDED, cs.Within(0.3), {"sensor": "model", "loss": 0.1}, "Give Within a share"),
        (BOUNDED, cs.Within(0.3), {"method": "calibrated"}, "give Within a share"),
        (PAPER, cs.Within(0.3, 0.9), {"sensor": "adaptive", "loss": 0.1}, "Use sensor='model'"),
        (PAPER, cs.Rms(0.3), {"method": "kalman"}, "Use the default method"),
        (PAPER, cs.Rms([1, 2, 3]), {}, "3 values, and the error has 2 rows"),
        (UNSTABLE, COST, {"noise": "any"}, "Leave noise out"),
        (UNSTABLE, COST, {"sensor": "adaptive", "loss": 0.1}, "Use sensor='model'"),
        (WALK, COST, {}, "no Bu"),
    ],
)
def test_what_has_no_sound_answer_is_refused_with_the_nearest(plant, budget, options, nearest):
    with pytest.raises(cs.InputError, match=nearest):
        cs.design_max_delta(plant, budget, **options)


@pytest.mark.parametrize(
    ("budget", "options", "section", "key", "value"),
    [
        (cs.Rms([0.1, 0.3]), {}, "budget", "limits", [0.05, 0.4]),
        (cs.Within(0.3, 0.99), {}, "budget", "share", 0.99999),
        (cs.Within(0.3, 0.99), {"sensor": "adaptive"}, "trigger", "cap", 50),
        (cs.Within(0.3, 0.99), {"sensor": "model"}, "trigger", "own_rms", [0, 0]),
        (cs.Within(0.3, 0.99), {"sensor": "model"}, "trigger", "share", 0.9),
        (0.2, {"sensor": "model", "loss": 0.1}, "trigger", "link", None),
        (0.2, {"sensor": "model", "loss": 0.1}, "link", "loss", [0.3]),
        (0.2, {"sensor": "adaptive", "delay": 3}, "estimator", "delay", 0),
        (cs.ControlCost(3), {}, "budget", "ratio", 1.5),
    ],
)
def test_an_edit_is_caught_by_the_evidence_and_not_only_the_checksum(
    tmp_path, budget, options, section, key, value
):
    path = tmp_path / "design.json"
    cs.design_max_delta(PAPER, budget, **options).save(path)
    record = json.loads(path.read_text())
    record[section][key] = value
    path.write_text(json.dumps(record | {"checksum": checksum(record)}))
    with pytest.raises(cs.InputError, match="edited or damaged"):
        cs.load_design(path)


def test_problem_files_and_flags_state_budgets_and_links(tmp_path, capsys):
    problem = tmp_path / "problem.toml"
    (tmp_path / "frames.csv").write_text(
        "fCnt\n" + "\n".join(str(k) for k in range(400) if k % 10 != 5)
    )
    problem.write_text(
        'sensor = "model"\n[budget]\nwithin = 0.6\nshare = 0.95\n'
        '[link]\ncounters = "frames.csv"\nradio = { sf = 7 }\n'
        "[plant]\nA = 1\nC = 1\nw_rms = 0.1\nv_rms = 0\ndt = 600\n"
    )
    design = cs.load_problem(problem).design(max_steps=10**5)
    assert (design.budget, design.link.radio) == (cs.Within(0.6, 0.95), cs.LoRaWAN(7))
    assert design.link.loss.item() == pytest.approx(40 / 399)
    problem.write_text("max_steps = 300000\n" + problem.read_text())
    assert (
        main(
            [
                "design",
                "--per-day",
                "7.2",
                "--loss",
                "0.05",
                str(problem),
                "--json",
                "--no-validate",
            ]
        )
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert (printed["budget"], printed["link"]["loss"]) == (
        {"type": "Rate", "per_step": pytest.approx(0.05)},
        [0.05],
    )
    assert main(["choose", str(problem)]) == 0
    assert "Within(0.6, share=0.95)" in capsys.readouterr().out


def test_a_rate_in_a_loop_is_that_of_the_limit_cycle_and_not_of_the_wait_for_it():
    """Once a tight loop has crossed a deadband, it crosses it back and forth for ever."""
    plant = cs.Plant(A=1, Bu=1, C=1, w_rms=0.01, v_rms=0.001)
    with pytest.raises(cs.InfeasibleError, match="no design sends as few as"):
        cs.design_max_delta(plant, cs.Rate(0.01), feedback=0.5, seed=0, max_steps=200_000)


def test_a_ledgers_first_savings_do_not_fail_its_rate():
    schemes = ["adaptive", "model_white", "calibrated"]
    found = cs.compare(TWO_SENSORS, cs.Rate(0.05), schemes=schemes, seed=0, max_steps=200_000)
    assert "fails" not in [outcome.verdict for outcome in found.outcomes]
    with pytest.raises(cs.InfeasibleError, match=r"the fewest found is 0\.01"):
        cs.design_max_delta(WALK, cs.Rate(0.001), max_interval=100, seed=0, max_steps=200_000)
