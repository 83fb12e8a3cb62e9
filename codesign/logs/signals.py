"""A table's signals, each as values at its own times, in the order of the file."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from ..model.arguments import warn
from ..model.note import Note
from ..model.plant import Plant
from ..numerics.arrays import Array, Mask
from ..phrases import counted, first_few
from .cells import (
    MISSING,
    NOT_UNITS_UNLESS_MARKED,
    Numbers,
    converted,
    folded,
    heading_of,
    is_multiplier,
    is_number,
    known_unit,
)
from .faults import doubts_about, fault_codes, named_codes, wild_samples
from .long_tables import Selection, column_of, note_other_series, refuse_mixed_series, select
from .options import SAMPLE_ROWS, on_lines, refusal, rows_on
from .table import Table
from .time_columns import TimeColumns, time_columns
from .times import TimeKind, Times, read_times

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
LEAST_KELVIN = 100  # below it, the K of Temp_K is more likely a thermocouple's type
_UNIT_NAME = "(eng(ineering)?[ _]?)?units?|unit_of_measurement|uom|einheit"
_DEGREES = re.compile(r"(?i)(?:°|deg(?:rees?)?[ _.]?)[cfk](?![a-z])")
_SCALE_LETTER = re.compile(r"(?i)(.*temp(?:erature?)?(?:.*[\W_\d])?)([cfk])\W*")


@dataclass(frozen=True)
class Signal:
    """NaN in `values` is a status word, a fault code or, where `is_blank`, an empty cell."""

    name: str
    seconds: Array
    values: Array
    raw: Array  # with the faults left in
    is_blank: Mask
    lines: pd.Index
    unit: str
    time_kind: TimeKind
    is_change_stamped: bool  # whether the time's heading says that it is of the last change
    doubts: list[Note]  # the notes on its values

    def rows(self, chosen: NDArray[np.generic] | slice) -> "Signal":
        fields = ("seconds", "values", "raw", "is_blank", "lines")
        return replace(self, **{field: getattr(self, field)[chosen] for field in fields})


def read_signals(
    table: Table, columns: Mapping[str, str], inputs: Collection[str], plant: Plant | None
) -> list[Signal]:
    """The signals that `columns` name, in the plant's units."""
    reading = table.reading
    direct = [at for name in set(columns.values()) if (at := column_of(table, name)) is not None]
    if len(set(direct)) < len(direct):
        raise InputError(f"two of {first_few(map(repr, columns.values()))} share a column")
    clocks = time_columns(table, direct)
    reserved = {column for clock in clocks for column in clock.columns}
    if not clocks or clocks[0].kind == "counter":
        _drop_summaries(table)
    selections = {signal: select(table, name, reserved) for signal, name in columns.items()}
    table.blank_cut_rows(sorted({selection.column for selection in selections.values()}))
    times = {clock: read_times(table, clock) for clock in clocks}
    if reading.are_events and times:
        has_time = np.isfinite([time.seconds for time in times.values()]).any(axis=0)
        untimed = table.frame[~has_time].dropna(how="all").index
        table.leave_out(untimed, "no_time", "whose time is missing or malformed")
    note_other_series(table, selections.values())
    signals = []
    for name, selection in selections.items():
        rows, (seconds, kind), is_change_stamped = _rows_and_times(table, selection, times)
        lines, asked = table.frame.index[rows], columns[name]
        numbers = _numbers(table, selection.column, rows, name)
        refuse_mixed_series(table, selection, rows, asked, reserved, seconds, numbers.values)
        written = _without_bad_quality(table, numbers.values, selection.column, rows, name)
        target = plant.units.get(name, "") if plant else ""
        stated = _units_by_row(table, selection, numbers, lines, name, asked, target)
        given = (reading.use("units") or {}).get(name)
        if plant and given and not target and isinstance(stated, str):
            warn(f"units has no effect on {name!r}: the plant has no unit to convert it to.")

        # A code is known by the number as it was written, and a jump only once all is in one unit.
        keeps_all = reading.use("keep_outliers")
        faults = fault_codes(written, is_input=name in inputs) & (not keeps_all)
        values = raw = np.where(faults, np.nan, written)
        unit = _convert(table, values, stated, lines, name, target or given)
        if not (keeps_all or reading.are_events or name in inputs):  # among events a jump is news
            faults |= wild_samples(values)
        if faults.any():
            raw, values = np.where(np.isnan(raw), written, raw), np.where(faults, np.nan, values)
        doubts = _fault_notes(name, written[faults], lines[faults])
        doubts += doubts_about(name, written, faults, reading)
        reading.notes += doubts
        by_row = seconds, values, raw, numbers.is_blank, lines
        signals.append(Signal(name, *by_row, unit, kind, is_change_stamped, doubts))
    return signals


