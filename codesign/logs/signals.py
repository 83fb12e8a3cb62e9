"""A table's signals, each as values at its own times, in the order of the file."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from ..numerics.arrays import Array, Mask
from ..phrases import counted, first_few
from .cells import MISSING, Numbers, is_number
from .conversion import in_one_unit, units_by_row
from .faults import fault_codes, wild_readings
from .headings import folded
from .long_tables import Selection, column_of, note_other_series, refuse_mixed_series, select
from .options import Options
from .table import Table
from .time_columns import TimeColumns, time_columns
from .times import TimeKind, Times, read_times
from .wording import on_lines, rows_on

SUMMARY_ROWS = 10  # at the foot of a table with no time
_SWITCH = {
    word: float(level)
    for pair in ("off/on", "false/true", "no/yes", "closed/open", "low/high")
    for level, word in enumerate(pair.split("/"))
}
_SUMMARY = re.compile(
    r"(?i)[\W\d]*(grand |sub-?)?(totals?|sum|summe|gesamt|average|avg|mean|mittelwert|median"
    r"|min(imum)?|max(imum)?|count|std(\.? ?dev)?)\W*"
)


@dataclass(frozen=True)
class Signal:
    """NaN in `values` is a status word, a fault code or, where `is_blank`, an empty cell."""

    name: str
    seconds: Array
    values: Array
    is_blank: Mask
    lines: NDArray[np.int64]
    unit: str
    time_kind: TimeKind
    is_change_stamped: bool  # whether the time's heading says that it is of the last change
    doubts: tuple[str, ...]  # the notes on its values

    def rows(self, chosen: NDArray[np.generic] | slice) -> "Signal":
        fields = ("seconds", "values", "is_blank", "lines")
        return replace(self, **{field: getattr(self, field)[chosen] for field in fields})


def read_signals(
    table: Table,
    columns: Mapping[str, str],
    inputs: Collection[str],
    units: Mapping[str, str],
    options: Options,
    dt: float | None,
    *,
    are_events: bool = False,
) -> list[Signal]:
    """The signals that `columns` name, in `units`. Among events a jump is news, and not wild."""
    direct = [at for name in set(columns.values()) if (at := column_of(table, name)) is not None]
    if len(set(direct)) < len(direct):
        raise InputError(f"two of {first_few(map(repr, columns.values()))} share a column")
    clocks = time_columns(table, direct, options, dt)
    reserved = {column for clock in clocks for column in clock.columns}
    if not clocks or clocks[0].kind == "counter":
        _drop_summaries(table)
    selections = {signal: select(table, name, reserved) for signal, name in columns.items()}
    note_other_series(table, selections.values())
    table.blank_cut_rows(sorted({selection.column for selection in selections.values()}))
    times = {clock: read_times(table, clock, options, dt) for clock in clocks}
    signals = []
    for name, selection in selections.items():
        rows, time, is_change_stamped = _rows_and_times(table, selection, times)
        lines = table.frame.index[rows]
        numbers = _numbers(table, selection.column, rows, name, options)
        refuse_mixed_series(
            table, selection, rows, columns[name], reserved, time.seconds, numbers.values
        )
        values = _without_bad_quality(table, numbers.values, selection.column, rows, name)
        # A code is known by the number as it was written, and a jump only once all is in one unit.
        faults = fault_codes(values, is_input=name in inputs) & (not options.keep_outliers)
        target = units.get(name, "")
        stated = units_by_row(
            table, selection, numbers, lines, name, columns[name], target, options
        )
        values, unit = in_one_unit(
            np.where(faults, np.nan, values), stated, lines, name, target, table.notes
        )
        if not (options.keep_outliers or are_events or name in inputs):
            faults |= wild_readings(values)
        values[faults] = np.nan
        doubts = _faults_notes(name, numbers.values[faults], lines[faults])
        table.notes += doubts
        signals.append(
            Signal(
                name,
                time.seconds,
                values,
                numbers.is_blank,
                lines.to_numpy(),
                unit,
                time.kind,
                is_change_stamped,
                doubts,
            )
        )
    return signals


def _rows_and_times(
    table: Table, selection: Selection, times: dict[TimeColumns, Times]
) -> tuple[Mask | slice, Times, bool]:
    """A series' rows, their times, and whether those are headed as the times of changes."""
    before = [clock for clock in times if clock.main[0] < selection.column]
    clock = before[-1] if before else next(iter(times), None)
    if clock is None:
        rows = _untimed_rows(table, selection)
        return rows, Times(np.arange(len(table.frame.index[rows]), dtype=float), "rows"), False
    seconds, kind = times[clock]
    rows = _timed_rows(table, selection, clock, seconds)
    heading = folded(table.headings[clock.main[-1]].text)
    return rows, Times(seconds[rows], kind), heading.startswith(("last_changed", "last_updated"))


def _drop_summaries(table: Table) -> None:
    """With no time to show it, a spreadsheet's total is known by its label."""
    is_summary = np.zeros(len(table.frame), dtype=bool)
    for _, cells in table.frame.items():
        if cells.dtype.kind == "O":
            labels = [
                cell for cell in cells.tail(SUMMARY_ROWS).dropna() if _SUMMARY.fullmatch(str(cell))
            ]
            if (
                labels
                and (found := cells.isin(labels).to_numpy()).sum() == len(labels) < len(cells) / 2
            ):
                is_summary |= found
    if is_summary.any():
        lines = table.frame.index[is_summary]
        table.notes.append(f"Left out {rows_on(lines, 'row', 'of totals')}.")
        table.frame = table.frame[~is_summary]


