"""A table's time in seconds: its unit, the order of its dates, and its zone."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.arrays import Array
from .cells import DAY, folded, seconds_in
from .options import refusal
from .stamps import Stamps, epoch_seconds, read_stamps, stamp_kind
from .table import Table
from .time_columns import TimeColumns, is_near, is_packed_clock

STEP_ROWS = 10_000  # from which the typical step is taken
CARRY = 40  # by which packed digits jump from 59 to 00
YEAR = 365 * DAY
EPOCH_RANGE = (3e8, 4e9)  # seconds, from 1979 to 2096


class Epoch(NamedTuple):
    """A count of `tick` seconds, which is at `start` at the start of 1970."""

    name: str
    tick: float
    start: float = 0


_EPOCHS = (
    Epoch("an epoch in s", 1),
    Epoch("an epoch in ms", 1e-3),
    Epoch("an epoch in us", 1e-6),
    Epoch(".NET ticks", 1e-7, 621355968e9),
    Epoch("Windows file times", 1e-7, 116444736e9),
    Epoch("an epoch in ns", 1e-9),
    Epoch("serial dates", DAY, 25569),
    Epoch("MATLAB's serial dates", DAY, 719529),
    Epoch("Julian days", DAY, 2440587.5),
)
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


# "utc" and "local" count from 1970, "elapsed" is in a known unit, and "assumed" is taken to be in
# seconds. "count" is a counter of samples, and "rows" stands in where there is not even that.
TimeKind = Literal["utc", "local", "elapsed", "assumed", "count", "rows"]


class Times(NamedTuple):
    seconds: Array  # NaN where a row holds no time
    kind: TimeKind


def read_times(table: Table, time: TimeColumns) -> Times:
    columns = [table.frame[column] for column in time.main]
    finer = sum(_finer_seconds(table, column, unit, columns[0]) for column, unit in time.finer)
    if time.kind == "fields":
        is_hourly = not time.finer or 0 < (time.finer[0][1] or 0) < 3600
        stamps = _from_fields([table.numbers(at).values for at in time.main], is_hourly)
    elif time.kind != "stamps":
        return _from_numbers(table, time, finer)
    elif len(columns) == 1:
        stamps = read_stamps(columns[0] if columns[0].dtype.kind in "OMm" else _as_text(columns[0]))
    else:
        stamps = _from_date_and_clock(*columns)
    readings = {order: seconds + finer for order, seconds in stamps.readings.items()}
    if not stamps.has_date:
        (seconds,) = readings.values()
        return Times(_from_clock(seconds, stamps.has_seconds, table), "elapsed")
    if not stamps.has_year:
        readings = {order: _unwrapped(seconds, YEAR) for order, seconds in readings.items()}
        return Times(_from_dates(readings, columns[0], None, table), "elapsed")
    # A heading such as "Date Time, GMT-08:00" states an offset that never changes.
    stated = re.search(r"(?i)(?:utc|gmt) ?(?:([+-])(\d\d?):?(\d\d)?)?", table.label(time.main[-1]))
    zone = None if stamps.has_zone or stated else table.reading.use("timezone")
    seconds = _from_dates(readings, columns[0], zone, table)
    if stated and stated[1] and not stamps.has_zone:
        seconds -= int(f"{stated[1]}1") * (3600 * int(stated[2]) + 60 * int(stated[3] or 0))
    return Times(seconds, "utc" if stamps.has_zone or stated or zone else "local")


def typical_step(seconds: Array) -> float:
    """The median step between distinct times, in the first rows. It is NaN if there is none."""
    first = seconds[:STEP_ROWS]
    steps = np.abs(np.diff(first[np.isfinite(first)]))
    return float(np.median(steps[steps > 0])) if steps.any() else np.nan


def _as_text(column: pd.Series) -> pd.Series:
    which, distinct = pd.factorize(column)
    if column.dtype.kind == "M":
        distinct = distinct.strftime("%Y-%m-%d")
    # pandas may read 20260304 as a float.
    texts = [f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in distinct]
    return pd.Series(np.array([*texts, np.nan], dtype=object)[which], column.index, dtype=object)


def _from_date_and_clock(dates: pd.Series, clocks: pd.Series) -> Stamps:
    """The date may be written only where it changes, but then at every change."""
    stamps = read_stamps(_as_text(dates.ffill()) + " " + _as_text(clocks))
    seconds = next(iter(stamps.readings.values()))
    steps = np.diff(seconds, prepend=np.nan)
    falls = steps < -DAY / 2
    # One date on every row may be that of the start, unless the times repeat for another series.
    is_one_date = falls.any() and dates.nunique() == 1 and clocks.is_unique
    is_midnight = np.abs(steps + DAY) < 2 * typical_step(seconds)
    if (is_undated := falls & (dates.isna() | (is_one_date & is_midnight))).any():
        cause = "a new day begins, but the date does not change"
        raise refusal(dates.index, np.argmax(is_undated), cause)
    return stamps


def _finer_seconds(table: Table, column: int, unit: float | None, dates: pd.Series) -> Array:
    cells = table.frame[column]
    if cells.dtype.kind == "m" or (unit is None and stamp_kind(str(cells.iloc[0])) == "clock"):
        return next(iter(read_stamps(cells).readings.values()))
    values = table.numbers(column).values
    if unit is None:
        # A row of totals has no date, and its sum is no time of day.
        is_dated = dates.isin([cell for cell in dates.unique() if re.search(r"\d", str(cell))])
        return _unpacked(np.where(is_dated, values, np.nan), table, column)
    if unit < 1:
        added = f"Added {table.label(column)} to the time, as parts of a second."
        table.reading.note("time_fraction", added)
    return values * unit


def _took(table: Table, choice: str, option: str = "time_unit") -> None:
    table.reading.note(f"assumed_{option.split()[0]}", f"Took {choice}; else give {option}.")


def _unpacked(values: Array, table: Table, column: int) -> Array:
    """Times of day that are written as 235900, as 2359, or as 23."""
    unit, highest = table.reading.use("time_unit"), np.nanmax(values)
    is_hourly = unit == "h" or (not unit and highest <= 24 and (np.diff(values) < 0).any())
    layout = "HHMMSS" if unit == "s" or highest > 2400 else "HH" if is_hourly else "HHMM"
    _took(table, f"{table.label(column)} as {layout}", "time and time_unit")
    return _packed_seconds(values * 10 ** (6 - len(layout)))


def _packed_seconds(digits: Array) -> Array:
    return 3600 * (digits // 10000) + 60 * (digits // 100 % 100) + digits % 100


def _from_fields(fields: list[Array], is_hourly: bool) -> Stamps:
    """Year, month and day; or year and day of the year; or only the hour or the day."""
    if len(fields) == 1:
        if is_hourly:
            return Stamps({"": 3600 * fields[0]}, has_date=False)
        return Stamps({"": _unwrapped(DAY * fields[0], YEAR)}, has_date=False)
    year = np.where(fields[0] < 100, fields[0] + 2000, fields[0])
    month = fields[1] if len(fields) == 3 else 1
    starts = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": 1}), errors="coerce")
    return Stamps({"ymd": epoch_seconds(starts) + DAY * (fields[-1] - 1)}, has_date=True)


def _from_numbers(table: Table, time: TimeColumns, finer: Array | float) -> Times:
    (column,) = time.main
    heading, label = table.headings[column], table.label(column)
    numbers, dt, given = table.numbers(column), table.reading.dt, table.reading.use("time_unit")
    values, units = np.where(np.isinf(numbers.values), np.nan, numbers.values), numbers.units
    if (
        len(units) and len(units) < np.isfinite(values).sum() / 2
    ):  # among bare numbers, a suffix is a slip
        values[table.frame.index.isin(units.index)], units = np.nan, units[:0]
    if time.kind == "counter" and not given:
        return Times(values, "count")
    if time.kind == "unnamed":
        _took(table, f"{label} as the time, since it rises evenly", "time")
    last_word = re.split(r"[ _/.]|(?<=[a-z])(?=[A-Z])", heading.name)[-1]
    stated = (given or "", *units[:1], heading.unit, last_word)
    scale = next(filter(None, map(seconds_in, stated)), None)
    if units.nunique() > 1:  # as in 500 ms, 1 s
        scales = units.map({unit: seconds_in(unit) for unit in units.unique()})
        values, scale = values * scales.reindex(table.frame.index).to_numpy(float), 1
    step, first = typical_step(values), values[:STEP_ROWS][np.isfinite(values[:STEP_ROWS])]
    is_days = bool(time.finer) or _are_days(first, step, folded(heading.name), dt)
    if epoch := _epoch(first, step, scale, is_days, dt):
        if scale is None and not (epoch.tick == 1 and dt):
            _took(table, f"{label} as {epoch.name}")
        seconds = (values - epoch.start) * epoch.tick + finer
        if epoch.tick != DAY:
            return Times(seconds, "utc")
        zone = table.reading.use("timezone")
        return Times(_in_zone(seconds.round(3), zone, table), "utc" if zone else "local")
    if scale is not None:
        return Times(values * scale + finer, "elapsed")
    if _is_clock(first, dt):
        return Times(_unwrapped(_unpacked(values, table, column), DAY) + finer, "elapsed")
    for unit, factor in (("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)):
        if is_near(step * factor, dt):
            _took(table, f"{label} to be in {unit}, which fits dt")
            return Times(values * factor, "elapsed")
    if heading.unit and not is_near(step, dt):
        raise InputError(f"{label} is in {heading.unit!r}, which is no known time. Give time_unit.")
    if dt is None:
        _took(table, f"{label} to be in seconds")
    return Times(values + finer, "assumed")


def _epoch(
    values: Array, step: float, scale: float | None, is_days: bool, dt: float | None
) -> Epoch | None:
    """The count of which numbers of this size are a date, in the unit `scale` if that is stated."""
    size = float(np.median(values)) if len(values) else 0.0
    for epoch in _EPOCHS:
        if not EPOCH_RANGE[0] < (size - epoch.start) * epoch.tick < EPOCH_RANGE[1]:
            continue
        # A count of ms or us since power-up soon has the size of an epoch.
        is_uptime = epoch.tick == 1 and (is_near(step / 1e3, dt) or is_near(step / 1e6, dt))
        is_likely = is_days if epoch.tick == DAY else not is_uptime
        if scale == epoch.tick or (scale is None and is_likely):
            return epoch
    return None


def _is_clock(values: Array, dt: float | None) -> bool:
    """Whether digits such as 105900 step by dt, or mostly jump where 59 turns to 00."""
    if not is_packed_clock(values) or not values[0]:
        return False
    step, unpacked = typical_step(values), _packed_seconds(values)
    if is_near(typical_step(unpacked), dt) and not is_near(step, dt):
        return True
    jumps = np.diff(unpacked)[np.abs(np.diff(values)) > step + CARRY / 2]
    return bool(len(jumps) and np.median(jumps % DAY) < 1.5 * typical_step(unpacked))


def _are_days(values: Array, step: float, name: str, dt: float | None) -> bool:
    """Whether numbers of the size of a serial date are one, and not a count of seconds."""
    if dt and (0.5 < step / dt < 2 or is_near(step * DAY, dt)):
        return is_near(step * DAY, dt)
    if re.search("date|datum|serial", name):
        return step <= 1
    # Whole minutes are no round number of days, and the steps of a clock in seconds are.
    is_round = np.allclose(values, values.round(3), rtol=0, atol=1e-7)
    return step < 0.5 and not is_round and abs(float(f"{step:.1g}") / step - 1) > 0.005


def _from_clock(seconds: Array, has_seconds: bool, table: Table) -> Array:
    """Times of day or elapsed times. 12:30 is hours and minutes, or minutes and seconds."""
    cycle = DAY
    if not has_seconds:
        step, dt = typical_step(seconds), table.reading.dt
        if unit := table.reading.use("time_unit"):
            is_minutes = unit == "s"
        elif is_near(step, dt) or is_near(step / 60, dt):
            is_minutes = is_near(step / 60, dt)
        else:
            is_minutes = bool(np.nanmax(seconds) > DAY or np.nanmax(seconds % 60) > 0)
            taken, other = ("minutes:seconds", "min") if is_minutes else ("hours:minutes", "s")
            _took(table, f"the times as {taken}", f"time_unit as {other!r}")
        if is_minutes:
            seconds, cycle = seconds / 60, 3600
    return seconds if (seconds > cycle).any() else _unwrapped(seconds, cycle)


def _unwrapped(seconds: Array, cycle: float) -> Array:
    """Times that start again each hour, day or year, counted on."""
    known = np.isfinite(seconds)
    steps = np.diff(seconds[known])
    direction = -1 if len(steps) and np.median((steps + cycle / 2) % cycle) < cycle / 2 else 1
    turns = np.cumsum(np.append(False, direction * steps < -cycle / 2))
    if not turns[-1]:
        return seconds
    seconds = seconds.copy()
    seconds[known] += direction * cycle * turns
    return seconds


def _from_dates(
    readings: dict[str, Array], cells: pd.Series, zone: str | None, table: Table
) -> Array:
    """The one reading of dates such as 01/02/26 under which the log runs on past midnight."""
    first, *others = readings.values()
    given = table.reading.use("date_order") if others or "ymd" not in readings else None
    is_plain = all(np.array_equal(first, other, equal_nan=True) for other in others)
    # Dates with the year in front fit every order, or else only "ymd".
    if is_plain and (others or not given):
        return _in_zone(first, zone, table)
    if given:
        if given not in readings:
            raise InputError(f"the dates, such as {cells.iloc[0]!r:.40}, are not {given}")
        return _in_zone(readings[given], zone, table)
    is_dated = np.isfinite(list(readings.values())).all(axis=0)
    steps = {order: np.diff(each[is_dated]) for order, each in readings.items()}
    periods = {order: typical_step(each) for order, each in readings.items()}
    fitting = [order for order in readings if is_near(periods[order], table.reading.dt)] or list(
        readings
    )
    # Where the readings differ, the date has changed. In the right one that is an ordinary step.
    differs = np.ptp([steps[order] for order in readings], axis=0) > DAY / 2
    seams = {order: np.abs(steps[order][differs]) for order in fitting}
    ordinary = {
        order: int(np.sum(seams[order] < min(1.5 * DAY, 2 * periods[order]))) for order in fitting
    }
    best = [order for order in fitting if ordinary[order] == max(ordinary.values())]
    if "ymd" in best and len(best) > 1 and (not differs.any() or seams["ymd"].min() > YEAR - DAY):
        best.remove("ymd")  # a log does not skip a year at each change of date
    if re.match(r"\s*\d+\.\d+\.", str(cells.iloc[0])) and "dmy" in best:
        best = ["dmy"]
    chosen = best[0]
    if any(np.abs(steps[order] - steps[chosen]).max(initial=0) > DAY / 2 for order in best):
        at = np.flatnonzero(is_dated)[np.argmax(differs) + 1]
        orders = " or the ".join(_ORDER_NAMES[order] for order in best)
        cause = f"{cells.iloc[at]!r:.40} may have the {orders}. Give date_order."
        raise refusal(cells.index, at, cause)
    if zone and len(best) > 1:
        raise InputError(
            f"the date {cells.iloc[0]!r:.40} can be read in two ways, and the zone's clock "
            "changes depend on which. Give date_order."
        )
    if ordinary[chosen] < differs.sum() or (len(fitting) > 1 and periods[chosen] > DAY / 2):
        _took(table, f"the dates as {_ORDER_NAMES[chosen]}", "date_order")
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
        remedy = "If the logger keeps one offset all year, give timezone as 'UTC'."
        cause = f"the clocks in {zone} skipped this time. {remedy}"
        raise refusal(table.frame.index, np.argmax(is_skipped), cause)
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
