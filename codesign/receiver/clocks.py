"""Time stamps as sampling periods, and whether a sensor's stamps can be believed."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array

Time = float | datetime | timedelta | np.datetime64 | np.timedelta64
# Beyond this a float no longer tells one period from the next.
MAX_PERIODS = 2.0**52
# In periods, so that rounding cannot send the times halfway between two samples either way.
HALFWAY_SLACK = 1e-4
# The periods by which a right stamp may be ahead of its arrival.
MOST_AHEAD = 1
# Stamps that gain on their arrivals by more than this factor are of a backlog.
BACKLOG_PACE = 2


def nearest_period(position: float) -> int:
    return math.ceil(position - 0.5 - HALFWAY_SLACK)


def nearest_periods(positions: Array) -> Array:
    return np.ceil(positions - 0.5 - HALFWAY_SLACK)


@dataclass(frozen=True)
class Grid:
    """Sampling instants `dt` apart from `origin`, in seconds. With no `dt`, times are in steps."""

    dt: float | None
    origin: float | None = None
    is_naive: bool = False

    def starting_at(self, time: Time) -> "Grid":
        return Grid(self.dt, self._seconds(time), _is_naive(time))

    def position(self, time: Time) -> float:
        """The time in periods from the origin, or 0 while there is none."""
        seconds = self._seconds(time)
        if self.origin is None:
            return 0.0
        if _is_naive(time) != self.is_naive:
            raise InputError(
                "datetimes with no time zone cannot be mixed with other times; give every one a "
                f"zone, as datetime.now(UTC) does. Got {time!r:.80}"
            )
        position = (seconds - self.origin) / (self.dt or 1)
        if not abs(position) < MAX_PERIODS:
            raise InputError(f"the time {time!r:.60} is too far from the first; check its unit")
        return position

    def period(self, time: Time) -> int:
        return nearest_period(self.position(time))

    def times(self, first: int, stop: int) -> Array:
        return (self.origin or 0.0) + np.arange(first, stop) * (self.dt or 1)

    def span(self, periods: float) -> str:
        return f"{periods:,.0f} steps" if self.dt is None else f"{periods * self.dt:,.7g} s"

    def _seconds(self, time: Time) -> float:
        is_dated = isinstance(time, datetime | timedelta | np.datetime64 | np.timedelta64)
        if is_dated and self.dt is None:
            raise InputError("the plant has no dt, so times must be numbers of steps")
        try:
            seconds = _as_seconds(time)
        except (TypeError, ValueError, OverflowError):
            seconds = math.nan
        if not math.isfinite(seconds):
            raise InputError(f"time must be a number of seconds or a datetime; got {time!r:.60}")
        return seconds


@dataclass
class Clock:
    """Judges one signal's stamps by their arrivals. All times are in periods.

    A message may take `delay` and `slack` more. One that takes longer is still believed, as the
    link may have held it up. But if stamps stay that far behind while they keep pace with their
    arrivals, it is the clock that is behind. The last five fields are of the newest message.
    """

    delay: float
    slack: float
    lagging_since: float = math.inf
    stamp: float = -math.inf
    arrival: float = -math.inf
    content: str = ""
    believed: float = -math.inf
    is_wrong: bool = False

    def read(self, stamp: float, arrival: float, content: str) -> tuple[float, bool]:
        """When a message left, and whether that is only judged from its arrival."""
        step, wait = stamp - self.stamp, arrival - self.arrival
        is_ahead, is_behind = (
            stamp > arrival + MOST_AHEAD,
            stamp < arrival - self.delay - self.slack,
        )
        if step == 0 and content == self.content:
            return self.believed, False
        if self.is_wrong and (is_ahead or is_behind) and step < 0 and 0 <= wait <= self.slack:
            return self.believed + step, False  # it was overtaken
        keeps_pace = step >= 0 and (self.is_wrong or step <= BACKLOG_PACE * wait)
        if not is_behind:
            self.lagging_since = math.inf
        elif not keeps_pace or self.lagging_since > arrival:
            self.lagging_since = arrival
        self.is_wrong = is_ahead or arrival - self.lagging_since >= self.slack
        believed = arrival - self.delay if self.is_wrong else stamp
        # Messages keep the order of their stamps, whichever of them are believed.
        self.believed = max(believed, self.believed) if min(step, wait) >= 0 else believed
        self.stamp, self.arrival, self.content = stamp, arrival, content
        return self.believed, self.is_wrong


def _is_naive(time: Time) -> bool:
    return isinstance(time, np.datetime64) or (isinstance(time, datetime) and time.tzinfo is None)


def _as_seconds(time: Time) -> float:
    if isinstance(time, datetime):
        # A time with no zone is taken at face value, whatever this computer's zone is.
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    if isinstance(time, timedelta):
        return time.total_seconds()
    if isinstance(time, np.datetime64):
        time = time - np.datetime64(0, "s")
    if isinstance(time, np.timedelta64):
        return float(time / np.timedelta64(1, "s"))
    return math.nan if isinstance(time, str | bytes | bool) else float(time)
