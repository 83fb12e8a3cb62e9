import numpy as np
import pytest
import reference
from filterpy.kalman import KalmanFilter
from plants import PAPER, TWO_SENSORS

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
