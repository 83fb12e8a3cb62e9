"""Which of a table's columns hold its time, judged by their content before their names."""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.arrays import Array
from .cells import DAY, Heading, folded, read_numbers, seconds_in
from .options import SAMPLE_ROWS, column_names
from .stamps import HOURS_FROM_UTC, SAMPLE_CELLS, Kind, stamp_kind
from .table import Table

# A time's rises outnumber its falls by this share of its steps, or the other way round.
ONE_WAY = 0.8
NEAR_DT = 1.1  # the ratio within which a step is taken for dt
EVEN_SPREAD = 0.1  # of the step, in a column that only its steps show to be the time
RECENT_EPOCHS = (1e9, 4e9)  # seconds, from 2001 to 2096
RECENT_SERIAL_DATES = (36526, 55153)  # from 2000 to 2050
YEARS = (1900, 2100)
DAYS = 366  # in a year, at most
LEAST_ROWS = 4  # fewer may rise by chance
NO_TIME = "none"
_TIME_NAME = re.compile(
    r"(?:(?:elapsed|local|unix|utc|sample|log|rel(?:ative)?|test|run)[ _]?)?"
    r"(?:time ?stamp|date[ _/]?time|_?time|zeit|temps|tiempo|tempo|elapsed|epoch|ts|date|datum"
    r"|x_value)(?:[ _/]+(?:in )?(?:utc|local|[a-zμ]{1,2}))?|seconds|secs?|millis|micros"
)
_TIME_WORD = re.compile(r"time|zeit|date|stamp|epoch|elapsed|unix|created|millis|ticks|^utc$")
_RAMP_NAME = re.compile(r"set[ _]?point|target|soll|^sp$|^ref")
_DATE_FIELDS = (
    "year|yr|yy|yyyy|jahr|année|año|anno",
    "month|mo|mon|mm|monat|mois|mes|mese",
    "day|dy|dd|tag|jour|día|giorno",
)
_DAY_OF_YEAR = r"doy|day|jday|(julian|year)[ _]?day|day[ _]of[ _]year"
# A clock's column may be headed by its zone alone.
_ZONE_NAME = "|".join([*HOURS_FROM_UTC.keys() - {"Z", "WET", "WEST"}, "[AHIJL]ST|AKST|LT"]).lower()
_CLOCK_NAME = (
    rf"(utc[ _]?)?time|(uhr)?zeit|heure|hora|hhmm(ss)?|hr?mn|hour[ _/]?min(ute)?|{_ZONE_NAME}"
)


class Field(NamedTuple):
    """A part of the time of day that has its own column. Its values are below `limit`."""

    names: str
    seconds: float
    limit: float


_CLOCK_FIELDS = (
    Field("hour|hr|hh|stunde|heure|hora", 3600, 25),
    Field("minute|min|mn|mm|mi|minuto", 60, 60),
    Field("second|sec|ss|sekunde", 1, 61),
)
_FRACTIONS = (
    Field("ms|msec|millitm|millis(econds?)?", 1e-3, 1e3),
    Field("us|usecs?|micros(econds?)?", 1e-6, 1e6),
    Field("n(ano)?secs?", 1e-9, 1e9),
)


class TimeColumns(NamedTuple):
    """The columns that together give a time.

    Attributes
    ----------
    main : tuple of int
        One column, a date and a clock time, or the fields of a date.
    kind : str
        "unnamed" numbers are a time only by their even steps, and a "counter" rises by one.
    finer : tuple of (int, float or None)
        Columns to add, each with its unit in seconds, or None for a time of day such as 235900.
    """

    main: tuple[int, ...]
    kind: Literal["stamps", "fields", "numbers", "unnamed", "counter"]
    finer: tuple[tuple[int, float | None], ...] = ()

    @property
    def columns(self) -> tuple[int, ...]:
        return (*self.main, *(column for column, _ in self.finer))


def is_near(step: float, dt: float | None) -> bool:
    return dt is not None and 1 / NEAR_DT < step / dt < NEAR_DT


