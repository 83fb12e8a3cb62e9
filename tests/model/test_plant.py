import math
import pickle

import control
import numpy as np
import pytest
from plants import HARD_KINDS, PAPER, TWO_SENSORS, chain, hard_plant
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
        ({"D": 1}, "the plant has no inputs"),
        ({"Bu": [1, 0], "D": [1, 2]}, r"D has shape \(2,\); expected \(1, 1\)"),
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
    assert cs.Plant.from_statespace(make(A, B, C, 3), dt=0.1, w_rms=1, v_rms=1).D.tolist() == [[3]]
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


def test_replace_keeps_a_feedthrough_and_resizes_a_zero_one():
    assert PAPER.replace(D=2).replace(v_rms=1).D.tolist() == [[2]]
    wider = PAPER.replace(Bu=np.eye(2), inputs=None, u0=None)
    assert wider.D.tolist() == [[0, 0]]


@pytest.mark.parametrize("dt", [1e-3, 1, 50])
def test_noise_reaches_the_end_of_a_chain_of_integrators(dt):
    n = 7
    plant = cs.Plant.from_continuous(
        A=np.eye(n, k=-1), Bw=np.eye(n, 1), C=np.eye(n)[-1], Q=2, v_rms=1, dt=dt
    )
    powers = np.add.outer(range(n), range(n)) + 1
    factorials = [math.factorial(k) for k in range(n)]
    exact = 2 * float(dt) ** powers / powers / np.outer(factorials, factorials)
    np.testing.assert_allclose(plant.Q, exact, rtol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_sampling_does_not_depend_on_the_units_of_the_states(seed):
    rng = np.random.default_rng(seed)
    A, B, unit = rng.normal(size=(5, 5)), rng.normal(size=(5, 1)), 10 ** rng.uniform(-12, 12, 5)
    B_units, ratios = B * unit[:, None], unit[:, None] / unit
    plant = cs.Plant.from_continuous(
        A=A * ratios, Bu=B_units, Bw=B_units, C=1 / unit, Q=1, v_rms=1, dt=0.4
    )
    Ad, Bd, *_ = signal.cont2discrete((A, B, B.T, [[0]]), 0.4)
    noise, _ = quad_vec(lambda t: expm(A * t) @ B @ B.T @ expm(A * t).T, 0, 0.4)
    np.testing.assert_allclose(plant.A / ratios, Ad, atol=1e-12)
    np.testing.assert_allclose(plant.Bu / unit[:, None], Bd, atol=1e-12)
    np.testing.assert_allclose(plant.Q / np.outer(unit, unit), noise, atol=1e-9)


def test_a_model_that_cannot_be_sampled_is_refused():
    stiff = signal.lti([1], np.poly([-1e14, -1, -0.01]))
    with pytest.raises(cs.InputError, match="cannot be sampled accurately"):
        cs.Plant.from_statespace(stiff, dt=1, w_rms=1, v_rms=1)
    with pytest.raises(cs.InputError, match=r"exp\(A dt\) overflows"):
        cs.Plant.from_continuous(A=1e3, C=1, w_rms=1, v_rms=1, dt=1)
    with pytest.raises(cs.InputError, match="Q overflows"):
        cs.Plant.from_continuous(A=500, C=1, Q=1, v_rms=1, dt=1)


HELICOPTER = [
    [-0.0366, 0.0271, 0.0188, -0.4555],
    [0.0482, -1.01, 0.0024, -4.0208],
    [0.1002, 0.3681, -0.707, 1.42],
    [0, 0, 1, 0],
]


def seen_whole(A):
    return {"A": A, "C": np.eye(len(A)), "w_rms": 1, "v_rms": 1}


@pytest.mark.parametrize(
    "A",
    [A, [[-3]], [[-0.01]], [[0, 1], [-9, 0]], [[0, 1], [9.8, 0]], [[0, 1], [0, -5]], HELICOPTER],
)
def test_a_continuous_matrix_given_as_discrete_draws_a_warning(A):
    with pytest.warns(UserWarning, match="looks continuous") as caught:
        cs.Plant(**seen_whole(A))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_discrete_matrices_draw_no_warning():
    delay_line, quarter_turn = np.eye(4, k=1), [[0, 1], [-1, 0]]
    for discrete in ([[0]], [[-0.5]], [[-1]], [[0.01]], [[2]], delay_line, quarter_turn):
        cs.Plant(**seen_whole(discrete))
    hard = [hard_plant(kind, seed)[0] for kind in HARD_KINDS for seed in range(6)]
    for plant in (PAPER, TWO_SENSORS, chain(8, [0], [7]), *hard):
        cs.Plant(**seen_whole(plant.A))
    # Half a damped cycle per period puts the poles just left of zero.
    cs.Plant.from_continuous(**seen_whole([[-3, 3], [-3, -3]]), dt=1).replace(v_rms=2)


def test_a_plant_with_no_input_can_be_given_one():
    plant = cs.Plant(A=0.9, C=1, w_rms=1, v_rms=1).replace(Bu=[[1, 2]])
    assert (plant.inputs, plant.u0.tolist()) == (("u1", "u2"), [0, 0])
