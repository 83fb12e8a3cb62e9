"""A slice of the soundness study, and evidence that its checker can fail a design."""

import ast
import itertools
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS
from scipy.linalg import solve_discrete_are

import codesign as cs
from benchmarks.soundness import study, upper_bounds
from benchmarks.soundness.budget_cases import draw_budget_case
from benchmarks.soundness.budget_checker import check_budget
from benchmarks.soundness.cases import draw_case
from benchmarks.soundness.checker import FALSE, PROVED, UNDECIDED, check_design
from benchmarks.soundness.loop import deadband_error, error_loop
from benchmarks.soundness.precise import high_precision
from benchmarks.soundness.reception import check_run

UNITS = np.array([1e-7, 1e6])
RESCALED = PAPER.replace(
    A=PAPER.A * UNITS[:, None] / UNITS,
    Bw=PAPER.Bw * UNITS[:, None],
    C=1e-5 * PAPER.C / UNITS,
    v_rms=1e-5 * PAPER.v_rms,
)
PLANTS = {"paper": (PAPER, np.eye(2)), "rescaled": (RESCALED, np.diag(1 / UNITS))}
SCHEMES = [
    {},
    {"method": "worst_case"},
    {"noise": "white"},
    {"sensor": "adaptive", "reference": "prediction"},
    {"sensor": "model"},
    {"sensor": "model", "noise": "white"},
]


# A huge gain, no noise, a mixed hidden mode, a nearly singular P or an all but marginal observer.
HARD_TO_PROVE = [38, 206, 220, 295, 438, 2308, 2422, 2468, 2723, 5776, 5957, 7037, 24827]
# Three exact sensors of one state, whose Kalman filter takes the checker more than 57 digits.
HARD_TO_PROVE += [10938]
# A first search stops short of the floor, so that a feasible budget looks too tight.
HARD_TO_REACH = [285, 5241, 5859, 7588, 14369]
# Three poles at 1 blur the eigenvalue of a hidden mode beside them.
HARD_TO_REACH += [24906]


@pytest.mark.parametrize("seed", [*range(20), *HARD_TO_PROVE, *HARD_TO_REACH])
def test_a_slice_of_the_study(seed):
    record = study.run_case(seed)
    assert not record.is_failure, record.detail


EVERY_BUDGET_AND_LOSS = [0, 21, 24, 32, 79, 123, 184, 206, 231, 268]
# The feedback moves a state that no noise reaches, which is no divergence.
EVERY_BUDGET_AND_LOSS += [1998]
# Start-ups that look like a low rate, and a ledger of chances that must run into debt.
SLOW_TO_SETTLE = [195, 1346, 3042, 3622, 3972, 21139, 1116]
# The first budget is below what any link allows, or what the bytes of a message do.
FAR_TOO_TIGHT = [101, 104, 10098]


@pytest.mark.parametrize("seed", [*EVERY_BUDGET_AND_LOSS, *SLOW_TO_SETTLE, *FAR_TOO_TIGHT])
def test_a_slice_of_the_study_of_budgets(seed):
    record = study.run_budget_case(seed)
    assert not record.is_failure, record.detail


@pytest.mark.parametrize("seed", [79, 81, 123, 184, 240])
def test_a_wider_threshold_is_caught_for_any_budget(seed):
    case = draw_budget_case(seed)
    try:
        design = case.design(limits := case.first_limits)
    except cs.InfeasibleError as error:
        design = case.design(limits := 2 * study._advice(error, case))
    finding, target = check_budget(design, case, limits)
    wider = with_trigger(design, delta=2 * design.trigger.delta)
    assert finding.outcome == PROVED != check_budget(wider, case, limits)[0].outcome
    assert check_run(wider, case, limits, target)[0].outcome == FALSE


def with_trigger(design, **changes):
    trigger = type(design.trigger)(**{**vars(design.trigger), **changes})
    return replace(design, trigger=trigger)


