"""Files that could pass for something else, and the options that say what they are."""

import pickle

import numpy as np
import pandas as pd
import pytest
from tables import FIXTURES, HUMIDITY, ROOM, ROWS, csv, lines, room, saved

import codesign as cs
from codesign.api.recordings import screened_signals
from codesign.cli.log_arguments import log_keywords
from codesign.cli.parser import parser


def read(file, name, **options):
    return cs.read_log(FIXTURES / file, outputs=[name], **options)


def frame(values, seconds=None, **options):
    seconds = 60 * np.arange(len(values)) if seconds is None else seconds
    return cs.read_log(pd.DataFrame({"Time (s)": seconds, "T": values}), outputs="T", **options)


def codes(log):
    return [note.code for note in log.notes]


def set_back(before, again, after):
    """A row a minute, whose value is its number. The clock goes back over `again` of them."""
    minutes = np.r_[:before, before - again : before + after]
    times = pd.Timestamp("2026-01-07") + pd.to_timedelta(minutes, "min")
    return pd.DataFrame({"time": times, "T": np.arange(len(times), dtype=float)})


def test_a_long_log_spares_the_few_rows_that_its_clock_stamps_again():
    log = cs.read_log(set_back(2000, 12, 1000), outputs="T")
    np.testing.assert_array_equal(log.y[:, 0], np.r_[:2000, 2012:3012])
    assert codes(log) == ["clock_set_back"]
    assert "12 rows" in log.notes[0]


@pytest.mark.parametrize("rows", [(2000, 100, 1000), (200, 12, 100), (3000, 12, -2)])
def test_a_longer_overlap_or_one_that_never_ends_is_refused(rows):
    with pytest.raises(cs.InputError, match="the time goes back"):
        cs.read_log(set_back(*rows), outputs="T")


def test_a_cell_with_its_own_unit_is_converted_to_the_unit_given():
    cells = pd.read_csv(FIXTURES / "scaled_cells.csv")["kiln"].str.split(expand=True)
    watts = cells[0].astype(float) * cells[1].map({"W": 1, "kW": 1000})
    log = read("scaled_cells.csv", "kiln", units={"kiln": "W"})
    np.testing.assert_allclose(log.y[:, 0], watts)
    assert log.units == {"kiln": "W"}


@pytest.mark.parametrize(
    ("header", "rows", "unit", "expected"),
    [
        ("T", ["1.5 kW", "900", "0.002 MW"], "W", [1500, 900, 2000]),
        ("T,unit", ["1.5,kW", "900,W", "2.5,kW"], "W", [1500, 900, 2500]),
        ("T", ["1.5 kVA", "900 VA", "2 kVA"], "VA", [1500, 900, 2000]),
        ("T (K)", ["212 °F", "20", "32 °F"], "degC", [100, 20, 0]),
        ("T", ["20 Grad", "21 Grad", "22 Grad"], "degC", [20, 21, 22]),
        ("T", ["1.5k", "900", "2k"], "W", None),
        ("T", ["1.5 kcps", "900 Hz", "2 cps"], "Hz", None),
    ],
)
def test_units_never_hide_the_scale_of_a_row(tmp_path, header, rows, unit, expected):
    path = saved(tmp_path, csv(range(3), rows, header=f"time,{header}"))
    if expected is None:
        with pytest.raises(cs.InputError, match="cannot be converted"):
            cs.read_log(path, outputs="T", units={"T": unit})
    else:
        y = cs.read_log(path, outputs="T", units={"T": unit}).y[:, 0]
        assert y == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("file", "name", "code"),
    [("code_runs.csv", "CO", -200), ("code_majority.csv", "wave_height", 99)],
)
def test_a_loggers_code_is_pointed_out_or_left_out(file, name, code):
    assert f"missing=[{code}]" in read(file, name).doubts[0]
    expected = pd.read_csv(FIXTURES / file, na_values=[code])[name]
    for source in (FIXTURES / file, pd.read_csv(FIXTURES / file)):
        log = cs.read_log(source, outputs=name, missing=[code, 7], keep_outliers=True)
        np.testing.assert_array_equal(log.y[:, 0], expected)
        assert codes(log) == ["named_codes"]
    screened = screened_signals(read(file, name), None, None, None, {"missing": code})
    np.testing.assert_array_equal(screened.log.y[:, 0], expected)


