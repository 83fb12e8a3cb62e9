"""Events in any order, the receiver's state at any period of the window, and its snapshot."""

import hashlib
import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..model.design import Design
from ..model.scenario import Scenario
from ..numerics.arrays import Array
from ..schemes.rivals import StochasticDesign
from ..simulation.kernel import records
from .receiver import PERIOD, Event, Receiver, Stretch

# A late event costs the replay of up to this many earlier periods with events.
CHECKPOINT_EVERY = 16
SNAPSHOT_VERSION = 1
_MEMORY = ("last", "age", "fitted", "slope")
_PER_SIGNAL = ("u", "last_heard", "is_heard", "is_missing")


class Timeline:
    """Events may be added, and estimates asked for, from the period `edge` on.

    What came before the first checkpoint has been folded into it. The cursor is where the last
    question left off, so that the next one need not start from a checkpoint.
    """

    def __init__(self, start: Receiver, edge: float) -> None:
        self.edge = edge
        self._checkpoints = [start]
        self._events: dict[int, dict[int, Event]] = {}
        self._periods: list[int] = []
        self._cursor: Receiver | None = None

    @property
    def first_period(self) -> int:
        return self._checkpoints[0].period

    @property
    def last_period(self) -> float:
        return self._periods[-1] if self._periods else -math.inf

    def events(self, first: float = -math.inf, stop: float = math.inf) -> list[Event]:
        periods = self._periods_between(first, stop)
        return [event for period in periods for event in self._events[period].values()]

    def begin_by(self, period: int) -> None:
        if period < self.first_period:
            self._forget_from(period)
            self._checkpoints[0].start_at(period)

    def add(self, event: Event) -> bool:
        """Whether the event is news. In one period a channel keeps its latest, and a number."""
        if event.period not in self._events:
            self._events[event.period] = {}
            insort(self._periods, event.period)
        known = self._events[event.period].get(event.channel)
        if known is not None and not _replaces(event, known):
            return False
        self._events[event.period][event.channel] = event
        self._forget_from(event.period)
        return True

    def cut_after(self, period: int) -> None:
        while self.last_period > period:
            del self._events[self._periods.pop()]
        self._forget_from(period)

    def move_edge(self, period: float) -> None:
        self.edge = max(self.edge, period)
        if (old := bisect_left(self._periods, self.edge)) >= CHECKPOINT_EVERY:
            stop = self._periods[old - 1] + 1
            later = bisect_right(self._checkpoints, stop, key=PERIOD)
            first = self._checkpoints[later - 1]
            first.run(stop, self.events(first.period, stop))
            del self._checkpoints[: later - 1]
            if self._cursor is not None and self._cursor.period < stop:
                self._cursor = None
            for each in self._periods[:old]:
                del self._events[each]
            del self._periods[:old]

    def stretches(self, first: int, last: int) -> list[Stretch]:
        """The estimates from period `first` to `last`, which must not precede `first_period`."""
        record: list[Stretch] = []
        receiver = self._seek(first).copy()
        receiver.run(last + 1, self.events(first, last + 1), record)
        # A single period is likely to get another message, or to be asked for again.
        if last > first:
            self._cursor = receiver
        return record

    def record(self) -> dict[str, Any]:
        """As plain values that JSON can hold."""
        first = self._checkpoints[0]
        machine, state = first.machine, first.machine.state
        with np.errstate(over="ignore", invalid="ignore"):
            P = plain(machine.covariance()) if first.setup.design.estimator.is_kalman else None
        record = {
            "period": first.period,
            "edge": plain(self.edge),
            "xhat": plain(state.x[records.RECEIVER]),
            "P": P,
            **{field: plain(state.listeners[field]) for field in _MEMORY},
            **{field: plain(getattr(first, field)) for field in _PER_SIGNAL},
            "events": event_rows(self.events()),
        }
        if first.setup.lag:
            step = state.counters["step"].item()
            record["lagged"] = [plain(state.inputs), step, plain(machine.estimate)]
        return record

    @classmethod
    def restored(cls, record: dict[str, Any], first: Receiver) -> "Timeline":
        """`first` is a new receiver, which takes the recorded state."""
        setup, A = first.setup, first.setup.plant.A
        xhat, P = (
            filled(record["xhat"], A[0]),
            None if record["P"] is None else filled(record["P"], A),
        )
        if P is not None and not np.isfinite(P).all():
            xhat, P = np.full_like(xhat, np.nan), None
        first.machine = setup.new_machine(Scenario(xhat0=xhat, P0=P))
        first.period, state = int(record["period"]), first.machine.state
        for field in _MEMORY:
            none = records.NEVER if field == "age" else 0.0
            state.listeners[field] = filled(record[field], state.listeners[field], none=none)
        for field in _PER_SIGNAL:
            like = getattr(first, field)
            setattr(first, field, filled(record[field], like, none=0.0).astype(like.dtype))
        state.inputs[:] = first.u
        if "lagged" in record:
            inputs, state.counters["step"], present = record["lagged"]
            state.inputs[:] = filled(inputs, state.inputs)
            first.machine.estimate[:] = filled(present, xhat)

        timeline = cls(first, filled(record["edge"], 0, none=-math.inf).item())
        for event in events_from(record["events"], len(setup.names), first.period):
            timeline.add(event)
        return timeline

    def _forget_from(self, period: int) -> None:
        """Drop the states that rest on this period."""
        if self._cursor is not None and self._cursor.period > period:
            self._cursor = None
        del self._checkpoints[max(bisect_right(self._checkpoints, period, key=PERIOD), 1) :]

    def _seek(self, target: int) -> Receiver:
        nearest = self._checkpoints[bisect_right(self._checkpoints, target, key=PERIOD) - 1]
        if self._cursor is None or not nearest.period <= self._cursor.period <= target:
            self._cursor = nearest.copy()
        cursor = self._cursor
        for stop in self._periods_between(nearest.period, target)[::CHECKPOINT_EVERY][1:]:
            if stop >= cursor.period and stop > self._checkpoints[-1].period:
                cursor.run(stop, self.events(cursor.period, stop))
                self._checkpoints.append(cursor.copy())
        cursor.run(target, self.events(cursor.period, target))
        return cursor

    def _periods_between(self, first: float, stop: float) -> list[int]:
        return self._periods[bisect_left(self._periods, first) : bisect_left(self._periods, stop)]