def with_gain(design, factor):
    if design.L0 is None:
        return with_trigger(design, gain=factor * design.trigger.gain)
    gain = factor * design.L0
    design = replace(design, estimator=cs.GainScheduledObserver(gain, gain))
    return design if design.trigger.gain is None else with_trigger(design, gain=gain)


@pytest.mark.parametrize("options", SCHEMES, ids=str)
@pytest.mark.parametrize("name", PLANTS)
def test_falsified_designs_are_caught_in_any_units(name, options):
    plant, W = PLANTS[name]
    design = cs.design_max_delta(plant, 0.2, weights=W, **options)

    def outcome(design, plant=plant):
        return check_design(design, plant, W, options).outcome

    assert outcome(design) == PROVED
    assert outcome(replace(design, rms_bound=0.9 * design.rms_bound)) == FALSE
    assert outcome(with_trigger(design, delta=1.2 * design.deltas)) == FALSE
    assert outcome(with_gain(design, -1)) == FALSE
    assert outcome(design, plant.replace(v_rms=10 * plant.v_rms)) == FALSE
    assert outcome(replace(design, rms_bound=0.9999 * design.rms_bound)) != PROVED
    assert outcome(with_trigger(design, delta=1.002 * design.deltas)) != PROVED


def test_the_gain_on_reception_and_the_worst_case_bound_are_checked_too():
    design = cs.design_max_delta(PAPER, 0.2)
    unstable = cs.GainScheduledObserver(design.L0, -design.L1)
    for false in (replace(design, estimator=unstable), replace(design, worst_case_rms=0.2)):
        assert check_design(false, PAPER, np.eye(2), {}).outcome == FALSE


def test_a_true_bound_is_proved_with_a_wrong_p_and_undecided_with_wrong_shares():
    design = cs.design_max_delta(TWO_SENSORS, 0.8)
    root, shares = design.certificate.root, design.certificate.shares
    for change, outcome in (({"root": 2 * root}, PROVED), ({"shares": shares / 2}, UNDECIDED)):
        wrong = replace(design, certificate=replace(design.certificate, **change))
        assert check_design(wrong, TWO_SENSORS, np.eye(3), {}).outcome == outcome


@pytest.mark.parametrize("fault", ["delay", "max_lost"])
def test_a_design_is_false_on_a_worse_link(fault):
    link = {"method": "worst_case", "max_slew": 0.01, "delay": 1, "max_lost": 1}
    design = cs.design_max_delta(PAPER, 0.2, **link)
    assert check_design(design, PAPER, np.eye(2), link).outcome == PROVED
    assert check_design(design, PAPER, np.eye(2), link | {fault: 2}).outcome == FALSE


def test_a_design_for_white_noise_is_false_for_correlated_sensors():
    plant = cs.Plant(A=1, C=[[1], [1]], w_rms=0.01, v_rms=0.1)
    design = cs.design_observer(plant, 0.001, noise="white")
    common_mode = plant.replace(R=[[0.01, 0.009], [0.009, 0.01]])
    assert check_design(design, plant, np.eye(1), {"noise": "white"}).outcome == PROVED
    assert check_design(design, common_mode, np.eye(1), {"noise": "white"}).outcome == FALSE


def test_a_mixed_mode_is_left_out_only_while_it_is_hidden():
    plant = cs.Plant(A=[[0.5, 0.75], [0, 1.25]], C=[1, -1], w_rms=0.1, v_rms=0.1)
    basis = np.array([[1.0, 1.0], [0.0, 1.0]])
    design = cs.design_observer(plant, 0.1, weights="outputs")
    assert check_design(design, plant, plant.C, {}, basis).outcome == PROVED
    assert check_design(design, plant, np.array([[1, -1 + 1e-12]]), {}, basis).outcome == FALSE


