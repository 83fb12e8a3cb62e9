import re

import numpy as np
import pandas as pd
import pytest
import reference
from filterpy.kalman import KalmanFilter
from plants import PAPER, TWO_SENSORS
from scipy.signal import lfilter

import codesign as cs

PLANT = TWO_SENSORS.replace(u0=1, y0=[20, 5])
DESIGN = cs.design_max_delta(PLANT, 0.25)


def recording(plant, steps=3000, **scenario):
    u = plant.u0 + 0.1 * np.sin(np.arange(steps) / 30)[:, None]
    run = cs.simulate(
        plant, cs.Periodic(), cs.EventKalman(), steps=steps, seed=0, u=u, traces=True, **scenario
    )
    return run.traces.y[0], u


def test_messages_match_a_plain_deadband_and_skip_missing_samples():
    y, u = recording(PLANT)
    y[100:140, 0] = np.nan
    result = cs.replay(DESIGN, cs.Log(y, u))
    taken = [column[~np.isnan(column)] for column in y.T]
    expected = [
        reference.send_on_delta(*pair).sum() for pair in zip(taken, DESIGN.deltas, strict=True)
    ]
    assert (result.samples, list(result.messages), result.missing) == (3000, expected, (40, 0))
    assert result.saving == pytest.approx(1 - sum(expected) / 5960)
    assert "no true state" in str(result)


def test_the_distance_is_to_filterpys_full_rate_estimate():
    y, u = recording(PLANT, steps=600)
    result = cs.replay(DESIGN, cs.Log(y, u))
    peer, estimates = KalmanFilter(3, 2), []
    peer.F, peer.B, peer.H, peer.R = PLANT.A, PLANT.Bu, PLANT.C, PLANT.R
    peer.Q = PLANT.Bw @ PLANT.Q @ PLANT.Bw.T
    for sample, applied in zip(y - PLANT.y0, u - PLANT.u0, strict=True):
        peer.update(sample)
        estimates.append(peer.x.ravel().copy())
        peer.predict(applied[:, None])
    # The two start differently, and then forget it.
    np.testing.assert_allclose(result.full_rate_xhat[300:], estimates[300:], atol=1e-8)
    gaps = np.linalg.norm(result.xhat - estimates, axis=1)
    assert result.distance == pytest.approx(np.sqrt(np.mean(gaps**2)), rel=0.02)


def test_a_log_that_starts_far_from_rest_still_fits():
    near, far = (cs.replay(DESIGN, cs.Log(*recording(PLANT, x0=x0))) for x0 in (0, [30, -20, 10]))
    assert near.fits
    assert far.fits
    assert far.distance == pytest.approx(near.distance, rel=0.1)


@pytest.mark.parametrize(("factor", "word"), [(2, "noisier"), (0.5, "quieter")])
def test_other_noise_levels_do_not_fit(factor, word):
    actual = PLANT.replace(w_rms=factor * PLANT.w_rms, v_rms=factor * PLANT.v_rms)
    result = cs.replay(DESIGN, cs.Log(*recording(actual)))
    np.testing.assert_allclose(result.noise_ratio, factor, rtol=0.05)
    assert not result.fits
    assert word in str(result)


@pytest.mark.parametrize(
    "plant",
    [
        PAPER.replace(v_rms=0.05),
        PLANT.replace(Bw=np.eye(3)[:, [0, 2]], w_rms=[0.1, 0.02], v_rms=[0.05, 0.03]),
    ],
)
def test_noise_levels_are_recovered_whatever_the_plant_claims(plant):
    y, u = recording(plant, 20_000, x0=5)
    y[::7, 0] = np.nan
    fitted = cs.estimate_noise(plant.replace(w_rms=0, v_rms=100), cs.Log(y, u))
    np.testing.assert_allclose(fitted.w_rms, plant.w_rms, rtol=0.06)
    np.testing.assert_allclose(fitted.v_rms, plant.v_rms, rtol=0.06)


