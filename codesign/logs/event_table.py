"""A table's time-stamped values, read as a log's are but left off the grid."""

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from ..errors import InputError
from ..model.plant import Plant
from .options import LogKeywords, LogSource, Options
from .reader import in_words_of, opened

if TYPE_CHECKING:
    from .times import TimeKind


class Event(NamedTuple):
    time: float  # in seconds; from 1970 if the table has dates
    name: str
    value: float  # in the plant's unit; NaN for a status word or a fault code
    line: int


class EventTable(NamedTuple):
    events: list[Event]  # in the order of the file, with its repeats and late rows
    time_kind: "TimeKind"
    notes: list[str]


def read_event_table(
    source: LogSource,
    plant: Plant,
    optional: Collection[str] = (),
    **reading: Unpack[LogKeywords],
) -> EventTable:
    """An event for each filled cell of the plant's signals. Those `optional` may be absent."""
    from .long_tables import has_values
    from .signals import read_signals

    options = Options(**reading)
    wanted = options.columns_of({name: name for name in (*plant.outputs, *plant.inputs)})
    with opened(source, list(wanted.values()), options) as table:
        absent = [name for name in optional if not has_values(table, wanted[name])]
        present = {name: column for name, column in wanted.items() if name not in absent}
        # The steps between events say nothing of the period, so it is no guide to their unit.
        signals = read_signals(
            table, present or wanted, plant.inputs, plant.units, options, None, are_events=True
        )
        if signals[0].time_kind in ("count", "rows"):
            raise InputError("no time column was found, and each event needs one. Give time.")
    events = []
    for signal in signals:
        filled = signal.rows(np.flatnonzero(~signal.is_blank))
        fields = zip(
            *map(np.ndarray.tolist, (filled.seconds, filled.values, filled.lines)), strict=True
        )
        events += [Event(time, signal.name, value, line) for time, value, line in fields]
    events.sort(key=lambda event: event.line)
    notes = table.notes + [f"There are no events of {name!r}." for name in absent]
    notes = [in_words_of(source, note) for note in dict.fromkeys(notes)]
    return EventTable(events, signals[0].time_kind, notes)
