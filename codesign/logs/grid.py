"""Signals at their own times, put on one regular grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.log import PERIOD_TOLERANCE, Log
from ..model.note import Note
from ..numerics.arrays import Array
from ..phrases import counted
from . import options as limits
from .faults import unwrapped, wrap_period
from .options import RARE, Reading, on_lines, refusal, rows_on
from .screening import smallest_change
from .signals import Signal
from .timing import (
    HOUR,
    LEAST_GAPS,
    LEAST_ROWS_FOR_PHASE,
    in_order,
    is_at_clock_change,
    is_steady,
    reports_on_change,
    round_period,
    timing_of,
)

# An empty row that is this many periods off the grid is an event, and no missing sample.
ON_GRID = 0.1
JITTERS = 3  # or this many times the usual jitter, if that is more
FASTER = 0.6  # of dt: a shorter period puts several rows in a slot
ROUNDING = 1e-3  # periods
MOST_BETWEEN_POINTS = 50  # periods in a typical step, where the points are joined by lines
JOINING = " If its rows are the corners of a compressed archive, give interpolate to join them."


class Track(NamedTuple):
    """A signal with its `Timing`, and the way to fill the periods between its rows."""

    signal: Signal
    period: float
    slots: Array | None
    is_held: bool  # as an input is, and an output that is recorded only when it changes
    is_joined: bool  # by straight lines, in place of being held

    def has_period(self, dt: float) -> bool:
        return self.slots is not None and not abs(self.period / dt - 1) > PERIOD_TOLERANCE


def on_grid(
    outputs: Sequence[Signal], inputs: Sequence[Signal], reading: Reading, *, is_dt_asked: bool
) -> tuple[Log, Array]:
    """The log, and its outputs with their faults left in. Unless `is_dt_asked`, dt is a plant's."""
    dt, is_timed = reading.dt, outputs[0].time_kind not in ("count", "rows")
    reading.dt = dt if is_timed else 1.0
    measured = [_track(signal, reading, is_input=False) for signal in outputs]
    tracks = measured + [_track(signal, reading, is_input=True) for signal in inputs]
    period = _period(measured, reading, is_dt_asked) if is_timed else 1.0
    positions = _positions(tracks, period)
    first, last = _extent(tracks, positions, len(measured), period, reading)
    size, y, raw, u = last - first + 1, [], [], []
    for index, (track, position) in enumerate(zip(tracks, positions, strict=True)):
        signal, position = track.signal, position - first if first else position
        if index >= len(measured):
            u.append(_input(track, position, size, period, reading))
            continue
        y.append(column := _output(track, signal.values, position, size, period))
        _note_output(track, column, position, period, reading)
        if signal.doubts:
            column = np.where(
                np.isnan(column), _output(track, signal.raw, position, size, period), column
            )
        raw.append(column)
    log = Log(
        np.column_stack(y),
        np.column_stack(u) if u else None,
        reading.notes,
        dt=period if is_timed and (dt is not None or size > 1) else dt,
        outputs=[signal.name for signal in outputs],
        inputs=[signal.name for signal in inputs],
        units={signal.name: signal.unit for signal in (*outputs, *inputs) if signal.unit},
        report_on_change=[track.is_held for track in measured],
        bands=[
            smallest_change(track.signal.values) if track.is_held and not track.is_joined else 0.0
            for track in measured
        ],
        doubts=[note for track in tracks for note in track.signal.doubts]
        + [_held_note(track) for track in measured if track.is_held],
    )
    return log, np.column_stack(raw) if log.doubts else log.y


def _track(signal: Signal, reading: Reading, *, is_input: bool) -> Track:
    signal, is_joined = in_order(signal, reading), not is_input and reading.use("interpolate")
    if signal.is_blank.any():
        signal = _without_event_rows(signal, reading, is_input)
    period, slots = timing_of(signal.seconds, reading.dt)
    has_gaps = slots is None or slots[-1] >= len(slots)
    if is_joined and (has_gaps or (reading.dt and period > reading.dt / FASTER)):
        return Track(signal, _tick(signal.seconds), None, is_held=True, is_joined=True)
    is_held = is_input or (
        has_gaps
        and signal.time_kind != "count"
        and reports_on_change(signal.seconds, signal.values, period, signal.is_change_stamped)
    )
    return Track(signal, period, slots, is_held, is_joined=False)


