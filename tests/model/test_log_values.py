import numpy as np
import pandas as pd
import pytest

import codesign as cs


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal([1, -999, 3], -999),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
        pd.DataFrame({"T": [1, None, 3]}, dtype="Float64"),
    ],
)
def test_masked_values_and_nulls_are_missing_samples(y):
    np.testing.assert_array_equal(cs.Log(y).y, [[1], [np.nan], [3]])
    with pytest.raises(cs.InputError, match=r"^u "):
        cs.Log([1, 2, 3], y)


def test_a_log_of_another_period_is_refused():
    plant = cs.Plant(A=0.9, C=1, w_rms=1, v_rms=1, dt=60)
    with pytest.raises(cs.InputError, match="period is 15 s"):
        cs.estimate_noise(plant, cs.Log(np.arange(100), dt=15))


@pytest.mark.parametrize(
    "keywords", [{"outputs": ["a", "b"]}, {"inputs": "u"}, {"report_on_change": [True, False]}]
)
def test_names_and_flags_must_fit_the_columns(keywords):
    with pytest.raises(cs.InputError, match=next(iter(keywords))):
        cs.Log([1, 2], **keywords)