def _rows_and_times(
    table: Table, selection: Selection, times: dict[TimeColumns, Times]
) -> tuple[Mask | slice, Times, bool]:
    """A series' rows, their times, and whether those are headed as the times of changes."""
    before = [clock for clock in times if clock.main[0] < selection.column]
    clock = before[-1] if before else next(iter(times), None)
    if clock is None:
        chosen = _untimed_rows(table, selection)
        return chosen, Times(np.arange(chosen.sum(), dtype=float), "rows"), False
    seconds, kind = times[clock]
    chosen = _timed_rows(table, selection, clock, np.isfinite(seconds))
    rows = slice(None) if chosen.all() else chosen  # which copies nothing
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
            found = cells.isin(labels).to_numpy()
            if found.sum() == len(labels) < len(cells) / 2:
                is_summary |= found
    table.leave_out(table.frame.index[is_summary], "totals", "of totals")
    table.frame = table.frame[~is_summary]


def _timed_rows(table: Table, selection: Selection, clock: TimeColumns, is_timed: Mask) -> Mask:
    """Without the rows that have no time, which must be remarks, totals or the table's foot."""
    if is_timed.all():
        return selection.rows
    untimed = table.frame[selection.rows & ~is_timed].dropna(how="all")
    last, label = table.frame.index[is_timed][-1:], table.label(clock.main[-1])
    for line, *row in untimed.astype(str).where(untimed.notna(), "").itertuples():
        stamp = " ".join(str(row[column]) for column in clock.columns).strip()
        is_foot = (line > last).any() and not re.search(r"^#|\d:\d", stamp)
        is_remark = is_foot or any(_SUMMARY.fullmatch(str(cell)) for cell in row)
        if is_number(str(row[selection.column])) and not (is_remark or line in table.rejected):
            cause = (
                f"{stamp!r:.40} is not a time like the others" if stamp else "the time is missing"
            )
            raise refusal(
                untimed.index,
                untimed.index.get_loc(line),
                f"{cause}. Mend the row, or if {label} is not the time, give time as another "
                "column or as 'none'.",
            )
    if not (selection.rows & is_timed).any():
        raise InputError(f"{label} holds no times. Give time.")
    is_written = untimed[[*clock.columns, selection.column]].notna().any(axis=1)
    table.leave_out(untimed.index[is_written], "no_time", "with no time")
    return selection.rows & is_timed


def _untimed_rows(table: Table, selection: Selection) -> Mask:
    """With no time to go by, empty cells may be a blank row or a row of missing samples."""
    is_empty: Mask = table.frame.isna().all(axis=1).to_numpy()
    if selection.tag or table.is_frame:
        return selection.rows
    filled = table.frame.index[~is_empty]
    for line in table.frame.index[is_empty]:
        is_bare = len(table.headings) > 1 and table.short_rows.get(line, 2) < 2
        if filled[0] < line < filled[-1] and not is_bare:
            raise InputError(
                f"line {line} is empty, and may be a blank row or a missing sample. Delete it, "
                "write NaN in it, or add a time column."
            )
    return ~is_empty


