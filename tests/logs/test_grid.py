"""Rows at known slots of a grid, with the jitter, gaps and clocks of real loggers."""

import numpy as np
import pandas as pd
import pytest
from tables import ROOM, ROWS, csv, lines, room, saved

import codesign as cs


def walk(size, seed=0):
    return (20 + np.random.default_rng(seed).normal(0, 0.1, size).cumsum()).round(3)


def read(seconds, values, **options):
    return cs.read_log(pd.DataFrame({"Time (s)": seconds, "T": values}), outputs="T", **options)


@pytest.mark.parametrize("seed", range(40))
def test_each_row_finds_its_slot_despite_jitter_drift_drops_and_an_outage(seed):
    random = np.random.default_rng(seed)
    dt, size = random.choice([0.01, 1, 15, 600]), random.choice([80, 500])
    jitter, drift = random.choice([0, 0.02, 0.1, 0.2]), random.choice([1, 1, 1.0005])
    seconds = dt * drift * (np.arange(size) + random.uniform(-jitter, jitter, size))
    is_kept = random.random(size) > random.choice([0, 0.02, 0.2])
    is_kept[size // 3 : size // 3 + random.choice([0, 5, size // 3])] = False
    is_kept[[0, -1]] = True
    values = walk(size, seed)
    log = read(seconds[is_kept], values[is_kept], dt=dt if seed % 2 else None)
    np.testing.assert_array_equal(log.y[:, 0], np.where(is_kept, values, np.nan))
    assert log.dt == pytest.approx(dt, rel=0.01)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2026-10-24 21:00"),
        ("America/New_York", "2026-03-08 04:00"),
        ("Australia/Sydney", "2026-04-04 13:00"),
    ],
)
def test_clock_changes_are_undone_by_the_zone_or_by_offsets(tmp_path, zone, start, minutes, order):
    times = pd.date_range(start, periods=ROWS, freq=f"{minutes}min", tz="UTC").tz_convert(zone)
    for layout, options in (("%F %T", {"timezone": zone}), ("%FT%T%z", {}), ("%c %Z", {})):
        rows = times.strftime(layout.replace("%c", "%d %b %Y %T"))[::order], ROOM[::order]
        log = cs.read_log(saved(tmp_path, csv(*rows, header="at,T")), outputs="T", **options)
        np.testing.assert_array_equal(log.y[:, 0], ROOM)
        assert (log.dt, log.notes) == (60 * minutes, ())


@pytest.mark.parametrize("is_by_series", [False, True])
def test_each_series_of_a_long_table_goes_through_the_repeated_hour(is_by_series):
    times = pd.date_range("2026-10-24 22:30", periods=ROWS, freq="10min", tz="UTC")
    local = times.tz_convert("Europe/Berlin").tz_localize(None)
    table = pd.DataFrame({"a": ROOM, "b": ROOM + 5}, local).stack().rename("value")
    table = table.sort_index(level=1, sort_remaining=False) if is_by_series else table
    log = cs.read_log(table, outputs=["a", "b"], timezone="Europe/Berlin")
    np.testing.assert_array_equal(log.y, np.column_stack((ROOM, ROOM + 5)))
    with pytest.raises(cs.InputError, match=r"clock change.*timezone"):
        cs.read_log(table, outputs=["a", "b"])


def test_series_at_their_own_rates_share_one_grid(tmp_path):
    rows = [f"{10 * k},fast,{y}" for k, y in enumerate(ROOM)]
    rows += [f"{30 * k + 1},slow,{y}" for k, y in enumerate(ROOM[:10])]
    rows += ["-500,heater,off", "45,heater,on", "200,heater,off"]
    path = saved(tmp_path, "\n".join(["time,tag,value", *rows]))
    log = cs.read_log(path, outputs=["fast", "slow"], inputs="heater")
    np.testing.assert_array_equal(log.y[:, 0], ROOM)
    np.testing.assert_array_equal(log.y[::3, 1], ROOM[:10])
    assert np.isnan(log.y[:, 1]).sum() == 20
    np.testing.assert_allclose(log.u[:, 0], [0] * 4 + [0.5] + [1] * 15 + [0] * 10)


def test_a_log_of_changes_is_held_and_named():
    values, reports = walk(2000), [0]
    for row, value in enumerate(values):
        if abs(value - values[reports[-1]]) >= 0.3:
            reports.append(row)
    log = read(np.array(reports), values[reports], dt=1)
    held = pd.Series(values[reports], reports).reindex(range(reports[-1] + 1)).ffill()
    np.testing.assert_array_equal(log.y[:, 0], held)
    assert log.report_on_change == (True,) and log.bands[0] == pytest.approx(0.3, abs=0.02)
    assert "report-on-change" in log.doubts[0]