def test_logs_that_say_nothing_of_the_noise():
    with pytest.raises(cs.InputError, match="never changes"):
        cs.estimate_noise(PAPER, cs.Log(np.ones(100), np.ones(100)))
    with pytest.raises(cs.InputError, match="at least 20"):
        cs.estimate_noise(PAPER, cs.Log(np.arange(5), np.ones(5)))
    with pytest.raises(cs.InputError, match="u has 0 columns; expected 1"):
        cs.estimate_noise(PAPER, cs.Log(np.arange(50)))


@pytest.mark.parametrize(
    ("rows", "change", "hint"),
    [(slice(None), -273, "steadily below"), (700, -9999, "Sample 701 of 'y1'")],
)
def test_an_offset_or_a_fault_code_is_not_passed_off_as_noise(rows, change, hint):
    plant = cs.Plant(A=0.95, Bu=0.1, C=1, w_rms=0.02, v_rms=0.03, y0=293)
    y, u = recording(plant, steps=1000)
    design = cs.design_max_delta(plant, 0.1)
    assert len(cs.replay(design, cs.Log(y, u)).notes) == 1
    y[rows] += change
    assert hint in cs.replay(design, cs.Log(y, u)).notes[1]
    with pytest.warns(UserWarning, match=hint):
        cs.estimate_noise(plant, cs.Log(y, u))


def local_level_estimates(y, Q, R, start):
    """A scalar Kalman filter for a random walk, written out. NaN is no sample."""
    x, P, estimates = start, (Q + np.sqrt(Q * Q + 4 * Q * R)) / 2, []
    for sample in y:
        if not np.isnan(sample):
            x, P = x + P / (P + R) * (sample - x), P * R / (P + R)
        estimates.append(x)
        P += Q
    return np.array(estimates)


WALK = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0.05)


def walk(rows=3000, seed=0, pole=1):
    """The state, and its measurement."""
    w, v = np.random.default_rng(seed).normal(size=(2, rows))
    x = lfilter([0.1], [1, -pole], w)
    return x, x + 0.05 * v


def test_the_clock_is_as_near_as_the_design_and_a_slower_one_is_not():
    _, y = walk()
    result = cs.replay(cs.design_max_delta(WALK, 0.4), cs.Log(y))
    full = local_level_estimates(y, 0.01, 0.0025, y[0])

    def distance(period):
        samples = np.where(np.arange(3000) % period == 0, y, np.nan)
        return np.sqrt(np.mean((local_level_estimates(samples, 0.01, 0.0025, y[0]) - full) ** 2))

    period = result.clock_period
    assert distance(period) <= result.distance < min(map(distance, (period + 1, 2 * period)))
    assert result.clock_messages == (len(range(0, 3000, period)),)
    assert result.messages < result.clock_messages
    assert result.advice is None


def test_a_design_that_sends_more_than_the_clock_says_so():
    driven = cs.Plant(A=1, Bu=10, C=1, w_rms=0.1, v_rms=0.05)
    result = cs.replay(cs.design_max_delta(driven, 0.4), cs.Log(*recording(driven)))
    assert sum(result.messages) > sum(result.clock_messages)
    assert "clock" in result.advice
    assert "Advice" in str(result)
    option = dict(re.findall(r"(\w+)='(\w+)'", result.advice))
    better = cs.replay(cs.design_max_delta(driven, 0.4, **option), cs.Log(*recording(driven)))
    assert better.messages <= better.clock_messages < result.messages


def test_the_estimated_error_is_the_true_one_when_the_log_fits():
    x, y = walk(20_000)
    design = cs.design_max_delta(WALK, 0.12)
    result = cs.replay(design, cs.Log(y))
    true_error = np.sqrt(np.mean((x - result.xhat[:, 0]) ** 2))
    assert result.estimated_error == pytest.approx(true_error, rel=0.02)
    assert result.distance < 0.8 * true_error
    assert cs.replay(design, cs.Log(2 * y)).estimated_error is None


def test_the_estimated_error_allows_for_missing_samples():
    x, y = walk(20_000)
    y[np.arange(20_000) % 12 > 3] = np.nan
    result = cs.replay(cs.design_max_delta(WALK, 0.12), cs.Log(y))
    true_error = np.sqrt(np.mean((x - result.xhat[:, 0]) ** 2))
    assert result.estimated_error == pytest.approx(true_error, rel=0.04)


