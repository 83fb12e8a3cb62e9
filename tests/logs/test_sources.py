"""DataFrames, workbooks and tables of events."""

import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from tables import HUMIDITY, ROOM, ROWS, START, room, saved

import codesign as cs
from codesign import text_files as text
from codesign.logs.event_table import read_event_table

TIMES = pd.date_range(START, periods=ROWS, freq="min")
WIDE = pd.DataFrame({"time": TIMES, "T": ROOM})
LONG = WIDE.assign(RH=HUMIDITY).melt("time", var_name="tag")
GAP = np.where(np.arange(ROWS) == 3, np.nan, ROOM)
FRAMES = {
    "columns": WIDE,
    "series": WIDE.set_index("time")["T"],
    "zone": WIDE.set_index("time").tz_localize("Europe/Berlin"),
    "periods": WIDE.set_index("time").to_period("min"),
    "intervals": pd.DataFrame({"T": ROOM}, pd.interval_range(START, periods=ROWS, freq="min")),
    "timedeltas": pd.DataFrame({"T": ROOM}, TIMES - START),
    "seconds": pd.DataFrame({"T": ROOM}, 60.0 * np.arange(ROWS)),
    "text": WIDE.astype("string"),
    "categories": WIDE.astype("category"),
    "nullable": WIDE.convert_dtypes(),
    "date and clock": pd.DataFrame({"day": TIMES.normalize(), "clock": TIMES.time, "T": ROOM}),
    "long": LONG.set_index(["tag", "time"]),
    "pivoted": LONG.pivot(index="time", columns="tag"),
    "unit level": pd.DataFrame({("time", ""): TIMES, ("T", "degF"): ROOM * 1.8 + 32}),
    "shuffled": WIDE.sample(frac=1, random_state=0),
    "odd columns": WIDE.assign(lists=[[1]] * ROWS, never=pd.NaT, nothing=None),
}
HEADER = [["Time", "T"]]
CELLS = [[time, y] for time, y in zip(TIMES.to_pydatetime(), ROOM, strict=True)]
SERIAL = [(time - datetime(1899, 12, 30)) / timedelta(days=1) for time, _ in CELLS]
SHEETS = {
    "title and total": [["Report"], [], *HEADER, *CELLS, ["Total", 630]],
    "away from the corner": [[], *([None, None, *row] for row in HEADER + CELLS)],
    "date and clock": [["Date", "Time", "T"], *([t.date(), t.time(), y] for t, y in CELLS)],
    "durations": HEADER + [[t - START + timedelta(hours=23.9), y] for t, y in CELLS],
    "serial dates": HEADER + [[days, y] for days, y in zip(SERIAL, ROOM, strict=True)],
    "numbers as text": HEADER + [[t, str(y).replace(".", ",")] for t, y in CELLS],
    "remarks at the side": [*HEADER, *CELLS[:2], [*CELLS[2], None, "Max", 22], *CELLS[3:]],
    "unit on a second line": [["Time", "T\n(°F)"], *([t, y * 1.8 + 32] for t, y in CELLS)],
}


def book(folder, *sheets, number_format=None):
    content = openpyxl.Workbook()
    content.remove(content.active)
    for rows in sheets:
        sheet = content.create_sheet()
        for row in rows:
            sheet.append(row)
        for cell in sheet["B"] if number_format else ():
            cell.number_format = number_format
    content.save(folder / "log.xlsx")
    return folder / "log.xlsx"


def check(source, expected=ROOM, **options):
    log = cs.read_log(source, room(), **options)
    np.testing.assert_allclose(log.y[:, 0], expected, rtol=1e-12)
    return " ".join(log.notes)


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_dataframe_gives_its_signal_and_is_not_changed(frame):
    before = frame.copy()
    check(frame)
    assert cs.read_log(frame, outputs="T").dt == 60
    assert frame.equals(before)


def test_nulls_and_rows_dropped_from_a_dataframe_are_missing_samples():
    check(pd.DataFrame({"T": pd.array(GAP, dtype="Float64")}), GAP)
    check(WIDE.assign(T=pd.Series(ROOM, dtype=object).mask(np.isnan(GAP), pd.NA)), GAP)
    for frame in (WIDE, WIDE[["T"]]):
        assert "before row 3" in check(frame.drop(3), GAP)


