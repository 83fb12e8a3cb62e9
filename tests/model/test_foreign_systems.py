import control
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import codesign as cs
from codesign.model.arguments import set_fields
from codesign.model.plant import error_weights

NOISE = {"w_rms": 1, "v_rms": 0.01}
PADE = control.tf(*control.pade(1e-3, 8))
LAG = control.tf(1, [0.01, 1])
RESONANCE = control.tf(1e4, [1, 100, 1e4])


def imported(system, dt=None, **others):
    return cs.Plant.from_statespace(system, dt=dt, **NOISE, **others)


def step_response(plant, steps):
    x, outputs = np.zeros_like(plant.Bu), []
    for _ in range(steps):
        outputs.append(plant.C @ x + plant.D)
        x = plant.A @ x + plant.Bu
    return np.array(outputs)


def butterworth(order, corner):
    return signal.butter(order, corner, analog=True, output="zpk")


@pytest.mark.parametrize(
    ("system", "dt", "radius"),
    [
        (control.zpk(*butterworth(8, 2e4 * np.pi)), 1e-5, 0.8846),
        (PADE * LAG, 1e-3, 0.9048),
        (control.ss(PADE) * control.ss(LAG), 1e-3, 0.9048),
    ],
)
def test_badly_scaled_models_keep_their_poles(system, dt, radius):
    poles = np.linalg.eigvals(imported(system, dt).A)
    assert np.abs(poles).max() == pytest.approx(radius, abs=5e-5)


@pytest.mark.parametrize("corner", [1e-4, 1, 1e6])
@pytest.mark.parametrize("order", [2, 7, 12])
def test_a_filters_step_response_is_that_of_its_partial_fractions(order, corner):
    _, poles, _ = butterworth(order, 1)
    residues = [1 / (pole * np.prod(pole - poles[poles != pole])) for pole in poles]
    exact = 1 + np.exp(np.outer(0.6 * np.arange(30), poles)) @ residues
    plant = imported(signal.lti(*butterworth(order, corner)), 0.6 / corner)
    np.testing.assert_allclose(step_response(plant, 30).ravel(), exact.real, atol=1e-9)


def test_states_are_those_of_the_libraries_own_conversion():
    system = control.tf([2, 3, 4], [5, -6, 2], 0.1)
    plant, theirs = imported(system), control.ss(system, method="scipy")
    for ours, matrix in zip((plant.A, plant.Bu, plant.C, plant.D), "ABCD", strict=True):
        np.testing.assert_allclose(ours, getattr(theirs, matrix))
    assert list(plant.states) == theirs.state_labels


def test_with_slycot_the_conversion_is_python_controls(monkeypatch):
    monkeypatch.setattr(control, "slycot_check", lambda: True)
    monkeypatch.setattr(control.TransferFunction, "to_ss", lambda _: control.ss(0.5, 4, 0.25, 0))
    assert imported(control.tf(1, [1, -0.5], 1)).Bu.item() == 4
    monkeypatch.setattr(control.TransferFunction, "to_ss", lambda _: 1 / 0)
    with pytest.raises(cs.InputError, match="cannot convert"):
        imported(control.tf(1, [1, -0.5], 1))


def test_a_numerator_in_small_units_keeps_its_zeros():
    plant = imported(control.tf([1e-16, 2e-16], [1, -0.5, 0], True))
    np.testing.assert_allclose(step_response(plant, 3).ravel(), [0, 1e-16, 3.5e-16])


class Derived(signal.StateSpace(1, 1, 1, 0).__class__):
    """A user's own kind of continuous system."""


