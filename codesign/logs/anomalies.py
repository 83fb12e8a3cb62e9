"""What an output's values show of how it was recorded: on change, stuck, or wrapping around."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.log import Log
from ..numerics.arrays import Array, Mask
from ..phrases import first_few

# A smallest step means something only in an output that has changed this often, and that rests
# in this share of its rows. A low percentile allows for a few heartbeat messages.
LEAST_CHANGES = 10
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

# Degrees, radians, and counters of 8, 12, 16 and 32 bits.
PERIODS = (360.0, 2 * math.pi, 2.0**8, 2.0**12, 2.0**16, 2.0**32)
PERIOD_ROUNDING = 1.001  # π may be written as 3.142
LARGE_STEP_PERCENTILE = 90
LARGE_STEP_IN_PERIODS = 1 / 6
WRAP_IN_LARGE_STEPS = 3


@dataclass(frozen=True)
class ReportOnChange:
    """The output in `column` was recorded only when it had moved by `band`."""

    column: int
    name: str
    band: float

    @property
    def note(self) -> str:
        return (
            f"{self.name!r} looks like a report-on-change log, made through a deadband of about "
            f"{self.band:.3g}. What it did inside that band cannot be known, so neither can its "
            "sensor's noise, and a distance measured on this log understates the error."
        )


@dataclass(frozen=True)
class Stuck:
    """The output in `column` is frozen over each of the `spans` of rows."""

    column: int
    name: str
    spans: tuple[range, ...]

    @property
    def note(self) -> str:
        places = [f"{span.start + 1} to {span.stop}" for span in self.spans]
        return (
            f"{self.name!r} does not change in samples {first_few(places)}, far longer than "
            "elsewhere. The sensor may be stuck, or at the end of its range."
        )


@dataclass(frozen=True)
class Wrap:
    """The output in `column` jumps by `period` at the `rows` given."""

    column: int
    name: str
    period: float
    rows: tuple[int, ...]

    @property
    def note(self) -> str:
        return (
            f"{self.name!r} wraps around by {self.period:.10g}, as an angle or a counter does, at "
            f"sample {first_few([str(row + 1) for row in self.rows])}. A linear model needs it "
            "unwrapped, and so does the sensor's trigger."
        )


Anomaly = ReportOnChange | Stuck | Wrap


def anomalies(log: Log, names: Sequence[str] | None = None) -> list[Anomaly]:
    """Everything that the outputs' values show. `names` stand in for the log's own."""
    names = names or output_names(log)
    found: list[Anomaly] = []
    for column, (name, values) in enumerate(zip(names, log.y.T, strict=True)):
        if period := wrap_period(values):
            rows = np.flatnonzero(np.isfinite(values))
            jumps = rows[1:][np.abs(np.diff(values[rows])) > period / 2]
            found.append(Wrap(column, name, period, tuple(jumps.tolist())))
        if band := _deadband(values):
            found.append(ReportOnChange(column, name, band))
        # Where only changes are recorded, a long rest is no sign of a fault.
        elif not log.report_on_change[column] and (spans := _frozen_spans(values)):
            found.append(Stuck(column, name, spans))
    return found


def output_names(log: Log) -> tuple[str, ...]:
    return log.outputs or tuple(f"y{index + 1}" for index in range(log.y.shape[1]))


def smallest_step(column: Array) -> float:
    """The resolution or the deadband of an output that often rests; otherwise zero."""
    steps = np.abs(np.diff(column[np.isfinite(column)]))
    changes = steps[steps > 0]
    if len(changes) < LEAST_CHANGES or len(changes) > (1 - LEAST_REST) * len(steps):
        return 0.0
    return float(np.percentile(changes, SMALLEST_STEP_PERCENTILE))


def wrap_period(column: Array) -> float | None:
    """The period of an output whose jumps across its range are ordinary steps once unwrapped."""
    values = column[np.isfinite(column)]
    if len(values) < LEAST_CHANGES:
        return None
    steps = np.abs(np.diff(values))
    for period in PERIODS:
        if not period / 2 < np.ptp(values) <= PERIOD_ROUNDING * period:
            continue
        jumps, ordinary = steps[steps > period / 2], steps[(steps > 0) & (steps <= period / 2)]
        if len(jumps) and len(ordinary):
            large = np.percentile(ordinary, LARGE_STEP_PERCENTILE)
            is_smooth = large < LARGE_STEP_IN_PERIODS * period
            if is_smooth and np.median(period - jumps) <= WRAP_IN_LARGE_STEPS * large:
                return period
    return None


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