def time_columns(table: Table, taken: Collection[int]) -> list[TimeColumns]:
    """The table's time: none, one, or one in front of each signal."""
    asked = table.reading.use("time")
    names = [] if asked is None else column_names("time", asked)
    if [name.casefold() for name in names] == [NO_TIME]:
        return []
    top = table.frame.head(SAMPLE_ROWS)
    given = [column for name in names if (column := table.find(name)) is not None]
    if len(given) < len(names):
        raise table.not_found(
            next(name for name in names if table.find(name) is None), option="as time"
        )
    kinds = {column: _kind(top[column]) for column in top if column not in taken}
    numeric = {column: _numbers(top[column], table) for column in kinds if not kinds[column]}
    if len(given) > 1:
        return [_joined({column: _kind(top[column]) for column in given}, table)]
    for column in given:
        is_counted = table.reading.asked.get("time_unit") and column in numeric
        kinds[column] = None if is_counted else _kind(top[column])
        return [_completed(column, kinds, numeric, table)]
    found = [
        _completed(column, kinds, numeric, table)
        for column, kind in kinds.items()
        if kind or _is_time_name(table.headings[column], numeric[column])
    ]
    found += _in_fields(table, numeric)
    if _is_one_per_signal(found, table):
        return found
    # A date that never changes, such as that of a calibration, is no time unless so named.
    found = [
        time for time in found if _is_named(time.main[-1], table) or _varies(time.columns, table)
    ]
    if found:
        return [max(found, key=lambda time: _merit(time, top, table))]
    for column, values in numeric.items():
        is_named = _is_named(column, table)
        if is_named and not len(values) and top[column].astype(str).str.contains(r"\d").any():
            return [TimeColumns((column,), "stamps")]  # to be refused, with its line
    return _unnamed(numeric, table, table.reading.dt)


def _kind(cells: pd.Series) -> Kind | None:
    if cells.dtype.kind == "m":
        return "clock"
    if cells.dtype.kind == "M":
        return "stamp" if (cells - cells.dt.normalize()).max() else "date"
    if cells.dtype.kind != "O":  # of which every one must be a date, such as 20260304
        each = (stamp_kind(f"{cell:.15g}") for cell in cells.dropna().tolist())
        first = next(each, None)
        return first if first and all(each) else None
    kinds = [stamp_kind(str(cell)) for cell in cells.dropna().head(SAMPLE_CELLS)]
    found = [kind for kind in kinds if kind]
    if 2 * len(found) <= len(kinds):
        return None
    return "stamp" if "stamp" in found else found[0]


def _numbers(cells: pd.Series, table: Table) -> Array:
    values = read_numbers(cells, "", table.delimiter, None, table.likely_decimal or ".").values
    return values[np.isfinite(values)]


def _runs_one_way(values: Array) -> bool:
    steps = np.sign(np.diff(values))
    return bool(steps.any() and abs(steps.sum()) >= ONE_WAY * np.abs(steps).sum())


def _is_named(column: int, table: Table) -> bool:
    return bool(_TIME_NAME.fullmatch(folded(table.headings[column].name)))