def largest_error_on_a_link(band, slew, min_interval, delay, max_lost):
    """By a search of every whole-numbered signal, and every pattern of delay and loss.

    A state holds the age of the last message, the losses in a row, and how far y is from the last
    value sent and from each value that the receiver may still hold.
    """
    seen = set()
    states = {(min_interval, 0, 0, (0,) * (delay + 1))}
    while states:
        seen |= states
        after = set()
        for (age, lost, unsent, held), step in itertools.product(states, range(-slew, slew + 1)):
            age, unsent = min(age + 1, min_interval), unsent + step
            newest, *older = (error + step for error in (held[0], *held[:-1]))
            if abs(unsent) <= band or age < min_interval:
                after.add((age, lost, unsent, (newest, *older)))
                continue
            after.add((0, 0, 0, (0, *older)))
            if lost < max_lost:
                after.add((0, lost + 1, 0, (newest, *older)))
        states = after - seen
    return max(abs(error) for *_, held in seen for error in held)


def test_the_checkers_link_bound_is_the_worst_that_a_search_finds():
    for link in itertools.product((0, 1, 3), (1, 2), (1, 2, 3), (0, 2), (0, 1, 2)):
        assert deadband_error(*link) == largest_error_on_a_link(*link), link


def test_the_checkers_kalman_filter_is_scipys():
    plant = TWO_SENSORS
    design = cs.design_observer(plant, 0.3)
    with high_precision():
        loop = error_loop(design, plant, np.eye(3), {}, even=True)
        S = upper_bounds.kalman_filter(loop, upper_bounds.full_rate_covariance(loop)).S
    prior = solve_discrete_are(plant.A.T, plant.C.T, plant.Q, plant.R)
    np.testing.assert_allclose(S.astype(float), plant.C @ prior @ plant.C.T + plant.R, rtol=1e-10)


@pytest.mark.parametrize(
    ("error", "outcome"),
    [
        (cs.InfeasibleError("too tight"), study.WRONGLY_INFEASIBLE),
        (cs.SolverError("stalled"), study.SOLVER_ERROR),
        (np.linalg.LinAlgError("singular"), study.STRAY),
    ],
)
def test_a_run_counts_failures_and_resumes(error, outcome, tmp_path, monkeypatch):
    calls = []

    def fail(plant, *_, **__):
        calls.append(plant)
        raise error

    monkeypatch.setattr(cs, "design_observer", fail)
    path = tmp_path / "results.jsonl"
    first = study.run_study(range(3), path)
    path.write_bytes(path.read_bytes()[:-20])
    with ThreadPoolExecutor(2) as pool:
        second = study.run_study(range(5), path, pool)
    assert second[:2] == first[:2]
    assert (len(calls), len(path.read_text().splitlines())) == (3 + 3, 5)
    assert [(record.seed, record.outcome) for record in second] == [(k, outcome) for k in range(5)]
    counts = " | ".join("5" if name == outcome else "0" for name in study.OUTCOMES)
    assert f"| all | 5 | 0 | {counts} |" in study.summary(second)
    assert f"- Seed 4, {outcome}" in study.summary(second)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="the limit needs a timer signal")
def test_a_design_that_never_ends_is_given_up(monkeypatch):
    monkeypatch.setattr(study, "TIME_LIMIT", 0.01)
    monkeypatch.setattr(cs, "design_observer", lambda *_, **__: all(_ for _ in itertools.count(1)))
    assert study.run_case(0).outcome == study.TOO_SLOW


def test_the_draws_cover_their_ranges_and_repeat():
    cases = [draw_case(seed) for seed in range(300)]
    assert {case.plant.n_states for case in cases} == set(range(1, 13))
    assert {case.plant.n_sensors for case in cases} == {1, 2, 3, 4}
    kinds = {tuple(case.options[key] for key in ("method", "sensor", "noise")) for case in cases}
    assert len(kinds) == 2 * 3 * 2
    values = {key: {case.tags[key] for case in cases} for key in cases[0].tags}
    assert [len(values[key]) for key in ("reference", "link", "hidden mode")] == [2, 8, 3]
    assert np.array_equal(draw_case(7).plant.A, cases[7].plant.A)


def test_the_study_imports_none_of_the_design_routines():
    imported = {
        node.module if isinstance(node, ast.ImportFrom) else node.names[0].name
        for path in Path(study.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    own = {name for name in imported if name and name.startswith("codesign")}
    assert own == {"codesign", "codesign.model.plant_parts"}
