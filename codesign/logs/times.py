"""A log's time column: dates and clock times as seconds, and the check that it is regular."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import cache

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array

DAY = 86400
SECONDS_IN = {
    unit: seconds
    for seconds, units in {
        1e-9: "ns",
        1e-6: "us μs",
        1e-3: "ms msec millis milliseconds",
        1: "s sec secs second seconds",
        60: "min mins minute minutes",
        3600: "h hr hrs hour hours",
        DAY: "d day days",
    }.items()
    for unit in units.split()
}
PERIOD_TOLERANCE = 0.02

_STAMP = re.compile(
    r"(?P<date>.*?)[\sT,_]*(?:(?<!\d)(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?\s*([ap]\.?m\.?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([+-])(\d\d):?(\d\d)?)?)?",
    re.IGNORECASE,
)
_DATE_FORMATS = [
    order.replace("Y", year).replace("m", month)
    for year in "Yy"
    for month in "mbB"
    for order in ("%Y %m %d", "%d %m %Y", "%m %d %Y")
]


def stamp_readings(cells: Sequence[str], lines: Sequence[int]) -> Iterator[Array]:
    """The column in seconds, in each way it can be read: 01/02 has two, and so has 12:30."""
    dates, clock, is_short = [], np.zeros(len(cells)), True
    for index, cell in enumerate(cells):
        stamp = _STAMP.fullmatch(cell.strip())
        if stamp is None or not cell.strip():
            raise _not_a_time(cell, lines[index])
        date, hour, minute, second, fraction, noon, sign, zone_hour, zone_minute = stamp.groups()
        hours = int(hour or 0)
        if noon:
            hours = hours % 12 + 12 * (noon[0] in "pP")
        zone = int(f"{sign}1") * (60 * int(zone_hour) + int(zone_minute or 0)) if sign else 0
        part = float(fraction.replace(",", ".")) * (1 if second else 60) if fraction else 0
        clock[index] = 3600 * hours + 60 * (int(minute or 0) - zone) + int(second or 0) + part
        is_short &= not second
        dates.append(date)
    if not any(dates):
        yield np.unwrap(clock, period=DAY)
        if is_short:
            yield np.unwrap(clock / 60, period=3600)
        return
    known, furthest = dict.fromkeys(dates), 0
    for layout in _DATE_FORMATS:
        days = {}
        for date in known:
            if (day := _day(date, layout)) is None:
                furthest = max(furthest, dates.index(date))
                break
            days[date] = day
        else:
            furthest = len(cells)
            yield clock + DAY * np.array([days[date] - days[dates[0]] for date in dates])
    if furthest < len(cells):
        raise _not_a_time(cells[furthest], lines[furthest])


def check_regular(seconds: Array, lines: Sequence[int], dt: float | None) -> None:
    """Each step must be within half a period of `dt`, and their mean within 2% of it."""
    steps = np.diff(seconds)
    if not steps.size:
        return
    typical = float(np.median(steps))
    period = dt or typical
    if typical > 0 and not 0.6 < typical / period < 1.6:
        raise _wrong_period(typical, period, lines)
    if (odd := ~(np.abs(steps - period) < 0.5 * period)).any():
        index = int(np.argmax(odd))
        step = steps[index]
        cause = f"a step of only {step:.6g} s, where the period is {period:.6g} s"
        if step <= 0:
            cause = "the time goes back" if step else "the time repeats, or is written too coarsely"
        elif step > period:
            cause = (
                f"a gap of {step:.6g} s, where the period is {period:.6g} s. Split the log there, "
                "or add rows with empty cells for the missing samples"
            )
        raise InputError(f"line {lines[index + 1]}: {cause}")
    if dt and abs(steps.sum() - dt * len(steps)) > dt * (0.5 + PERIOD_TOLERANCE * len(steps)):
        raise _wrong_period(float(steps.mean()), dt, lines)


@cache
def _day(date: str, layout: str) -> int | None:
    words = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[-/.,\s]+", " ", date).strip()
    try:
        return datetime.strptime(words, layout).toordinal()
    except ValueError:
        return None


def _not_a_time(cell: str, line: int) -> InputError:
    return InputError(
        f"line {line}: {cell!r:.40} is not a time like the others; expected seconds, or a date "
        "such as 2026-01-31 14:05:00"
    )


def _wrong_period(found: float, dt: float, lines: Sequence[int]) -> InputError:
    return InputError(
        f"from line {lines[1]}, the sampling period is {found:.6g} s, but the plant's dt is "
        f"{dt:.6g} s. Design for the log's period, or if its time is not in seconds put the unit "
        "in the header, as in 'Time (ms)'."
    )