def _tick(seconds: Array) -> float:
    """The period at which an archive's points were chosen, if their times show it."""
    steps = np.diff(seconds)
    tick = np.gcd.reduce(np.round(1e3 * steps).astype(int)) / 1e3
    least = float(np.median(steps)) / MOST_BETWEEN_POINTS
    return float(tick) if tick >= least / 2 else round_period(least, digits=1)


def _without_event_rows(signal: Signal, reading: Reading, is_input: bool) -> Signal:
    """Without the empty rows that lie between the samples, such as a logger's "button pressed"."""
    seconds, written = signal.seconds, signal.seconds[~signal.is_blank]
    dt = reading.dt
    period = dt if dt and is_steady(seconds, dt) else timing_of(written, dt).period
    after = np.searchsorted(written, seconds).clip(max=len(written) - 1)
    nearest = np.minimum(np.abs(written[after] - seconds), np.abs(written[after - 1] - seconds))
    offsets, steps = nearest / period, np.diff(written) / period
    jitter = np.abs(steps - np.round(steps))
    usual = np.median(jitter) if len(steps) >= LEAST_ROWS_FOR_PHASE else jitter.max(initial=0)
    slack = max(ON_GRID, JITTERS * float(usual))
    is_event = signal.is_blank & ((np.abs(offsets - np.round(offsets)) > slack) | (offsets < 0.5))
    if is_steady(seconds, period):  # then each row among the samples fills a slot
        is_event &= (seconds < written[0]) | (seconds > written[-1])
    if is_event.any() and not is_input:
        rows = rows_on(signal.lines[is_event], "row", f"between the samples of {signal.name!r}")
        reading.note("event_rows", f"Passed over {rows}.")
    return signal.rows(~is_event)


def _period(outputs: list[Track], reading: Reading, is_dt_asked: bool) -> float:
    """The grid's period: `dt` if the log can be put on it, or else that of the fastest output."""
    sampled = [track for track in outputs if not track.is_held] or outputs
    fastest = min(sampled, key=lambda track: np.nan_to_num(track.period, nan=np.inf))
    found, signal, dt = fastest.period, fastest.signal, reading.dt
    if dt is None:
        if fastest.slots is None:
            chosen = f"{found:.6g} s was chosen as the period; else give dt"
            reading.note("assumed_dt", f"The times are irregular, so {chosen}.")
        return found if np.isfinite(found) else 1.0
    is_periodic = fastest.slots is not None and not fastest.is_held
    if not is_periodic or any(track.has_period(dt) for track in sampled):
        return dt
    whose = "dt" if is_dt_asked else "the plant's dt"
    mismatch = (
        f"from {on_lines(signal.lines[1:2])}, the sampling period is {found:.6g} s, but {whose} is "
        f"{dt:.6g} s."
    )
    is_another_unit = any(abs(found * unit / dt - 1) < RARE for unit in (60, 3600, 86400))
    if signal.time_kind == "assumed" and (is_another_unit or not is_dt_asked):
        raise InputError(
            f"{mismatch} Give time_unit: 's' to resample, or the unit that the times are in. If "
            "that column is no time, give time as another, or as 'none'."
        )
    if found > dt and not is_dt_asked:
        raise InputError(
            f"{mismatch} Design for the log's period, or give dt to leave the periods between "
            "its rows empty."
        )
    return dt


