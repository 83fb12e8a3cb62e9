"""Exports that the project does not hold. SOD_CODESIGN_DATA names the folder above exports/."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import codesign as cs

DATA = Path(os.environ.get("SOD_CODESIGN_DATA", "data")).resolve()
# The output, how pandas finds its column when told, and the period and length of the grid
EXPORTS = [
    ("chronograf.csv", "kWh.first_value", 1, {}, 3600, 705),
    ("grafana.csv", "kWh.first", 1, {}, 3600, 721),
    ("heater_no_header.csv", 2, 2, {"header": None}, 1, 571),
    ("hobomobile.csv", "Temp", 1, {"skiprows": 2, "skipinitialspace": True}, 900, 986),
    ("hoboware.csv", "Temp", 2, {"skiprows": 1}, 3600, 1000),
    ("home_assistant.csv", "state", 1, {}, 3600, 747),
    (
        "labview_multi_time_column.lvm",
        "Acceleration",
        3,
        {"skiprows": 22, "sep": "\t"},
        1 / 51200,
        3,
    ),
    ("two_heaters.txt", "Temperature 1", 3, {}, 3, 201),
]


@pytest.mark.parametrize(("file", "name", "column", "layout", "dt", "size"), EXPORTS)
def test_every_value_of_an_export_is_on_the_grid_in_order(file, name, column, layout, dt, size):
    if not (path := DATA / "exports" / file).exists():
        pytest.skip(f"exports/{file} is not in the folder named by SOD_CODESIGN_DATA")
    log = cs.read_log(path, outputs=[name])
    assert (log.dt, len(log.y)) == (pytest.approx(dt), size)
    found = pd.Series(log.y[:, 0]).dropna()
    written = pd.read_csv(path, index_col=False, **layout).iloc[:, column].dropna()
    if log.report_on_change[0]:
        found, written = found.unique(), written.unique()
    np.testing.assert_array_equal(found, written)