def test_a_stuck_sensor_and_a_wrap_are_named_and_left_as_they_are():
    values = walk(1000)
    stuck, heading = np.append(values[:800], [values[799]] * 200), (values * 100) % 360
    for signal, word in ((stuck, "stuck"), (heading, "wrap")):
        log = read(np.arange(1000), signal)
        np.testing.assert_array_equal(log.y[:, 0], signal)
        assert word in log.notes[0]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("Time,T\n" + lines("{t},{y}", [0, 2, 1, *range(3, ROWS)]), "Sorted"),
        ("Time,T\n1970-01-01 00:00:00,0\n" + lines("{t},{y}"), "far from the rest: line 2"),
        ("Time,T\n" + lines("{t},{y}", [0, *range(ROWS)]), "1 repeated row: line 3"),
        ("Time,RH,T\n" + lines("{t},{h},{y}") + "2026-0", "no time"),
        ("Time,T,Quality\n" + lines("{t},{y},Good") + "2026-03-05 00:15:00,0,Bad", "bad quality"),
    ],
    ids=lambda value: value[:12],
)
def test_stray_rows_are_dealt_with_and_noted(tmp_path, content, note):
    log = cs.read_log(saved(tmp_path, content), room())
    np.testing.assert_array_equal(log.y[np.isfinite(log.y)], ROOM)
    assert note in " ".join(log.notes)


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        (
            "at,T\n"
            + lines("03/04/2026 {t:%T},{y}", range(5))
            + lines("04/04/2026 {t:%T},{y}", [5]),
            "date_order",
            "dmy",
        ),
        ("Time,T\n" + lines("{minutes},{y}"), "time_unit", "min"),
        ("Time,T\n" + lines("day {k} shift A,{y}"), "time", "none"),
        ("Time,T (probe 2)\n" + lines("{s},{y}"), "units", {"T": "degC"}),
        ("Time,T [V]\n" + lines("{s},{y}"), "units", {"T": "degC"}),
        ("Time,T,T\n" + lines("{s},{y},{h}"), "columns", {"T": 1}),
    ],
    ids=lambda value: value[:10] if isinstance(value, str) else "",
)
def test_an_ambiguity_names_the_option_that_settles_it(tmp_path, content, option, value):
    path = saved(tmp_path, content)
    with pytest.raises(cs.InputError, match=rf"([Gg]ive|in) {option}\b"):
        cs.read_log(path, room())
    y = cs.read_log(path, room(), **{option: value}).y
    assert set(y[np.isfinite(y)]) <= set(ROOM) and np.isfinite(y).sum() == content.count("\n") - 1


def test_a_date_that_stands_still_at_midnight_is_refused(tmp_path):
    with pytest.raises(cs.InputError, match="line 17: a new day begins"):
        cs.read_log(saved(tmp_path, "Date,Time,T\n" + lines("2026-03-04,{t:%T},{y}")), room())


def test_series_that_take_turns_are_not_joined_however_alike(tmp_path):
    rows = csv(range(0, 60 * ROWS, 60), ["a", "b"] * 14 + ["", "b"], ROOM, header="Time,src,T")
    with pytest.raises(cs.InputError, match="holds 2 series, by 'src'"):
        cs.read_log(saved(tmp_path, rows), room())


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Time,Temp_A,Temp_F", "{s},{h},{y}"),
        ("Time,Temp_K", "{s},{y}"),
        ("Time,T_f", "{s},{y}"),
        ("Time,ms,T", "{s},{h},{y}"),
        ("Time,Unit,T", "{s},Boiler,{y}"),
        ("Calibrated,Time,T", "2025-01-01,{s},{y}"),
        ("Gain,2.5\nTime,1,T", "{s},{h},{y}"),
        ("Mode,T", "auto,{y}"),
        ("Setpoint,T", "{hours},{y}"),
        ("min,T", "{k}.5,{y}"),
        ("Time,RH,Calibrated,T", "{t:%T},{h},2025-01-01,{y}"),
    ],
)
def test_what_only_resembles_a_unit_or_a_time_changes_nothing(tmp_path, header, row):
    path = saved(tmp_path, f"{header}\n{lines(row)}")
    log = cs.read_log(path, room(), outputs=header.split(",")[-1])
    np.testing.assert_array_equal(log.y[:, 0], ROOM)
