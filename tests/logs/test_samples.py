"""The invented files in fixtures/logs. Most hold 30 samples at 60 s, from 21.01 to 20.64 °C."""

import numpy as np
import pytest
from tables import FIXTURES, room

import codesign as cs

SIGNAL = np.loadtxt(FIXTURES / "no_header.dat")[:, 2]


def read(file, column="T", dt=60, **options):
    return cs.read_log(FIXTURES / file, room(dt), columns={"T": column}, **options)


@pytest.mark.parametrize(
    ("file", "column", "missing", "note"),
    [
        ("arduino_labels.txt", "T", [], ""),
        ("arduino_monitor.txt", "T", [], ""),
        ("grafana_epoch_ms.csv", "T", [], "epoch in ms"),
        ("grafana_formatted.csv", "T", [], ""),
        ("r_row_names.csv", "T", [], ""),
        ("toa5.dat", "AirT", [], ""),
        ("no_header.dat", 2, [], "column 0 as the time"),
        ("ha_two_entities.csv", "sensor.room", [], "30 rows of other series"),
        ("influx_two_fields.csv", "temp", [], "30 rows of other series"),
        ("hobo_event_row.csv", "Temp", [], "1 row between the samples"),
        ("hobo_fahrenheit.csv", "Temp", [], "from °F to degC"),
        ("units_header_fahrenheit_renamed.csv", "Probe (degF)", [], "from degF to degC"),
        ("ha_unavailable.csv", "sensor.room", [7, 8], "'unavailable', 'unknown': lines 9, 10"),
        ("pi_bad_value.csv", "T", [7], "'I/O Timeout': line 9"),
        ("one_dropped_row.csv", "T", [9], "1 sample missing in 1 gap: before line 11"),
        ("fault_code_9999.csv", "T", [7, 8, 9, 10], "fault code (-9999)"),
    ],
)
def test_each_file_gives_the_signal_and_says_what_was_chosen(file, column, missing, note):
    log, expected = read(file, column), SIGNAL.copy()
    expected[missing] = np.nan
    # Fahrenheit is written to 0.01.
    np.testing.assert_allclose(log.y[:, 0], expected, rtol=0, atol=0.003 * ("fahrenheit" in file))
    assert note in " ".join(log.notes) if note else not log.notes


@pytest.mark.parametrize(
    ("file", "column", "series"),
    [
        ("ha_two_entities.csv", "state", "'sensor.room', 'sensor.cellar'"),
        ("influx_two_fields.csv", "_value", "'temp', 'co'"),
    ],
)
def test_asking_for_the_column_of_a_long_table_lists_its_series(file, column, series):
    with pytest.raises(cs.InputError, match=series):
        read(file, column)


def test_an_outage_keeps_its_length():
    y = read("thingspeak_outage.csv", "field1").y[:, 0]
    np.testing.assert_array_equal(y, np.insert(SIGNAL, 15, np.full(600, np.nan)))


def test_another_period_is_resampled_with_a_note_or_refused():
    log = read("thingspeak_wrong_period.csv", "field1")
    np.testing.assert_array_equal(log.y[:, 0], SIGNAL[::4])
    assert "every 15 s, and resampled to 60 s" in log.notes[0]
    with pytest.raises(cs.InputError, match=r"period is 15 s.*give dt"):
        read("thingspeak_wrong_period.csv", "field1", dt=5)


def test_a_clock_change_is_undone_or_pointed_out():
    whole = read("local_time_dst.csv", dt=600, timezone="Europe/Berlin")
    np.testing.assert_array_equal(whole.y[:, 0], SIGNAL)
    assert "looks like a clock change" in read("local_time_dst.csv", dt=600).notes[-1]


def test_a_fault_code_is_left_out_unless_it_is_wanted():
    log = read("fault_code_127.csv")
    assert np.flatnonzero(np.isnan(log.y)).tolist() == [500]
    assert log.doubts == log.notes and "(-127): line 502" in log.notes[0]
    assert read("fault_code_127.csv", keep_outliers=True).y[500, 0] == -127
