"""Signals at their own times, put on one regular grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.log import PERIOD_TOLERANCE, Log
from ..numerics.arrays import Array
from ..phrases import counted
from . import options as limits
from .anomalies import SMALLEST_STEP_PERCENTILE
from .options import RARE
from .ordering import HOUR, in_order, is_at_clock_change
from .periods import LEAST_ROWS_FOR_PHASE, Timing, is_steady, reports_on_change, timing_of
from .signals import Signal
from .wording import on_lines, rows_on

# An empty row that is this many periods off the grid is an event, and no missing sample.
ON_GRID = 0.1
JITTERS = 3  # or this many times the usual jitter, if that is more
FASTER = 0.6  # of dt: a shorter period puts several rows in a slot
ROUNDING = 1e-3  # periods


class Track(NamedTuple):
    signal: Signal
    timing: Timing
    is_held: bool  # as an input is, and an output that is recorded only when it changes

    def has_period(self, dt: float) -> bool:
        is_same = not abs(self.timing.period / dt - 1) > PERIOD_TOLERANCE
        return self.timing.slots is not None and is_same


def on_grid(
    outputs: Sequence[Signal],
    inputs: Sequence[Signal],
    dt: float | None,
    notes: list[str],
    *,
    is_dt_asked: bool,
) -> Log:
    """`dt` is the period that is wanted: the plant's, unless the user asked for it outright."""
    is_timed = outputs[0].time_kind not in ("count", "rows")
    wanted = dt if is_timed else 1.0
    measured = [_track(signal, wanted, notes, is_input=False) for signal in outputs]
    driven = [_track(signal, wanted, notes, is_input=True) for signal in inputs]
    period = _period(measured, wanted, notes, is_dt_asked) if is_timed else 1.0
    tracks = measured + driven
    positions = _positions(tracks, period)
    first, last = _extent(tracks, positions, len(measured), period, notes)
    positions = [position - first for position in positions] if first else positions
    placed = list(zip(tracks, positions, strict=True))
    size = last - first + 1
    y = [
        _output(track, position, size, period, notes) for track, position in placed[: len(measured)]
    ]
    u = [
        _input(track, position, size, period, notes) for track, position in placed[len(measured) :]
    ]
    is_known = is_timed and (dt is not None or size > 1)
    return Log(
        np.column_stack(y),
        np.column_stack(u) if u else None,
        list(dict.fromkeys(notes)),
        dt=period if is_known else dt,
        outputs=[signal.name for signal in outputs],
        inputs=[signal.name for signal in inputs],
        units={signal.name: signal.unit for signal in (*outputs, *inputs) if signal.unit},
        report_on_change=[track.is_held for track in measured],
        bands=[_band(track.signal.values) if track.is_held else 0.0 for track in measured],
        doubts=[note for track in tracks for note in track.signal.doubts]
        + [_held_note(track.signal) for track in measured if track.is_held],
    )


def _track(signal: Signal, dt: float | None, notes: list[str], *, is_input: bool) -> Track:
    signal = in_order(signal, dt, notes)
    if signal.is_blank.any():
        signal = _without_event_rows(signal, dt, notes, is_input)
    timing = timing_of(signal.seconds, dt)
    has_gaps = timing.slots is None or timing.slots[-1] >= len(timing.slots)
    is_held = is_input or (
        has_gaps
        and signal.time_kind != "count"
        and reports_on_change(
            signal.seconds, signal.values, timing.period, signal.is_change_stamped
        )
    )
    return Track(signal, timing, is_held)


def _without_event_rows(
    signal: Signal, dt: float | None, notes: list[str], is_input: bool
) -> Signal:
    """Without the empty rows that lie between the samples, such as a logger's "button pressed"."""
    seconds, written = signal.seconds, signal.seconds[~signal.is_blank]
    timing = timing_of(written, dt)
    period = dt if dt and is_steady(seconds, dt) else timing.period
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
        notes.append(f"Passed over {rows}.")
    return signal.rows(~is_event)


