"""Covariances so wide that subtracting from them would leave only rounding."""

import numpy as np
import pytest
import reference
from plants import random_plant
from scipy.linalg import block_diag, solve_discrete_are

import codesign as cs

RAMP = cs.Plant(A=[[1, 0.1], [0, 1]], C=[1, 0], w_rms=0, v_rms=1e-3)


def filtered(plant, y, P0, scheme=None):
    receiver = cs.OnlineEstimator(plant, *scheme or (cs.Periodic(), cs.EventKalman()), P0=P0)
    for sample in y:
        xhat, P = receiver.update(sample), receiver.P
        receiver.predict()
    return xhat, P


def least_squares(plant, y, prior_precision=0):
    """The last state of a plant with no disturbance and its covariance, from every sample."""
    back = np.linalg.inv(plant.A)
    rows = np.array([plant.C @ np.linalg.matrix_power(back, k) for k in range(len(y))])[::-1]
    rows, values = (rows / plant.v_rms[:, None])[~np.isnan(y)], (y / plant.v_rms)[~np.isnan(y)]
    first = np.sqrt(prior_precision) * np.linalg.matrix_power(back, len(y) - 1)
    inverse = np.linalg.pinv(np.vstack((rows, first)))
    return inverse[:, : len(values)] @ values, inverse @ inverse.T


def assert_agree(found, expected):
    (xhat, P), (best, covariance) = found, expected
    spread = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((xhat - best) / spread, 0, atol=1e-4)
    np.testing.assert_allclose((P - covariance) / np.outer(spread, spread), 0, atol=1e-5)


@pytest.mark.parametrize("P0", [1e3, 1e6, 1e9, 1e15, 1e30, 1e100])
@pytest.mark.parametrize(
    "scheme",
    [
        (cs.Periodic(), cs.IntermittentKalman()),
        (cs.SendOnDelta(0), cs.TruncatedKalman()),
        (cs.StochasticTrigger(1e12), cs.EventKalman()),
    ],
)
def test_a_diffuse_start_gives_the_least_squares_line(P0, scheme):
    y = (5 + 0.2 * np.arange(200) + np.random.default_rng(0).normal(0, 1e-3, 200))[:, None]
    xhat, P = filtered(RAMP, y, P0, scheme)
    assert_agree((xhat, P), least_squares(RAMP, y, 1 / P0))
    assert P[0, 0] == pytest.approx(1.985e-8, rel=1e-3)


@pytest.mark.parametrize(("n", "m"), [(1, 2), (3, 1), (5, 3), (18, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_a_diffuse_start_with_several_sensors_gaps_and_mixed_units(n, m, seed):
    rng = np.random.default_rng(seed)
    A, units = np.linalg.qr(rng.standard_normal((n, n)))[0], 10 ** rng.uniform(-4, 4, n)
    plain = cs.Plant(
        A=A, C=rng.standard_normal((m, n)), w_rms=0, v_rms=10 ** rng.uniform(-4, -1, m)
    )
    plant = plain.replace(A=A * units[:, None] / units, C=plain.C / units)
    x = rng.normal(0, 100, n)
    y = np.array([plain.C @ np.linalg.matrix_power(A, k) @ x for k in range(80)])
    y = np.where(rng.random(y.shape) < 0.3, np.nan, y + plain.v_rms * rng.standard_normal(y.shape))
    xhat, P = filtered(plant, y, 1e25)
    assert_agree((xhat / units, P / np.outer(units, units)), least_squares(plain, y))


def test_a_start_that_is_diffuse_in_one_state_keeps_what_it_knows_of_the_other():
    y = (5 + 1e-4 * np.arange(20))[:, None]
    expected = least_squares(RAMP, y, np.array([[0], [1e8]]))
    assert_agree(filtered(RAMP, y, [1e15, 1e-8]), expected)


def test_a_state_that_no_sensor_sees_stays_diffuse_and_spoils_no_other():
    plant = cs.Plant(A=np.eye(2), C=[1, 0], w_rms=0, v_rms=1e-3)
    xhat, P = filtered(plant, [1.001, 0.999, 1.003, 0.997], 1e15)
    np.testing.assert_allclose(xhat, [1, 0], atol=1e-12)
    np.testing.assert_allclose(P, np.diag([1e-6 / 4, 1e15]), rtol=1e-9, atol=1e-20)


def test_a_batch_from_a_diffuse_start():
    scheme = RAMP, cs.Periodic(), cs.EventKalman()
    run = cs.simulate(*scheme, steps=200, burn_in=199, seed=0, x0=[5, 2], P0=1e15, traces=True)
    assert_agree((run.traces.xhat[0, -1], run.mean_posterior), least_squares(RAMP, run.traces.y[0]))


@pytest.mark.parametrize("outage", [150, 500, 800])
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 15])
def test_a_filter_recovers_from_an_outage_on_an_unstable_plant(outage, seed):
    plant = random_plant(seed, n=2 + seed, m=1 + seed % 2, radius=1.1)
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 0.02, (20 + outage + 900, plant.n_sensors))
    y[20:-900] = np.nan
    H = plant.Bw @ plant.Q @ plant.Bw.T
    prior = solve_discrete_are(plant.A.T, plant.C.T, H, plant.R)
    after, u = y[-900:], np.zeros((900, 1))
    expected = reference.kalman(plant, after, u, np.isfinite(after), prior, None)[-1]
    xhat, P = filtered(plant, y, None)
    np.testing.assert_allclose(xhat, expected, atol=1e-6)
    np.testing.assert_allclose(plant.A @ P @ plant.A.T + H, prior, rtol=1e-6)


def test_a_hidden_mode_that_grows_does_not_spoil_a_large_filter():
    seen, turn = random_plant(0, 18, 2, 18), np.linalg.qr(np.ones((3, 3)) + np.eye(3, k=1))[0]
    A = block_diag(turn @ (1.05 * np.eye(3) + np.eye(3, k=1)) @ turn.T, seen.A)
    A[:3, 3:] = 0.1
    whole = cs.Plant(
        A=A, Bw=block_diag(np.eye(3), seen.Bw), C=np.c_[np.zeros((2, 3)), seen.C], Q=0.01, R=seen.R
    )
    y = np.random.default_rng(0).standard_normal((400, 2))
    xhat, P = filtered(whole, y, 1)
    assert_agree((xhat[3:], P[3:, 3:]), filtered(seen, y, 1))