@pytest.mark.parametrize(
    ("system", "dt", "pole", "period"),
    [
        (signal.dlti([1], [1, -0.9], dt=None), 1, 0.9, 1),
        (signal.dlti([1], [1, -0.9], dt=None), None, 0.9, None),
        (signal.dlti([], [0.9], 1, dt=None), 2, 0.9, 2),
        (signal.dlti(0.9, 1, 1, 0, dt=None), 2, 0.9, 2),
        (signal.dlti([1], [1, -0.9]), None, 0.9, None),
        (signal.dlti([1], [1, -0.9], dt=1), None, 0.9, 1),
        (signal.TransferFunction([1], [1, -0.9], dt=0.5), 0.5, 0.9, 0.5),
        (signal.TransferFunction([1], [1, 0.9]), 1, np.exp(-0.9), 1),
        (Derived(-0.9, 1, 1, 0), 1, np.exp(-0.9), 1),
        (control.tf(1, [1, -0.9], True), 3, 0.9, 3),
        (control.tf(1, [1, -0.9], 1), None, 0.9, 1),
        (control.tf(1, [1, 0.9], 0), 1, np.exp(-0.9), 1),
    ],
)
def test_each_librarys_timebase(system, dt, pole, period):
    plant = imported(system, dt)
    assert (plant.A.item(), plant.dt) == (pytest.approx(pole), period)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.tf([1, 0, 0], [1, 1]), "improper"),
        (signal.lti([1, 0, 0], [1, 1]), "improper"),
        (signal.lti([-1, -2], [-3], 1), "improper"),
        (control.tf([[[1], [1, 0]]], [[[1, 1], [1]]]), "improper"),
        (control.frd([1, 2], [1, 2]), "frequency response"),
        (control.nlsys(lambda t, x, u, p: -x, states=1, inputs=1), "not linear"),
        (control.tf(2, 1), "static gain"),
        (control.tf([[[1], [2]]], [[[1], [3]]]), "static gain"),
        (control.ss([], [], [], 2), "static gain"),
        (signal.lti([2], [1]), "static gain"),
        (signal.lti([], [-1 + 1j], 1), "must be real"),
        (signal.lti([], [np.nan], 1), "finite"),
        (control.tf(1, [1, np.inf]), "infinite"),
        (control.ss(0.9, 1, 1, 0, None), "no timebase"),
        (control.ss(0.9, 1, 1, 0, 0.2), "differs from the sampling period"),
        ("1/(s+1)", "must be a python-control or scipy.signal system"),
    ],
)
def test_what_is_not_a_plant_gets_an_input_error(system, message):
    with pytest.raises(cs.InputError, match=message):
        imported(system, 0.1)


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_a_system_with_no_input(make):
    plant = imported(make(-np.eye(2), np.zeros((2, 0)), np.eye(2), np.zeros((2, 0))), 1)
    assert (plant.n_inputs, plant.D.shape) == (0, (2, 0))
    np.testing.assert_allclose(plant.A, np.exp(-1) * np.eye(2))


@pytest.mark.parametrize(
    ("numerators", "denominators", "order"),
    [
        ([[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]], 4),
        ([[[1], [2]]], [[[1, 0], [1, 1, 0]]], 2),
        ([[[1]], [[1]]], [[[1, 0]], [[1, 0, 0]]], 2),
        ([[[1e-6], [1e6]]], [[[1, -1], [1, 1, -2]]], 2),
        ([[[1, 2], [0]], [[3], [1]]], [[[1, 1], [1]], [[1], [1, 1]]], 2),
        ([[[1], [1e4]], [[1e-4], [0]]], [[[1, 0], [1, 1e4, 0]], [[1, 1e-4], [1]]], 3),
    ],
)
def test_a_matrix_of_transfer_functions_is_minimal_and_keeps_each_entry(
    numerators, denominators, order
):
    system = control.tf(numerators, denominators)
    plant = imported(system, 0.5)
    assert plant.n_states == order
    response = step_response(plant, 12)
    for i, j in np.ndindex(plant.D.shape):
        top, bottom = numerators[i][j], denominators[i][j]
        exact = np.full(12, top[0])
        if len(bottom) > 1:
            _, exact = signal.step((top, bottom), T=0.5 * np.arange(12))
        size = np.abs(exact).max() or np.abs(response).max()
        np.testing.assert_allclose(response[:, i, j], exact, atol=1e-7 * size)


