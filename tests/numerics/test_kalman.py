"""The stationary Kalman filter on plants where doubling fails."""

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import solve_discrete_are

from benchmarks.soundness.cases import draw_case
from benchmarks.soundness.precise import high_precision, lyapunov, precise
from codesign.model.plant import state_noise
from codesign.numerics.kalman import steady_kalman


@pytest.mark.parametrize(("order", "dt"), [(3, 1e-3), (4, 1e-2), (5, 1e-2)])
def test_a_quickly_sampled_companion_form_has_the_variance_of_better_states(order, dt):
    pole, R = np.exp(-dt), np.array([[1e-4]])
    A, B, C, _ = signal.tf2ss([1], np.poly([pole] * order))
    C = C * (1 - pole) ** order
    chain = pole * np.eye(order) + (1 - pole) * np.eye(order, k=-1)
    first, last = (1 - pole) * np.eye(order, 1), np.eye(order)[-1:]
    expected = solve_discrete_are(chain.T, last.T, first @ first.T, R)[-1, -1]
    prior = steady_kalman(A, B @ B.T, C, R).prior
    assert (C @ prior @ C.T).item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", [104, 224, 408, 558, 566, 784, 845])
def test_the_gain_reaches_its_covariance_with_perfect_sensors_and_undisturbed_modes(seed):
    plant = draw_case(seed).plant
    steady = steady_kalman(plant.A, state_noise(plant), plant.C, plant.R)
    with high_precision():
        A, C, H, R = map(precise, (plant.A, plant.C, state_noise(plant), plant.R))
        K = A @ precise(steady.gain)
        reached = (C @ lyapunov(A - K @ C, H + K @ R @ K.T) @ C.T + R).astype(float)
    claimed = plant.C @ steady.prior @ plant.C.T + plant.R
    np.testing.assert_allclose(reached.diagonal(), claimed.diagonal(), rtol=1e-3)
