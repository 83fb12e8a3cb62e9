"""Budgets at the floor, modes that nothing sees, and the Kalman rule on slow plants."""

import sys

import numpy as np
import pytest
import tqdm
from plants import PAPER
from scipy.linalg import block_diag, solve_discrete_are

import codesign as cs
from codesign.synthesis.hidden_modes import VisibleRoute

CERTIFIED = [{}, {"noise": "white"}, {"sensor": "model"}, {"sensor": "model", "noise": "white"}]


def kalman_rms(plant, deltas):
    used = np.isfinite(deltas)
    C, R = plant.C[used], np.diag(plant.v_rms[used] ** 2 + deltas[used] ** 2 / 3)
    prior = solve_discrete_are(plant.A.T, C.T, plant.Bw @ plant.Q @ plant.Bw.T, R)
    return np.sqrt(np.trace(prior - prior @ C.T @ np.linalg.solve(C @ prior @ C.T + R, C @ prior)))


def triangular_problem(seed):
    rng = np.random.default_rng(seed)
    A = np.triu(0.3 * rng.standard_normal((3, 3)), 1) + np.diag(rng.choice([0.9, 0.99, 1], 3))
    A[1, 1] = 1
    plant = cs.Plant(A=A, C=np.eye(3), w_rms=1, v_rms=10 ** rng.uniform(-2, 1, 3))
    return plant, kalman_rms(plant, np.zeros(3)) * 10 ** rng.uniform(0.01, 1.3)


SLOW = cs.Plant(
    A=[[0.99, 0.11, -0.29], [0, 1, -0.51], [0, 0, 0.9]],
    C=np.eye(3),
    w_rms=1,
    v_rms=[4.88, 0.72, 0.03],
)


@pytest.mark.parametrize(("plant", "budget"), [(SLOW, 22), *map(triangular_problem, range(12))])
def test_the_kalman_rule_spends_any_budget_that_can_be_met(plant, budget):
    design = cs.design_max_delta(plant, budget, method="kalman")
    assert kalman_rms(plant, design.deltas) == pytest.approx(budget, rel=1e-4)
    assert design.rms_bound <= budget


@pytest.mark.parametrize("seed", range(6))
def test_a_budget_near_the_floor_is_a_design_or_names_the_floor(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((5, 5))
    plant = cs.Plant(
        A=A / np.abs(np.linalg.eigvals(A)).max(),
        Bw=rng.standard_normal((5, 1)),
        C=rng.standard_normal((3, 5)),
        w_rms=1,
        v_rms=[6e-3, 5e-3, 6e-5],
    )
    weights = [1, 1, 0, 1, 1]
    floor = cs.design_observer(plant, 0, weights=weights).rms_bound
    for budget in (1e-6 * floor, 0.99 * floor):
        with pytest.raises(cs.InfeasibleError) as refusal:
            cs.design_max_delta(plant, budget, weights=weights)
        assert refusal.value.best_rms == pytest.approx(floor, rel=5e-3)
    assert cs.design_max_delta(plant, 1.001 * floor, weights=weights).rms_bound <= 1.001 * floor


def test_a_budget_is_met_by_root_search_when_every_search_fails(monkeypatch):
    def fail(*_):
        raise cs.SolverError("failed")

    monkeypatch.setattr(VisibleRoute, "max_allowances", fail)
    design = cs.design_max_delta(PAPER, 0.2)
    assert 0.98 * 0.1356 <= design.delta <= 0.1356
    assert "may not be the largest" in design.notes[0]


@pytest.mark.parametrize("options", [*CERTIFIED, {"method": "kalman"}], ids=str)
@pytest.mark.parametrize("pole", [1, 1.05])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_an_undetectable_mode_with_no_weight_changes_nothing(options, pole, is_mixed):
    A = block_diag(PAPER.A, pole)
    A[2, 0] = 0.5
    T = np.array([[1, 0, 1], [0, 1, 0], [0, 0, 1]]) if is_mixed else np.eye(3)
    back = np.linalg.inv(T)
    plant = cs.Plant(
        A=T @ A @ back,
        Bw=T @ np.vstack((PAPER.Bw, 1)),
        C=np.c_[PAPER.C, 0] @ back,
        w_rms=0.1,
        v_rms=0.01,
    )
    design = cs.design_max_delta(plant, 0.2, weights=back[:2], **options)
    assert design.delta == pytest.approx(cs.design_max_delta(PAPER, 0.2, **options).delta, rel=1e-3)
    assert any("no weight and no sensor" in note for note in design.notes)
    with pytest.raises(cs.UndetectableError, match="give it no weight"):
        cs.design_max_delta(plant, 0.2, **options)


@pytest.mark.parametrize("options", [{}, {"noise": "white"}, {"method": "kalman"}], ids=str)
def test_sensors_that_are_not_needed_are_switched_off_and_named(options):
    plant = cs.Plant(
        A=np.diag([1, 0.5, 0.4, 0.3]),
        C=np.eye(4),
        w_rms=[0.1, 1e-4, 1e-4, 1e-4],
        v_rms=1e-3,
        outputs=["level", "a", "b", "c"],
    )
    design = cs.design_max_delta(plant, 0.2, **options)
    assert np.isfinite(design.deltas).tolist() == [True, False, False, False]
    assert "Delta = inf: a, b, c." in " ".join(design.notes)


def test_a_design_counts_its_work_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    at_once = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **k: at_once(**k | {"delay": 0, "mininterval": 0}))
    cs.design_max_delta(PAPER, 0.2)
    assert "10 equations" in capsys.readouterr().err


@pytest.mark.parametrize(("order", "dt"), [(3, 0.001), (4, 0.01), (4, 0.001), (5, 0.01)])
@pytest.mark.parametrize("noise", ["any", "white"])
def test_a_quickly_sampled_companion_form_designs_as_its_chain_of_lags(order, dt, noise):
    pole = np.exp(-dt)
    first = np.eye(order)[:, :1]
    companion = cs.Plant(
        A=np.vstack((-np.poly([pole] * order)[1:], np.eye(order - 1, order))),
        Bw=first,
        C=(1 - pole) ** order * np.eye(order)[-1:],
        w_rms=1,
        v_rms=0.01,
    )
    chain = companion.replace(
        A=pole * np.eye(order) + (1 - pole) * np.eye(order, k=-1),
        Bw=(1 - pole) * first,
        C=np.eye(order)[-1:],
    )
    designs = [
        cs.design_observer(p, 0.05, weights="outputs", noise=noise) for p in (companion, chain)
    ]
    assert designs[0].rms_bound == pytest.approx(designs[1].rms_bound, rel=0.01)