@pytest.mark.parametrize("rows", SHEETS.values(), ids=SHEETS)
def test_a_sheet_gives_its_signal(tmp_path, rows):
    assert "No time" not in check(book(tmp_path, rows))


def test_errors_formats_and_merged_cells_of_a_sheet(tmp_path):
    rows = [[t, "#DIV/0!" if k == 3 else y] for k, (t, y) in enumerate(CELLS)]
    assert "'#DIV/0!': line 5" in check(book(tmp_path, HEADER + rows), GAP)
    rows = [[t, y * 1.8 + 32] for t, y in CELLS]
    assert "from °F" in check(book(tmp_path, HEADER + rows, number_format='0.0" °F"'))
    LONG.set_index(["tag", "time"]).to_excel(tmp_path / "merged.xlsx")
    assert "hold until the next" in check(tmp_path / "merged.xlsx")


def test_the_sheet_is_the_one_with_the_signal_or_the_one_named(tmp_path):
    path = book(tmp_path, [["Summary"], ["T max", 22]], HEADER + CELLS, HEADER + CELLS[:9])
    assert "sheet 'Sheet1' of 3" in check(path)
    check(path, ROOM[:9], sheet="Sheet2")
    with pytest.raises(cs.InputError, match="Sheet1"):
        check(path, sheet="Data")


def test_size_limits_hold_for_workbooks(tmp_path, monkeypatch):
    far = openpyxl.Workbook()
    far.active["XFD1"] = far.active["A2000"] = 1
    far.save(tmp_path / "far.xlsx")
    with pytest.raises(cs.InputError, match="limit of 20,000,000 cells"):
        check(tmp_path / "far.xlsx")
    path = book(tmp_path, HEADER + CELLS)
    monkeypatch.setattr("codesign.logs.table.MAX_SHEET_ROWS", 20)
    with pytest.raises(cs.InputError, match="20 rows"):
        check(path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/blank.bin", bytes(2**21))
    monkeypatch.setattr(text, "MAX_BYTES", 2**20)
    with pytest.raises(cs.InputError, match="unpacked, the file is over the limit of 1 MB"):
        check(path)


def test_events_keep_their_order_offset_and_unit_and_none_vanishes_unsaid(tmp_path):
    tags = ["T"] * 10 + ["t", "T ", "other"]
    rows = [f"2026-03-04 10:{59 - k}:00,{tag},{32 + 9 * k} °F" for k, tag in enumerate(tags)]
    path = saved(tmp_path, "\n".join(["Time GMT-08:00,name,value", *rows]))
    table = read_event_table(path, room())
    start = datetime.fromisoformat("2026-03-04 10:59-08:00").timestamp()
    assert [event.time for event in table.events] == [start - 60 * k for k in range(12)]
    assert [event.value for event in table.events] == pytest.approx(5 * np.arange(12))
    assert "1 row of other series: line 14" in table.notes[0]


def test_a_frame_from_agg_is_read_by_its_signals_names():
    times = pd.date_range("2026-01-05", periods=30, freq="min")
    frame = pd.DataFrame({"T": np.sin(np.arange(30)), "Q": np.arange(30) % 3}, index=times)
    log = cs.read_log(frame.resample("min").agg(["mean"]), outputs=["T"], inputs=["Q"])
    np.testing.assert_allclose(np.hstack((log.y, log.u)), frame)


def test_a_twelve_hour_clock_with_no_am_or_pm_is_refused(tmp_path):
    times = pd.date_range("2026-01-05 09:00", periods=60, freq="10min")
    rows = [f"{time:%Y-%m-%d %I:%M:%S},{20 + k / 10}" for k, time in enumerate(times)]
    (tmp_path / "log.csv").write_text("\n".join(["Time,T", *rows]))
    with pytest.raises(cs.InputError, match=r"line 26: .* no AM or PM"):
        cs.read_log(tmp_path / "log.csv", outputs=["T"])


def test_pulses_that_keep_coming_are_the_signal_s_own():
    rng = np.random.default_rng(0)
    power = 100 + rng.normal(size=5000)
    for start in range(100, 5000, 400):
        power[start : start + 2] += rng.uniform(1500, 2500)
    log = cs.read_log(pd.DataFrame({"P": power}), outputs=["P"], dt=60)
    np.testing.assert_array_equal(log.y[:, 0], power)
