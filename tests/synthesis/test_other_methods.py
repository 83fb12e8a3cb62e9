import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS, random_plant
from scipy.linalg import solve_discrete_are

import codesign as cs
from codesign.numerics.root_search import largest_scale


@pytest.mark.parametrize("route", [{}, {"solver": "SCS"}, {"search": "line"}], ids=str)
@pytest.mark.parametrize(("mean_step", "delta"), [(1, 1.92358), (None, 0.1457)])
def test_mean_square_on_the_papers_plant(route, mean_step, delta):
    design = cs.design_max_delta(PAPER, 0.2, method="mean_square", mean_step=mean_step, **route)
    assert design.delta == pytest.approx(delta, rel=3e-4)
    assert design.mean_step.item() == pytest.approx(mean_step or 0.0198, rel=2e-3)
    assert design.rms_bound <= 0.2
    assert not design.notes


@pytest.mark.parametrize("factor", [1e-5, 1e5])
@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_mean_square_and_kalman_follow_the_units(factor, solver):
    plant = PAPER.replace(C=factor * PAPER.C, v_rms=factor * 0.01)
    design = cs.design_max_delta(plant, 0.2, method="mean_square", mean_step=factor, solver=solver)
    assert design.delta / factor == pytest.approx(1.92358, rel=5e-3)
    assert cs.design_max_delta(plant, 0.2, method="kalman").delta / factor == pytest.approx(
        0.6822, rel=1e-4
    )


@pytest.mark.parametrize("plant", [random_plant(0), random_plant(1, radius=1.1), TWO_SENSORS])
def test_compact_and_printed_mean_square_agree(plant):
    compact, printed = (
        cs.design_observer(plant, 0.3, method="mean_square", mean_step=0.2, search=search)
        for search in ("lmi", "line")
    )
    assert (compact.route, printed.route) == ("lmi", "line")
    assert compact.rms_bound == pytest.approx(printed.rms_bound, rel=1e-4)
    assert compact.rms_bound < cs.design_observer(plant, 0.3).rms_bound


def test_the_bounds_at_the_printed_thresholds():
    assert cs.design_observer(PAPER, 0.1523).rms_bound == pytest.approx(0.2218, abs=1e-4)
    printed = cs.design_observer(PAPER, 2.0149, method="mean_square", mean_step=1)
    assert printed.rms_bound == pytest.approx(0.2084, abs=1e-4)


def test_mean_step_is_derived_for_an_integrator_but_not_for_an_unstable_plant():
    walk = cs.Plant(A=1, C=1, w_rms=0.3, v_rms=0.1)
    step = cs.design_max_delta(walk, 0.5, method="mean_square").mean_step.item()
    assert step == pytest.approx(np.sqrt(2 / np.pi * (0.3**2 + 2 * 0.1**2)))
    with pytest.raises(cs.InputError, match=r"unstable.*Give mean_step"):
        cs.design_max_delta(walk.replace(A=1.1), 0.5, method="mean_square")


@pytest.mark.parametrize(
    "plant", [PAPER, random_plant(2, radius=1.2), random_plant(3, radius=1.3).replace(w_rms=0)]
)
def test_the_kalman_rule_spends_the_budget_exactly(plant):
    budget = 0.2 if plant is PAPER else 2
    R = plant.R + cs.design_max_delta(plant, budget, method="kalman").delta ** 2 / 3
    X = solve_discrete_are(plant.A.T, plant.C.T, plant.Bw @ plant.Q @ plant.Bw.T, R)
    posterior = X - X @ plant.C.T @ plant.C @ X / (plant.C @ X @ plant.C.T + R)
    assert np.sqrt(posterior.trace()) == pytest.approx(budget, rel=1e-5)


def test_the_line_search_looks_beyond_the_first_root():
    def excess(scale):
        return min(np.log(scale / 2), abs(np.log(scale / 8)) - 0.2)

    assert largest_scale(excess, 1e-8, probe=True) == pytest.approx(8 * np.exp(0.2), rel=1e-6)
