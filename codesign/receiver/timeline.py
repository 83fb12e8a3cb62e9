"""Events in any order, and the receiver's state at any period of the window that is kept."""

import math
from bisect import bisect_left, bisect_right, insort
from operator import attrgetter

from .receiver import Event, Receiver, Stretch

# A late event costs the replay of up to this many earlier periods with events.
CHECKPOINT_EVERY = 16
_PERIOD = attrgetter("period")


class Timeline:
    """Events may be added, and estimates asked for, from the period `edge` on.

    What came before the first checkpoint has been folded into it. The cursor is where the last
    question left off, so that the next one need not start from a checkpoint.
    """

    def __init__(self, start: Receiver, *, has_begun: bool = False) -> None:
        self.edge: float = start.period if has_begun else -math.inf
        self.events: dict[int, dict[int, Event]] = {}
        self.checkpoints = [start]
        self._periods: list[int] = []
        self._cursor: Receiver | None = None

    @property
    def first_period(self) -> int:
        return self.checkpoints[0].period

    def add(self, period: int, channel: int, event: Event) -> bool:
        """Whether the event is news. In one period a channel keeps its latest, and a number."""
        if period not in self.events:
            self.events[period] = {}
            insort(self._periods, period)
        known = self.events[period].get(channel)
        if known is not None and not _replaces(event, known):
            return False
        self.events[period][channel] = event
        if self._cursor is not None and self._cursor.period > period:
            self._cursor = None
        del self.checkpoints[max(bisect_right(self.checkpoints, period, key=_PERIOD), 1) :]
        if period < self.first_period:
            # The first checkpoint lies beyond the edge only while it has taken no event.
            self.checkpoints[0].start_at(period)
        return True

    def move_edge(self, period: float) -> None:
        self.edge = max(self.edge, period)
        if (old := bisect_left(self._periods, self.edge)) >= CHECKPOINT_EVERY:
            first = self._seek(self._periods[old - 1] + 1).copy()
            later = bisect_right(self.checkpoints, first.period, key=_PERIOD)
            self.checkpoints[:later] = [first]
            for each in self._periods[:old]:
                del self.events[each]
            del self._periods[:old]

    def stretches(self, first: int, last: int) -> list[Stretch]:
        """The estimates from period `first` to `last`, which must not precede `first_period`."""
        record: list[Stretch] = []
        receiver = self._seek(first).copy()
        for period in self._periods_between(first, last + 1):
            receiver.wait(period, record)
            receiver.take(self.events[period], record)
        receiver.wait(last + 1, record)
        # A single period is likely to get another message, or to be asked for again.
        if last > first:
            self._cursor = receiver
        return record

    def _seek(self, target: int) -> Receiver:
        nearest = self.checkpoints[bisect_right(self.checkpoints, target, key=_PERIOD) - 1]
        if self._cursor is None or not nearest.period <= self._cursor.period <= target:
            self._cursor = nearest.copy()
        cursor = self._cursor
        unsaved = len(self._periods_between(nearest.period, cursor.period))
        for period in self._periods_between(cursor.period, target):
            cursor.wait(period)
            cursor.take(self.events[period])
            unsaved += 1
            if unsaved >= CHECKPOINT_EVERY and cursor.period > self.checkpoints[-1].period:
                self.checkpoints.append(cursor.copy())
                unsaved = 0
        cursor.wait(target)
        return cursor

    def _periods_between(self, first: int, stop: int) -> list[int]:
        return self._periods[bisect_left(self._periods, first) : bisect_left(self._periods, stop)]


def _replaces(event: Event, known: Event) -> bool:
    if math.isnan(event.value) != math.isnan(known.value):
        return math.isnan(known.value)
    if event.position == known.position:
        return event.value != known.value and not math.isnan(event.value)
    return event.position > known.position
