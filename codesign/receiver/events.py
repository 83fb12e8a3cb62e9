"""A file of messages through the receiver, into a table that is written as it is made."""

import csv
import io
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np

from ..errors import InputError
from ..logs.event_table import EventTable, read_event_table
from ..logs.options import MAX_ROWS, LogKeywords, rows_on
from ..model.design import Design
from ..model.note import Note
from ..model.plant import Plant
from ..model.scenario import Scenario
from ..numerics.arrays import Array
from ..phrases import counted
from ..progress import progress_bar
from ..text_files import reading
from .clocks import Grid, nearest_periods
from .receiver import BLOCK_PERIODS, PERIOD, Event, Receiver, Stretch, estimates_of
from .setup import Setup

if TYPE_CHECKING:
    from ..logs.times import TimeKind

NanMeaning = Literal["missing", "held", "silent"]
# A spreadsheet runs a cell that starts with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class StateTable:
    """A row for each of the `periods` from the first event to the last, with none too late.

    Its `notes` are complete once `text` has been read to its end.
    """

    def __init__(
        self,
        design: Design,
        path: str,
        *,
        max_seconds: float | None = None,
        nan: NanMeaning | None = None,
        **keywords: Unpack[LogKeywords],
    ) -> None:
        plant, is_node = design.plant, design.trigger.sends_estimate
        # A node has no reason to send no number, but that its probe is dead.
        holds_nan = nan == "held" or (nan is None and is_node)
        self._setup = setup = Setup(design, Scenario(), max_seconds, holds_nan)
        needed = zip(plant.outputs, design.trigger._needed(plant), strict=True)
        optional = [name for name, is_needed in needed if not (is_needed or is_node)]
        table = read_event_table(path, _as_sent(plant) if is_node else plant, optional, **keywords)
        self.notes, self._time_kind = table.notes, table.time_kind
        with reading(path):
            self._grid, self._events = _events(setup, table, nan)
        self.periods = 1 + max(each.period - setup.lag_of(each.channel) for each in self._events)
        self.notes += _crowding_notes(self._events) + _late_start_notes(self._events, setup)

    def text(self) -> Iterator[str]:
        """CSV in pieces: the time, the states, the outputs that they imply, and each status."""
        setup, plant, events = self._setup, self._setup.design.plant, self._events
        outputs = (f"{name}_estimate" for name in plant.outputs)
        statuses = (f"{name}_status" for name in setup.senders)
        yield _heading(["time", *plant.states, *outputs, *statuses])
        is_whole = not (np.round(self._grid.times(0, min(self.periods, 2)), 6) % 1).any()
        receiver, taken, dead = Receiver.at_start(setup), 0, Counter[str]()
        first_dead: dict[str, str] = {}
        with progress_bar(self.periods, "period") as advance:
            for first in range(0, self.periods, BLOCK_PERIODS):
                stop = min(first + BLOCK_PERIODS, self.periods)
                record: list[Stretch] = []
                begun, taken = taken, bisect_left(events, stop, taken, key=PERIOD)
                receiver.run(stop, events[begun:taken], record)
                block = estimates_of(setup, self._grid.times(first, stop), record)
                stamps = _stamps(block.seconds, self._time_kind, is_whole)
                for name, status in block.status.items():
                    if len(rows := np.flatnonzero(status == "dead")):
                        first_dead.setdefault(name, stamps[rows[0]])
                        dead[name] += len(rows)
                numbers = (
                    map(repr, each) for each in np.hstack((block.xhat, block.yhat)).T.tolist()
                )
                words = (status.tolist() for status in block.status.values())
                yield "\n".join(map(",".join, zip(stamps, *numbers, *words, strict=True))) + "\n"
                advance(stop - first)
        for name in filter(dead.__contains__, setup.senders):
            text = (
                f"{name!r} is taken for dead in {counted(dead[name], 'period')}, first at "
                f"{first_dead[name]}, as its heartbeat is overdue. The promise does not cover them."
            )
            self.notes.append(Note("dead", text))


def _as_sent(plant: Plant) -> Plant:
    """A plant whose outputs are the numbers of a node's message."""
    units = {
        name: unit for name, unit in plant.units.items() if name in plant.states + plant.inputs
    }
    of_outputs: dict[str, Any] = dict.fromkeys(("D", "y0", "v_max", "ranges", "wraps"))
    return plant.replace(
        C=np.eye(plant.n_states), v_rms=0, outputs=plant.states, units=units, **of_outputs
    )


