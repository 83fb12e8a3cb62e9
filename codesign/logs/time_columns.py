"""Which of a table's columns hold its time, judged by their content before their names."""

import re
from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..files.cells import number_and_unit, read_numbers
from ..numerics.arrays import Array
from .headings import Heading, folded
from .options import Options
from .stamps import stamp_kind
from .table import Table
from .units import seconds_in

SAMPLE_ROWS = 200
KIND_ROWS = 20
MOST = 0.8
# A step that is within this ratio of dt, in some unit, suggests a time column.
NEAR_DT = 1.1
NO_TIME = "none"
_TIME_NAME = re.compile(
    r"(?:(?:elapsed|local|unix|utc|sample|log|rel(?:ative)?|test|run)[ _]?)?"
    r"(?:time ?stamp|date[ _/]?time|_?time|zeit|temps|tiempo|tempo|elapsed|epoch|ts|date|datum"
    r"|x_value)(?:[ _/]+(?:in )?(?:utc|local|[a-zμ]{1,2}))?|seconds|secs?|millis|micros"
)
_TIME_WORD = re.compile(r"time|zeit|date|stamp|epoch|elapsed|unix|created|millis")
_DATE_PARTS = {
    "year": "year yr yyyy yy",
    "month": "month mo mon mm",
    "day": "day dy dd",
    "hour": "hour hr hh",
    "minute": "minute min mn mm",
    "second": "second sec ss",
}


class TimeColumns(NamedTuple):
    """ "stamps" may be a date and a clock time, and "parts" are a year, a month and so on.

    "unnamed" numbers are a time only by their even steps, and a "counter" rises by one.
    """

    columns: tuple[int, ...]
    kind: Literal["stamps", "parts", "numbers", "unnamed", "counter"]


def time_columns(
    table: Table, taken: Collection[int], options: Options, dt: float | None
) -> list[TimeColumns]:
    """The table's time: none, one, or one in front of each signal."""
    if str(options.time).casefold() == NO_TIME and options.time is not None:
        return []
    top = table.frame.head(SAMPLE_ROWS)
    kinds = {column: _kind(top[column]) for column in top if column not in taken}
    dates = [column for column, kind in kinds.items() if kind == "date"]
    if options.time is not None:
        column = table.find(str(options.time))
        if column is None:
            raise InputError(
                str(table.not_found(str(options.time))).replace("in columns", "as time")
            )
        return [_with_date(column, _kind(top[column]), dates, table)]
    numeric = {column: _numbers(top[column], table) for column in kinds if not kinds[column]}
    found = [
        _with_date(column, kind, dates, table)
        for column, kind in kinds.items()
        if kind or _is_time_name(table.headings[column], numeric[column])
    ]
    found += _date_parts(table, numeric)
    if _is_one_per_signal(found, table):
        return found
    if found:
        return [max(found, key=lambda time: _merit(time, top, table))]
    return _unnamed(numeric, table, dt)


def _kind(cells: pd.Series) -> str | None:
    if cells.dtype.kind != "O":
        return {"M": "stamp", "m": "clock"}.get(cells.dtype.kind)
    kinds = [stamp_kind(str(cell)) for cell in cells.dropna().head(KIND_ROWS)]
    found = [kind for kind in kinds if kind]
    if 2 * len(found) <= len(kinds):
        return None
    return "stamp" if "stamp" in found else found[0]


def _numbers(cells: pd.Series, table: Table) -> Array:
    if cells.dtype.kind == "O":
        cells = cells[[bool(number_and_unit(str(cell))[0]) for cell in cells]]
    try:
        values = read_numbers(cells, "", table.delimiter, None, table.likely_decimal or ".").values
    except InputError:
        return np.zeros(0)
    return values[np.isfinite(values)]


def _runs_one_way(values: Array) -> bool:
    steps = np.sign(np.diff(values))
    return bool(steps.any() and abs(steps.sum()) >= MOST * np.abs(steps).sum())


def _is_time_name(heading: Heading, values: Array) -> bool:
    name = folded(heading.name)
    if not len(values) or (heading.unit and name == "t" and not seconds_in(heading.unit)):
        return False
    if _TIME_NAME.fullmatch(name) or heading.name == "t":
        return True
    is_suggested = (
        _TIME_WORD.search(name) or seconds_in(heading.unit) or (len(name) > 1 and seconds_in(name))
    )
    return bool(is_suggested) and _runs_one_way(values)