def _positions(tracks: list[Track], dt: float) -> list[Array]:
    """Where each row falls, in periods. The grid follows the drift of the first that keeps dt."""
    leader = next(
        (track for track in tracks if track.has_period(dt) and len(track.signal.seconds) > 1), None
    )
    if leader is None or leader.slots is None:
        # An output that was resampled keeps its first sample.
        return [(track.signal.seconds - tracks[0].signal.seconds[0]) / dt for track in tracks]
    times, slots = leader.signal.seconds, leader.slots
    positions = []
    for track in tracks:
        seconds = track.signal.seconds
        if np.array_equal(seconds, times):
            positions.append(slots)
            continue
        beyond = seconds - seconds.clip(times[0], times[-1])
        position = np.interp(seconds, times, slots) + beyond / dt
        if track.has_period(dt) and track.slots is not None:
            # Half a period out of phase, jitter would throw single rows either way.
            shifted = track.slots + np.ceil(np.median(position - track.slots) - 0.5)
            position = shifted if np.abs(shifted - position).max() < 1 else position
        positions.append(position)
    return positions


def _extent(
    tracks: list[Track], positions: list[Array], n_outputs: int, dt: float, reading: Reading
) -> tuple[int, int]:
    """The first and last slots: from when every input is known, until the last output."""
    lowest = min(position[0] for position in positions[:n_outputs])
    # A value that is held lasts for as long as anything else is recorded.
    is_open_ended = any(track.is_held for track in tracks[:n_outputs])
    highest = max(
        position[-1] for position in (positions if is_open_ended else positions[:n_outputs])
    )
    if not highest - lowest < limits.MAX_ROWS:
        signal = max(
            (track.signal for track in tracks),
            key=lambda each: np.diff(each.seconds).max(initial=0),
        )
        steps = np.diff(signal.seconds, prepend=signal.seconds[0])
        raise InputError(
            f"at a period of {dt:.6g} s the log would be over the limit of {limits.MAX_ROWS:,} "
            f"rows. Its longest gap, of {steps.max():.6g} s, ends on "
            f"{on_lines(signal.lines[[np.argmax(steps)]])}. Mend that time, split the log there, "
            "or give a longer dt."
        )
    first = round(lowest)
    is_faster = all(
        track.period < FASTER * dt and not track.is_held for track in tracks[:n_outputs]
    )
    last = int(np.floor(highest + ON_GRID)) if is_faster else round(highest)
    if is_open_ended:
        last = int(np.ceil(highest - ON_GRID))
    for track, position in zip(tracks[n_outputs:], positions[n_outputs:], strict=True):
        signal, row = track.signal, int(np.argmax(np.isfinite(track.signal.values)))
        start = int(np.ceil(position[row] - 0.5))
        if start > last or (row and start - first > RARE * (last - first + 1)):
            cause = f"the input {signal.name!r} is empty, with no earlier value to hold"
            raise refusal(signal.lines, 0, cause)
        if start > first:
            left = f"the first {counted(start - first, 'period')}, before the input {signal.name!r}"
            reading.note("late_input", f"Left out {left} is known.")
            first = start
    return first, last


def _output(track: Track, values: Array, position: Array, size: int, dt: float) -> Array:
    if track.is_held:
        values, position = values[~track.signal.is_blank], position[~track.signal.is_blank]
        if track.is_joined:
            return _joined(values, position, size)
        # The last value at the start of each period, and NaN before the first
        starts = np.ceil(position - (0.5 if track.has_period(dt) else ON_GRID))
        latest = np.searchsorted(starts, np.arange(size), side="right") - 1
        return np.where(latest < 0, np.nan, values[latest])
    if track.has_period(dt) and _fills(position, size):
        return values
    slots = np.ceil(position - 0.5)
    rows = np.flatnonzero(np.isfinite(values) & (slots >= 0) & (slots < size))
    # Of the rows in one slot, the nearest to its time is written last.
    rows = rows[np.argsort(-np.abs(position - slots)[rows], kind="stable")]
    column = np.full(size, np.nan)
    column[slots[rows].astype(int)] = values[rows]
    return column


def _joined(values: Array, position: Array, size: int) -> Array:
    """A missing point breaks the line, and an angle goes the short way round."""
    period, nearest = wrap_period(values), np.round(position)
    position = np.where(np.abs(position - nearest) < ROUNDING, nearest, position)
    points = unwrapped(values, period) if period else values
    line = np.interp(np.arange(size), position, points, left=np.nan)
    lowest = -period / 2 if period and np.nanmin(values) < 0 else 0
    return (line - lowest) % period + lowest if period else line