def test_a_slow_clock_is_found_although_a_faster_one_misses():
    y = np.sin(2 * np.pi * np.arange(600) / 6)
    result = cs.replay(cs.design_observer(WALK, 2), cs.Log(y))
    # A period of 4 holds readings through the opposite half cycle. One of 6 n reads only the mean.
    full = local_level_estimates(y, 0.01, 0.0025, 0)
    fourth = local_level_estimates(np.where(np.arange(600) % 4, np.nan, y), 0.01, 0.0025, 0)
    assert np.sqrt(np.mean((fourth - full) ** 2)) > result.distance
    assert result.clock_messages[0] <= 10


SCHEMES = [
    {"sensor": "adaptive"},
    {"sensor": "adaptive", "noise": "white", "reference": "prediction", "shared_node": True},
    {"reference": "prediction", "shared_node": True},
    {"noise": "white"},
    {"sensor": "model"},
    {"sensor": "model", "noise": "white"},
]


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: "-".join(map(str, scheme.values())))
def test_a_replay_of_a_simulation_has_its_messages_and_its_error(scheme):
    design = cs.design_max_delta(PLANT, 0.25, **scheme)
    u = PLANT.u0 + 0.1 * np.sin(np.arange(6000) / 30)[:, None]
    run = cs.simulate(
        PLANT, design.trigger, design.estimator, steps=6000, seed=0, u=u, traces=True
    ).traces
    result = cs.replay(design, cs.Log(run.y[0], u))
    np.testing.assert_allclose(result.messages, run.sent[0].sum(axis=0), rtol=0.1, atol=3)
    true_error = np.sqrt(np.sum((run.x[0] - result.xhat) ** 2) / 6000)
    assert result.estimated_error == pytest.approx(true_error, rel=0.05)
    if design.sensor != "deadband":
        assert (result.deviation_rms <= design.deltas).all()
        assert len(result.notes) == 1


def test_a_model_sensor_stays_near_on_a_log_that_its_model_does_not_fit():
    design = cs.design_max_delta(PLANT, 0.25, sensor="model", noise="white")
    y, u = recording(PLANT)
    result = cs.replay(design, cs.Log(y + np.sin(np.arange(3000) / 50)[:, None], u))
    assert result.distance == pytest.approx(result.deviation_rms[0], rel=1e-3)
    assert 0.9 * design.delta < result.distance <= design.delta
    assert f"({3 * result.messages[0]:,} numbers" in str(result)


def test_coloured_noise_of_the_right_size_is_named_to_a_design_for_white():
    plant = cs.Plant(A=0.5, C=1, w_rms=0.01, v_rms=0.1)
    design = cs.design_observer(plant, 0.1, noise="white")
    v = np.random.default_rng(0).normal(size=3000)
    white, coloured = (
        cs.replay(design, cs.Log(y)) for y in (0.1 * v, lfilter([0.06], [1, -0.8], v))
    )
    assert white.fits
    assert coloured.fits
    assert ["not white" in str(result.notes) for result in (white, coloured)] == [False, True]


def test_a_distance_over_the_budget_is_named():
    design = cs.design_max_delta(WALK, 0.4)
    parked = np.r_[np.zeros(5), np.full(500, 0.99 * design.delta)]
    notes = " ".join(cs.replay(design, cs.Log(parked)).notes)
    assert "over the budget" in notes
    assert "exceeds Delta/sqrt(3)" in notes


@pytest.mark.parametrize(("step", "is_named"), [(0.1, False), (0.11, True)])
def test_a_slew_that_passes_the_designs_is_named(step, is_named):
    design = cs.design_max_delta(WALK, 0.6, max_slew=0.1, delay=1, min_interval=2)
    result = cs.replay(design, cs.Log(20 + step * np.arange(50)))
    assert result.max_slew == pytest.approx([step])
    assert any("passes the design's max_slew" in note for note in result.notes) == is_named
    assert any("delivers every message at once" in note for note in result.notes)


