"""A table's signals, each as values at its own times, in the order of the file."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from ..files.cells import Numbers, is_number
from ..numerics.arrays import Array, Mask
from .faults import fault_codes, outliers
from .headings import folded, heading_of
from .long_tables import Selection, refuse_mixed_series, select
from .options import Options
from .table import Table
from .time_columns import TimeColumns, time_columns
from .times import TimeKind, Times, read_times
from .units import converted, known_unit
from .wording import counted, listed, on_lines

_SWITCH = {
    word: float(level)
    for pair in ("off/on", "false/true", "no/yes", "closed/open", "low/high")
    for level, word in enumerate(pair.split("/"))
}
_PLAINLY_MISSING = ("nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-")
_SUMMARY = re.compile(
    r"(?i)\W*(grand |sub-?)?(totals?|sum|summe|gesamt|average|avg|mean|mittelwert|median"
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
    direct = {column for name in columns.values() if (column := table.find(name)) is not None}
    clocks = time_columns(table, direct, options, dt)
    reserved = {column for clock in clocks for column in clock.columns}
    if not clocks or clocks[0].kind == "counter":
        _drop_summaries(table)
    selections = {signal: select(table, name, reserved) for signal, name in columns.items()}
    if len(direct) < len({name for name in columns.values() if table.find(name) is not None}):
        raise InputError(f"two of {listed(map(repr, columns.values()))} share a column")
    table.blank_cut_rows(sorted({selection.column for selection in selections.values()}))
    times = {clock: read_times(table, clock, options, dt) for clock in clocks}
    signals = []
    for name, selection in selections.items():
        before = [clock for clock in clocks if clock.columns[0] < selection.column]
        clock = before[-1] if before else next(iter(clocks), None)
        if clock:
            time = times[clock]
            selection = _timed_rows(table, selection, clock, time.seconds)
        else:
            selection = _untimed_rows(table, selection)
            time = Times(np.zeros(len(table.frame)), "rows")
        rows = slice(None) if selection.rows is None else selection.rows
        cells = table.frame[selection.column][rows]
        numbers = _values(table, cells, name, options)
        seconds = time.seconds[rows] if clock else np.arange(len(cells), dtype=float)
        refuse_mixed_series(table, selection, columns[name], reserved, seconds, numbers.values)
        values = _without_bad_quality(table, numbers.values, rows, name)
        if not options.keep_outliers:
            is_input = name in inputs
            wild = (
                fault_codes(values, is_input=is_input)
                if is_input or are_events
                else outliers(values)
            )
            values = _left_out(table, values, wild, cells.index, name)
        values, unit = _in_one_unit(
            table,
            selection,
            numbers._replace(values=values),
            cells.index,
            name,
            columns[name],
            units.get(name, ""),
        )
        heading = folded(table.headings[clock.columns[-1]].text) if clock else ""
        lines = cells.index.to_numpy()
        signals.append(
            Signal(
                name,
                seconds,
                values,
                numbers.is_blank,
                lines,
                unit,
                time.kind,
                "last_changed" in heading or "last_updated" in heading,
            )
        )
        if not table.headings[selection.column].text:
            table.notes.append(
                f"{name!r} is column {selection.column}, counting from 0, which starts with "
                f"{cells.iloc[0]}."
            )
    return signals


def _drop_summaries(table: Table) -> None:
    """With no time to show it, a spreadsheet's total is known by its label."""
    is_summary = np.zeros(len(table.frame), dtype=bool)
    for _, cells in table.frame.items():
        if cells.dtype.kind == "O":
            labels = [cell for cell in cells.tail(10).dropna() if _SUMMARY.fullmatch(str(cell))]
            if (
                labels
                and (found := cells.isin(labels).to_numpy()).sum() == len(labels) < len(cells) / 2
            ):
                is_summary |= found
    if is_summary.any():
        lines = table.frame.index[is_summary]
        table.notes.append(f"Left out {counted(len(lines), 'row')} of totals: {on_lines(lines)}.")
        table.frame = table.frame[~is_summary]


def _timed_rows(
    table: Table, selection: Selection, clock: TimeColumns, seconds: Array
) -> Selection:
    """Without the rows that have no time, which must be remarks, totals or the table's foot."""
    is_timed = np.isfinite(seconds)
    if is_timed.all():
        return selection
    chosen = np.ones(len(seconds), dtype=bool) if selection.rows is None else selection.rows
    untimed = table.frame[chosen & ~is_timed].dropna(how="all")
    last = table.frame.index[is_timed][-1] if is_timed.any() else np.inf
    for line, *row in untimed.astype(object).fillna("").itertuples():
        stamp = " ".join(str(row[column]) for column in clock.columns).strip()
        is_foot = line > last and not re.search(r"^#|\d:\d", stamp)
        is_summary = any(_SUMMARY.fullmatch(str(cell)) for cell in row)
        if is_number(str(row[selection.column])) and not (is_foot or is_summary):
            cause = (
                f"{stamp!r:.40} is not a time like the others" if stamp else "the time is missing"
            )
            raise InputError(
                f"line {line}: {cause}. Mend the row, or if {table.label(clock.columns[-1])} is "
                "not the time, give time."
            )
    if not (chosen & is_timed).any():
        raise InputError(f"{table.label(clock.columns[-1])} holds no times. Give time.")
    written = untimed.index[untimed[[*clock.columns, selection.column]].notna().any(axis=1)]
    if len(written):
        table.notes.append(
            f"Left out {counted(len(written), 'row')} with no time: {on_lines(written)}."
        )
    return Selection(selection.column, chosen & is_timed)