def _period(outputs: list[Track], dt: float | None, notes: list[str], is_dt_asked: bool) -> float:
    """The grid's period: `dt` if the log can be put on it, or else that of the fastest output."""
    sampled = [track for track in outputs if not track.is_held] or outputs
    fastest = min(sampled, key=lambda track: np.nan_to_num(track.timing.period, nan=np.inf))
    found, signal = fastest.timing.period, fastest.signal
    if dt is None:
        if fastest.timing.slots is None:
            notes.append(
                f"The times are irregular, so {found:.6g} s was chosen as the period; else give dt."
            )
        return found if np.isfinite(found) else 1.0
    is_periodic = fastest.timing.slots is not None and not fastest.is_held
    if not is_periodic or any(track.has_period(dt) for track in sampled):
        return dt
    whose = "dt" if is_dt_asked else "the plant's dt"
    mismatch = (
        f"from line {signal.lines[1]}, the sampling period is {found:.6g} s, but {whose} is "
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
    if leader is None or leader.timing.slots is None:
        # An output that was resampled keeps its first sample.
        return [(track.signal.seconds - tracks[0].signal.seconds[0]) / dt for track in tracks]
    times, slots = leader.signal.seconds, leader.timing.slots
    positions = []
    for track in tracks:
        seconds = track.signal.seconds
        if np.array_equal(seconds, times):
            positions.append(slots)
            continue
        beyond = seconds - seconds.clip(times[0], times[-1])
        position = np.interp(seconds, times, slots) + beyond / dt
        if track.has_period(dt) and track.timing.slots is not None:
            # Half a period out of phase, jitter would throw single rows either way.
            shifted = track.timing.slots + np.ceil(np.median(position - track.timing.slots) - 0.5)
            position = shifted if np.abs(shifted - position).max() < 1 else position
        positions.append(position)
    return positions


def _extent(
    tracks: list[Track], positions: list[Array], n_outputs: int, dt: float, notes: list[str]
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
            f"rows. Its longest gap, of {steps.max():.6g} s, ends on line "
            f"{signal.lines[np.argmax(steps)]}. Mend that time, split the log there, or give a "
            "longer dt."
        )
    first = round(lowest)
    is_faster = all(
        track.timing.period < FASTER * dt and not track.is_held for track in tracks[:n_outputs]
    )
    last = int(np.floor(highest + ON_GRID)) if is_faster else round(highest)
    if is_open_ended:
        last = int(np.ceil(highest - ON_GRID))
    for track, position in zip(tracks[n_outputs:], positions[n_outputs:], strict=True):
        signal, row = track.signal, int(np.argmax(np.isfinite(track.signal.values)))
        start = int(np.ceil(position[row] - 0.5))
        if start > last or (row and start - first > RARE * (last - first + 1)):
            raise InputError(
                f"line {signal.lines[0]}: the input {signal.name!r} is empty, with no earlier "
                "value to hold"
            )
        if start > first:
            notes.append(
                f"Left out the first {counted(start - first, 'period')}, before the input "
                f"{signal.name!r} is known."
            )
            first = start
    return first, last


def _output(track: Track, position: Array, size: int, dt: float, notes: list[str]) -> Array:
    signal = track.signal
    if track.is_held:
        notes.append(_held_note(signal))
        return _held(
            signal.values[~signal.is_blank],
            position[~signal.is_blank],
            size,
            track.timing.slots is not None and track.has_period(dt),
        )
    if track.has_period(dt) and _fills(position, size):
        return signal.values
    known = np.isfinite(signal.values)
    slots = np.ceil(position - 0.5)
    rows = np.flatnonzero(known & (slots >= 0) & (slots < size))
    # Of the rows in one slot, the nearest to its time is written last.
    rows = rows[np.argsort(-np.abs(position - slots)[rows], kind="stable")]
    column = np.full(size, np.nan)
    column[slots[rows].astype(int)] = signal.values[rows]
    if track.timing.slots is None or not track.has_period(dt):
        source = (
            "at irregular times"
            if track.timing.slots is None
            else f"every {track.timing.period:.6g} s"
        )
        notes.append(
            f"{signal.name!r} was recorded {source}, and resampled to {dt:.6g} s: each period has "
            f"the nearest sample, and {np.isnan(column).sum():,} of {size:,} have none."
        )
    elif (extra := signal.lines[1:][np.diff(slots) == 0]).size:
        notes.append(
            f"Left out {counted(len(extra), 'extra row')} within a period: {on_lines(extra)}."
        )
    if track.timing.slots is not None:
        _note_gaps(signal, track.timing, notes)
    return column


def _held_note(signal: Signal) -> str:
    return (
        f"{signal.name!r} looks like a report-on-change log: it has rows only where it changed. "
        "Each value was held until the next, so what it did in between is unknown."
    )


def _band(values: Array) -> float:
    changes = np.abs(np.diff(values[np.isfinite(values)]))
    changes = changes[changes > 0]
    return float(np.percentile(changes, SMALLEST_STEP_PERCENTILE)) if len(changes) else 0.0


def _fills(position: Array, size: int) -> bool:
    return len(position) == size and position[0] == 0 and bool((np.diff(position) == 1).all())


def _note_gaps(signal: Signal, timing: Timing, notes: list[str]) -> None:
    missing = np.maximum(np.diff(np.asarray(timing.slots)) - 1, 0)
    gaps = np.flatnonzero(missing)
    if not len(gaps):
        return
    is_varied = len(gaps) > 1 and missing.max() > 1
    longest = f", the longest of {counted(int(missing.max()), 'period')}" if is_varied else ""
    notes.append(
        f"{counted(int(missing.sum()), 'sample')} missing in {counted(len(gaps), 'gap')}{longest}: "
        f"before {on_lines(signal.lines[gaps + 1])}."
    )
    for gap in gaps[np.isclose(missing[gaps] * timing.period, HOUR, rtol=PERIOD_TOLERANCE)]:
        if signal.time_kind == "local" and is_at_clock_change(signal.seconds[gap]):
            notes.append(
                f"The gap of an hour before line {signal.lines[gap + 1]} looks like a clock change "
                "(daylight saving). If it is, give timezone."
            )


def _held(values: Array, position: Array, size: int, is_in_slots: bool) -> Array:
    """The last value at the start of each period, and NaN before the first."""
    starts = np.ceil(position - (0.5 if is_in_slots else ON_GRID))
    latest = np.searchsorted(starts, np.arange(size), side="right") - 1
    return np.where(latest < 0, np.nan, values[latest])


def _input(track: Track, position: Array, size: int, dt: float, notes: list[str]) -> Array:
    """The mean of the held input over each period, which is what the plant feels."""
    signal, known = track.signal, np.isfinite(track.signal.values)
    if not known.all():
        notes.append(
            f"{signal.name} is empty in {counted((~known).sum(), 'row')}, from line "
            f"{signal.lines[np.argmin(known)]}; its last value was held."
        )
    values, position = signal.values[known], position[known]
    if _fills(position, size):
        return values
    nearest = np.round(position)
    is_fast = track.timing.period < dt / 2
    position = np.where(
        np.abs(position - nearest) < (ROUNDING if is_fast else ON_GRID), nearest, position
    )
    position[0] = min(position[0], 0)
    column = values[np.searchsorted(position, np.arange(size), side="right") - 1]
    within = np.flatnonzero((position > 0) & (position < size) & (position % 1 > 0))
    shares = (values[within] - values[within - 1]) * (1 - position[within] % 1)
    np.add.at(column, position[within].astype(int), shares)
    if shares.any():
        notes.append(
            f"The input {signal.name!r} changes within periods, and was averaged over each."
        )
    elif known.all():
        notes.append("Each input was held until its next row.")
    return column