@pytest.mark.parametrize("kind", ["masked", "null"])
def test_masked_values_and_nulls_are_missing_samples(kind):
    _, y = walk()
    y[::50] = -999
    given = np.ma.masked_equal(y, -999)
    if kind == "null":
        given = pd.Series(y, dtype="Float64").replace(-999, pd.NA)
    log = cs.Log(given)
    assert cs.replay(cs.design_max_delta(WALK, 0.3), log, keep_outliers=True).missing == (60,)
    assert cs.estimate_noise(WALK, log).w_rms == pytest.approx(0.1, rel=0.05)
    with pytest.raises(cs.InputError, match=r"Log\(y, u\)"):
        cs.estimate_noise(WALK, y)


def test_the_largest_slew_allows_for_missing_samples():
    result = cs.replay(cs.design_max_delta(WALK, 0.4), cs.Log([0, 0.2, np.nan, 0.8, 0.7]))
    assert result.max_slew == pytest.approx([0.3])


@pytest.mark.parametrize("outage", [slice(0, 2000), slice(500, 2500), slice(1000, None)])
def test_an_outage_with_no_record_of_the_inputs_changes_no_conclusion(outage):
    plant = cs.Plant(A=0.999, Bu=0.5, C=1, w_rms=0.01, v_rms=0.05, y0=20)
    y, u = recording(plant, x0=30)
    design, whole = cs.design_max_delta(plant, 0.3), cs.Log(y, u)
    y[outage], u[outage] = np.nan, u[outage][0]
    result = cs.replay(design, cs.Log(y, u))
    assert result.fits
    assert result.distance == pytest.approx(cs.replay(design, whole).distance, rel=0.15)
    assert np.isfinite(result.xhat).all()
    assert not result.sent[outage].any()
    assert "2,000 rows of outage" in str(result)
    fitted = cs.estimate_noise(plant, cs.Log(y, u))
    np.testing.assert_allclose([fitted.w_rms, fitted.v_rms], [[0.01], [0.05]], rtol=0.25)