def test_a_code_is_the_number_as_written_in_outputs_and_inputs():
    is_code = np.arange(ROWS) % 3 == 1
    y, u = np.where(is_code, -88.8, ROOM * 1.8 + 32), np.where(is_code, -88.8, HUMIDITY)
    held = pd.Series(HUMIDITY).mask(is_code).ffill()
    table = pd.DataFrame({"Time (s)": 60 * np.arange(ROWS), "T (°F)": y.astype("float32"), "Q": u})
    plant = room().replace(Bu=1, D=None, u0=None, inputs="Q")
    assert "missing=[-88.8]" in cs.read_log(table.assign(**{"T (°F)": y}), plant).doubts[0]
    log = cs.read_log(table, plant, missing=-88.8)
    np.testing.assert_allclose(log.y[:, 0], np.where(is_code, np.nan, ROOM), rtol=1e-6)
    np.testing.assert_array_equal(log.u[:, 0], held)
    arrays = screened_signals(cs.Log(y, u), None, None, None, {"missing": [-88.8]})
    np.testing.assert_array_equal(arrays.log.u[:, 0], held)


@pytest.mark.parametrize(("bits", "scale"), [(8, 1), (16, 1), (16, 10), (16, 100), (32, 1000)])
@pytest.mark.parametrize("mean", [-15, 5, 19])
def test_a_signed_value_read_as_unsigned_is_named(bits, scale, mean):
    counts = np.round(mean + 22 * np.sin(np.arange(200) / 9))
    assert not frame(counts / scale).notes
    assert "unsigned" in codes(frame(counts % 2**bits / scale))
    assert "unsigned" in codes(
        frame(np.where(counts < 0, 2 ** (bits - 1) - counts, counts) / scale)
    )


@pytest.mark.parametrize(
    ("file", "name", "dt", "period", "rows"),
    [
        ("copies.csv", "T", None, 300, slice(None, None, 3)),
        ("short_last_window.csv", "_value", None, 3600, slice(None)),
        ("minutes_only.csv", "T", 60, 60, slice(None, None, 3)),
        ("doy_hhmm.csv", "Air Temp", None, 60, slice(None)),
        ("row_names_empty_last.csv", "torque", None, None, slice(None)),
    ],
)
def test_the_period_and_the_samples_are_right(file, name, dt, period, rows):
    log = read(file, name, dt=dt)
    np.testing.assert_array_equal(log.y[:, 0], pd.read_csv(FIXTURES / file)[name][rows])
    assert log.dt == period


@pytest.mark.parametrize("seed", range(12))
def test_copies_and_odd_windows_do_not_set_the_period(seed):
    random = np.random.default_rng(seed)
    dt, is_kept = random.choice([10, 300, 3600]), random.random(ROWS) > 0.15 * (seed % 2)
    is_kept[[0, 1, -2, -1]] = True
    slots = np.repeat(np.flatnonzero(is_kept), random.integers(1, 5, is_kept.sum()))
    log = frame(ROOM[slots], np.sort(dt * (slots + random.uniform(0, 0.01, len(slots)))))
    np.testing.assert_array_equal(log.y[:, 0], np.where(is_kept, ROOM, np.nan))
    assert log.dt == dt
    seconds = dt * np.flatnonzero(is_kept).astype(float)
    seconds[[0, -1]] += dt * random.uniform(0, 0.95, 2) * [seed % 3 == 0, -1]
    assert frame(ROOM[is_kept], seconds).dt == dt


