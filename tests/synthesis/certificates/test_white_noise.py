import numpy as np
import pytest
from plants import HARD_KINDS, PAPER, TWO_SENSORS, hard_plant, random_plant
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import codesign as cs

WHITE = {"sensor": "adaptive", "noise": "white"}


def kalman(plant):
    """The gain and the RMS error, from SciPy."""
    A, C = plant.A, plant.C
    prior = solve_discrete_are(A.T, C.T, plant.Bw @ plant.Q @ plant.Bw.T, plant.R)
    K = prior @ C.T @ np.linalg.inv(C @ prior @ C.T + plant.R)
    return K, np.sqrt(np.trace(prior - K @ C @ prior))


def noise_and_deviation_gains(plant, L):
    """h, the error with every sample sent, and g, the H∞ norm from the deviation."""
    n = plant.n_states
    kept = np.eye(n) - L @ plant.C
    F, B = kept @ plant.A, kept @ plant.Bw
    h = np.sqrt(np.trace(solve_discrete_lyapunov(F, B @ plant.Q @ B.T + L @ plant.R @ L.T)))
    z = np.exp(1j * np.r_[0, np.geomspace(1e-4, np.pi, 3000)])[:, None, None]
    return h, np.linalg.norm(np.linalg.solve(z * np.eye(n) - F, L), 2, axis=(1, 2)).max()


def test_the_papers_plant():
    # From a separate prototype's local search over the gain, with the triangle inequality.
    adaptive = cs.design_max_delta(PAPER, 0.2, **WHITE)
    deadband = cs.design_max_delta(PAPER, 0.2, noise="white")
    assert adaptive.delta == pytest.approx(0.08782, rel=1e-3)
    assert deadband.delta == pytest.approx(3**0.5 * adaptive.delta, rel=1e-6)
    assert cs.design_max_delta(PAPER, 0.2, sensor="adaptive").delta == pytest.approx(0.07829, 1e-3)
    assert (adaptive.promise.kind, adaptive.noise) == ("certified", "white")
    assert "w and v are independent" in str(adaptive.promise)
    assert "sqrt(3)" in str(deadband.promise)
    assert "sqrt(3)" not in str(adaptive.promise)


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_lies_between_a_signal_that_nears_it_and_the_triangle_inequality(seed):
    plant = random_plant(seed, n=2 + seed % 4, radius=(0.99, 1.1)[seed % 2])
    K, p = kalman(plant)
    budget = p * (1.2, 2)[seed // 4]
    design = cs.design_max_delta(plant, budget, **WHITE)
    h, g = noise_and_deviation_gains(plant, design.L0)
    assert np.hypot(h, g * design.delta) <= design.rms_bound <= budget
    assert design.rms_bound <= 1.002 * np.hypot(p, np.sqrt(h**2 - p**2) + g * design.delta)
    allowed_by_kalman_gain = np.sqrt(budget**2 - p**2) / noise_and_deviation_gains(plant, K)[1]
    assert design.delta >= 0.9995 * allowed_by_kalman_gain


@pytest.mark.parametrize("plant", [PAPER, random_plant(1, 4, radius=1.05), TWO_SENSORS])
def test_the_fast_route_agrees_with_the_sdp(plant):
    fast, sdp = (
        cs.design_max_delta(plant, 1.6 * kalman(plant)[1], search=search, **WHITE)
        for search in ("riccati", "lmi")
    )
    assert (fast.route, sdp.route) == ("riccati", "lmi")
    np.testing.assert_allclose(fast.deltas, sdp.deltas, rtol=0.01)


@pytest.mark.parametrize("kind", HARD_KINDS)
def test_white_noise_never_costs_more_than_any_noise(kind):
    plant, W = hard_plant(kind, 0)
    any_noise, white = (
        cs.design_observer(plant, 0.05, weights=W, sensor="adaptive", noise=noise)
        for noise in ("any", "white")
    )
    assert white.rms_bound <= 1.005 * any_noise.rms_bound


def test_a_sensor_with_no_deviation_may_sit_beside_one_with_some():
    exact, nearly = (cs.design_observer(TWO_SENSORS, [d, 0.1], **WHITE) for d in (0, 1e-5))
    assert exact.rms_bound == pytest.approx(nearly.rms_bound, rel=1e-3)


@pytest.mark.parametrize("sensor", ["deadband", "adaptive", "model"])
def test_the_floor_is_the_kalman_filters_error(sensor):
    p = kalman(PAPER)[1]
    with pytest.raises(cs.InfeasibleError) as refusal:
        cs.design_max_delta(PAPER, 0.999 * p, sensor=sensor, noise="white")
    assert refusal.value.best_rms == pytest.approx(p, rel=1e-6)
    assert cs.design_max_delta(PAPER, 1.001 * p, sensor=sensor, noise="white").delta > 0


@pytest.mark.parametrize("plant", [PAPER, TWO_SENSORS, random_plant(2, 5, 2, radius=1.2)])
def test_a_model_sensor_gets_all_that_its_filter_leaves(plant):
    K, p = kalman(plant)
    white = cs.design_max_delta(plant, 1.5 * p, sensor="model", noise="white")
    assert white.delta == pytest.approx(np.sqrt(1.25) * p, rel=1e-6)
    np.testing.assert_allclose(white.trigger.gain, K, atol=1e-6 * np.abs(K).max())
    assert white.numbers_per_message == plant.n_states

    floor = cs.design_observer(plant, 0).rms_bound
    any_noise = cs.design_max_delta(plant, 1.5 * floor, sensor="model")
    assert any_noise.delta == pytest.approx(0.5 * floor, rel=1e-3)


def test_an_undisturbed_bias_costs_nothing_but_the_deviation_itself():
    # A tiny gain on the bias alone leaves x1 its open-loop variance, and passes δ on to the bias.
    plant = cs.Plant(A=np.diag([0.9, 1]), Bw=[[1], [0]], C=[[1, 1]], w_rms=0.01, v_rms=0.01)
    limit = np.sqrt(0.2**2 - 0.01**2 / (1 - 0.9**2))
    assert cs.design_max_delta(plant, 0.2, **WHITE).delta == pytest.approx(limit, rel=0.01)