def _numbers(table: Table, column: int, rows: Mask | slice, name: str) -> Numbers:
    cells, note = table.frame[column][rows], table.reading.note
    if cells.dtype.kind in "Mm":
        raise InputError(f"{name!r} holds times; expected numbers")
    numbers = table.numbers(column, rows)
    values, words = numbers.values, numbers.words
    if np.isinf(values).any():
        words = pd.Series("inf", cells.index)[np.isinf(values)]
        values = np.where(np.isinf(values), np.nan, values)
    if len(words) and np.isnan(values).all():
        levels = words.str.casefold().map(_SWITCH).dropna()
        if len(levels):
            values, words = levels.reindex(cells.index).to_numpy(float), words.drop(levels.index)
            note("switch", f"{name!r} is a switch: read on, true or open as 1, and else 0.")
    if (is_code := named_codes(values, table.reading)).any():
        _note_missing(
            table, name, cells.index[is_code], "named_codes", "with a code that was given"
        )
        values = np.where(is_code, np.nan, values)
    if np.isnan(values).all():
        found = f": {on_lines(words.index[:1])} has {words.iloc[0]!r:.40}" if len(words) else ""
        raise InputError(f"the log has no samples of {name!r}{found}")
    status = words[~words.str.casefold().isin(MISSING)]
    marked = f"marked {first_few(map(repr, status.unique()))}"
    _note_missing(table, name, status.index, "status_words", marked)
    if not table.headings[column].text:
        place = f"column {column}, counting from 0, which starts with {cells.iloc[0]}"
        note("column_position", f"{name!r} is {place}.")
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
        kept = f"{table.label(at)} has the codes {first_few(words)}, and rows of each were kept."
        table.reading.note("quality_codes", kept)
    bad = [word for word in words if re.match("(?i) *(bad|invalid)", str(word))]
    is_bad = quality.isin(bad).to_numpy() & np.isfinite(values)
    _note_missing(table, name, quality.index[is_bad], "bad_quality", "of bad quality")
    return np.where(is_bad, np.nan, values)


def _note_missing(table: Table, name: str, lines: pd.Index, code: str, cause: str) -> None:
    if len(lines):
        table.reading.note(code, f"{name!r} is missing in {rows_on(lines, 'row', cause)}.")


def _fault_notes(name: str, values: Array, lines: pd.Index) -> list[Note]:
    codes = first_few(f"{value:.10g}" for value in pd.unique(values))
    text = (
        f"Left out {counted(len(lines), 'wild sample')} of {name!r}, like a fault code ({codes}): "
        f"{on_lines(lines)}. If real, give keep_outliers."
    )
    return [Note("wild_samples", text)] if len(lines) else []


def _units_by_row(
    table: Table,
    selection: Selection,
    numbers: Numbers,
    lines: pd.Index,
    name: str,
    asked: str,
    target: str,
) -> pd.Series | str:
    """The unit of each line, or of them all. A row's own outranks `units` and the heading."""
    heading, tag = table.headings[selection.column], heading_of(selection.tag)
    own = numbers.units if len(numbers.units) else _unit_column(table, selection, lines)
    if given := (table.reading.use("units") or {}).get(name):
        strange = [unit for unit in own.unique() if converted(np.zeros(0), unit, given) is None]
        is_throughout = own.nunique() == 1 and len(own) >= np.isfinite(numbers.values).sum()
        if len(strange) == 1 and (is_throughout or not is_multiplier(strange[0])):
            table.reading.note("assumed_units", f"Took the {strange[0]!r} of {name!r} as {given}.")
            own = own[own != strange[0]]
        return own.reindex(lines).fillna(given) if len(own) else given
    stated = heading.unit or (tag.unit if known_unit(tag.unit) else "")
    if not stated:
        stated = _hinted(table, f"{heading.text} {tag.text}".strip(), numbers.values, target)
    if len(own):
        return own.reindex(lines).fillna(stated)
    # Asking for a column by its full heading vouches for what is in its brackets.
    is_vouched = name != asked == heading.text and not known_unit(stated)
    if stated and target and is_vouched and converted(np.zeros(0), stated, target) is None:
        table.reading.note("assumed_units", f"Took {heading.text!r} to be in {target!r}.")
        return target
    return stated


