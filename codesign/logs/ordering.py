"""A signal's rows in order of time, one for each time. A clock that starts again is refused."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.arrays import Array
from ..phrases import counted
from .options import RARE
from .signals import Signal
from .times import typical_step
from .units import DAY
from .wording import on_lines, rows_on

HOUR = 3600
# A time stamp this many times the log's length away from the rest is wrong.
WILD_SPANS = 100
WILD_SHARE = 0.02  # of the rows at each end, which do not count towards that length
LEAST_ROWS = 8  # fewer do not show what is wild
LONGEST_DELAY = 3  # rows in a row that may be late, where no dates vouch for their times
NO_ROOM = 0.55  # periods from another row, within which a late row fills no gap
# Shares of the steps: that go back in a shuffled table, that are zero where stamps are too
# coarse, and that rounding can make zero
SHUFFLED = 1 / 4
COARSE = 1 / 4
MOST_REPEATS = 1 / 3
CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)
CLOCK_CHANGE_HOURS = 4  # clocks change before this hour, at the weekend


def in_order(signal: Signal, dt: float | None, notes: list[str]) -> Signal:
    falls = np.count_nonzero(signal.seconds[1:] < signal.seconds[:-1])
    rises = np.count_nonzero(signal.seconds[1:] > signal.seconds[:-1])
    if falls and rises <= RARE * falls:
        signal = signal.rows(slice(None, None, -1))
    signal = _without_wild_times(signal, notes)
    if (signal.seconds[1:] > signal.seconds[:-1]).all():
        return signal
    _refuse_repeated_hour(signal)
    _refuse_twelve_hour_clock(signal)
    # An empty cell says nothing about a time that has a value too.
    is_shared = pd.Series(signal.seconds).isin(signal.seconds[~signal.is_blank]).to_numpy()
    signal = signal.rows(~(signal.is_blank & is_shared))
    if spread := _spread_coarse_stamps(signal, dt, notes):
        return spread
    is_copy = pd.DataFrame({"time": signal.seconds, "value": signal.values}).duplicated().to_numpy()
    if (copies := signal.lines[is_copy & ~signal.is_blank]).size:
        notes.append(f"Left out {counted(len(copies), 'repeated row')}: {on_lines(copies)}.")
    return _one_for_each_time(_sorted(signal.rows(~is_copy), notes), notes)


def is_at_clock_change(local_seconds: float) -> bool:
    if not 0 < local_seconds < 200 * 365 * DAY:
        return False
    time = pd.Timestamp(local_seconds + HOUR, unit="s")
    is_weekend = time.day_name() in ("Friday", "Saturday", "Sunday")
    return is_weekend and time.month in CLOCK_CHANGE_MONTHS and time.hour <= CLOCK_CHANGE_HOURS


def _without_wild_times(signal: Signal, notes: list[str]) -> Signal:
    seconds = signal.seconds
    if len(seconds) < LEAST_ROWS:
        return signal
    few = max(1, int(WILD_SHARE * len(seconds)))
    ordered = seconds if (seconds[1:] >= seconds[:-1]).all() else np.sort(seconds)
    low, high = ordered[few], ordered[-1 - few]
    span = high - low
    is_wild = (seconds < low - WILD_SPANS * span) | (seconds > high + WILD_SPANS * span)
    if ordered is not seconds:
        # A row that is out of step with both its neighbours need not be so far off.
        steps = np.diff(seconds)
        is_spike = np.minimum(np.abs(steps[:-1]), np.abs(steps[1:])) > 2 * span
        is_wild[1:-1] |= is_spike & (steps[:-1] * steps[1:] < 0)
    if not span or not is_wild.any():
        return signal
    notes.append(
        f"Left out {rows_on(signal.lines[is_wild], 'row', 'with a time far from the rest')}."
    )
    return signal.rows(~is_wild)


def _refuse_repeated_hour(signal: Signal) -> None:
    if signal.time_kind != "local":
        return
    steps, period = np.diff(signal.seconds), typical_step(signal.seconds)
    for row in np.flatnonzero((steps <= 0) & (np.abs(steps + HOUR - period) <= period / 2)):
        if is_at_clock_change(signal.seconds[row + 1]):
            raise InputError(
                f"line {signal.lines[row + 1]}: the time goes back an hour, as at a clock change. "
                "Give timezone, such as 'Europe/Berlin'."
            )


def _refuse_twelve_hour_clock(signal: Signal) -> None:
    """There 1:00 follows 12:59."""
    if signal.time_kind not in ("utc", "local"):
        return
    steps, period = np.diff(signal.seconds), typical_step(signal.seconds)
    is_back = (steps < 0) & (np.abs(steps + DAY / 2 - period) <= period / 2)
    # A shuffled table has such steps by chance.
    if is_back.any() and is_back.sum() > np.sum(steps < 0) / 2:
        raise InputError(
            f"line {signal.lines[np.argmax(is_back) + 1]}: the time goes back twelve hours, as on "
            "a 12-hour clock with no AM or PM. Export the log with those, or with 24-hour times."
        )


def _spread_coarse_stamps(signal: Signal, dt: float | None, notes: list[str]) -> Signal | None:
    """Rows that share a time stamp, dt apart, if that just fills the time to the next stamp."""
    steps = np.diff(signal.seconds)
    if dt is None or (steps < 0).any() or np.mean(steps == 0) < COARSE:
        return None
    starts = np.flatnonzero(np.append(True, steps > 0))
    counts = np.diff(starts, append=len(signal.seconds))
    resolution = typical_step(signal.seconds)
    inner = counts[1:-1] if len(counts) > 2 else counts.max(keepdims=True)
    if not (abs(inner.mean() * dt / resolution - 1) < RARE and inner.max() > 1):
        return None
    place = np.arange(len(signal.seconds)) - np.repeat(starts, counts)
    share: Array = place / np.repeat(np.maximum(counts, round(resolution / dt)), counts)
    share[: counts[0]] += max(0, 1 - counts[0] * dt / resolution)  # the log starts mid-stamp
    notes.append(
        f"Times are written to {resolution:.6g} s, so rows that share one were spread out."
    )
    return replace(signal, seconds=signal.seconds + share * resolution)


def _sorted(signal: Signal, notes: list[str]) -> Signal:
    seconds = signal.seconds
    steps = np.diff(seconds)
    if not (steps < 0).any():
        return signal
    is_late = seconds < np.maximum.accumulate(seconds)
    is_shuffled = np.mean(steps < 0) > SHUFFLED and len(seconds) >= LEAST_ROWS
    period = typical_step(seconds)
    if not is_shuffled and steps.min() < -period / 2:
        # Late rows fill gaps, while those from a clock that was set back land among the others.
        prompt, late = seconds[~is_late], seconds[is_late]
        after = np.searchsorted(prompt, late)
        room = np.minimum(prompt[after] - late, np.abs(late - prompt[after - 1]))
        is_undated = signal.time_kind not in ("utc", "local")
        is_restart = is_undated and is_late.sum() > LONGEST_DELAY * np.sum(steps < 0)
        if is_restart or np.mean(room <= NO_ROOM * period) > 0.5:
            raise InputError(
                f"line {signal.lines[np.argmin(steps) + 1]}: the time goes back, as if the logger "
                "restarted or another series begins. Split the log there."
            )
    line = signal.lines[np.argmax(is_late)]
    notes.append(f"Sorted the rows by time, which first goes back on line {line}.")
    return signal.rows(np.argsort(seconds, kind="stable"))


def _one_for_each_time(signal: Signal, notes: list[str]) -> Signal:
    steps = np.diff(signal.seconds)
    repeats = np.flatnonzero(steps == 0)
    if not len(repeats):
        return signal
    # Rounding to a stamp as coarse as the period gives a repeat beside each skip.
    period = typical_step(signal.seconds)
    around = np.concatenate(([2 * period], steps, [2 * period]))  # there is room beyond each end
    skips = np.abs(around - 2 * period) < period / 4
    is_early, is_late = skips[repeats + 2], skips[repeats] & ~skips[repeats + 2]
    clashes = repeats[~(is_early | is_late)]
    if len(clashes) > RARE * len(steps) or len(repeats) > MOST_REPEATS * len(steps):
        raise InputError(
            f"line {signal.lines[repeats[0] + 1]}: the time repeats. If it is written too "
            "coarsely, give dt. If the rows are of several series, split them or give each a tag. "
            "If that column is no time, give time."
        )
    seconds = signal.seconds.copy()
    seconds[repeats[is_early] + 1] += period
    seconds[repeats[is_late]] -= period
    signal = replace(signal, seconds=seconds)
    is_last = np.append(np.diff(seconds) > 0, True)
    if not is_last.all():
        rows = rows_on(signal.lines[~is_last], "row", "whose time the next row repeats")
        notes.append(f"Left out {rows}.")
    return signal.rows(is_last)
