"""Late, lost and held-back messages."""

import numpy as np
import pytest
import reference
from plants import PAPER, TWO_SENSORS
from simulation_reference import closed_link

import codesign as cs

GAIN = 0.5 * TWO_SENSORS.C.T
OBSERVER = cs.GainScheduledObserver(0.4 * GAIN, GAIN)
LINKS = [
    {"delay": 3},
    {"delay": [0, 5], "loss": [0.3, 0.1]},
    {"delay": 1, "loss": 0.4, "burst": 3},
    {"loss": 1, "max_lost": 2, "delay": 2},
]


def traces(trigger, estimator, steps=300, plant=TWO_SENSORS, **scenario):
    run = cs.simulate(plant, trigger, estimator, steps=steps, seed=2, traces=True, **scenario)
    return type(run.traces)(**{name: signal[0] for name, signal in vars(run.traces).items()})


def runs_of_losses(lost):
    edges = np.diff(np.r_[0, lost, 0])
    return np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)


@pytest.mark.parametrize("link", LINKS, ids=str)
@pytest.mark.parametrize(
    ("trigger", "estimator"),
    [
        (cs.SendOnDelta(0.1, min_interval=[4, 1], max_interval=15), OBSERVER),
        (cs.SendOnDelta(0.1, reference="prediction"), OBSERVER),
        (cs.AdaptiveTrigger(0.05, horizon=[10, 30], cap=4, min_interval=3), OBSERVER),
        (cs.AdaptiveTrigger(0.1, reference="prediction", gain=GAIN), OBSERVER),
        (cs.ModelTrigger(0.1, GAIN, max_interval=9), cs.ModelPredictor()),
    ],
)
def test_each_scheme_on_each_link(trigger, estimator, link):
    if isinstance(trigger, cs.ModelTrigger):
        link = {name: np.max(value) for name, value in link.items()}
    run = traces(trigger, estimator, u=0.02, **link)
    expected = closed_link(TWO_SENSORS, trigger, estimator, run.y, run.u, run.lost, link["delay"])
    assert run.lost.any() == ("loss" in link)
    np.testing.assert_array_equal(run.sent, expected.sent)
    np.testing.assert_array_equal(run.received, expected.received)
    np.testing.assert_allclose(run.xhat, expected.xhat, atol=1e-10)


def test_a_kalman_filter_takes_a_late_reading_as_new():
    run = traces(cs.SendOnDelta(0.2), cs.EventKalman(), delay=4, loss=0.2, P0=1)
    late = np.roll(run.y, 4, axis=0)
    expected = reference.kalman(
        TWO_SENSORS, late, run.u, run.received, np.eye(3), lambda k, i, s: (s["last"][i], 0.04 / 3)
    )
    np.testing.assert_allclose(run.xhat, expected, atol=1e-9)


@pytest.mark.parametrize(("loss", "burst"), [(0.2, 1), (0.2, 5), (0.6, 2)])
def test_bursts_have_the_rate_and_the_mean_length_that_were_asked_for(loss, burst):
    run = traces(cs.Periodic(2), OBSERVER, 100_000, loss=loss, burst=burst)
    for lost in run.lost[::2].T:
        lengths = runs_of_losses(lost)
        assert lost.mean() == pytest.approx(loss, abs=4 * np.sqrt(loss * 2 * burst / len(lost)))
        assert lengths.mean() == pytest.approx(burst, abs=4 * lengths.std() / len(lengths) ** 0.5)


def test_max_lost_cuts_bursts_short():
    run = traces(cs.Periodic(), OBSERVER, 5000, loss=0.5, burst=10, max_lost=[3, 0])
    assert runs_of_losses(run.lost[:, 0]).max() == 3
    assert not run.lost[:, 1].any()


def test_the_worst_pattern_delivers_the_first_message_and_then_as_few_as_it_may():
    run = traces(cs.SendOnDelta(0.1), OBSERVER, loss=1, max_lost=[1, 3])
    for lost, sent, period in zip(run.lost.T, run.sent.T, (2, 4), strict=True):
        np.testing.assert_array_equal(lost[sent], np.arange(sent.sum()) % period > 0)


@pytest.mark.parametrize(("min_interval", "delay", "max_lost"), [(1, 2, 0), (1, 2, 1), (7, 1, 2)])
def test_a_ramp_on_the_worst_link_reaches_the_bound_on_the_held_value(
    min_interval, delay, max_lost
):
    plant, delta = cs.Plant(A=1, C=1, w_rms=1, v_rms=0), 4
    trigger = cs.SendOnDelta(delta, strict=True, min_interval=min_interval)
    link = {"delay": delay, "loss": 1, "max_lost": max_lost}
    run = traces(trigger, cs.GainScheduledObserver(1, 1), plant=plant, w=1, **link)
    band = max(delta, min_interval - 1)
    assert np.abs(run.y - run.xhat).max() == band + max_lost * (band + 1) + delay


@pytest.mark.parametrize("sensor", ["deadband", "adaptive"])
def test_a_design_for_a_link_keeps_its_budget_there(sensor):
    link = {"delay": 2, "max_lost": int(sensor == "deadband")}
    options = {"sensor": sensor, "max_slew": 0.01, "min_interval": 2, **link}
    design = cs.design_max_delta(PAPER, 0.2, method="worst_case", **options)
    scheme = PAPER, design.trigger, design.estimator
    # An input that takes the output along at nearly the largest slew.
    run = cs.simulate(*scheme, steps=400, u=0.04, w=0, v=0, loss=1, traces=True, **link)
    assert 0.008 < np.abs(np.diff(run.traces.y[0, :, 0])).max() <= 0.01
    assert 0.05 < run.rms < 0.2


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"delay": 1.5}, "delay must be a whole number"),
        ({"delay": -1}, "delay must not be negative"),
        ({"delay": 10**9}, "delay is in steps, at most"),
        ({"loss": 0.1, "burst": 0.5}, "at least 1"),
        ({"loss": 0.9, "burst": 2}, "give burst >= 9"),
        ({"delay": [1, 2]}, "one node with one link"),
    ],
)
def test_a_senseless_link_is_refused(link, message):
    with pytest.raises(cs.InputError, match=message):
        traces(cs.ModelTrigger(0.1, GAIN), cs.ModelPredictor(), **link)