def _timed_rows(
    table: Table, selection: Selection, clock: TimeColumns, seconds: Array
) -> Mask | slice:
    """Without the rows that have no time, which must be remarks, totals or the table's foot."""
    is_timed = np.isfinite(seconds)
    if is_timed.all():
        return slice(None) if selection.rows is None else selection.rows
    chosen = np.ones(len(seconds), dtype=bool) if selection.rows is None else selection.rows
    untimed = table.frame[chosen & ~is_timed].dropna(how="all")
    last = table.frame.index[is_timed][-1] if is_timed.any() else np.inf
    for line, *row in untimed.astype(str).where(untimed.notna(), "").itertuples():
        stamp = " ".join(str(row[column]) for column in clock.columns).strip()
        is_foot = line > last and not re.search(r"^#|\d:\d", stamp)
        is_summary = any(_SUMMARY.fullmatch(str(cell)) for cell in row)
        if is_number(str(row[selection.column])) and not (is_foot or is_summary):
            cause = (
                f"{stamp!r:.40} is not a time like the others" if stamp else "the time is missing"
            )
            raise InputError(
                f"line {line}: {cause}. Mend the row, or if {table.label(clock.main[-1])} is "
                "not the time, give time as another column or as 'none'."
            )
    if not (chosen & is_timed).any():
        raise InputError(f"{table.label(clock.main[-1])} holds no times. Give time.")
    written = untimed.index[untimed[[*clock.columns, selection.column]].notna().any(axis=1)]
    if len(written):
        table.notes.append(f"Left out {rows_on(written, 'row', 'with no time')}.")
    return chosen & is_timed


def _untimed_rows(table: Table, selection: Selection) -> Mask | slice:
    """With no time to go by, empty cells may be a blank row or a row of missing samples."""
    is_empty = table.frame.isna().all(axis=1).to_numpy()
    if selection.rows is not None or table.is_frame or not is_empty.any():
        return slice(None) if selection.rows is None else selection.rows
    filled = table.frame.index[~is_empty]
    for line in table.frame.index[is_empty]:
        is_bare = len(table.headings) > 1 and table.short_rows.get(line, 2) < 2
        if filled[0] < line < filled[-1] and not is_bare:
            raise InputError(
                f"line {line} is empty, and may be a blank row or a missing sample. Delete it, "
                "write NaN in it, or add a time column."
            )
    return ~is_empty


def _numbers(table: Table, column: int, rows: Mask | slice, name: str, options: Options) -> Numbers:
    cells = table.frame[column][rows]
    if cells.dtype.kind in "Mm":
        raise InputError(f"{name!r} holds times; expected numbers")
    numbers = table.numbers(column, options, rows)
    values, words = numbers.values, numbers.words
    if np.isinf(values).any():
        words = pd.Series("inf", cells.index)[np.isinf(values)]
        values = np.where(np.isinf(values), np.nan, values)
    if len(words) and np.isnan(values).all():
        levels = words.str.casefold().map(_SWITCH).dropna()
        if len(levels):
            values, words = levels.reindex(cells.index).to_numpy(float), words.drop(levels.index)
            table.notes.append(f"{name!r} is a switch: read on, true or open as 1, and else 0.")
    if np.isnan(values).all():
        found = f": line {words.index[0]} has {words.iloc[0]!r:.40}" if len(words) else ""
        raise InputError(f"the log has no samples of {name!r}{found}")
    status = words[~words.str.casefold().isin(MISSING)]
    if len(status):
        marked = rows_on(status.index, "row", f"marked {first_few(map(repr, status.unique()))}")
        table.notes.append(f"{name!r} is missing in {marked}.")
    if not table.headings[column].text:
        table.notes.append(
            f"{name!r} is column {column}, counting from 0, which starts with {cells.iloc[0]}."
        )
    return numbers._replace(values=values)


def _without_bad_quality(
    table: Table, values: Array, column: int, rows: Mask | slice, name: str
) -> Array:
    """A historian keeps a number beside a quality of "Bad"."""
    if (at := table.companion(column, "(data |opc )?quality|status(code)?|validity")) is None:
        return values
    quality = table.frame[at][rows]
    words = quality.dropna().unique()
    if quality.dtype.kind != "O" and len(words) > 1:
        # Zero is bad in OPC Classic, and good in OPC UA.
        table.notes.append(
            f"{table.label(at)} has the codes {first_few(words)}, and rows of each were kept."
        )
    bad = [word for word in words if re.match("(?i) *(bad|invalid)", str(word))]
    is_bad = quality.isin(bad).to_numpy() & np.isfinite(values)
    if is_bad.any():
        rows_left = rows_on(quality.index[is_bad], "row", "of bad quality")
        table.notes.append(f"{name!r} is missing in {rows_left}.")
    return np.where(is_bad, np.nan, values)


def _faults_notes(name: str, values: Array, lines: pd.Index) -> tuple[str, ...]:
    if not len(lines):
        return ()
    codes = first_few(f"{value:.10g}" for value in pd.unique(values))
    return (
        f"Left out {counted(len(lines), 'wild sample')} of {name!r}, like a fault code ({codes}): "
        f"{on_lines(lines)}. If real, give keep_outliers.",
    )
