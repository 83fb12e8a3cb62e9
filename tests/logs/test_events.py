"""A file of events is read as a log is, but a malformed line is counted and skipped."""

import re

import numpy as np
import pandas as pd
import pytest
from tables import csv, room, saved

import codesign as cs
from codesign.logs.event_table import read_event_table

FLAWS = [
    ("garbage", "too_few_cells"),
    ("{t},T", "too_few_cells"),
    ("{t},T,1.5,7", "too_many_cells"),
    ('{t},"T,1.5', "open_quote"),
    ("soon,T,1.5", "no_time"),
    (",T,1.5", "no_time"),
    ("12x,other,1.5", "no_time"),
    ("{t},,1.5", "no_name"),
    ("{t},T,", "no_value"),
    ("{t},T,1.2.3", "bad_number"),
    ("{t},T,3-4", "bad_number"),
    ("{t},T,12abc", "bad_unit"),
    ("{t},other,1.5", "other_series"),
]


def stamps(seconds, start="2026-03-04 10:00"):
    return (pd.Timestamp(start) + pd.to_timedelta(seconds, "s")).strftime("%F %T")


def events(folder, times, **options):
    path = saved(folder, csv(times, 20 + np.arange(len(times)) / 8, header="time,T"))
    return read_event_table(path, room(1), **options).events


@pytest.mark.parametrize("seed", range(12))
def test_each_malformed_line_is_counted_once_under_its_cause(tmp_path, seed):
    random, rows, expected = np.random.default_rng(seed), ["time,name,value"], {}
    times = 7 * np.arange(60) if seed % 2 else stamps(7 * np.arange(60))
    flaws = dict(zip(random.choice(60, 12, replace=False), random.choice(FLAWS, 12), strict=True))
    flaws[0] = FLAWS[seed]
    for k, time in enumerate(times):
        row, expected[k + 2] = flaws.get(k, ("{t},T,21.5", "event"))
        rows.append(row.format(t=time))
    table = read_event_table(saved(tmp_path, "\n".join(rows)), room())
    found = [(event.line, "event") for event in table.events]
    for note in table.notes:
        found += [(int(line), note.code) for line in re.findall(r"\d+", note.rpartition(":")[2])]
    assert sorted(found) == list(expected.items())


def test_a_file_that_is_mostly_malformed_is_refused(tmp_path):
    path = saved(tmp_path, "time,T\n" + "".join(f"{k},21,{k}\n" for k in range(9)) + "9,21\n")
    with pytest.raises(cs.InputError, match="9 rows with too many cells"):
        read_event_table(path, room())


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("is_dated", [False, True])
def test_a_restart_is_refused_and_late_events_are_not(tmp_path, seed, is_dated):
    random, written = np.random.default_rng(seed), stamps if is_dated else list
    steps = random.integers(1, 40, (2, 40)) if seed % 2 else np.full((2, 40), 10)
    first, second = steps.cumsum(axis=1)
    with pytest.raises(cs.InputError, match="line 42: the time goes back"):
        events(tmp_path, written(np.append(first, second[: 4 * seed + 4])))
    delays = np.where(random.random(40) < 0.1, random.integers(0, 100, 40), 0)
    assert len(events(tmp_path, written(first[np.argsort(first + delays)]))) == 40


@pytest.mark.parametrize("seed", range(5))
def test_the_repeated_hour_needs_a_zone_however_sparse_the_events(tmp_path, seed):
    seconds = np.random.default_rng(seed).integers(10, 1500, 30).cumsum()
    times = pd.Timestamp("2026-10-24 23:00Z") + pd.to_timedelta(seconds, "s")
    local = times.tz_convert("Europe/Berlin").strftime("%F %T")
    with pytest.raises(cs.InputError, match="Give timezone"):
        events(tmp_path, local)
    found = events(tmp_path, local, timezone="Europe/Berlin")
    assert [event.time for event in found] == [time.timestamp() for time in times]


def test_an_event_after_a_long_silence_is_kept(tmp_path):
    assert events(tmp_path, [*range(20), 50_000])[-1].time == 50_000


def test_units_are_converted_or_said_to_have_no_effect(tmp_path):
    assert events(tmp_path, [0, 5], units={"T": "K"})[0].value == pytest.approx(-253.15)
    with pytest.warns(UserWarning, match="units has no effect on 'T'"):
        read_event_table(tmp_path / "log.csv", room().replace(units={}), units={"T": "K"})
