from collections import deque

import numpy as np
import pandas as pd
import pytest

import codesign as cs

GAP = [[1.0], [np.nan], [3.0]]
MASKED = np.ma.masked_equal([1, -999, 3], -999)
WITH_A_GAP = {
    "masked integers": MASKED,
    "masked floats": MASKED.astype(np.float32)[:, None],
    "a list of masked rows": list(MASKED[:, None]),
    "a list with the masked constant": [1.0, np.ma.masked, 3.0],
    "nested tuples": ((1,), (np.ma.masked,), (3,)),
    "a deque": deque(MASKED),
    "None": [1, None, 3],
    "pd.NA": [1, pd.NA, 3],
    "a nullable series": pd.Series([1, None, 3], dtype="Int64"),
    "a nullable frame": pd.DataFrame({"y": pd.array([1, None, 3], dtype="Float64")}),
    "an object series": pd.Series([1, pd.NA, 3], dtype=object),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", WITH_A_GAP)
def test_masked_and_null_values_are_missing_samples_or_refused(kind):
    np.testing.assert_array_equal(cs.Log(WITH_A_GAP[kind]).y, GAP)
    with pytest.raises(cs.InputError, match="Bw contains NaN or a missing"):
        cs.Plant(A=np.eye(3), C=np.eye(3), Bw=WITH_A_GAP[kind], w_rms=1, v_rms=1)


def test_a_mask_that_hides_nothing_changes_nothing():
    plant = cs.Plant(A=np.ma.array([[0.5]]), C=np.ma.array([2], mask=[False]), w_rms=1, v_rms=1)
    assert (plant.A.item(), plant.C.item(), type(plant.A)) == (0.5, 2, np.ndarray)


def test_a_masked_sample_is_skipped_by_the_estimator():
    plant = cs.Plant(A=0.9, C=1, w_rms=0.1, v_rms=0.01)
    estimates = []
    for second in (np.nan, np.ma.masked, [pd.NA]):
        receiver = cs.OnlineEstimator(plant, cs.SendOnDelta(0.1), cs.IntermittentKalman())
        receiver.update(5.0)
        receiver.predict()
        estimates.append(receiver.update(second).item())
    assert estimates[0] > 4
    assert estimates == [estimates[0]] * 3


def with_noise(Q):
    return cs.Plant(A=np.eye(len(Q)), C=np.eye(len(Q)), Q=Q, v_rms=1)


def printed(Q, style):
    return np.array([[float(format(entry, style)) for entry in row] for row in Q])


ROUNDINGS = {
    "3 digits": (lambda Q: printed(Q, ".2e"), 5e-3),
    "4 digits, rescaled": (lambda Q: 1e-3 * printed(Q, ".3e"), 5e-4),
    "4 digits, divided": (lambda Q: printed(Q, ".3e") / 7, 5e-4),
    "4 digits, single": (lambda Q: printed(Q, ".3e").astype(np.float32), 5e-4),
    "6 digits": (lambda Q: printed(Q, ".5e"), 5e-6),
    "single precision": (lambda Q: Q.astype(np.float32), 1e-6),
}


@pytest.mark.parametrize("kind", ROUNDINGS)
def test_a_rounded_singular_covariance_is_raised_by_no_more_than_its_rounding(kind):
    rounded, error = ROUNDINGS[kind]
    rng, indefinite = np.random.default_rng(0), 0
    for _ in range(40):
        n = rng.integers(2, 7)
        G = rng.normal(size=(n, rng.integers(1, n))) * 10 ** rng.uniform(-5, 5, (n, 1))
        given = rounded(G @ G.T)
        plant = with_noise(given)
        unit = np.outer(plant.w_rms, plant.w_rms)
        indefinite += np.linalg.eigvalsh(given / unit)[0] < 0
        assert np.linalg.eigvalsh(plant.Q / unit)[0] > -1e-8
        added = np.linalg.eigvalsh((plant.Q - given) / unit)
        assert -1e-14 < added[0] <= added[-1] < 2 * n * error
        assert np.array_equal(plant.replace(v_rms=2).Q, plant.Q)
    assert indefinite > 10


@pytest.mark.parametrize(
    ("Q", "error"),
    [
        ([[3.086e-7, 1.852e-5], [1.852e-5, 1.111e-3]], [[1e-10, 1e-8], [1e-8, 1e-6]]),
        ([[0.0, 0.0005], [0.0005, 0.01]], 5e-5),
        ([[-1e-17, 1e-17], [1e-17, 1 / 3]], 1e-14),
    ],
)
def test_printed_and_computed_covariances_are_accepted(Q, error):
    plant = with_noise(Q)
    assert (np.abs(plant.Q - Q) <= error).all()
    assert np.linalg.det(plant.Q) >= 0
    assert np.array_equal(plant.replace(v_rms=2).Q, plant.Q)


@pytest.mark.parametrize(
    "Q",
    [
        [[1, 1.01], [1.01, 1]],
        [[1.00001, 1.001], [1.001, 1]],
        [[0, 0.1], [0.1, 1]],
        [[0, 1], [1, 0]],
        [[1, 0], [0, -1e-9]],
        [[1e12, 2], [2, 1e-12]],
        [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]],
    ],
)
def test_what_rounding_cannot_explain_is_refused(Q):
    with pytest.raises(cs.InputError, match="negative eigenvalue"):
        with_noise(Q)
