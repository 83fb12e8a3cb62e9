"""Time stamps as sampling periods."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from ..errors import InputError

Time = float | datetime | timedelta | np.datetime64 | np.timedelta64
# Beyond this a float no longer tells one period from the next.
MAX_PERIODS = 2.0**52
# In periods, so that rounding cannot send the times halfway between two samples either way.
HALFWAY_SLACK = 1e-4


def nearest_period(position: float) -> int:
    return math.ceil(position - 0.5 - HALFWAY_SLACK)


@dataclass
class Grid:
    """Sampling instants `dt` apart from `origin`, in seconds. With no `dt`, times are in steps."""

    dt: float | None
    origin: float | None = None
    is_naive: bool = False

    def start_at(self, time: Time) -> None:
        self.origin, self.is_naive = self._seconds(time), _is_naive(time)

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