def test_bursts_are_samples_if_dt_says_so_and_two_series_are_never_one():
    seconds = 600 * (np.arange(ROWS) // 3) + np.arange(ROWS) % 3
    np.testing.assert_array_equal(frame(ROOM, seconds).y[:, 0], ROOM[::3])
    np.testing.assert_array_equal(frame(ROOM, seconds, dt=1).y[seconds, 0], ROOM)
    with pytest.raises(cs.InputError, match=r"the time repeats\. If the rows are of several"):
        frame(np.ravel([ROOM, HUMIDITY], "F"), 60 * (np.arange(2 * ROWS) // 2), dt=60)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("a,b,c", "{t:%Y,%j,%H%M}"),
        ("a,b,c", "{t:%Y,%j,%H:%M}"),
        ("a,b,c,d", "{t:%Y,%j,%H%M,%S}"),
        ("a,b,c,d,e", "{t:%Y,%m,%d,%H,%M}"),
        ("a,b,c,d", "{t:%Y,%m,%d,%H:%M:%S}"),
        ("Minute,Hour,Day,Month,Year", "{t:%M,%H,%d,%m,%Y}"),
        ("a,b", "{t:%j,%H%M}"),
        ("a,b", "{t:%d.%m.%Y,%H:%M}"),
        ("a,b", "{t:%H:%M,%F}"),
        ("a,b", "{t:%Y%m%d,%H%M%S}"),
        ("a,b,c", "{t:%F,%H,%M}"),
        ("a,b", "{t:%H,%M}"),
        ("sec,nsec", "{epoch},500"),
    ],
)
def test_time_takes_several_columns(tmp_path, header, row):
    path = saved(tmp_path, f"{header},T\n" + lines(row + ",{y}"))
    log = cs.read_log(path, outputs="T", time=header.split(","))
    np.testing.assert_array_equal(log.y[:, 0], ROOM)
    assert log.dt == 60


def test_the_corners_of_an_archive_are_joined_by_the_option_that_the_note_names():
    assert "give interpolate" in read("corners.csv", "level").notes[-1]
    corners = pd.read_csv(FIXTURES / "corners.csv", index_col=0, parse_dates=True)["level"]
    log = read("corners.csv", "level", interpolate=True)
    np.testing.assert_allclose(log.y[:, 0], corners.resample("10s").mean().interpolate())
    assert (log.dt, log.doubts[0].code) == (10, "interpolated")
    broken = frame([0, 3, "Bad", 5, 7], [0, 3, 5, 9, 11], dt=1, interpolate=True)
    np.testing.assert_array_equal(broken.y[:, 0], [0, 1, 2, 3, *[np.nan] * 5, 5, 6, 7])


@pytest.mark.parametrize("formats", ["20d,14n", "datetime,float64", "%s,%.2f", "A19,F8.2"])
def test_a_row_of_formats_gives_no_unit(tmp_path, formats):
    path = saved(tmp_path, f"time,T\n{formats}\n" + lines("{t},{y}"))
    assert cs.read_log(path, outputs="T").units == read("gauge.rdb", "stage").units == {}


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"RH","T","remark"', '"{s}",{h},{y},'),
        ('"RH";"T";"remark"', '"{n}";40;{comma};'),
        ('"RH" "T" "remark"', '"{n}" {h} {y} '),
        ('"site"\t"T"\t"remark"', '"{n}"\t"hall"\t{y}\t""'),
        ("RH,T,remark", "{n},{h},{y},"),
        ("time,T,remark", "{n},{t},{y},"),
        ("Sample,T,RH", "{n},{y},{h},"),
        ("time,T,RH", "{t},{y},{h},"),
    ],
)
def test_row_names_are_told_from_a_delimiter_at_the_end(tmp_path, header, row):
    log = cs.read_log(saved(tmp_path, f"{header}\n{lines(row)}"), outputs="T")
    np.testing.assert_array_equal(log.y[:, 0], ROOM)
    assert "row_names" not in codes(log)


def test_where_they_cannot_be_told_apart_a_note_says_so(tmp_path):
    path = saved(tmp_path, "RH,T,wind\n" + lines("{n},{h},{y},"))
    assert "row_names" in codes(cs.read_log(path, outputs="T"))


