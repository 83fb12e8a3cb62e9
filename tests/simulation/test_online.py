"""What the online sensor and estimator take, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from plants import TWO_SENSORS

import codesign as cs
from codesign.model.scenario import Scenario
from codesign.simulation.playback import run_recorded

GAIN = 0.5 * TWO_SENSORS.C.T
DEADBAND, MODEL = cs.SendOnDelta(0.1), cs.ModelTrigger(0.01, GAIN)
NOTHING = [None, np.ma.masked, pd.NA, [pd.NA, None], np.ma.masked_all(2)]
ONLY_THE_SECOND = [
    [None, 3],
    [pd.NA, 3],
    (np.ma.masked, 3.0),
    np.ma.masked_equal([-999, 3], -999),
    np.ma.masked_invalid([np.inf, 3]),
    pd.Series([None, 3], dtype="Float64"),
    pd.array([None, 3], dtype="Int64"),
    pd.DataFrame([[None, 3]], dtype="Float64"),
]
GAPS = [(gap, [np.nan] * 2) for gap in NOTHING] + [(gap, [np.nan, 3]) for gap in ONLY_THE_SECOND]


def primed(trigger=DEADBAND, estimator=None):
    """A receiver that has had one message."""
    receiver = cs.OnlineEstimator(TWO_SENSORS, trigger, estimator or cs.EventKalman())
    receiver.update([1, 1])
    receiver.predict()
    return receiver


@pytest.mark.parametrize(("gap", "plain"), GAPS)
def test_masked_values_and_nulls_are_no_sample_and_no_message(gap, plain):
    for trigger in (DEADBAND, cs.AdaptiveTrigger(0.1)):
        sensor = cs.OnlineSensor(TWO_SENSORS, trigger)
        sensor.step([1, 1])
        np.testing.assert_array_equal(sensor.step(gap), plain)
    estimate = cs.OnlineSensor(TWO_SENSORS, MODEL, xhat0=[1, 0, 0]).step(gap)
    np.testing.assert_allclose(estimate, [1, 0, 0] + GAIN[:, 1] * np.nan_to_num(plain[1]))
    np.testing.assert_array_equal(primed().update(gap), primed().update(plain))


@pytest.mark.parametrize("missing", [True, [1, 1], np.ma.masked, pd.array([True, None])])
@pytest.mark.parametrize("estimator", [cs.EventKalman(), cs.GainScheduledObserver(GAIN, GAIN)])
def test_a_missing_sample_is_not_silence(estimator, missing):
    prior = primed(estimator=estimator).xhat
    np.testing.assert_array_equal(primed(estimator=estimator).update(None, missing=missing), prior)
    assert not np.allclose(primed(estimator=estimator).update(None), prior)


@pytest.mark.parametrize("gap", [np.ma.masked, pd.NA, np.nan])
def test_a_missing_input_is_refused_and_costs_no_step(gap):
    receiver = primed()
    xhat = receiver.update(None)
    with pytest.raises(cs.InputError, match="u contains NaN or a missing"):
        receiver.predict(gap)
    np.testing.assert_allclose(receiver.predict(2), TWO_SENSORS.A @ xhat + TWO_SENSORS.Bu @ [2])


def test_calls_out_of_turn_are_refused():
    receiver, sensor = primed(), cs.OnlineSensor(TWO_SENSORS, MODEL)
    with pytest.raises(cs.InputError, match="needs an update first"):
        receiver.predict()
    receiver.update(None)
    with pytest.raises(cs.InputError, match="twice in one period"):
        receiver.update(None)
    sensor.step([1, 1])
    with pytest.raises(cs.InputError, match=r"call predict\(u\)"):
        sensor.step([1, 1])


def test_what_an_end_lacks_is_named():
    with pytest.raises(cs.InputError, match="needs prediction"):
        cs.OnlineSensor(TWO_SENSORS, cs.SendOnDelta(1, reference="prediction")).step([1, 1])
    with pytest.raises(cs.InputError, match="has a D"):
        cs.OnlineEstimator(TWO_SENSORS.replace(D=[1, 0]), DEADBAND, cs.EventKalman()).update([1, 1])
    with pytest.raises(cs.InputError, match="has gaps"):
        cs.OnlineEstimator(TWO_SENSORS, MODEL, cs.ModelPredictor()).update([1, pd.NA, 1])
    with pytest.raises(cs.InputError, match="message has 3 values; expected 2"):
        primed().update([1, 2, 3])


@pytest.mark.parametrize("options", [{}, {"sensor": "model"}, {"method": "kalman"}], ids=str)
def test_a_hidden_mode_that_grows_does_not_spoil_the_ends(options):
    # The cells' sum grows by 5% a step. Only their difference, with pole 0.95, is seen or weighed.
    cells = cs.Plant(A=[[1, 0.05], [0.05, 1]], C=[1, -1], w_rms=0.05, v_rms=0.01, dt=1)
    design = cs.design_max_delta(cells, 0.12, weights="outputs", **options)
    sensor = cs.OnlineSensor(cells, design.trigger, xhat0=[0.1, 0])
    receiver = cs.OnlineEstimator(cells, design.trigger, design.estimator, xhat0=[0.1, 0])
    stream = cs.StreamEstimator(design, xhat0=[0.1, 0])
    for k in range(2000):
        y = 0.3 * np.sin(k / 40)
        message = sensor.step(y)
        xhat = receiver.update(message)
        receiver.predict()
        if np.isfinite(message).all():
            stream.push(k, *(("y1", y) if len(message) == 1 else ("estimate", message)))
        assert k < 10 or abs(cells.C @ xhat - y) < 0.3
    np.testing.assert_allclose(cells.C @ stream.at(k), cells.C @ xhat, atol=1e-9)


def test_a_labelled_series_is_read_by_name():
    swapped = pd.Series({"b": 2.0, "a": 1.0})
    plant = cs.Plant(A=0.9, C=[[1], [1]], w_rms=1, v_rms=swapped, y0=swapped, outputs=["a", "b"])
    assert plant.v_rms.tolist() == plant.y0.tolist() == [1, 2]
    assert cs.OnlineSensor(plant, cs.SendOnDelta(0.1)).step(swapped).tolist() == [1, 2]
    receiver = cs.OnlineEstimator(plant, cs.Periodic(), cs.IntermittentKalman())
    assert receiver.update(swapped) == 0


@pytest.mark.parametrize("states", [5, 55, 70])
def test_both_ends_of_a_prediction_round_alike_at_any_size(states):
    rng = np.random.default_rng(states)
    A = np.linalg.qr(rng.normal(size=(states, states)))[0]
    plant = cs.Plant(A=0.9 * A, C=rng.normal(size=(1, states)), w_rms=0.1, v_rms=0.01)
    L = 0.1 * np.linalg.pinv(plant.C)
    trigger = cs.SendOnDelta(0.5, reference="prediction", gain=L)
    observer = cs.GainScheduledObserver(L, L)
    y = rng.normal(size=(50, 1))
    trace = run_recorded(plant, trigger, observer, cs.Log(y), Scenario())
    np.testing.assert_array_equal(trace.reference, trace.prediction)
    receiver = cs.OnlineEstimator(plant, trigger, observer)
    for message, xhat in zip(np.where(trace.sent, y, np.nan), trace.xhat, strict=True):
        np.testing.assert_array_equal(receiver.update(message), xhat)
        receiver.predict()