def _varies(columns: Collection[int], table: Table) -> bool:
    spread = table.frame.iloc[:: len(table.frame) // SAMPLE_ROWS + 1]
    return len(spread) < 2 or any(spread[column].nunique() > 1 for column in columns)


def _is_time_name(heading: Heading, values: Array) -> bool:
    name = folded(heading.name)
    if not len(values) or (heading.unit and name == "t" and not seconds_in(heading.unit)):
        return False
    if _TIME_NAME.fullmatch(name) or heading.name == "t":
        return True
    is_unit = name not in ("min", "d", "h", "s") and seconds_in(name) and len(values) >= LEAST_ROWS
    is_suggested = _TIME_WORD.search(name) or seconds_in(heading.unit) or is_unit
    return bool(is_suggested) and _runs_one_way(values)


def _named(
    table: Table, numeric: dict[int, Array], names: str, limit: float = np.inf
) -> int | None:
    """The first column with one of these names, and with values from 0 to below the limit."""
    for column, values in numeric.items():
        is_in_range = len(values) and values.min() >= 0 and values.max() < limit
        if is_in_range and re.fullmatch(names, folded(table.headings[column].name)):
            return column
    return None


def _completed(
    column: int, kinds: dict[int, Kind | None], numeric: dict[int, Array], table: Table
) -> TimeColumns:
    """A time with its other parts: the date of a clock time, and any finer fields."""
    dates = [
        at
        for at, kind in kinds.items()
        if kind == "date"
        and (abs(at - column) == 1 or _is_named(at, table) or _varies((at,), table))
    ]
    if (serial := _named(table, numeric, "date|datum")) is not None:
        dates.append(serial)  # a spreadsheet may write it as a number
    others = {at: values for at, values in numeric.items() if at != column}
    kind: Literal["stamps", "numbers"] = "stamps" if kinds[column] else "numbers"
    if column in dates:
        clocks = [at for at in kinds if kinds[at] == "clock"]
        if clocks and table.frame[clocks[0]].dtype.kind == "m":
            return TimeColumns((column,), kind, ((clocks[0], 1),))
        if not clocks:
            return TimeColumns(
                (column,), kind, _time_of_day(table, others, _varies((column,), table))
            )
        column, kind = min(clocks, key=lambda clock: abs(clock - column - 1)), "stamps"
    main: tuple[int, ...] = (column,)
    if kinds[column] == "clock" and dates and table.frame[column].dtype.kind == "O":
        named = [date for date in dates if _is_named(date, table)]
        main = (min(named or dates, key=lambda date: abs(column - date - 1)), column)
    is_coarse = table.frame[list(main)].head(SAMPLE_ROWS).duplicated().any()
    return TimeColumns(
        main, kind, _fraction(table, others) if is_coarse and kinds[column] != "date" else ()
    )


def _joined(kinds: dict[int, Kind | None], table: Table) -> TimeColumns:
    """Columns that were given as one time: known by their names, or else the coarsest first."""
    numeric = {at: _numbers(table.frame[at].head(SAMPLE_ROWS), table) for at in kinds}
    numeric = {at: values for at, values in numeric.items() if not kinds[at]}
    if empty := [at for at, values in numeric.items() if not len(values)]:
        raise InputError(
            f"{table.label(empty[0])} holds no times or numbers. Give time without it."
        )
    first, *rest = sorted(kinds, key=lambda at: kinds[at] not in ("date", "stamp"))
    for time in (*_in_fields(table, numeric), _completed(first, kinds, numeric, table)):
        if set(time.columns) == set(kinds):
            return time
    highest = defaultdict[int, Any](
        lambda: np.inf, {at: np.nanmax(table.numbers(at).values) for at in numeric}
    )
    second, third = (highest[at] for at in (*rest, -1)[:2])
    time, units = TimeColumns((first,), "fields"), [3600.0, 60, 1]  # those that may follow
    if first not in numeric:
        time, units = TimeColumns((first,), "stamps"), units if kinds[first] == "date" else []
    elif YEARS[0] < highest[first] < YEARS[1] or _named(table, numeric, _DATE_FIELDS[0]) == first:
        is_by_day = _named(table, numeric, _DAY_OF_YEAR) == rest[0] or second > 12 or third > 31
        time = TimeColumns((first, *rest[: 1 if is_by_day else 2]), "fields")
    elif highest[first] > DAYS:
        is_date = highest[first] < RECENT_SERIAL_DATES[1] and (numeric[first] % 1 == 0).all()
        time, units = TimeColumns((first,), "numbers"), units if is_date else []
    elif (
        _named(table, numeric, _CLOCK_FIELDS[0].names) == first
        or highest[first] <= 24 < second < 60
    ):
        units = units[1:]
    for column in rest[len(time.main) - 1 :]:
        heading, label = table.headings[column], table.label(column)
        fields = (*_CLOCK_FIELDS, *_FRACTIONS)
        named = [each.seconds for each in fields if re.fullmatch(each.names, folded(heading.name))]
        unit = seconds_in(heading.unit) or next(iter(named), None)
        if unit is None and units[:1] == [3600] and highest[column] > 24:
            units = units[2:]  # a time of day, which only seconds may follow
        elif column in numeric and (unit or units):
            if unit is None:
                unit = units[0]
                table.reading.note("assumed_time", f"Took {label} to count {unit:g} s each.")
            units = [each for each in units if each < unit]
        else:
            raise InputError(
                f"{label} is no further part of the time. Give time's columns from the coarsest "
                "to the finest, and the unit of a number in its heading."
            )
        time = time._replace(finer=(*time.finer, (column, unit)))
    return time


def _time_of_day(
    table: Table, numeric: dict[int, Array], spans_days: bool
) -> tuple[tuple[int, float | None], ...]:
    """The numeric columns that give the time within a day."""
    finer: list[tuple[int, float | None]] = []
    for field in _CLOCK_FIELDS:
        if (column := _named(table, numeric, field.names, field.limit)) is None:
            break
        finer.append((column, field.seconds))
    if finer or (column := _named(table, numeric, _CLOCK_NAME)) is None:
        is_whole = len(finer) == len(_CLOCK_FIELDS)
        return (*finer, *(_fraction(table, numeric) if is_whole else ()))
    values, unit = numeric[column], seconds_in(table.headings[column].unit)
    # Unless it falls at midnight, or the date moves on without it, it may be a time of its own.
    starts_again = spans_days and not table.frame[column].dropna().is_monotonic_increasing
    is_share = not unit and 0 < values.max() < 1
    if is_share and (starts_again or values.min() > 0):
        return ((column, DAY),)
    if not unit and spans_days and is_packed_clock(values) and not (values % 1).any():
        return ((column, None),)
    is_one_way = table.frame[column].dropna().is_monotonic_decreasing
    return ((column, unit or 1),) if starts_again and not is_one_way else ()


def _fraction(table: Table, numeric: dict[int, Array]) -> tuple[tuple[int, float], ...]:
    for field in _FRACTIONS:
        column = _named(table, numeric, field.names, field.limit)
        # Milliseconds that only rise are a time of their own.
        if column is not None and (np.diff(numeric[column]) < 0).any():
            return ((column, field.seconds),)
    return ()


def is_packed_clock(values: Array) -> bool:
    """Whether the numbers can be times of day without their colons, such as 235900."""
    is_valid = (values >= 0) & (values <= 240000) & (values % 100 < 60) & (values % 10000 < 6000)
    return bool(len(values) and is_valid.all())


def _in_fields(table: Table, numeric: dict[int, Array]) -> list[TimeColumns]:
    """A time with a column for each of the year, the month and so on, or from the hour on."""
    year, month, day = (_named(table, numeric, names) for names in _DATE_FIELDS)
    fields = (year, month, day) if month else (year, _named(table, numeric, _DAY_OF_YEAR))
    date = tuple(column for column in fields if column is not None)
    finer = _time_of_day(table, {at: numeric[at] for at in numeric if at not in date}, True)
    if len(date) == len(fields):
        return [TimeColumns(date, "fields", finer)]
    return [TimeColumns((finer[0][0],), "fields", finer[1:])] if len(finer) > 1 else []


def _is_one_per_signal(found: list[TimeColumns], table: Table) -> bool:
    """Whether times and values alternate, under headings that are alike or name the signals."""
    columns = sorted({time.main[-1] for time in found})
    if len(columns) < 2 or min(np.diff(columns)) < 2 or columns[-1] + 1 == len(table.headings):
        return False
    texts = [folded(heading.text) for heading in table.headings]
    is_alike = len({re.sub(r"[\W\d_]", "", texts[column]) for column in columns}) == 1
    first_words = [re.split(r"[ _]", text)[0] for text in texts]
    return is_alike or all(first_words[column] == first_words[column + 1] for column in columns)


def _merit(time: TimeColumns, top: pd.DataFrame, table: Table) -> tuple[int, ...]:
    """The finest time wins. Of equals, a date or one so named does, then one with a unit or UTC."""
    cells, heading = top[list(time.columns)], table.headings[time.main[-1]]
    first = str(top[time.main[-1]].iloc[0])
    has_unit = time.kind != "numbers" or bool(seconds_in(heading.unit))
    is_universal = bool(re.search(r"(?i)utc|gmt|\d(z|[+-]\d\d:\d\d)$", f"{heading.text} {first}"))
    distinct = len(cells.ffill().dropna().drop_duplicates())
    is_plain = time.kind == "stamps" or len(time.main) > 1 or _is_named(time.main[-1], table)
    return distinct, is_plain, has_unit, is_universal, len(time.columns)


def _unnamed(numeric: dict[int, Array], table: Table, dt: float | None) -> list[TimeColumns]:
    """A column that rises evenly. It must come first, be the size of a date, or step by dt."""
    counters: list[TimeColumns] = []
    for column, values in numeric.items():
        distinct = pd.unique(values)
        heading = table.headings[column].text
        if len(distinct) < 2 or not _runs_one_way(values) or _RAMP_NAME.search(folded(heading)):
            continue
        steps = np.abs(np.diff(distinct))
        step = float(np.median(steps))
        is_first = column in (0, len(counters)) or (table.is_frame and heading == "index")
        # Under a heading that does not speak of time, a meter or a batch number is as likely.
        is_doubtful = heading not in ("", "index") and not heading.isdecimal()
        is_even = np.mean(np.abs(steps - step) < step * (EVEN_SPREAD if is_doubtful else 0.5)) > 0.5
        if is_doubtful and (len(values) < LEAST_ROWS or (len(distinct) < len(values) and column)):
            is_even = False
        low, high = RECENT_EPOCHS
        is_epoch = any(low < values[0] / scale < high for scale in (1, 1e3, 1e6, 1e9))
        is_serial = RECENT_SERIAL_DATES[0] < values[0] < RECENT_SERIAL_DATES[1] and step < 1
        is_regular = (
            any(is_near(step * scale, dt) for scale in (1, 1e-3, 1e-6))
            if dt
            else steps.std() < EVEN_SPREAD * step
        )
        if step == 1 and not (values % 1).any() and not is_epoch and dt != 1:
            if is_first and len(distinct) == len(values):
                counters.append(TimeColumns((column,), "counter"))
        elif (
            is_epoch
            or (is_even and (is_first or is_serial or is_regular))
            or (is_first and is_near(step, dt))
        ):
            return [TimeColumns((column,), "unnamed")]
    return counters[:1]