def test_an_unstable_plant_is_not_predicted_across_an_outage():
    plant = cs.Plant(A=1.2, Bu=1, C=1, w_rms=0.1, v_rms=0.05)
    scheme = cs.Periodic(), cs.EventKalman()
    run = cs.simulate(plant, *scheme, steps=6000, seed=0, feedback=0.7, traces=True).traces
    y = np.where((np.arange(6000) // 500 % 11 == 0)[:, None], run.y[0], np.nan)
    result = cs.replay(cs.design_max_delta(plant, 0.3), cs.Log(y, run.u[0]))
    assert result.fits
    assert result.distance < 0.3


def test_a_sensor_that_begins_late_and_far_from_rest_still_fits():
    plant = cs.Plant(A=np.eye(2), C=np.eye(2), w_rms=0.1, v_rms=0.05)
    y = np.column_stack((walk(seed=1)[1], 500 + walk(seed=2)[1]))
    y[:600, 1] = np.nan
    assert cs.replay(cs.design_max_delta(plant, 0.5), cs.Log(y)).fits


def test_a_log_made_through_a_deadband_vouches_for_nothing():
    plant, (x, y) = WALK.replace(A=0.99), walk(pole=0.99)
    sent = np.asarray(reference.send_on_delta(y, 0.5), dtype=bool)
    held = y[np.maximum.accumulate(np.where(sent, np.arange(3000), 0))]
    result = cs.replay(cs.design_max_delta(plant, 0.3), cs.Log(held))
    assert (result.fits, result.estimated_error) == (False, None)
    assert "report-on-change" in result.notes[1]
    with pytest.warns(UserWarning, match="deadband of about 0.5"):
        fitted = cs.estimate_noise(plant, cs.Log(held))
    assert 1 <= fitted.v_rms / np.sqrt(np.mean((held - x) ** 2)) < 1.5


def test_a_file_of_changes_on_a_coarse_grid_still_has_its_band_allowed_for(tmp_path):
    _, y = walk(pole=0.99)
    sent = np.flatnonzero(reference.send_on_delta(y, 0.5))
    pd.DataFrame({"Time (s)": sent, "y1": y[sent]}).to_csv(tmp_path / "log.csv", index=False)
    plant = WALK.replace(w_rms=0.5, dt=25)
    result = cs.replay(cs.design_max_delta(plant, 1), tmp_path / "log.csv")
    assert (result.fits, result.is_judged, result.estimated_error) == (False, False, None)
    with pytest.warns(UserWarning, match="report-on-change"):
        assert cs.estimate_noise(plant, tmp_path / "log.csv").v_rms >= 0.5 / np.sqrt(3)


def test_a_fault_code_in_a_file_is_left_out_of_the_noise_and_listed(tmp_path):
    _, y = walk(1000)
    y[500] = -127
    pd.DataFrame({"Time (s)": range(1000), "y1": y}).to_csv(tmp_path / "log.csv", index=False)
    with pytest.warns(UserWarning, match="-127.*line 502"):
        assert cs.estimate_noise(WALK, tmp_path / "log.csv").v_rms == pytest.approx(0.05, rel=0.25)


def test_a_stuck_sensor_is_named_and_its_samples_do_not_count_as_quiet():
    _, y = walk()
    y[2400:] = y[2400]
    result = cs.replay(cs.design_max_delta(WALK, 0.3), cs.Log(y))
    assert not result.fits
    assert "samples 2401 to 3000" in result.notes[1]
    with pytest.warns(UserWarning, match="stuck"):
        assert cs.estimate_noise(WALK, cs.Log(y)).w_rms == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize(("rows", "code"), [(slice(700, 800), 0), (slice(0, None, 7), 65535)])
def test_a_held_or_a_frequent_code_is_not_taken_for_noise(rows, code):
    y = 21 + walk()[1]
    y[rows] = code
    with pytest.warns(UserWarning, match="left out"):
        assert cs.estimate_noise(WALK, cs.Log(y)).v_rms == pytest.approx(0.05, rel=0.1)


def test_a_heading_is_unwrapped():
    heading, design = 362 + walk()[1], cs.design_max_delta(WALK, 0.3)
    wrapped, plain = (cs.replay(design, cs.Log(y)) for y in (heading % 360, heading))
    assert (wrapped.messages, wrapped.fits) == (plain.messages, True)
    assert "wraps around by 360" in wrapped.notes[1]


def test_wild_samples_in_arrays_are_left_out_unless_kept():
    _, y = walk()
    y[[700, 1900]] = -127
    with pytest.warns(UserWarning, match="Sample 701 of 'y1' is -127.* like 1901"):
        assert cs.estimate_noise(WALK, cs.Log(y)).v_rms == pytest.approx(0.05, rel=0.1)
    design = cs.design_max_delta(WALK, 0.3)
    assert cs.replay(design, cs.Log(y)).missing == (2,)
    assert not cs.replay(design, cs.Log(y), keep_outliers=True).fits
    with pytest.warns(UserWarning, match="decimal has no effect"):
        cs.replay(design, cs.Log(y), decimal=",")


@pytest.mark.parametrize(("mix", "gap"), [(0, 200), (0, 1000), (0.7, 200)])
def test_noise_levels_survive_a_long_gap_in_the_one_sensor_of_an_unstable_mode(mix, gap):
    T = np.array([[1, mix], [-mix, 1]])
    C = np.linalg.inv(T)
    A = T @ np.diag([0.9, 1.1]) @ C
    plant = cs.Plant(A=A, Bu=T[:, 1], Bw=T.sum(axis=1), C=C, w_rms=0.1, v_rms=0.05)
    scheme = cs.Periodic(), cs.EventKalman()
    run = cs.simulate(plant, *scheme, steps=3000, seed=0, feedback=0.7 * C[1], traces=True).traces
    y = run.y[0].copy()
    y[1200 : 1200 + gap, 1] = np.nan
    fitted = cs.estimate_noise(plant, cs.Log(y, run.u[0]))
    np.testing.assert_allclose([*fitted.w_rms, *fitted.v_rms], [0.1, 0.05, 0.05], rtol=0.06)
