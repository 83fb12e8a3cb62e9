import pickle

import control
import numpy as np
import pytest
from plants import PAPER
from scipy import signal
from scipy.integrate import quad_vec
from scipy.linalg import expm

import codesign as cs

GOOD = {"A": [[0.5, 0], [1, 0.2]], "C": [1, 0], "w_rms": 0.1, "v_rms": 0.01}
A, B, C = np.array([[0, 1], [-2, -0.3]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, np.nan], [0, 1]]}, "A contains NaN"),
        ({"A": [[1, 2, 3], [4, 5, 6]]}, r"A has shape \(2, 3\); expected a square"),
        ({"A": [[1, 2], [3]]}, "A must be real numbers"),
        ({"A": [[1j, 0], [0, 1]]}, "A must be real numbers"),
        ({"C": [[1, 0, 0]]}, r"C has shape \(1, 3\); expected \(any, 2\)"),
        ({"Bw": np.ones((3, 1))}, r"Bw has shape \(3, 1\); expected \(2, any\)"),
        ({"w_rms": -1}, "w_rms must not be negative"),
        ({"w_rms": [1, 2, 3]}, "w_rms has 3 values; expected 2"),
        ({"v_rms": np.inf}, "v_rms contains an infinite"),
        ({"v_rms": None}, "exactly one of v_rms and R"),
        ({"Q": np.eye(2)}, "exactly one of w_rms and Q"),
        ({"w_rms": None, "Q": [[1, 2], [2, 1]]}, "Q has a negative eigenvalue"),
        ({"w_rms": None, "Q": [[1e6, 2], [2, 1e-6]]}, "Q has a negative eigenvalue"),
        ({"w_rms": None, "Q": [[1, 0.5], [0, 1]]}, "Q is not symmetric"),
        ({"dt": 0}, "dt must be one positive"),
        ({"outputs": ["a", "b"]}, "outputs has 2 names; expected 1"),
        ({"units": {"y11": "m"}}, "Did you mean 'y1'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message) as caught:
        cs.Plant(**{**GOOD, **change})
    assert isinstance(caught.value, cs.CodesignError)


def test_scalars_and_integers_become_read_only_float_matrices():
    given = np.array([[1]], dtype=np.uint8)
    plant = cs.Plant(A=given, C=2, w_rms=3, v_rms=0)
    given[0, 0] = 7
    assert (plant.A.tolist(), plant.C.tolist(), plant.Q.tolist()) == ([[1]], [[2]], [[9]])
    assert plant.A.dtype == float
    with pytest.raises(ValueError, match="read-only"):
        plant.A[0, 0] = 0


def test_continuous_model_matches_scipy_and_quadrature():
    density = np.diag([0.2, 3.0])
    plant = cs.Plant.from_continuous(A=A, Bu=B, C=C, Q=density, v_rms=1, dt=0.7)
    Ad, Bd, *_ = signal.cont2discrete((A, B, C, [[0]]), 0.7)
    noise, _ = quad_vec(lambda t: expm(A * t) @ density @ expm(A * t).T, 0, 0.7)
    np.testing.assert_allclose(np.hstack((plant.A, plant.Bu)), np.hstack((Ad, Bd)), atol=1e-12)
    np.testing.assert_allclose(plant.Bw @ plant.Q @ plant.Bw.T, noise, rtol=1e-9)


def test_stiff_model_has_the_closed_form_noise():
    plant = cs.Plant.from_continuous(A=-1e4, C=1, Q=3, v_rms=1, dt=1)
    assert plant.Q.item() == pytest.approx(3 / 2e4)


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_systems_of_other_libraries(make):
    Ad, Bd, *_ = signal.cont2discrete((A, B, C, [[0]]), 0.1)
    sampled = cs.Plant.from_statespace(make(A, B, C, 0), dt=0.1, w_rms=1, v_rms=1)
    discrete = cs.Plant.from_statespace(make(Ad, Bd, C, 0, dt=0.1), w_rms=1, v_rms=1)
    for plant in (sampled, discrete):
        np.testing.assert_allclose(np.hstack((plant.A, plant.Bu)), np.hstack((Ad, Bd)), atol=1e-12)
        assert plant.dt == 0.1
    with pytest.raises(cs.InputError, match="non-zero D"):
        cs.Plant.from_statespace(make(A, B, C, 1), dt=0.1, w_rms=1, v_rms=1)
    with pytest.raises(cs.InputError, match="give dt"):
        cs.Plant.from_statespace(make(A, B, C, 0), w_rms=1, v_rms=1)


def test_errors_survive_pickling():
    for plant, budget in ((PAPER, 1e-3), (cs.Plant(A=2, C=0, w_rms=1, v_rms=1), 1)):
        with pytest.raises(cs.InfeasibleError) as caught:
            cs.design_max_delta(plant, budget)
        copy = pickle.loads(pickle.dumps(caught.value))
        assert (type(copy), str(copy), vars(copy)) == (
            caught.type,
            str(caught.value),
            vars(caught.value),
        )


def test_replace_refuses_what_would_need_sampling_again():
    plant = cs.Plant.from_continuous(A=-0.01, C=1, Q=1e-5, v_rms=0.02, dt=30).replace(v_rms=0.1)
    with pytest.raises(cs.InputError, match="cannot change dt alone"):
        plant.replace(dt=10)
    with pytest.raises(cs.InputError, match="spectral density"):
        plant.replace(Q=2e-5)
    assert plant.replace(A=0.9, dt=10).dt == PAPER.replace(dt=10).dt == 10
    assert "added to the state in each step" in str(cs.design_max_delta(plant, 0.2).promise)
