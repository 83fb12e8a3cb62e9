"""A table's time-stamped values, read as a log's are but left off the grid."""

from collections import defaultdict
from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from ..errors import InputError
from ..model.note import Note
from ..model.plant import Plant
from .options import LogKeywords, LogSource, Reading, rows_on
from .reader import opened

if TYPE_CHECKING:
    from .signals import Signal
    from .table import Table
    from .times import TimeKind

LINES_LISTED = 100  # for each cause
MOST_MALFORMED = 3  # rows for each event; more suggest a misreading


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
    **asked: Unpack[LogKeywords],
) -> EventTable:
    """An event for each filled cell of the plant's signals. Those `optional` may be absent."""
    from .long_tables import has_values
    from .signals import read_signals
    from .timing import in_order

    # The steps between events say nothing of the period, so it is no guide to their unit.
    reading = Reading(asked, are_events=True)
    wanted = reading.columns_of({name: name for name in (*plant.outputs, *plant.inputs)})
    with opened(source, list(wanted.values()), reading) as table:
        absent = [name for name in optional if not has_values(table, wanted[name])]
        present = {name: column for name, column in wanted.items() if name not in absent}
        signals = read_signals(table, present or wanted, plant.inputs, plant)
        if signals[0].time_kind in ("count", "rows"):
            raise InputError("no time column was found, and each event needs one. Give time.")
        rejected, reading.dt = list(table.rejected), plant.dt
        signals = [each.rows(~each.is_blank & ~each.lines.isin(rejected)) for each in signals]
        _count_other_lines(table, signals)
        signals = [in_order(signal, reading) for signal in signals]
    events = []
    for signal in signals:
        fields = signal.seconds.tolist(), signal.values.tolist(), signal.lines.tolist()
        events += [Event(time, signal.name, *rest) for time, *rest in zip(*fields, strict=True)]
    events.sort(key=lambda event: event.line)
    for name in absent:
        reading.note("no_events", f"There are no events of {name!r}.")
    return EventTable(events, signals[0].time_kind, [*reading.notes])


def _count_other_lines(table: "Table", signals: list["Signal"]) -> None:
    """Note each line that gives no event, under the first cause that was found in it."""
    unread = table.frame.drop(np.concatenate([signal.lines for signal in signals]))
    table.leave_out(unread.dropna(how="all").index, "no_value", "with no value")
    by_cause = defaultdict(list)
    for line, cause in sorted(table.rejected.items()):
        by_cause[cause].append(line)
    notes = [
        Note(cause.code, f"Left out {rows_on(lines, 'row', cause, LINES_LISTED)}.")
        for cause, lines in by_cause.items()
    ]
    malformed = sum(
        cause.code not in ("other_series", "no_value") for cause in table.rejected.values()
    )
    if malformed > MOST_MALFORMED * sum(len(signal.lines) for signal in signals):
        raise InputError(f"too few rows can be read. {' '.join(notes)}")
    table.reading.notes[:0] = notes