def _events(setup: Setup, table: EventTable, nan: NanMeaning | None) -> tuple[Grid, list[Event]]:
    """In the order in which a `Receiver` takes them. Notes go to the table's."""
    dt = setup.plant.dt
    if dt is None and table.time_kind != "assumed":
        raise InputError("the design's plant has no dt, so the times must be numbers of steps")
    rows = np.array([(time, setup.channels[name][0], *rest) for time, name, *rest in table.events])
    is_gap = np.isnan(rows[:, 2]) & (rows[:, 1] < len(setup.message))
    if nan is None and is_gap.any():
        gaps = rows_on(rows[is_gap, 3].astype(int).tolist(), "event", "with no number")
        meaning = "missing samples. If a gap lasts until the next reading, give --nan held"
        if setup.is_node:
            meaning = "a dead probe, until the next estimate"
        text = f"Took {gaps}, as {meaning}; if it only stands for no message, --nan silent."
        table.notes.append(Note("no_number", text))
    if not len(rows := rows[~(is_gap & (nan == "silent"))]):
        raise InputError("no event has a number")
    times, channels, given, lines = rows[np.argsort(rows[:, 0], kind="stable")].T
    positions = (times - times[0]) / (dt or 1)
    if positions[-1] >= MAX_ROWS:
        before, after = lines[np.argmax(np.diff(times)) :][:2]
        raise InputError(
            f"the events span over {MAX_ROWS:,} periods, with the longest gap between lines "
            f"{before:.0f} and {after:.0f}. Mend a wrong time, give time_unit, or split the file."
        )
    periods, values = nearest_periods(positions), given.copy()
    for channel in range(len(setup.names)):
        own = channels == channel
        values[own] = setup.valid([channel], given[own, None])[:, 0]
        periods[own] += setup.lag_of(channel)
    if len(outside := lines[np.isfinite(given) & ~np.isfinite(values)].astype(int)):
        found = rows_on(sorted(outside.tolist()), "event", "outside the design's ranges")
        table.notes.append(Note("out_of_range", f"Took {found}, as missing."))
    order = np.lexsort((np.isfinite(values), periods))
    columns = periods.astype(int), channels.astype(int), positions, values
    return Grid(dt, times[0]), list(map(Event, *(column[order].tolist() for column in columns)))


def _crowding_notes(events: list[Event]) -> list[Note]:
    """Two values of one signal in a period are a repeat, or a sign of the wrong period."""
    distinct = {event if math.isfinite(event.value) else event[:3] for event in events}
    notes = []
    if repeats := len(events) - len(distinct):
        notes.append(Note("repeated_events", f"Left out {counted(repeats, 'repeated event')}."))
    if replaced := len(distinct) - len({event[:2] for event in distinct}):
        text = (
            f"Left out {counted(replaced, 'event')} that a later one replaced within the same "
            "period. If there are many, check the design's dt and the unit of the times."
        )
        notes.append(Note("replaced_events", text))
    return notes


def _late_start_notes(events: list[Event], setup: Setup) -> list[Note]:
    notes = []
    for name, level in zip(setup.plant.inputs, setup.plant.u0, strict=True):
        own = (event for event in events if [event.channel] == setup.channels[name])
        if first := next((event.period for event in own if math.isfinite(event.value)), 0):
            text = (
                f"The input {name!r} has no value in the first {counted(first, 'period')}, and is "
                f"taken to be at its operating point, {level:g}."
            )
            notes.append(Note("late_input", text))
    return notes


def _heading(names: list[str]) -> str:
    headings: list[str] = []
    for name in names:
        heading = f"'{name}" if name.lstrip(" ").startswith(FORMULA_STARTS) else name
        while heading in headings:
            heading += "_"
        headings.append(heading)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(headings)
    return text.getvalue()


def _stamps(seconds: Array, time_kind: "TimeKind", is_whole: bool) -> list[str]:
    if time_kind not in ("utc", "local"):
        return [f"{time:.15g}" for time in seconds.tolist()]
    times = np.round(1e6 * seconds).astype(np.int64).astype("datetime64[us]")
    if is_whole:
        times = times.astype("datetime64[s]")
    return np.datetime_as_string(times, timezone="UTC" if time_kind == "utc" else "naive").tolist()