def _untimed_rows(table: Table, selection: Selection) -> Selection:
    """With no time to go by, empty cells may be a blank row or a row of missing samples."""
    is_empty = table.frame.isna().all(axis=1).to_numpy()
    if selection.rows is not None or not is_empty.any():
        return selection
    filled = table.frame.index[~is_empty]
    for line in table.frame.index[is_empty]:
        is_bare = len(table.headings) > 1 and table.short_rows.get(line, 2) < 2
        if filled[0] < line < filled[-1] and not is_bare:
            raise InputError(
                f"line {line} is empty, and may be a blank row or a missing sample. Delete it, "
                "write NaN in it, or add a time column."
            )
    return Selection(selection.column, ~is_empty)


def _values(table: Table, cells: pd.Series, name: str, options: Options) -> Numbers:
    if cells.dtype.kind in "Mm":
        raise InputError(f"{name!r} holds times; expected numbers")
    numbers = table.numbers(cells, repr(name), options)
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
    status = words[~words.str.casefold().isin(_PLAINLY_MISSING)]
    if len(status):
        table.notes.append(
            f"{name!r} is missing in {counted(len(status), 'row')} marked "
            f"{listed(map(repr, status.unique()))}: {on_lines(status.index)}."
        )
    return numbers._replace(values=values)


def _column_named(table: Table, pattern: str) -> pd.Series | None:
    for column, heading in enumerate(table.headings):
        if re.fullmatch(pattern, folded(heading.name)) and table.frame[column].dtype.kind == "O":
            return table.frame[column]
    return None


def _without_bad_quality(table: Table, values: Array, rows: Mask | slice, name: str) -> Array:
    """A historian keeps a number beside a quality of "Bad"."""
    if (quality := _column_named(table, "(data |opc )?quality|status(code)?")) is None:
        return values
    quality = quality[rows]
    bad = [word for word in quality.dropna().unique() if re.match("(?i) *(bad|invalid)", str(word))]
    is_bad = quality.isin(bad).to_numpy() & np.isfinite(values)
    if is_bad.any():
        table.notes.append(
            f"{name!r} is missing in {counted(is_bad.sum(), 'row')} of bad quality: "
            f"{on_lines(quality.index[is_bad])}."
        )
    return np.where(is_bad, np.nan, values)


def _left_out(table: Table, values: Array, wild: Mask, lines: pd.Index, name: str) -> Array:
    if not wild.any():
        return values
    codes = listed(f"{value:.10g}" for value in pd.unique(values[wild]))
    table.notes.append(
        f"Left out {counted(wild.sum(), 'wild sample')} of {name!r}, like a fault code ({codes}): "
        f"{on_lines(lines[wild])}. If real, give keep_outliers."
    )
    return np.where(wild, np.nan, values)


def _in_one_unit(
    table: Table,
    selection: Selection,
    numbers: Numbers,
    lines: pd.Index,
    name: str,
    asked: str,
    target: str,
) -> tuple[Array, str]:
    """The values in the unit `target`, or if there is none in their commonest, and that unit."""
    heading, values = table.headings[selection.column], numbers.values
    stated = heading.unit or (heading_of(asked).unit if selection.rows is not None else "")
    # The C or F of temp_F may be a probe's letter, unless the plant is in a unit of temperature.
    if not stated and (match := re.search(r"(?i)temp.*[ _]([CFK])$", heading.text)):
        stated = match[1] if converted(values[:1], "K", target or "K") is not None else ""
    by_row = numbers.units
    if (
        by_row.empty
        and (column := _column_named(table, "units?|unit_of_measurement|uom")) is not None
    ):
        is_one_value = (
            selection.rows is not None
            or sum(table.frame[at].dtype.kind == "f" for at in table.frame) <= 1
        )
        by_row = column[lines].dropna().astype(str).str.strip() if is_one_value else by_row
    groups: dict[str, Mask] = {stated: np.isfinite(values)}
    if len(by_row):
        which, units = pd.factorize(by_row.reindex(lines).fillna(stated))
        groups = {unit: (which == at) & np.isfinite(values) for at, unit in enumerate(units)}
        groups = {unit: rows for unit, rows in groups.items() if rows.any()}
    target = target or max(groups, key=lambda unit: groups[unit].sum())
    for unit, rows in groups.items():
        if unit == target or (not unit and len(groups) == 1):
            continue
        own = values[rows]
        result = converted(own, unit, target)
        if (
            result is None
            and not known_unit(unit)
            and name != asked == heading.text
            and by_row.empty
        ):
            table.notes.append(f"Took {heading.text!r} to be in {target!r}.")
        elif result is None:
            remedy = (
                "Convert it"
                if known_unit(unit) or len(by_row)
                else "If that is no unit, or the same one, give its full heading in columns"
            )
            raise InputError(
                f"line {lines[np.argmax(rows)]}: {name!r} is in "
                f"{repr(unit) if unit else 'no unit'}, which cannot be converted to "
                f"{repr(target) if target else 'the bare numbers around it'}. {remedy}."
            )
        elif result is not own:
            values = values.copy()
            values[rows] = result
            table.notes.append(f"Converted {name!r} from {unit} to {target}.")
    return values, target
