import pickle

import control
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.signal import dlsim

import codesign as cs
from codesign import fit_plant
from codesign.simulation.innovations import innovations

LAG = cs.Plant(A=0.9, Bu=0.5, C=1, w_rms=0.1, v_rms=0.05, u0=40, y0=20)
HEATER = cs.Plant(
    A=[[0.99, 0], [0.07, 0.93]], Bu=[0.2, 0], Bw=[1, 0], C=[0, 1], w_rms=0.04, v_rms=0.1, y0=300
)
OSCILLATOR = cs.Plant(A=[[0.95, 0.2], [-0.2, 0.95]], C=[1, 0], w_rms=0.1, v_rms=0.1)
COUPLED = cs.Plant(
    A=[[0.9, 0.2, 0], [-0.2, 0.9, 0.1], [0, 0, 0.95]],
    Bu=[[1, 0], [0, 0.5], [0.1, 0.1]],
    C=[[1e-3, 0, 0], [0, 1e3, 1e3]],
    w_rms=0.05,
    v_rms=[5e-5, 100],
    y0=[0, 1e5],
)


def recorded(plant, rows=2000, seed=0):
    """SciPy's simulation, under inputs that step every 40 rows."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=(rows // 40, plant.n_inputs)), 40, axis=0)
    w = rng.normal(size=(rows, plant.Bw.shape[1])) * plant.w_rms
    B = np.hstack((plant.Bu, plant.Bw))
    _, y, _ = dlsim(
        (plant.A, B, plant.C, np.zeros((plant.n_sensors, B.shape[1])), 1), np.hstack((u, w))
    )
    return y + plant.y0 + rng.normal(size=y.shape) * plant.v_rms, u + plant.u0


def poles(plant):
    return np.sort_complex(np.linalg.eigvals(plant.A))


def response(plant, frequency):
    z = np.exp(1j * frequency)
    return plant.C @ np.linalg.solve(z * np.eye(plant.n_states) - plant.A, plant.Bu)


def prediction_error(plant):
    P = control.dlqe(plant.A, plant.Bw, plant.C, plant.Q, plant.R)[1]
    return np.sqrt(np.diag(plant.C @ P @ plant.C.T + plant.R))


def test_the_fitting_filter_has_filterpys_likelihood():
    y, u = recorded(COUPLED.replace(y0=0), 400)
    y[150:160] = np.nan
    H, restart = COUPLED.Bw @ COUPLED.Q @ COUPLED.Bw.T, np.arange(400) % 300 == 0
    matrices = [np.array(M) for M in (COUPLED.A, COUPLED.Bu, COUPLED.C, H, COUPLED.v_rms**2)]
    error, variance = innovations(*matrices, np.ones(3), 5 * np.eye(3), y, u, restart)
    peer, expected = KalmanFilter(3, 2), 0
    peer.F, peer.B, peer.H, peer.Q, peer.R = *matrices[:4], COUPLED.R
    for sample, applied, is_new in zip(y, u, restart, strict=True):
        if is_new:
            peer.x, peer.P = np.ones(3), 5 * np.eye(3)
        if not np.isnan(sample).any():
            peer.update(sample)
            expected += np.linalg.slogdet(peer.S)[1] + peer.y @ peer.SI @ peer.y
        peer.predict(applied)
    assert np.sum(np.log(variance) + error**2 / variance) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("true", [LAG, HEATER, OSCILLATOR, COUPLED], ids=lambda p: str(p.C.shape))
def test_a_known_plant_is_recovered(true):
    fitted = fit_plant(cs.Log(*recorded(true)))
    assert fitted.report.order == fitted.n_states == true.n_states
    np.testing.assert_allclose(poles(fitted), poles(true), atol=0.015)
    np.testing.assert_allclose(fitted.v_rms, true.v_rms, rtol=0.2)
    np.testing.assert_allclose(prediction_error(fitted), prediction_error(true), rtol=0.05)
    if true.n_inputs:
        for frequency in (0.02, 0.2):
            expected = response(true, frequency)
            size = np.abs(expected).max(axis=1, keepdims=True)
            assert (np.abs(response(fitted, frequency) - expected) < 0.06 * size).all()
    at_rest = true.y0 + response(true, 0).real @ (fitted.u0 - true.u0)
    assert (np.abs(fitted.y0 - at_rest) < 3 * prediction_error(true)).all()


def test_missing_and_quantised_samples_and_an_outage():
    y, u = recorded(HEATER.replace(v_rms=0.03), 4000)
    y = np.round(y / 0.32) * 0.32
    y[np.random.default_rng(1).random(4000) < 0.2] = np.nan
    y[1500:2500], u[1500:2500] = np.nan, u[1500]
    fitted = fit_plant(cs.Log(y, u))
    np.testing.assert_allclose(response(fitted, 0.05), response(HEATER, 0.05), rtol=0.05)
    assert fitted.v_rms == pytest.approx(np.hypot(0.03, 0.32 / 12**0.5), rel=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("true", "order"),
    [
        (cs.Plant(A=1, Bu=0, C=1, w_rms=0.1, v_rms=0.3), "level"),
        (cs.Plant(A=[[1, 1], [0, 1]], C=[1, 0], w_rms=[0.01, 0.002], v_rms=0.1), "trend"),
    ],
)
def test_nothing_richer_is_chosen_than_the_log_supports(true, order, seed):
    fitted = fit_plant(cs.Log(*recorded(true, 1000, seed)))
    assert fitted.report.order == order
    np.testing.assert_allclose(fitted.A, true.A, atol=1e-12)
    assert not fitted.Bu.any()
    assert prediction_error(fitted) == pytest.approx(prediction_error(true), rel=0.08)


def test_an_unstable_plant_is_found_from_its_closed_loop():
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for w, v, dither in rng.normal(size=(1500, 3)) * [0.1, 0.05, 0.3]:
        rows.append((x + v, dither - 0.5 * (x + v)))
        x = 1.1 * x + rows[-1][1] + w
    fitted = fit_plant(cs.Log(*np.transpose(rows)))
    np.testing.assert_allclose([fitted.A.item(), fitted.Bu.item()], [1.1, 1], atol=0.03)
    assert "unstable" in fitted.report.notes[-1]


def test_a_long_log_is_thinned_to_blocks(monkeypatch):
    monkeypatch.setattr("codesign.identify.fitting.MOST_COMPARED", 800)
    monkeypatch.setattr("codesign.identify.fitting.MOST_FITTED", 1600)
    fitted = fit_plant(cs.Log(*recorded(LAG, 4000)))
    assert fitted.A.item() == pytest.approx(0.9, abs=0.01)
    assert "1,600 of the 4,000 rows, in 4 stretches" in fitted.report.notes[-1]


def test_a_file_gives_names_and_a_period_and_its_design_is_saved(tmp_path):
    y, u = recorded(HEATER, 600)
    table = np.column_stack((2 * np.arange(600), y, u, np.full(600, 0.1)))
    np.savetxt(tmp_path / "rig.csv", table, delimiter=",", header="Time,T,Q,fan", comments="")
    plant = fit_plant(tmp_path / "rig.csv", outputs=["T"], inputs=["Q", "fan"], dt=2, order=2)
    assert (plant.outputs, plant.inputs, plant.dt) == (("T",), ("Q", "fan"), 2)
    assert not plant.Bu[:, 1].any()
    assert "'fan' never changes" in str(pickle.loads(pickle.dumps(plant)).report)
    with pytest.warns(UserWarning, match="a fit to a log"):
        cs.design_max_delta(plant, 5)
    design = cs.design_max_delta(plant, 0.5, weights=plant.C)
    design.save(tmp_path / "design.json")
    assert cs.load_design(tmp_path / "design.json").delta == design.delta


def test_columns_of_a_log_are_chosen_by_name():
    y, u = recorded(LAG, 400)
    log = cs.Log(np.column_stack((-y, y)), u, dt=5, outputs=["minus", "plus"], inputs=["Q"])
    plant = fit_plant(log, outputs="plus", order=1)
    assert (plant.outputs, plant.dt) == (("plus",), 5)
    assert plant.Bu.item() == pytest.approx(0.5, rel=0.1)
    assert fit_plant(log, inputs=[], order="level").n_inputs == 0


@pytest.mark.parametrize(
    ("y", "keywords", "message"),
    [
        (np.ones(100), {}, "never changes"),
        (np.full(100, np.nan), {}, "no samples of 'y1'"),
        (np.arange(10.0), {}, "at least 15"),
        (np.arange(40.0), {"order": 8}, "too many parameters"),
        (np.arange(40.0), {"order": 0}, "whole number"),
        (np.arange(40.0), {"order": "levl"}, "Did you mean 'level'"),
        (np.arange(40.0), {"outputs": ["a", "b"]}, "must be 1 names"),
        (np.arange(40.0), {"outputs": []}, "no outputs"),
        (np.arange(40.0), {"dt": 2}, "period is 1 s"),
        (np.arange(40.0), {"ordre": 2}, "Did you mean 'order'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(y, keywords, message):
    with pytest.raises(cs.InputError, match=message):
        fit_plant(cs.Log(y, dt=1), **keywords)


@pytest.mark.parametrize("seed", range(12))
def test_any_short_odd_log_gives_a_plant_that_can_be_designed_for(seed):
    rng = np.random.default_rng(seed)
    steps = np.arange(rng.integers(25, 120))
    shapes = [steps, steps % 2, np.sin(steps / 5), steps > 12, 1.05**steps, rng.random(len(steps))]
    y = np.column_stack([shapes[seed % 6], shapes[rng.integers(6)]][: 1 + seed // 6])
    y = y * 10.0 ** rng.integers(-6, 6)
    plant = fit_plant(cs.Log(y, np.column_stack([shapes[rng.integers(6)]] * 2).astype(float)))
    budget = 2 * np.abs(y).max()
    assert cs.design_max_delta(plant, budget, weights=plant.C).rms_bound <= budget


def test_a_log_with_no_noise_gets_its_frequency_and_no_growing_mode():
    fitted = fit_plant(cs.Log(1e6 + np.sin(np.arange(600) / 8)))
    assert np.abs(poles(fitted) - np.exp(1j / 8)).min() < 1e-5
    assert np.abs(poles(fitted)).max() < 1 + 1e-6
    assert fitted.n_states <= 3


def test_one_output_is_not_given_up_for_another():
    count = np.cumsum(np.random.default_rng(0).poisson(0.3, 300))
    fitted = fit_plant(cs.Log(np.column_stack((np.sin(np.arange(300) / 8), count))))
    assert prediction_error(fitted)[1] < 1.5 * np.sqrt(np.mean(np.diff(count) ** 2))