def _with_date(column: int, kind: str | None, dates: list[int], table: Table) -> TimeColumns:
    """A clock time goes with the nearest date, which a spreadsheet may write as a number."""
    cells = table.frame[column]
    if kind == "clock" and dates and cells.dtype.kind == "O":
        return TimeColumns((min(dates, key=lambda date: abs(date - column)), column), "stamps")
    is_after_date = column > 0 and folded(table.headings[column - 1].name) in ("date", "datum")
    if is_after_date and kind == "clock" and cells.dtype.kind == "O":
        return TimeColumns((column - 1, column), "stamps")
    is_share_of_day = is_after_date and cells.dtype.kind == "f" and cells.max() < 1
    if is_share_of_day and table.frame[column - 1].dtype.kind in "if":
        return TimeColumns((column - 1, column), "numbers")
    return TimeColumns((column,), "stamps" if kind else "numbers")


def _date_parts(table: Table, numeric: dict[int, Array]) -> list[TimeColumns]:
    names = {column: folded(table.headings[column].name) for column in numeric}
    parts: list[int] = []
    for spellings in _DATE_PARTS.values():
        fitting = [at for at in names if names[at] in spellings.split() and at not in parts]
        if not fitting:
            break
        parts.append(fitting[0])
    return [TimeColumns(tuple(parts), "parts")] if len(parts) >= 3 else []


def _is_one_per_signal(found: list[TimeColumns], table: Table) -> bool:
    """Whether times and values alternate, under headings that are alike or name the signals."""
    columns = [time.columns[-1] for time in found]
    if len(columns) < 2 or min(np.diff(columns)) < 2 or columns[-1] + 1 == len(table.headings):
        return False
    texts = [folded(heading.text) for heading in table.headings]
    is_alike = len({re.sub(r"[\W\d_]", "", texts[column]) for column in columns}) == 1
    first_words = [re.split(r"[ _]", text)[0] for text in texts]
    return is_alike or all(first_words[column] == first_words[column + 1] for column in columns)


def _merit(time: TimeColumns, top: pd.DataFrame, table: Table) -> tuple[int, bool, bool, bool]:
    """The finest time wins. Of equals, one with a known unit does, and then one in UTC."""
    cells, heading = top[list(time.columns)], table.headings[time.columns[-1]]
    first = str(cells.iloc[0, -1])
    has_unit = time.kind != "numbers" or bool(seconds_in(heading.unit))
    is_universal = bool(re.search(r"(?i)utc|gmt|\d(z|[+-]\d\d:\d\d)$", f"{heading.text} {first}"))
    return len(cells.dropna().drop_duplicates()), has_unit, is_universal, len(time.columns) > 1


def _unnamed(numeric: dict[int, Array], table: Table, dt: float | None) -> list[TimeColumns]:
    """A column that rises evenly. It must come first, be an epoch, or have steps of dt."""
    counters: list[TimeColumns] = []
    for column, values in numeric.items():
        distinct = pd.unique(values)
        if len(distinct) < 2 or not _runs_one_way(values):
            continue
        steps = np.abs(np.diff(distinct))
        step = float(np.median(steps))
        is_even = np.mean(np.abs(steps - step) < step / 2) > 0.5
        is_first = column == len(counters) or not column
        is_epoch = any(1e9 < values[0] / scale < 4e9 for scale in (1, 1e3, 1e6, 1e9))
        is_whole = not (values % 1).any()
        is_regular = _is_near(step, dt) if dt else steps.std() < 0.1 * step
        if step == 1 and is_whole and not is_epoch and dt != 1:
            if is_first and len(distinct) == len(values):
                counters.append(TimeColumns((column,), "counter"))
        elif is_epoch or (is_even and (is_first or is_regular)):
            return [TimeColumns((column,), "unnamed")]
    return counters[:1]


def _is_near(step: float, dt: float) -> bool:
    return any(1 / NEAR_DT < step * scale / dt < NEAR_DT for scale in (1, 1e-3, 1e-6))
