"""A signal's rows in order of time, the period that they show, and the slot of each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..model.log import PERIOD_TOLERANCE
from ..numerics.arrays import Array, Mask, runs_of
from ..phrases import counted
from .cells import DAY
from .long_tables import are_apart
from .options import MAX_ROWS, RARE, Reading, on_lines, refusal, rows_on
from .signals import Signal
from .times import typical_step

MINUTE, HOUR = 60, 3600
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
AUTUMNS = (("1025", "1107"), ("0401", "0407"))  # their first and last days, north and south
LONGEST_RUN = 30  # of late rows, beyond which they are no chance however many others are late
MOST_OVERLAP = 0.005  # of the rows, which a clock that was set back may stamp again
CLUMP_RATIO = 4  # of the time between clumps of rows to their width, if they are copies
TIGHT_CLUMP_RATIO = 20  # and if their values differ
MOST_IN_CLUMP = 20

MOST_ODD_STEPS = 3  # such as a last window that is cut short, which do not count for the period
ODD_RATIO = 6  # of their deviation to that of any other step
CLEAR_STEP = 0.25  # periods from a whole number, within which a step leaves no doubt
CLEAR_SHARE = 0.75  # of the steps of a log that is too short to show its phase
SHORT_GAP = 3  # periods, over which the count of periods is sure
PHASE_WINDOW = 31  # rows
# The mean of the phases as unit vectors: 1 without jitter, 0.5 for ±0.3 periods, 0.16 at random.
LEAST_COHERENCE = 0.45
LEAST_ROWS_FOR_PHASE = 15
NEARLY = 0.95  # of a minute or an hour, from which a period is rounded in that unit
ROUND_PERIOD_TOLERANCE = 0.005
# The times of a log that reports on change have at least so many gaps, in this share of its steps.
LEAST_GAPS = 3
LEAST_GAP_SHARE = 0.03
LEAST_CHANGES = 20
# Its smallest changes are this share of the typical one. For noise the share is 0.09.
BAND_SHARE = 0.3
# Its changes after a long wait are no more than this many times those after a short one.
LONG_WAIT_GROWTH = 1.6


def in_order(signal: Signal, reading: Reading) -> Signal:
    """The rows whose times can be believed, one for each time. A clock that restarts is refused.

    Events keep their repeats and their late rows, which are the receiver's to deal with.
    """
    falls = np.count_nonzero(signal.seconds[1:] < signal.seconds[:-1])
    rises = np.count_nonzero(signal.seconds[1:] > signal.seconds[:-1])
    if falls and rises <= RARE * falls:
        signal = signal.rows(slice(None, None, -1))
    signal = _without_wild_times(signal, reading)
    if (signal.seconds[1:] > signal.seconds[:-1]).all():
        return signal if reading.are_events else _one_for_each_clump(signal, reading)
    _refuse_clock_faults(signal)
    # An empty cell says nothing about a time that has a value too.
    is_shared = pd.Series(signal.seconds).isin(signal.seconds[~signal.is_blank]).to_numpy()
    signal = signal.rows(~(signal.is_blank & is_shared))
    is_copy = pd.DataFrame({"time": signal.seconds, "value": signal.values}).duplicated().to_numpy()
    distinct = signal.rows(~is_copy)
    distinct = _without_overlap(distinct, reading)
    if reading.are_events:
        return signal
    if _stamps_hold_periods(signal.seconds, reading.dt):
        return _from_coarse_stamps(signal, reading)
    if (copies := signal.lines[is_copy & ~signal.is_blank]).size:
        repeated = counted(len(copies), "repeated row")
        reading.note("repeated_rows", f"Left out {repeated}: {on_lines(copies)}.")
    if (is_late := _late(distinct.seconds)).any():
        first = on_lines(distinct.lines[is_late][:1])
        reading.note("sorted", f"Sorted the rows by time, which first goes back on {first}.")
        distinct = distinct.rows(np.argsort(distinct.seconds, kind="stable"))
    return _one_for_each_clump(_one_for_each_time(distinct, reading), reading)


def is_at_clock_change(local_seconds: float, *, in_autumn: bool = False) -> bool:
    if not 0 < local_seconds < 200 * 365 * DAY:
        return False
    time = pd.Timestamp(local_seconds + HOUR, unit="s")
    if in_autumn and not (
        time.day_name() == "Sunday" and any(a <= f"{time:%m%d}" <= b for a, b in AUTUMNS)
    ):
        return False
    is_weekend = time.day_name() in ("Friday", "Saturday", "Sunday")
    return is_weekend and time.month in CLOCK_CHANGE_MONTHS and time.hour <= CLOCK_CHANGE_HOURS


def _without_wild_times(signal: Signal, reading: Reading) -> Signal:
    seconds = signal.seconds
    if len(seconds) < LEAST_ROWS:
        return signal
    few = max(1, int(WILD_SHARE * len(seconds)))
    ordered = seconds if (seconds[1:] >= seconds[:-1]).all() else np.sort(seconds)
    low, high = ordered[few], ordered[-1 - few]
    span = high - low
    # Events may come after any silence that the grid can hold.
    far = max(WILD_SPANS * span, reading.are_events * MAX_ROWS * (reading.dt or 1))
    is_wild = (seconds < low - far) | (seconds > high + far)
    if ordered is not seconds:
        # A row that is out of step with both its neighbours need not be so far off.
        steps = np.diff(seconds)
        is_spike = np.minimum(np.abs(steps[:-1]), np.abs(steps[1:])) > 2 * span
        is_wild[1:-1] |= is_spike & (steps[:-1] * steps[1:] < 0)
    if not span or not is_wild.any():
        return signal
    rows = rows_on(signal.lines[is_wild], "row", "with a time far from the rest")
    reading.note("wild_times", f"Left out {rows}.")
    return signal.rows(~is_wild)


def _refuse_clock_faults(signal: Signal) -> None:
    """The hour that autumn repeats, and a clock on which 1:00 follows 12:59."""
    seconds, steps, period = signal.seconds, np.diff(signal.seconds), typical_step(signal.seconds)
    is_hour_back = (steps <= 0) & (np.abs(steps + HOUR - period) <= period / 2)
    # Rows at irregular times go back by any part of the hour, so there the date must be right.
    is_in_hour = (steps < -MINUTE) & (np.diff(seconds // HOUR) == 0) & (not _is_shuffled(seconds))
    for row in np.flatnonzero(is_hour_back | is_in_hour) + 1 if signal.time_kind == "local" else ():
        if is_at_clock_change(seconds[row], in_autumn=not is_hour_back[row - 1]):
            cause = "the time goes back an hour, as at a clock change"
            raise refusal(signal.lines, row, f"{cause}. Give timezone, such as 'Europe/Berlin'.")
    is_back = (steps < 0) & (np.abs(steps + DAY / 2 - period) <= period / 2)
    # A shuffled table has such steps by chance.
    if signal.time_kind in ("utc", "local") and is_back.sum() > np.sum(steps < 0) / 2:
        raise refusal(
            signal.lines,
            np.argmax(is_back) + 1,
            "the time goes back twelve hours, as on a 12-hour clock with no AM or PM. Export the "
            "log with those, or with 24-hour times.",
        )


def _late(seconds: Array) -> Mask:
    return seconds < np.maximum.accumulate(seconds)


def _is_shuffled(seconds: Array) -> bool:
    return len(seconds) >= LEAST_ROWS and bool(np.mean(np.diff(seconds) < 0) > SHUFFLED)


def _without_overlap(signal: Signal, reading: Reading) -> Signal:
    """Late rows fill gaps, while those from a clock that was set back land among the others.

    A log can spare a few of those, if it then goes on. Otherwise they are refused.
    """
    seconds, steps, period = signal.seconds, np.diff(signal.seconds), typical_step(signal.seconds)
    if _is_shuffled(seconds) or not steps.min(initial=0) < -period / 2:
        return signal
    is_late, falls = _late(seconds), int(np.sum(steps < 0))
    prompt, late = seconds[~is_late], seconds[is_late]
    first, end = max(runs_of(is_late), key=np.ptp)
    is_lasting = end - first > min(falls, LONGEST_RUN)
    if np.mean(np.abs(np.abs(steps) - period) < CLEAR_STEP * period) > 1 - SHUFFLED:
        after = np.searchsorted(prompt, late)
        room = np.minimum(prompt[after] - late, np.abs(late - prompt[after - 1]))
        is_among = np.mean(room <= NO_ROOM * period) > 0.5 and (
            is_lasting or not reading.are_events
        )
    else:  # irregular times have room anywhere, so the rows must go far back and pass others
        gaps = np.searchsorted(prompt, seconds[[first, end - 1, first - 1]])
        is_among = is_lasting and gaps[1] > gaps[0] <= gaps[2] + 1 - LONGEST_DELAY
    is_undated = signal.time_kind not in ("utc", "local")
    if not (is_among or (is_undated and len(late) > LONGEST_DELAY * falls)):
        return signal
    is_again = np.append(False, seconds[1:] <= np.maximum.accumulate(seconds)[:-1])
    if is_undated or reading.are_events or is_again[-1] or is_again.mean() > MOST_OVERLAP:
        cause = "the time goes back, as if the logger restarted or another series begins"
        raise refusal(signal.lines, first, f"{cause}. Split the log there.")
    rows = rows_on(signal.lines[is_again], "row", "stamped again after the clock was set back")
    reading.note("clock_set_back", f"Left out {rows}.")
    return signal.rows(~is_again)


def _stamps_hold_periods(seconds: Array, dt: float | None) -> bool:
    """Whether the rows that share a time stamp, dt apart, just fill the time to the next one."""
    steps = np.diff(seconds)
    if dt is None or not len(steps) or (steps < 0).any() or np.mean(steps == 0) < COARSE:
        return False
    counts = np.unique(seconds, return_counts=True)[1]
    inner = counts[1:-1] if len(counts) > 2 else counts.max(keepdims=True)
    return bool(abs(inner.mean() * dt / typical_step(seconds) - 1) < RARE and inner.max() > 1)


def _from_coarse_stamps(signal: Signal, reading: Reading) -> Signal:
    """The rows that share a time stamp, spread out, or their first if one is enough for dt."""
    _, starts, counts = np.unique(signal.seconds, return_index=True, return_counts=True)
    resolution = typical_step(signal.seconds)
    periods, written = resolution / (reading.dt or 1), f"Times are written to {resolution:.6g} s"
    if periods < 1 + RARE:
        reading.note("coarse_stamps", f"{written}, so of rows that share one the first was taken.")
        return signal.rows(starts)
    share: Array = _places(signal.seconds) / np.repeat(np.maximum(counts, round(periods)), counts)
    share[: counts[0]] += max(0, 1 - counts[0] / periods)  # the log starts mid-stamp
    reading.note("coarse_stamps", f"{written}, so rows that share one were spread out.")
    return replace(signal, seconds=signal.seconds + share * resolution)


def _places(seconds: Array) -> Array:
    """For each row, how many before it have the same time."""
    return np.arange(len(seconds), dtype=float) - np.searchsorted(seconds, seconds)


def _one_for_each_time(signal: Signal, reading: Reading) -> Signal:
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
        is_coarse = reading.dt and len(steps) >= LEAST_ROWS and steps.any()
        if is_coarse and not are_apart(_places(signal.seconds), signal.values):
            return _from_coarse_stamps(signal, reading)
        raise refusal(
            signal.lines,
            repeats[0] + 1,
            f"the time repeats. {'' if reading.dt else 'If it is written too coarsely, give dt. '}"
            "If the rows are of several series, split them or give each a tag. If the time is in "
            "another column or in several, give time.",
        )
    seconds = signal.seconds.copy()
    seconds[repeats[is_early] + 1] += period
    seconds[repeats[is_late]] -= period
    is_last = np.append(np.diff(seconds) > 0, True)
    if not is_last.all():
        rows = rows_on(signal.lines[~is_last], "row", "whose time the next row repeats")
        reading.note("repeated_times", f"Left out {rows}.")
    return replace(signal, seconds=seconds).rows(is_last)


def _one_for_each_clump(signal: Signal, reading: Reading) -> Signal:
    """Rows in tight clumps, as the copies of a packet are, have the period of the clumps."""
    seconds, steps = signal.seconds, np.diff(signal.seconds)
    if not len(steps) or steps.max() < CLUMP_RATIO * steps.min():
        return signal
    sizes = np.sort(steps)[: len(steps) - len(steps) // MOST_IN_CLUMP]
    for split in np.flatnonzero(sizes[1:] > CLUMP_RATIO * sizes[:-1])[::-1]:
        is_first, apart = np.append(True, steps > sizes[split]), sizes[split + 1]
        starts = seconds[is_first]
        width = np.max(seconds[np.append(is_first[1:], True)] - starts)
        changes = np.abs(np.diff(signal.values))[~is_first[1:]]
        is_common = len(starts) <= (1 - COARSE) * len(seconds)
        is_periodic = len(starts) >= LEAST_ROWS and timing_of(starts, None).slots is not None
        if np.mean(changes == 0) > 1 - RARE and len(starts) > LEAST_GAPS:
            ratio = CLUMP_RATIO if is_common or is_periodic else np.inf
        else:
            ratio = TIGHT_CLUMP_RATIO if is_common and is_periodic else np.inf
        if ratio * width < apart and (reading.dt or np.inf) > 2 * width:
            rows = rows_on(signal.lines[~is_first], "row", f"within {width:.3g} s of another")
            reading.note("clumps", f"Left out {rows}. If they are samples too, give their dt.")
            return signal.rows(is_first)
    return signal


class Timing(NamedTuple):
    """`slots` count periods from the first row, and may repeat. They are None if irregular."""

    period: float
    slots: Array | None


def is_steady(seconds: Array, dt: float) -> bool:
    """Whether each step is within half a period of dt, and their mean is close to it."""
    steps, span = np.diff(seconds), seconds[-1] - seconds[0]
    if not len(steps):
        return True
    drift = abs(span - dt * len(steps)) / dt
    is_each_near = steps.min() > dt / 2 and steps.max() < 1.5 * dt
    return bool(is_each_near and drift <= 0.5 + PERIOD_TOLERANCE * len(steps))


def timing_of(seconds: Array, dt: float | None) -> Timing:
    if len(seconds) < 2 or (dt and is_steady(seconds, dt)):
        return Timing(dt or np.nan, np.arange(len(seconds), dtype=float))
    steps, rows = np.diff(seconds), np.arange(len(seconds), dtype=float)
    mean = float(steps.mean())
    # A few rows cannot show a phase, so each step need only be nearer one period than two or none.
    is_few = len(rows) < LEAST_ROWS_FOR_PHASE and np.abs(steps / np.median(steps) - 1).max() < 0.5
    if (
        np.abs(steps - mean).max() < CLEAR_STEP * mean
        or is_few
        or _stays_in_slots(seconds, rows, mean)
    ):
        return Timing(_rounded(_mean_period(steps, np.ones(len(steps))), steps), rows)
    # Where most rows are missing, the period shows only in the shorter steps.
    median, low = np.percentile(steps, (50, 10), method="lower")
    for guess in (median, low, max(steps.min(), low / 10)):
        period = float(guess)
        for _ in range(2):
            single = steps[np.abs(steps - period) < period / 2]
            period = float(single.mean()) if len(single) else period
        # With so few steps, some short period fits them loosely by chance.
        is_chance = guess != median and len(steps) < LEAST_ROWS_FOR_PHASE
        if is_chance and np.abs(steps / period - np.round(steps / period)).max() > CLEAR_STEP / 2:
            continue
        if len(single) >= min(2, len(steps) - 1) and (slots := _slots(seconds, period)) is not None:
            counts = np.diff(slots)
            is_short = (counts <= SHORT_GAP) & (steps < (SHORT_GAP + 1) * period)
            if counts[is_short].any():
                period = _mean_period(steps[is_short], counts[is_short])
            return Timing(_rounded(period, single), slots)
    return Timing(round_period(float(median), digits=1), None)


def reports_on_change(seconds: Array, values: Array, period: float, is_stated: bool) -> bool:
    """Whether rows are often left out, and it is for want of a change and not by chance."""
    known = np.isfinite(values)
    steps, changes = np.diff(seconds[known]), np.abs(np.diff(values[known]))
    is_long = steps > 1.5 * period
    if is_long.sum() < max(LEAST_GAPS, LEAST_GAP_SHARE * len(steps)):
        return False
    if is_stated or len(steps) < LEAST_CHANGES or is_long.all():
        return is_stated
    # The longest steps may be heartbeats, which come without a change.
    is_news = steps < (1 - PERIOD_TOLERANCE) * steps.max()
    if not (is_long & is_news).any():
        return False
    smallest, typical = np.percentile(changes[is_news], (5, 50))
    growth_limit = LONG_WAIT_GROWTH * np.median(changes[~is_long])
    return bool(
        smallest > BAND_SHARE * typical and np.median(changes[is_long & is_news]) < growth_limit
    )


def _mean_period(steps: Array, counts: Array) -> float:
    """From steps of so many periods each. Jitter cancels in their sum, but an odd step does not."""
    period, most = float(steps.sum() / counts.sum()), min(MOST_ODD_STEPS, len(steps) // 3)
    if not most or np.ptp(steps) == 0:
        return period
    deviations = np.abs(steps - counts * np.median(steps[counts > 0] / counts[counts > 0]))
    usual = ODD_RATIO * np.partition(deviations, -1 - most)[-1 - most]
    usual *= 1 if len(steps) >= LEAST_ROWS else ODD_RATIO  # a few steps may agree by chance
    is_usual = deviations <= max(usual, ROUND_PERIOD_TOLERANCE * period)
    return (
        float(steps[is_usual].sum() / counts[is_usual].sum()) if counts[is_usual].any() else period
    )


def _stays_in_slots(seconds: Array, rows: Array, period: float) -> bool:
    """Whether jitter, however large from step to step, never takes a row out of its own slot."""
    offsets = (seconds - seconds[0]) / period - rows
    # A dropped row also shifts the offsets by less than a slot, but once and for all.
    is_jitter = np.diff(offsets).std() > np.ptp(offsets) / 3
    return bool(len(rows) >= LEAST_ROWS_FOR_PHASE and np.ptp(offsets) < 1 and is_jitter)


def _slots(seconds: Array, period: float) -> Array | None:
    cycles = (seconds - seconds[0]) / period
    steps = np.diff(cycles)
    counts = np.round(steps)
    # After a long gap the phase is anyone's guess.
    is_clear = (np.abs(steps - counts) < CLEAR_STEP) & (counts > 0) | (steps > PHASE_WINDOW)
    if is_clear.all() or (len(steps) < LEAST_ROWS_FOR_PHASE and is_clear.mean() >= CLEAR_SHARE):
        return np.append(0, np.cumsum(counts))
    if len(steps) < LEAST_ROWS_FOR_PHASE:
        return None
    # Jitter does not add up, so each row is judged by the phase of its neighbours.
    window = np.ones(min(PHASE_WINDOW, len(steps)))
    phase = np.convolve(np.exp(2j * np.pi * cycles), window, "same")
    coherence = np.abs(phase) / np.convolve(np.ones(len(cycles)), window, "same")
    if coherence.mean() < LEAST_COHERENCE:
        # A logger that sleeps between samples has no phase to keep: its errors add up.
        is_sleeping = is_clear.mean() > 1 - 2 * RARE and np.mean(counts == 1) > 0.5
        return np.append(0, np.cumsum(counts)) if is_sleeping else None
    slots = np.maximum.accumulate(np.round(cycles - np.unwrap(np.angle(phase)) / (2 * np.pi)))
    for row in np.flatnonzero(np.diff(slots) == 0):
        if row and slots[row] - slots[row - 1] > 1:
            slots[row] -= 1
        elif row + 2 < len(slots) and slots[row + 2] - slots[row + 1] > 1:
            slots[row + 1] += 1
    return slots - slots[0] if np.mean(np.diff(slots) == 0) <= RARE else None


def round_period(period: float, digits: int) -> float:
    unit = next((unit for unit in (3600, 60) if period >= NEARLY * unit), 1)
    return unit * float(f"{period / unit:.{digits}g}")


def _rounded(period: float, steps: Array) -> float:
    """A round period, if the jitter allows that it is the one that the logger was set to."""
    spread = float(steps.std()) if len(steps) else 0
    slack = max(
        min(spread, ROUND_PERIOD_TOLERANCE * period), 2 * spread / max(len(steps), 1), 1e-6 * period
    )
    options = (round_period(period, 1), float(f"{period:.2g}"), round_period(period, 2))
    return next((each for each in options if abs(each - period) <= slack), float(f"{period:.7g}"))