def _convert(
    table: Table, values: Array, units: pd.Series | str, lines: pd.Index, name: str, to: str | None
) -> str:
    """Change the values in place `to` a unit, or else to their commonest, and return that unit."""
    known = np.isfinite(values)
    which, names = (0, [units]) if isinstance(units, str) else pd.factorize(units)
    groups = {unit: rows for at, unit in enumerate(names) if (rows := known & (which == at)).any()}
    commonest = max(groups, key=lambda unit: groups[unit].sum(), default="")
    target, rejected = to or commonest, set[str]()
    for unit in sorted(groups, reverse=True):  # a strange unit is a likelier fault than none
        if unit == target or (not unit and groups.keys() - rejected == {""}):
            continue
        own = values[groups[unit]]
        if (result := converted(own, unit, target)) is None:
            error = refusal(
                lines,
                np.argmax(groups[unit]),
                f"{name!r} is in {repr(unit) if unit else 'no unit'}, which cannot be converted "
                f"to {repr(target) if target else 'the bare numbers around it'}. Convert it, or "
                "give its true unit in units.",
            )
            if unit == commonest or not unit:
                raise error
            cause = f"with a malformed number or a wrong unit for {name!r}"
            table.reject(lines[groups[unit]], "bad_unit", cause, error)
            rejected.add(unit)
        elif result is not own:
            values[groups[unit]] = result
            remedy = "; else give units" * isinstance(units, str)
            table.reading.note("converted", f"Converted {name!r} from {unit} to {target}{remedy}.")
    return target


def _unit_column(table: Table, selection: Selection, lines: pd.Index) -> pd.Series:
    """By line, from a column that is so named, or from an unnamed one of units just after."""
    column, after = table.companion(selection.column, _UNIT_NAME), selection.column + 1
    if column is None and after in table.frame and not table.headings[after].text:
        sample = table.frame[after].loc[lines[:SAMPLE_ROWS]].dropna().unique()
        column = after if all(known_unit(str(cell)) for cell in sample) else None
    if column is None or table.frame[column].dtype.kind != "O":
        return pd.Series([], dtype=object)
    units = table.frame[column].loc[lines].dropna().astype(str).str.strip().astype(object)
    is_one_value = sum(table.frame[at].dtype.kind == "f" for at in table.frame) <= 1
    is_own = is_one_value or selection.tag or abs(column - selection.column) == 1
    # "Unit" may also name a machine.
    return units if is_own and any(map(known_unit, units.unique())) else units[:0]


def _hinted(table: Table, text: str, values: Array, target: str) -> str:
    """A unit of the target's quantity that the heading, or a line on units above it, mentions."""
    quantity = wanted.quantity if (wanted := known_unit(target)) else "temperature"
    if quantity == "temperature" and (match := _SCALE_LETTER.fullmatch(text)):
        is_probe = any(table.find(match[1] + letter) is not None for letter in "AB")
        if not is_probe and (match[2] in "CcFf" or np.nanmin(values) > LEAST_KELVIN):
            return match[2].upper()
    remarks = re.findall(r"(?im)\b(?:units?|einheit)\b(.*)$", table.preamble) if wanted else []
    for source in (text, *remarks):
        words = re.findall(r"[^\W\d_]+(?:/\w+)?", _DEGREES.sub(" ", source))
        is_alone = source is not text and len(words) == 1
        words = [word for word in words if is_alone or not NOT_UNITS_UNLESS_MARKED.fullmatch(word)]
        units = {known_unit(word): word for word in words + _DEGREES.findall(source)}
        fitting = [units[unit] for unit in units if unit and unit.quantity == quantity]
        if len(fitting) == 1:
            return fitting[0]
    letter = known_unit(text[-1]) if re.search("[ _][CFK]$", text) else None
    if wanted and letter and letter != wanted and quantity == "temperature":
        taken = f"Took the {text[-1]} of {text!r} to be no unit; else give units."
        table.reading.note("assumed_units", taken)
    return ""
