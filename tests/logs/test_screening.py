import numpy as np
import pytest
import reference
from scipy.signal import lfilter

import codesign as cs
from codesign.logs.faults import wild_samples
from codesign.logs.screening import anomalies, screen
from codesign.model.log import outages, stretches


def wandering(seed, pole=0.99, w=0.1, v=0.05, rows=3000):
    noise = np.random.default_rng(seed).normal(size=(2, rows))
    return lfilter([w], [1, -pole], noise[0]) + v * noise[1]


def quantised(y, step):
    return (np.round(y / step) * step).round(2)


def through_deadband(y, band):
    sent = np.asarray(reference.send_on_delta(y, band), dtype=bool)
    return y[np.maximum.accumulate(np.where(sent, np.arange(len(y)), 0))], sent


def ordinary_signals(seed):
    rng, steps = np.random.default_rng(seed), np.arange(3000)
    settling = 20 + 40 * (1 - np.exp(-steps / rng.uniform(20, 400)))
    yield wandering(seed)
    yield quantised(wandering(seed), 10 ** rng.uniform(-1.5, 0))
    yield quantised(wandering(seed, pole=1, w=0.02, v=0.01), 0.3223)
    yield quantised(settling + rng.uniform(0, 0.2) * rng.normal(size=3000), 0.3223)
    yield quantised(np.concatenate((np.full(500, 20.0), settling)), 0.3223)
    yield quantised(40 + 10 * np.sin(steps / 50) + 0.05 * rng.normal(size=3000), 0.3223)
    yield np.repeat(wandering(seed, rows=600), 5)  # a slow sensor, logged fast
    yield np.cumsum(rng.poisson(2, 3000) * (steps % 24 < 10))  # a meter that rests at night
    yield 300 * (steps % 400 < 200) + rng.normal(size=3000)
    yield 30 * (steps > 2950) + wandering(seed)
    yield np.where(steps % 1000 < 100, 30, 0.1) * rng.normal(size=3000)
    yield 100 * (steps % 20 == 0) * rng.uniform(1, 2, 3000) + rng.normal(size=3000)
    yield lfilter([50], [1, -0.8], steps % 700 == 350) + 0.1 * rng.normal(size=3000)
    yield np.where(rng.random(3000) < 0.4, np.nan, wandering(seed))
    yield rng.uniform(0, 360, 3000)


@pytest.mark.parametrize("seed", range(20))
def test_ordinary_signals_raise_no_alarm(seed):
    for kind, y in enumerate(ordinary_signals(seed)):
        assert screen(cs.Log(y)).notes == (), kind
        assert not wild_samples(y).any(), kind


@pytest.mark.parametrize("band", [0.2, 0.5, 1.0])
@pytest.mark.parametrize("resolution", [0.01, 0.0625])
@pytest.mark.parametrize("is_held", [True, False])
def test_a_deadband_is_found_with_its_width(band, resolution, is_held):
    held, sent = through_deadband(quantised(wandering(0), resolution), band)
    (found,) = anomalies(cs.Log(held if is_held else np.where(sent, held, np.nan)))
    assert [note.code for note in found.notes] == ["deadband"]
    assert band <= found.band + 1e-9 <= band + resolution + 0.02
    assert "report-on-change" in found.notes[0]


@pytest.mark.parametrize("frozen", [range(2400, 3000), range(1000, 1300), range(400)])
@pytest.mark.parametrize("resolution", [0.01, 0.1])
def test_a_stuck_sensor_is_found_with_its_rows(frozen, resolution):
    y = quantised(wandering(1) + 3 * np.sin(np.arange(3000) / 70), resolution)
    y[frozen] = y[frozen.start]
    other, found = anomalies(cs.Log(np.column_stack((wandering(2), y)), outputs=["a", "b"]))
    (span,), (note,) = found.stuck, found.notes
    assert (other.notes, note.code, note[:3], span.stop) == ([], "stuck", "'b'", frozen.stop)
    assert 0 <= frozen.start - span.start < 5


def test_a_saturated_sensor_is_named_and_believed_although_it_leaves_its_limit_briefly():
    y = np.minimum(100, np.linspace(60, 140, 3000) + 3 * wandering(5))
    y[1700:], y[2300:2303] = 100, (99.6, 99.1, 99.7)
    (found,) = anomalies(cs.Log(y))
    assert (found.stuck, [note.code for note in found.notes]) == ([], ["at_limit"])
    assert "to 2300, 2304 to 3000" in found.notes[0]
    pulses = (np.arange(3000) % 50 == 0) * np.random.default_rng(0).uniform(1, 2, 3000)
    assert screen(cs.Log(pulses)).notes == ()


@pytest.mark.parametrize(
    ("period", "lowest"), [(360, 0), (360, -180), (2 * np.pi, -np.pi), (65536, 0)]
)
@pytest.mark.parametrize("turns", [0, 3])
def test_a_wrap_is_found_with_its_period(period, lowest, turns):
    angle = period * (wandering(3) / 50 + np.linspace(0, turns, 3000))
    screened = screen(cs.Log(angle % period + lowest))
    assert screened.periods == [period]
    np.testing.assert_array_equal(screened.raw[:, 0], angle % period + lowest)
    np.testing.assert_allclose(np.diff(screened.log.y[:, 0]), np.diff(angle), atol=1e-9)
    assert f"at sample {np.flatnonzero(np.diff(angle // period))[0] + 2}" in screened.notes[0]


@pytest.mark.parametrize(
    ("rows", "code"),
    [
        ([700], -127),
        ([0, 2999], 85),
        ([5, 7, 8], 0),
        (range(100, 400), -9999),
        (range(0, 3000, 15), 85),
    ],
)
def test_fault_codes_are_wild_and_nothing_else_is(rows, code):
    y = 21 + wandering(4)
    y[1500:1520], y[list(rows)] = np.nan, code
    assert np.flatnonzero(wild_samples(y)).tolist() == list(rows)


def test_outages_are_long_beside_the_usual_interval():
    y = np.full(3000, np.nan)
    y[:1000:25] = y[2000::25] = 1
    log = cs.Log(y)
    assert outages(log) == [range(976, 2000)]
    assert stretches(log, outages(log)) == [slice(0, 976), slice(2000, 3000)]
