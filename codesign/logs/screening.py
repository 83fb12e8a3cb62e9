"""A log made fit for a linear model, with a word on all that its values show."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.log import Log, output_names, rows_of
from ..model.note import Note
from ..numerics.arrays import Array, Mask, runs_of
from ..phrases import first_few
from .faults import (
    LEAST_CHANGES,
    REGISTERS,
    doubts_about,
    fault_codes,
    named_codes,
    unwrapped,
    wild_samples,
    wrap_period,
)
from .options import Reading

# A smallest step means something only in an output that has changed this often, and that rests
# in this share of its rows. A low percentile allows for a few heartbeat messages.
LEAST_REST = 0.1
SMALLEST_STEP_PERCENTILE = 5

# Through a deadband, most steps are just over the band. So they are with a coarse converter, but
# that returns to the same few levels, while a deadband's levels lie anywhere.
TYPICAL_STEP_IN_BANDS = 2
NEARBY_IN_BANDS = 0.6
SAME_IN_BANDS = 0.02
LEAST_OFF_GRID = 0.5
MOST_LEVELS = 20_000  # enough to judge by, and quick to sort

LEAST_STUCK = 30  # samples
STUCK_RATIO = 10  # to the longest of the rests nearby
NEARBY_RESTS = 20  # on each side
ONE_STEP = 1.5  # in smallest steps, allowing for rounding
MOST_RETURNS = 5
QUANTISED_SHARE = 0.25  # of an output's moves, which are of one step
NEAR_IN_STEPS = 5  # from other readings, within which a signal has moved to its floor or ceiling
NEAR_ZERO = 0.05  # of the distance to the other readings


class Screened(NamedTuple):
    """`log` is without its faults and has its wraps undone. Its notes say what was found.

    `raw` is `log.y` as a device would get it: wild values and fault codes are left in, and angles
    wrap, each output with its entry of `periods`, or 0. Only codes named as `missing` are NaN.
    `is_stuck` marks the samples of a frozen sensor, which `log` still has.
    """

    log: Log
    raw: Array
    periods: Array
    is_stuck: Mask

    @property
    def notes(self) -> tuple[Note, ...]:
        return self.log.notes

    @property
    def hides_signal(self) -> bool:
        """Whether some rows only repeat an old reading, and so cannot vouch for a model."""
        return bool(self.is_stuck.any()) or any(self.log.report_on_change)

    @property
    def bands(self) -> Array:
        """The deadband through which each output was logged, or zero."""
        return np.array(self.log.bands)

    def rows(self, rows: slice) -> "Screened":
        """Some of the rows, without the notes."""
        return Screened(rows_of(self.log, rows), self.raw[rows], self.periods, self.is_stuck[rows])


class Anomalies(NamedTuple):
    """What one output shows: the `period` of its wraps and its deadband, or 0, and frozen rows."""

    period: float
    band: float
    stuck: list[range]
    notes: list[Note]


def screen_arrays(log: Log, reading: Reading) -> Screened:
    """A `Log` has not been through the reader, so its faults are left out here."""
    raw, u = (np.where(named_codes(each, reading), np.nan, each) for each in (log.y, log.u))
    y, notes, keeps_all = raw.copy(), [], reading.use("keep_outliers")
    for name, column in zip(output_names(log), y.T, strict=True):
        faults = fault_codes(column) & (not keeps_all)
        faults |= not keeps_all and wild_samples(np.where(faults, np.nan, column))
        if wild := np.flatnonzero(faults).tolist():
            others = first_few([row + 1 for row in wild[1:]])
            text = (
                f"Sample {wild[0] + 1} of {name!r} is {column[wild[0]]:g}, far from the rest, and "
                f"was left out as a fault{f', like {others}' if others else ''}. "
                "keep_outliers=True keeps such samples."
            )
            notes.append(Note("wild_samples", text))
        notes += doubts_about(name, column, faults, reading)
        column[faults] = np.nan
    if np.isnan(u).any():
        if np.isnan(u[0]).any():
            raise InputError("an input starts with a missing sample, with no earlier value to hold")
        latest = np.maximum.accumulate(np.arange(len(u))[:, None] * np.isfinite(u))
        u = np.take_along_axis(u, latest, axis=0)
        notes.append(Note("input_held", "An input was held through its missing samples."))
    reading.warn_of_unused()
    return screen(_with_findings(log, notes, y=y, u=u), raw)


def screen(log: Log, raw: Array | None = None) -> Screened:
    """Undo the wraps of a log that is rid of its faults, and name what else its values show."""
    found, y = anomalies(log), log.y.copy()
    is_stuck, notes = np.zeros(y.shape, dtype=bool), []
    for column, (name, each) in enumerate(zip(output_names(log), found, strict=True)):
        notes += each.notes
        if each.period:
            y[:, column] = unwrapped(y[:, column], each.period)
            notes.append(Note("unwrapped", f"The figures here are for {name!r} unwrapped."))
        for span in each.stuck:
            is_stuck[span.start : span.stop, column] = True
    periods, bands = np.array([(each.period, each.band) for each in found]).T
    is_held, bands = np.logical_or(log.report_on_change, bands), np.maximum(log.bands, bands)
    clean = _with_findings(log, notes, y=y, report_on_change=is_held, bands=bands)
    return Screened(clean, log.y if raw is None else raw, periods, is_stuck)


def without_stuck_samples(screened: Screened) -> Screened:
    """For estimating noise, which a frozen reading would hide."""
    log, is_stuck = screened.log, screened.is_stuck
    notes = [
        Note("stuck_left_out", f"The frozen samples of {name!r} were left out.")
        for name, column in zip(output_names(log), is_stuck.T, strict=True)
        if column.any()
    ]
    log = _with_findings(log, notes, y=np.where(is_stuck, np.nan, log.y))
    return screened._replace(log=log, is_stuck=np.zeros_like(is_stuck))


def band_noise(screened: Screened) -> Array:
    """The RMS error of readings that are held until the signal leaves a band, evenly spread."""
    return screened.bands / math.sqrt(3)


def _with_findings(log: Log, findings: list[Note], **changes: Any) -> Log:
    notes, doubts = (tuple(dict.fromkeys((*old, *findings))) for old in (log.notes, log.doubts))
    return replace(log, notes=notes, doubts=doubts, **changes)


def anomalies(log: Log) -> list[Anomalies]:
    return list(map(_anomalies, output_names(log), log.y.T, log.report_on_change))


def _anomalies(name: str, column: Array, is_held: bool) -> Anomalies:
    found = Anomalies(wrap_period(column) or 0.0, _deadband(column) or 0.0, [], [])
    if found.period:
        rows = np.flatnonzero(np.isfinite(column))
        jumps = rows[1:][np.abs(np.diff(column[rows])) > found.period / 2]
        text = (
            f"{name!r} wraps around by {found.period:.10g}, as an angle or a counter does, at "
            f"sample {first_few(jumps + 1)}. A linear model needs it unwrapped, and so does the "
            "sensor's trigger."
        )
        found.notes.append(Note("wrap", text))
    if found.band:
        text = (
            f"{name!r} looks like a report-on-change log, made through a deadband of about "
            f"{found.band:.3g}. What it did inside that band cannot be known, so neither can its "
            "sensor's noise, and a distance measured on this log understates the error."
        )
        found.notes.append(Note("deadband", text))
    # Where only changes are recorded, a long rest is no sign of a fault.
    rests = () if found.band or is_held else _frozen_spans(column)
    limits = _limits(column) if rests else []
    found.stuck.extend(span for span in rests if column[span.start] not in limits)
    if found.stuck:
        text = (
            f"{name!r} does not change in samples {_places(found.stuck)}, far longer than "
            "elsewhere. The sensor may be stuck. If that value is a logger's code, give missing."
        )
        found.notes.append(Note("stuck", text))
    if at_limit := [span for span in rests if column[span.start] in limits]:
        text = (
            f"{name!r} rests at the end of its range in samples {_places(at_limit)}. These were "
            "taken as true readings."
        )
        found.notes.append(Note("at_limit", text))
    return found


def _places(spans: list[range]) -> str:
    return first_few([f"{span.start + 1} to {span.stop}" for span in spans])


def _limits(column: Array) -> list[float]:
    """The extremes that are a floor or a ceiling, as darkness is for a light level.

    The signal moves up to such a level, or switches to it again and again. A sensor freezes at
    any number and once, and a logger's code lies far from the readings.
    """
    values, limits = column[np.isfinite(column)], []
    for level in (values.min(), values.max()):
        others, is_round = values[values != level], float(f"{level:.2g}") == level
        gap, returns = np.abs(others - level).min(), len(runs_of(values == level)) > 1
        is_near = gap <= NEAR_IN_STEPS * np.percentile(np.abs(np.diff(others)), 90)
        is_switched = returns and (gap <= np.ptp(others) or abs(level) <= NEAR_ZERO * gap)
        if is_switched or (is_near and (returns or is_round or level + 1 in REGISTERS)):
            limits.append(float(level))
    return limits


def smallest_step(column: Array) -> float:
    """The resolution or the deadband of an output that often rests; otherwise zero."""
    steps = np.diff(column[np.isfinite(column)])
    rests = LEAST_CHANGES <= np.count_nonzero(steps) <= (1 - LEAST_REST) * len(steps)
    return smallest_change(column) if rests else 0.0


def smallest_change(column: Array) -> float:
    steps = np.abs(np.diff(column[np.isfinite(column)]))
    return float(np.percentile(steps[steps > 0], SMALLEST_STEP_PERCENTILE)) if steps.any() else 0.0


def _deadband(column: Array) -> float | None:
    values = column[np.isfinite(column)]
    levels = values[np.diff(values, prepend=np.nan) != 0]
    # The rows between two reports may hold the last value, or be empty.
    if not LEAST_CHANGES < len(levels) <= (1 - LEAST_REST) * len(column):
        return None
    levels = levels[:MOST_LEVELS]
    steps = np.abs(np.diff(levels))
    band, typical = np.percentile(steps, (SMALLEST_STEP_PERCENTILE, 50))
    if typical > TYPICAL_STEP_IN_BANDS * band:
        return None
    ordered = np.sort(levels)

    def pairs_within(distance: float) -> int:
        ends = np.searchsorted(ordered, ordered + distance, side="right")
        return int(np.sum(ends - np.arange(1, len(ordered) + 1)))

    nearby, same = pairs_within(NEARBY_IN_BANDS * band), pairs_within(SAME_IN_BANDS * band)
    return float(band) if nearby - same >= max(LEAST_CHANGES, LEAST_OFF_GRID * nearby) else None


def _frozen_spans(column: Array) -> tuple[range, ...]:
    rows = np.flatnonzero(np.isfinite(column))
    values = column[rows]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))
    if lengths.max(initial=0) < LEAST_STUCK:
        return ()
    resolution = smallest_step(column)
    returns = _returns_to_a_limit(values[starts], lengths, resolution)
    spans = []
    for rest in np.flatnonzero(lengths >= LEAST_STUCK):
        before = lengths[:rest][-NEARBY_RESTS:]
        others = np.r_[
            rest - len(before) : rest, rest + 1 : min(rest + 1 + NEARBY_RESTS, len(starts))
        ]
        nearby, end = lengths[others[~returns[others]]], starts[rest] + lengths[rest]
        if len(nearby) < LEAST_CHANGES or lengths[rest] < STUCK_RATIO * nearby.max():
            continue
        if rest == 0:
            # A rig that waits at rest sets off with a step like those that follow.
            steps = np.abs(np.diff(values[starts[:LEAST_CHANGES]]))
            is_steady = steps[0] <= ONE_STEP * steps[1:].max()
        elif end < len(values):
            # A quantised output that goes on by one level had been where it said.
            is_steady = abs(values[end] - values[end - 1]) <= ONE_STEP * resolution
        else:
            is_steady = _was_settling(values[starts[rest - len(before) :]], before, resolution)
        if not is_steady:
            spans.append(range(int(rows[starts[rest]]), int(rows[end - 1]) + 1))
    return tuple(spans)


def _returns_to_a_limit(levels: Array, lengths: Array, resolution: float) -> Mask:
    """The long rests of a sensor that leaves the end of its range briefly, and so has several.

    Many such rests are a machine's idle level, and a quantised output may return to any level.
    """
    at_limit = (lengths >= LEAST_STUCK) & ((levels == levels.min()) | (levels == levels.max()))
    small_moves = np.sum(np.abs(np.diff(levels)) <= ONE_STEP * resolution)
    return at_limit & (
        at_limit.sum() <= MOST_RETURNS and small_moves < QUANTISED_SHARE * len(levels)
    )


def _was_settling(levels: Array, lengths: Array, resolution: float) -> bool:
    """Whether a quantised output was slowing down, or hovering at one edge, before it rested."""
    is_slowing = lengths[-1] == lengths.max() > np.median(lengths) + 1
    is_hovering = np.ptp(levels[-LEAST_CHANGES // 2 :]) <= ONE_STEP * resolution
    return bool(resolution and (is_slowing or is_hovering))