def _fills(position: Array, size: int) -> bool:
    return len(position) == size and position[0] == 0 and bool((np.diff(position) == 1).all())


def _held_note(track: Track) -> Note:
    name, longest = track.signal.name, np.diff(track.signal.seconds).max()
    if track.is_joined:
        joined = f"The points of {name!r}, up to {longest:.6g} s apart, were joined by lines"
        return Note("interpolated", f"{joined}, so its noise and small moves are unknown.")
    return Note(
        "report_on_change",
        f"{name!r} looks like a report-on-change log: it has rows only where it changed. Each "
        f"value was held until the next, so what it did in between is unknown.{JOINING}",
    )


def _note_output(track: Track, column: Array, position: Array, dt: float, reading: Reading) -> None:
    signal, slots, empty = track.signal, track.slots, np.isnan(column).sum()
    if track.is_held:
        reading.notes.append(_held_note(track))
        return
    if not track.has_period(dt):
        source = "at irregular times" if slots is None else f"every {track.period:.6g} s"
        reading.note(
            "resampled",
            f"{signal.name!r} was recorded {source}, and resampled to {dt:.6g} s: each period has "
            f"the nearest sample, and {empty:,} of {len(column):,} have none."
            + JOINING
            * (slots is None),
        )
    elif _fills(position, len(column)):
        return
    elif (extra := signal.lines[:-1][np.diff(np.ceil(position - 0.5)) == 0]).size:
        rows = rows_on(extra, "extra row", "within a period")
        reading.note("extra_rows", f"Left out {rows}.")
    if slots is not None:
        _note_gaps(signal, np.maximum(np.diff(slots) - 1, 0), track.period, reading)


def _note_gaps(signal: Signal, missing: Array, period: float, reading: Reading) -> None:
    """`missing` counts the periods that are left out after each row."""
    gaps = np.flatnonzero(missing)
    if not len(gaps):
        return
    is_varied = len(gaps) > 1 and missing.max() > 1
    longest = f", the longest of {counted(int(missing.max()), 'period')}" if is_varied else ""
    is_sparse = len(gaps) > max(LEAST_GAPS, len(missing) / 3)
    reading.note(
        "gaps",
        f"{counted(int(missing.sum()), 'sample')} missing in {counted(len(gaps), 'gap')}{longest}: "
        f"before {on_lines(signal.lines[gaps + 1])}.{JOINING * is_sparse}",
    )
    for gap in gaps[np.isclose(missing[gaps] * period, HOUR, rtol=PERIOD_TOLERANCE)]:
        if signal.time_kind == "local" and is_at_clock_change(signal.seconds[gap]):
            reading.note(
                "clock_change",
                f"The gap of an hour before {on_lines(signal.lines[[gap + 1]])} looks like a clock "
                "change (daylight saving). If it is, give timezone.",
            )


def _input(track: Track, position: Array, size: int, dt: float, reading: Reading) -> Array:
    """The mean of the held input over each period, which is what the plant feels."""
    signal, known = track.signal, np.isfinite(track.signal.values)
    if not known.all():
        rows = f"{counted((~known).sum(), 'row')}, from {on_lines(signal.lines[~known][:1])}"
        reading.note("input_empty", f"{signal.name} is empty in {rows}; its last value was held.")
    values, position = signal.values[known], position[known]
    if _fills(position, size):
        return values
    nearest = np.round(position)
    is_fast = track.period < dt / 2
    position = np.where(
        np.abs(position - nearest) < (ROUNDING if is_fast else ON_GRID), nearest, position
    )
    position[0] = min(position[0], 0)
    column = values[np.searchsorted(position, np.arange(size), side="right") - 1]
    within = np.flatnonzero((position > 0) & (position < size) & (position % 1 > 0))
    shares = (values[within] - values[within - 1]) * (1 - position[within] % 1)
    np.add.at(column, position[within].astype(int), shares)
    if shares.any():
        averaged = f"The input {signal.name!r} changes within periods, and was averaged over each."
        reading.note("input_averaged", averaged)
    elif known.all():
        reading.note("input_held", "Each input was held until its next row.")
    return column