@pytest.mark.parametrize("seed", range(12))
def test_a_state_space_model_comes_back_from_its_transfer_functions(seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 4
    A = np.eye(n) + (0.1, 0.3)[seed % 2] * rng.normal(size=(n, n))
    A[0] = np.eye(n)[0]
    B, C, D = rng.normal(size=(n, 2)), rng.normal(size=(3, n)), rng.normal(size=(3, 2))
    plant = imported(control.tf(control.ss(A, B, C, D, 1)))
    original = cs.Plant(A=A, Bu=B, C=C, D=D, **NOISE)
    assert plant.n_states == n
    np.testing.assert_allclose(step_response(plant, 10), step_response(original, 10), rtol=1e-6)


def test_scipys_transfer_function_with_two_outputs():
    plant = imported(signal.dlti([[1, 0], [0, 2]], [1, -0.5]))
    np.testing.assert_allclose(step_response(plant, 3)[..., 0], [[1, 0], [1.5, 2], [1.75, 3]])


@pytest.mark.parametrize(
    "system", [RESONANCE, control.ss(RESONANCE), signal.lti([1e4], [1, 100, 1e4]).to_ss()]
)
def test_a_budget_on_states_that_nobody_chose_draws_a_warning(system):
    plant = imported(system, 1e-3, Bw=[1, 0]).replace(v_rms=0.01)
    with pytest.warns(UserWarning, match="did not choose.*transfer function.*outputs"):
        assert np.array_equal(error_weights(plant, None), np.eye(2))
    W = error_weights(plant, "outputs")
    assert cs.design_max_delta(plant, 0.05, weights=W).delta == pytest.approx(0.0693, rel=2e-3)


@pytest.mark.filterwarnings("error")
def test_states_with_a_meaning_draw_no_warning():
    converted = control.ss(RESONANCE)
    for system in (
        control.tf(1, [1, 1]),
        control.ss([[-1, -2], [1, 0]], [[1], [0]], [[0, 1]], 0),
        control.ss([[0, 1], [-2, -1]], [[0], [1]], [[3, 0]], 0),
        control.ss(converted, states=["speed", "position"]),
    ):
        plant = imported(system, 0.1)
        assert np.array_equal(error_weights(plant, None), np.eye(plant.n_states))
    fitted = plant.replace()
    set_fields(fitted, _state_origin="a fit")
    assert error_weights(fitted, [1, 2]).tolist() == [[1, 0], [0, 2]]
    with pytest.raises(UserWarning, match="come from a fit"):
        error_weights(fitted, None)
    with pytest.raises(cs.InputError, match="Did you mean 'outputs'"):
        error_weights(plant, "output")


@pytest.mark.parametrize(("order", "corner"), [(5, 1e-3), (8, 0.01), (12, 0.01)])
@pytest.mark.parametrize("kind", ["lowpass", "highpass"])
def test_clustered_discrete_poles_are_kept_or_draw_a_warning(order, corner, kind):
    zeros, poles, gain = signal.butter(order, corner, kind, output="zpk")
    plant = imported(signal.dlti(zeros, poles, -gain))
    expected = -signal.sosfilt(signal.zpk2sos(zeros, poles, gain), np.ones(500))
    np.testing.assert_allclose(step_response(plant, 500).ravel(), expected, atol=1e-9)
    if order > 5:
        with pytest.warns(UserWarning, match="rounding of its coefficients"):
            imported(control.zpk(zeros, poles, gain, dt=1))


def test_a_narrow_continuous_band_keeps_its_poles():
    zeros, poles, gain = signal.butter(6, [1000, 1002], "bandpass", analog=True, output="zpk")
    plant = imported(signal.lti(zeros, poles, gain), 1e-4)
    sampled = np.sort_complex(np.linalg.eigvals(plant.A))
    np.testing.assert_allclose(sampled, np.sort_complex(np.exp(poles * 1e-4)), rtol=1e-7)


@pytest.mark.parametrize("denominator", [[1, 100, 1e4], [1, 3, 2, 0], [1, 2, 1]])
def test_converted_states_are_known_after_sampling_and_as_arrays(denominator):
    converted = control.ss(control.tf(5, denominator))
    arrays = {"A": converted.A, "Bu": converted.B, "C": converted.C}
    for plant in (
        imported(control.c2d(converted, 0.01)),
        cs.Plant.from_continuous(**arrays, dt=0.01, **NOISE),
    ):
        with pytest.warns(UserWarning, match="did not choose"):
            error_weights(plant, None)


@pytest.mark.filterwarnings("error")
def test_a_sampled_physical_model_and_a_chain_of_integrators_draw_no_warning():
    spring = control.ss([[0, 1], [-2, -1]], [[0], [1]], [[3, 0]], 0)
    error_weights(imported(control.c2d(spring, 0.01)), None)
    imported(control.tf(1, np.poly([1, 1, 1, 1]), 0.1))


def test_a_tuple_is_refused_with_the_call_that_gives_it_a_timebase():
    with pytest.raises(cs.InputError, match=r"dlti\(\*sys"):
        imported(signal.cont2discrete(([1], [1, 1]), 0.1))


def test_names_may_be_a_tables_columns_or_a_dictionarys_keys():
    for names in (pd.Index(["level"]), {"level": 1}.keys()):
        assert imported(LAG, 0.1, outputs=names).outputs == ("level",)
