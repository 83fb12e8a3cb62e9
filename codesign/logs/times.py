"""A table's time in seconds: its unit, the order of its dates, and its zone."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.arrays import Array
from .headings import folded
from .options import RARE, Options
from .stamps import Stamps, epoch_seconds, read_stamps
from .table import Table
from .time_columns import NEAR_DT, TimeColumns
from .units import DAY, seconds_in

# Epochs from 1979 to 2096
_EPOCHS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_EPOCH_RANGE = (3e8, 4e9)
# Counts of days, by the count at the start of 1970: a spreadsheet's, MATLAB's and the Julian
_DAY_COUNTS = (25569, 719529, 2440587.5)
_COMPACT_DATE = re.compile(
    r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])(([01]\d|2[0-3])([0-5]\d){1,2})?"
)
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


# "utc" and "local" count from 1970, "elapsed" is in a known unit, and "assumed" is taken to be in
# seconds. "count" is a counter of samples, and "rows" stands in where there is not even that.
TimeKind = Literal["utc", "local", "elapsed", "assumed", "count", "rows"]


class Times(NamedTuple):
    seconds: Array  # NaN where a row holds no time
    kind: TimeKind


def read_times(table: Table, time: TimeColumns, options: Options, dt: float | None) -> Times:
    columns = [table.frame[column] for column in time.columns]
    if time.kind == "parts":
        names = ("year", "month", "day", "hour", "minute", "second")
        parts = {
            name: pd.to_numeric(part, errors="coerce")
            for name, part in zip(names, columns, strict=False)
        }
        parts["year"] = parts["year"].mask(parts["year"] < 100, parts["year"] + 2000)
        stamps = read_stamps(pd.to_datetime(pd.DataFrame(parts), errors="coerce"))
    elif time.kind == "stamps":
        texts = [_as_text(column) for column in columns] if len(columns) > 1 else columns
        stamps = read_stamps(texts[0] if len(texts) == 1 else texts[0] + " " + texts[1])
    elif _is_compact_date(columns[0]) and len(columns) == 1 and not options.time_unit:
        stamps = read_stamps(_as_text(columns[0]))
    else:
        return _from_numbers(table, time, options, dt)
    if not stamps.has_date:
        return Times(_from_clock(stamps, table, options, dt), "elapsed")
    # A heading such as "Date Time, GMT-08:00" states an offset that never changes.
    heading = table.headings[time.columns[-1]].text
    is_fixed = stamps.has_zone or bool(re.search("(?i)utc|gmt", heading))
    zone = None if is_fixed else options.timezone
    seconds = _from_dates(stamps.readings, columns[0], zone, table, options, dt)
    return Times(seconds, "utc" if is_fixed or zone else "local")


def typical_step(seconds: Array) -> float:
    """The median step between distinct times, in the first rows. It is NaN if there is none."""
    steps = np.abs(np.diff(seconds[:10_000][np.isfinite(seconds[:10_000])]))
    return float(np.median(steps[steps > 0])) if steps.any() else np.nan


def _as_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "M":
        return column.dt.strftime("%Y-%m-%d")
    # A workbook's date comes with a time of midnight, and pandas may read 20260304 as a float.
    return column.astype(str).str.replace(r"(T00:00:00|(?<=^\d{8})\.0)$", "", regex=True)


def _is_compact_date(column: pd.Series) -> bool:
    return all(_COMPACT_DATE.fullmatch(str(cell)) for cell in column.head(100))


def _is_near(step: float, dt: float | None) -> bool:
    return dt is not None and 1 / NEAR_DT < step / dt < NEAR_DT


def _from_numbers(table: Table, time: TimeColumns, options: Options, dt: float | None) -> Times:
    heading, label = table.headings[time.columns[-1]], table.label(time.columns[-1])
    columns = [table.numbers(table.frame[at], label, options) for at in time.columns]
    values = np.sum([column.values for column in columns], axis=0)
    values[np.isinf(values)] = np.nan
    if time.kind == "counter" and not options.time_unit:
        return Times(values, "count")
    if time.kind == "unnamed":
        table.notes.append(f"Took {label} as the time, since it rises evenly; else give time.")
    if len(set(map(seconds_in, pd.unique(columns[0].units)))) > 1:
        raise InputError(f"the times in {label} are in several units: {set(columns[0].units)}")
    last_word = re.split(r"[ _/.]|(?<=[a-z])(?=[A-Z])", heading.name)[-1]
    stated = (options.time_unit or "", *columns[0].units[:1], heading.unit, last_word)
    scale = next(filter(None, map(seconds_in, stated)), None)
    step, finite = typical_step(values), values[:1000][np.isfinite(values[:1000])]
    size = float(np.median(finite)) if len(finite) else 0.0
    for zero in _DAY_COUNTS:
        is_in_range = 0 < (size - zero) * DAY < _EPOCH_RANGE[1]
        is_days = len(columns) > 1 or _are_days(finite, step, folded(heading.name), dt)
        if is_in_range and (scale == DAY or (scale is None and is_days)):
            table.notes.append(f"Took {label} as serial dates, in days; else give time_unit.")
            seconds = np.round((values - zero) * DAY, 3)
            return Times(
                _in_zone(seconds, options.timezone, table), "utc" if options.timezone else "local"
            )
    for unit, factor in _EPOCHS.items():
        if _EPOCH_RANGE[0] < size * factor < _EPOCH_RANGE[1] and scale in (None, factor):
            is_uptime = (
                unit == "s"
                and scale is None
                and (_is_near(step / 1e3, dt) or _is_near(step / 1e6, dt))
            )
            if is_uptime:
                break
            if scale is None and unit != "s":
                table.notes.append(f"Took {label} as an epoch in {unit}; else give time_unit.")
            return Times(values * factor, "utc")
    if scale is not None:
        return Times(values * scale, "elapsed")
    for unit in ("ms", "us", "ns"):
        if _is_near(step * _EPOCHS[unit], dt):
            table.notes.append(f"Took {label} to be in {unit}, which fits dt; else give time_unit.")
            return Times(values * _EPOCHS[unit], "elapsed")
    if heading.unit and not _is_near(step, dt):
        raise InputError(f"{label} is in {heading.unit!r}, which is no known time. Give time_unit.")
    if dt is None:
        table.notes.append(f"Took {label} to be in seconds; else give time_unit.")
    return Times(values, "assumed")


def _are_days(values: Array, step: float, name: str, dt: float | None) -> bool:
    """Whether numbers of the size of a serial date are one, and not a count of seconds."""
    if _is_near(step, dt) or _is_near(step * DAY, dt):
        return _is_near(step * DAY, dt)
    if re.search("date|datum|serial", name):
        return step <= 1
    # Whole minutes are no round number of days, and the steps of a clock in seconds are.
    is_round = np.allclose(values, values.round(3), rtol=0, atol=1e-7)
    return step < 0.5 and not is_round and abs(float(f"{step:.1g}") / step - 1) > 0.005


def _from_clock(stamps: Stamps, table: Table, options: Options, dt: float | None) -> Array:
    """Times of day or elapsed times. 12:30 is hours and minutes, or minutes and seconds."""
    (seconds,), cycle = stamps.readings.values(), DAY
    if not stamps.has_seconds:
        step = typical_step(seconds)
        if options.time_unit:
            is_minutes = options.time_unit == "s"
        elif _is_near(step, dt) or _is_near(step / 60, dt):
            is_minutes = _is_near(step / 60, dt)
        else:
            is_minutes = bool(np.nanmax(seconds) > DAY or np.nanmax(seconds % 60) > 0)
            taken, other = ("minutes:seconds", "min") if is_minutes else ("hours:minutes", "s")
            table.notes.append(f"Took the times as {taken}; else give time_unit as {other!r}.")
        if is_minutes:
            seconds, cycle = seconds / 60, 3600
    known = np.isfinite(seconds)
    steps = np.diff(seconds[known])
    if len(steps) and seconds[known].max() <= cycle:
        direction = -1 if np.median(steps) < 0 else 1
        turns = np.cumsum(np.append(False, direction * steps < -cycle / 2))
        # In a long table each series starts again at the first time, and that is no midnight.
        if turns[-1] <= max(1, RARE * len(steps)):
            seconds = seconds.copy()
            seconds[known] += direction * cycle * turns
    return seconds


def _from_dates(
    readings: dict[str, Array],
    cells: pd.Series,
    zone: str | None,
    table: Table,
    options: Options,
    dt: float | None,
) -> Array:
    """The one reading of dates such as 01/02/26 under which the log runs on past midnight."""
    first, *others = readings.values()
    if all(np.array_equal(first, other, equal_nan=True) for other in others) and not (
        options.date_order
        and others == []
        and options.date_order not in readings
        and "ymd" not in readings
    ):
        return _in_zone(first, zone, table)
    if options.date_order:
        if options.date_order not in readings:
            raise InputError(
                f"the dates, such as {cells.iloc[0]!r:.40}, are not {options.date_order}"
            )
        return _in_zone(readings[options.date_order], zone, table)
    steps = {order: np.diff(each[np.isfinite(each)]) for order, each in readings.items()}
    periods = {order: typical_step(each) for order, each in readings.items()}
    fitting = [order for order in readings if _is_near(periods[order], dt)] or list(readings)
    # Where the readings differ, the date has changed. In the right one that is an ordinary step.
    differs = np.ptp([steps[order] for order in readings], axis=0) > DAY / 2
    seams = {order: np.abs(steps[order][differs]) for order in fitting}
    ordinary = {
        order: int(np.sum(seams[order] < min(DAY / 2, 2 * periods[order]))) for order in fitting
    }
    best = [order for order in fitting if ordinary[order] == max(ordinary.values())]
    if "ymd" in best and len(best) > 1 and (not differs.any() or seams["ymd"].min() > 360 * DAY):
        best.remove("ymd")  # a log does not skip a year at each change of date
    if re.match(r"\s*\d+\.\d+\.", str(cells.iloc[0])) and "dmy" in best:
        best = ["dmy"]
    chosen = best[0]
    if any(np.abs(steps[order] - steps[chosen]).max(initial=0) > DAY / 2 for order in best):
        line = cells.index[np.isfinite(first)][np.argmax(differs) + 1]
        raise InputError(
            f"line {line}: {cells[line]!r:.40} may have the "
            f"{' or the '.join(_ORDER_NAMES[order] for order in best)}. Give date_order."
        )
    if zone and len(best) > 1:
        raise InputError(
            f"the date {cells.iloc[0]!r:.40} can be read in two ways, and the zone's clock "
            "changes depend on which. Give date_order."
        )
    if ordinary[chosen] < differs.sum():
        table.notes.append(f"Took the dates as {_ORDER_NAMES[chosen]}; else give date_order.")
    return _in_zone(readings[chosen], zone, table)


def _in_zone(local: Array, zone: str | None, table: Table) -> Array:
    """Local times as UTC. An hour that the clocks repeat is told by the order of the rows."""
    if zone is None:
        return local
    naive = pd.Series(pd.to_datetime(np.floor(local), unit="s", errors="coerce"))
    summer, winter = (
        epoch_seconds(naive.dt.tz_localize(zone, np.full(len(naive), is_summer), "NaT")) + local % 1
        for is_summer in (True, False)
    )
    if (is_skipped := np.isnan(summer) & np.isfinite(local)).any():
        raise InputError(
            f"line {table.frame.index[np.argmax(is_skipped)]}: the clocks in {zone} skipped this "
            "time. If the logger keeps one offset all year, give timezone as 'UTC'."
        )
    early, late = np.minimum(summer, winter), np.maximum(summer, winter)
    repeated = np.flatnonzero(early < late)
    is_newest_first = np.nansum(np.sign(np.diff(local))) < 0
    for run in np.split(repeated, np.flatnonzero(np.diff(repeated) > 1) + 1):
        rows = run[::-1] if is_newest_first else run
        steps = np.diff(local[rows])
        back = np.flatnonzero(steps < 0) if (steps < 0).any() else np.flatnonzero(steps == 0)
        if len(back):
            second_pass = rows[back[len(back) // 2] + 1 :]
            early[second_pass] = late[second_pass]
    return early