def _replaces(event: Event, known: Event) -> bool:
    if math.isfinite(event.value) != math.isfinite(known.value):
        return math.isfinite(event.value)
    if event.position == known.position:
        return event.value != known.value and not math.isnan(event.value)
    return event.position > known.position


def fingerprint(design: Design | StochasticDesign) -> str:
    """Differs between plants whose states, signals or periods mean different things."""
    plant = design.plant
    arrays = (plant.A, plant.Bu, plant.C, plant.D, plant.u0, plant.y0)
    kinds = (type(design.trigger).__name__, type(design.estimator).__name__)
    facts = ([array.tolist() for array in arrays], plant.dt, plant.outputs, plant.inputs, kinds)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def plain(values: Any) -> Any:
    """Nested lists, with None for what is not finite."""
    array = np.asarray(values)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def filled(values: Any, like: Any, *, none: float = math.nan) -> Array:
    """The inverse of `plain`. A wrong shape is a ValueError."""
    array = np.array(values, float).reshape(np.shape(like))
    return np.where(np.isnan(array), none, array)


def event_rows(events: Iterable[Event]) -> list[list[Any]]:
    def number(value: float) -> float | str | None:
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)

    return [
        [each.period, each.channel, number(each.position), number(each.value)] for each in events
    ]


def events_from(rows: Any, channels: int, earliest: float = -math.inf) -> list[Event]:
    """The inverse of `event_rows`. A wrong row is a ValueError or a TypeError."""
    events = [
        Event(
            int(period), int(channel), float(position), math.nan if value is None else float(value)
        )
        for period, channel, position, value in rows
    ]
    if any(each.channel not in range(channels) or each.period < earliest for each in events):
        raise ValueError("an event is out of range")
    return events