@pytest.mark.parametrize("days", [1, 3])
@pytest.mark.parametrize(("floor", "ceiling"), [(0, None), (0.3, None), (None, 100), (None, 255)])
def test_a_rest_at_a_floor_or_a_ceiling_is_a_true_reading(days, floor, ceiling):
    minutes, noise = np.arange(1440 * days), np.random.default_rng(0).normal(size=1440 * days)
    light = 600 * np.cos(2 * np.pi * minutes / 1440) + 3 * noise
    screened = screened_signals(cs.Log(light.round(1).clip(floor, ceiling)), None, None, None, {})
    assert not screened.hides_signal


def test_lamps_that_are_off_every_night_are_no_frozen_sensor():
    is_on, noise = np.arange(4000) % 1440 < 600, np.random.default_rng(0).normal(size=4000)
    assert not screened_signals(cs.Log(is_on * (300 + noise)), None, None, None, {}).hides_signal


def test_the_raw_readings_keep_their_faults_and_wraps():
    angle = (350 + np.random.default_rng(0).normal(0, 2, 300).cumsum()).round(1)
    written = angle % 360
    written[[50, 200]] = -9999
    table = pd.DataFrame({"Time (s)": range(300), "vane": written})
    for source in (table, cs.Log(written)):
        screened = screened_signals(source, ["vane"], None, None, {})
        np.testing.assert_array_equal(screened.raw[:, 0], written)
        np.testing.assert_allclose(screened.log.y[:, 0], np.where(written < 0, np.nan, angle))
        assert screened.periods == [360]
        notes = pickle.loads(pickle.dumps(screened.log)).notes
        assert [note.code for note in notes] == ["wild_samples", "wrap", "unwrapped"]


@pytest.mark.parametrize(
    "option", [{"sheet": "Data"}, {"timezone": "UTC"}, {"date_order": "dmy"}, {"time_unit": "s"}]
)
def test_a_keyword_with_no_effect_draws_a_warning(tmp_path, option):
    path = saved(tmp_path, "time,T\n" + lines("{t}+01:00,{y}"))
    with pytest.warns(UserWarning, match=f"{next(iter(option))} has no effect"):
        np.testing.assert_array_equal(cs.read_log(path, room(), **option).y[:, 0], ROOM)


def test_a_name_in_a_dataframes_note_is_left_as_it_is():
    table = pd.DataFrame({"line 1": [1.5, "Bad", 2.5]})
    assert (
        "'line 1' is missing in 1 row marked 'Bad': row 1."
        in cs.read_log(table, outputs="line 1").notes
    )


@pytest.mark.parametrize(
    ("words", "time", "missing"),
    [
        ("--time t d.json log.csv", ["t"], None),
        ("d.json --time a b c log.csv", ["a", "b", "c"], None),
        ("d.json log.csv --time a b --missing -200 -9.9e37 99", ["a", "b"], [-200, -9.9e37, 99]),
        ("--missing -1 d.json --missing=-2 --time=a --time b log.csv", ["a", "b"], [-1, -2]),
    ],
)
def test_flags_take_several_words_before_a_files_name(words, time, missing):
    options = parser().parse_args(["replay", *words.split()])
    keywords = log_keywords(options)
    assert (options.design, options.log) == ("d.json", "log.csv")
    assert (keywords["time"], keywords.get("missing")) == (time, missing)


def test_a_total_does_not_turn_minutes_into_seconds(tmp_path):
    path = saved(
        tmp_path, "Year,DOY,PST,T\n" + lines("{t:%Y,%j,%H%M},{y}") + "Total,1905,35345,630\n"
    )
    assert cs.read_log(path, outputs="T").dt == 60


@pytest.mark.parametrize(
    ("cell", "complaint"), [("hall", "holds no times"), ("7", "no further part")]
)
def test_a_column_that_is_no_part_of_the_time_is_refused(tmp_path, cell, complaint):
    path = saved(tmp_path, "at,b,T\n" + lines(f"{{t}},{cell},{{y}}"))
    with pytest.raises(cs.InputError, match=f"'b' .*{complaint}"):
        cs.read_log(path, outputs="T", time=["at", "b"])
