import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import codesign as cs

HAN = cs.Plant(A=[[0.8, 1], [0, 0.95]], C=[[0.5, 0.3], [0, 1.4]], Q=1, R=1)
X = solve_discrete_are(HAN.A.T, HAN.C.T, HAN.Q, HAN.R)
PI = HAN.C @ solve_discrete_lyapunov(HAN.A, HAN.Q) @ HAN.C.T + HAN.R


@pytest.mark.parametrize(
    ("slack", "cost", "rate"), [(0.1, 784.58, 0.9824), (0.5, 144.85, 0.9172), (1, 66.59, 0.8784)]
)
def test_hans_example(slack, cost, rate):
    P_max = X + slack * np.eye(2)
    design = cs.design_stochastic(HAN, P_max=P_max, reference="zero")
    assert np.trace(PI @ design.Y) == pytest.approx(cost, rel=2e-4)
    assert cs.rate_bounds(HAN, design.trigger) == pytest.approx((rate, rate), abs=1e-4)
    assert np.linalg.eigvalsh(P_max - design.prior_bound).min() >= 0


def test_singular_process_noise_is_the_limit_of_theorem_7():
    singular, nearly = (HAN.replace(Q=[level, 1]) for level in (0, 1e-3))
    first, second = (cs.design_stochastic(p, P_max=X + np.eye(2)).Y for p in (singular, nearly))
    np.testing.assert_allclose(first, second, rtol=0.01)


@pytest.mark.parametrize("reference", ["last", "prediction"])
@pytest.mark.parametrize(
    "plant", [PAPER, TWO_SENSORS, TWO_SENSORS.replace(Bw=[1, 0, 1], w_rms=0.1)]
)
def test_a_design_for_a_budget_keeps_it(plant, reference):
    design = cs.design_stochastic(plant, 0.2, reference=reference)
    assert 0.1999 < design.rms_bound <= 0.2
    assert cs.validate(design, seed=0).holds


def test_a_budget_below_the_kalman_filters_error_is_infeasible():
    with pytest.raises(cs.InfeasibleError) as caught:
        cs.design_stochastic(HAN, 0.5)
    posterior = np.linalg.inv(np.linalg.inv(X) + HAN.C.T @ HAN.C)
    assert caught.value.best_rms == pytest.approx(np.sqrt(posterior.trace()))


@pytest.mark.parametrize("reference", ["zero", "prediction"])
@pytest.mark.parametrize(
    "Y", [[0.05, 0.02], [[0.02, 0.02], [0.02, 0.02]]], ids=["full", "singular"]
)
def test_simulation_lies_within_the_rate_and_covariance_bounds(reference, Y):
    trigger = cs.StochasticTrigger(Y, reference)
    run = cs.simulate(HAN, trigger, cs.EventKalman(), steps=20_000, runs=16, seed=1, burn_in=300)
    low, high = cs.rate_bounds(HAN, trigger)
    assert low - 4 * run.rate_se <= run.rate <= high + 4 * run.rate_se
    assert (low == high) == (reference == "zero")
    lower, upper = cs.covariance_bounds(HAN, trigger)
    np.testing.assert_allclose(lower, X, rtol=1e-8)
    assert np.linalg.eigvalsh([run.mean_prior - lower, upper - run.mean_prior]).min() > 0


def test_the_upper_covariance_bound_is_scipys():
    _, upper = cs.covariance_bounds(HAN, cs.StochasticTrigger([0.5, 0.25]))
    np.testing.assert_allclose(upper, solve_discrete_are(HAN.A.T, HAN.C.T, HAN.Q, np.diag([3, 5])))


@pytest.mark.parametrize("reference", ["zero", "prediction", "last", "scaled_last"])
def test_Y_for_a_rate(reference):
    trigger = cs.design_for_rate(HAN, 0.3, reference=reference, seed=0)
    run = cs.simulate(HAN, trigger, cs.EventKalman(), steps=20_000, runs=16, seed=1, burn_in=300)
    assert run.rate == pytest.approx(0.3, abs=6 * run.rate_se)


def test_timeouts_are_the_best_on_a_grid():
    plant, deltas, dropouts = TWO_SENSORS, np.array([0.3, 0.2]), np.array([0.1 / 5, 0.2 / 8])

    def variances(timeouts):
        R = plant.R + np.diag(((1 + dropouts * timeouts) * deltas) ** 2 / 3)
        return np.diag(solve_discrete_are(plant.A.T, plant.C.T, plant.Q, R))

    trigger = cs.design_timeouts(plant, deltas, loss=[0.1, 0.2], ratio=1.2, mean_interval=[5, 8])
    allowed = 1.2 * variances(np.zeros(2))
    grid = [np.array([a, b]) for a in range(10, 100, 3) for b in range(10, 100, 3)]
    best = min(np.sum(1 / point) for point in grid if (variances(point) <= allowed).all())
    assert (variances(trigger.max_interval) <= allowed).all()
    assert np.sum(1 / trigger.max_interval) <= 1.03 * best


def test_timeouts_with_no_loss_and_with_too_much():
    assert cs.design_timeouts(PAPER, 0.2, loss=0, seed=0).max_interval == np.inf
    with pytest.raises(cs.InfeasibleError, match="timeout of one step"):
        cs.design_timeouts(PAPER, 0.2, loss=0.5, ratio=1.01, mean_interval=1)
