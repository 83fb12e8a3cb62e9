import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS, random_plant
from scipy.optimize import brentq

import codesign as cs

METHODS = ["poly_quadratic", "worst_case", "mean_square", "kalman"]
STEPS = np.array([0.08, 0.07])


@pytest.mark.parametrize(
    ("method", "plant", "budget", "costs"),
    [
        ("poly_quadratic", TWO_SENSORS, 0.25, (1, 1)),
        ("poly_quadratic", random_plant(3, m=2, p=2), 0.5, (1, 3)),
        ("kalman", TWO_SENSORS, 0.15, (2, 1)),
        ("mean_square", TWO_SENSORS, 0.25, (1, 2)),
    ],
)
def test_no_point_of_a_grid_sends_less(method, plant, budget, costs):
    def traffic(deltas):
        return np.sum(np.array(costs) * STEPS / (deltas + STEPS))

    def excess(scale, shape):
        found = cs.design_observer(plant, scale * shape, method=method, mean_step=STEPS)
        return found.rms_bound - budget

    design = cs.design_max_delta(plant, budget, method=method, mean_step=STEPS, costs=costs)
    shapes = [np.array([ratio, 1 / ratio]) for ratio in np.geomspace(0.4, 2.5, 7)]
    grid = [traffic(s * brentq(excess, 1e-3, 3, args=(s,), rtol=1e-3)) for s in shapes]
    assert design.rms_bound <= budget
    assert traffic(design.deltas) <= 1.003 * min(grid)
    assert any("local optimum" in note for note in design.notes)
    with pytest.raises(cs.InputError, match="use deltas"):
        _ = design.delta


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("growth", [1, 1.2])
def test_one_sensors_units_change_only_its_threshold(method, growth):
    plant, units = TWO_SENSORS.replace(A=growth * TWO_SENSORS.A), np.array([1e4, 1])
    rescaled = plant.replace(C=plant.C * units[:, None], v_rms=plant.v_rms * units)
    steps = (STEPS, STEPS * units) if method == "mean_square" else (None, None)
    first, second = (
        cs.design_max_delta(p, 0.25 * growth**4, method=method, mean_step=step)
        for p, step in zip((plant, rescaled), steps, strict=True)
    )
    np.testing.assert_allclose(second.deltas, first.deltas * units, rtol=5e-3)
    assert ("innovation" in str(first)) == (growth > 1 and method != "mean_square")


@pytest.mark.parametrize("second_row", [PAPER.C[0], [0, 0]], ids=["duplicate", "blind"])
def test_a_redundant_sensor_is_switched_off(second_row):
    plant = PAPER.replace(C=[PAPER.C[0], second_row], v_rms=[0.01, 0.05], outputs=None, y0=None)
    design = cs.design_max_delta(plant, 0.2)
    assert design.deltas.tolist() == [pytest.approx(0.1356, rel=1e-3), np.inf]
    assert not design.L0[:, 1].any()


def test_a_costly_sensor_gets_the_wider_band():
    even, uneven = (cs.design_max_delta(TWO_SENSORS, 0.25, costs=c).deltas for c in (1, [5, 1]))
    assert uneven[0] > even[0]
    assert uneven[1] < even[1]


def test_twelve_sensors_need_no_patterns():
    plant = cs.Plant(A=np.eye(12), C=np.eye(12), w_rms=1, v_rms=0.01)
    # By symmetry each of the independent random walks gets an equal part of the budget.
    design = cs.design_max_delta(plant, 0.2 * 12**0.5)
    np.testing.assert_allclose(design.deltas, 3**0.5 * 0.19, rtol=5e-3)
