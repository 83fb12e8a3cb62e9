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
