"""A file of messages through the receiver."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from itertools import compress, pairwise
from typing import Literal, NamedTuple, Unpack

import numpy as np

from ..errors import InputError
from ..logs.event_table import Event, EventTable, read_event_table
from ..logs.options import MAX_ROWS, LogKeywords, rows_on
from ..model.design import Design
from ..model.plant import Plant
from ..phrases import counted
from ..progress import progress_bar
from ..text_files import reading
from .channels import Channels
from .estimator import Estimates, StreamEstimator
from .grid import Grid
from .heartbeat import allows_for_delay

NanMeaning = Literal["missing", "held", "silent"]
BLOCK_PERIODS = 4096


class Received(NamedTuple):
    estimates: Estimates
    table: EventTable  # with the receiver's notes after the reader's


def estimate_events(
    design: Design,
    path: str,
    *,
    max_seconds: float | None = None,
    nan: NanMeaning | None = None,
    **keywords: Unpack[LogKeywords],
) -> Received:
    """The estimate in each period from the first event to the last, with none too late."""
    plant, channels = design.plant, Channels(design)
    receiver = StreamEstimator(
        design, window=math.inf, max_seconds=max_seconds, hold_nan=nan == "held"
    )
    table = read_event_table(path, _as_sent(plant, channels), _optional(design), **keywords)
    gaps = [event for event in table.events if _is_gap(event, channels)]
    if gaps and nan is None:
        table.notes.append(
            f"Took {rows_on([event.line for event in gaps], 'event', 'with no number')}, as "
            "missing samples. If a gap lasts until the next reading, give --nan held; if it only "
            "stands for no message, --nan silent."
        )
    events = [event for event in table.events if not (nan == "silent" and _is_gap(event, channels))]
    events.sort(key=lambda event: event.time)
    with reading(path):
        periods = _periods(events, table, plant)
    table.notes.extend(_crowding_notes(events, periods) + _late_start_notes(events, periods, plant))
    return Received(_run(receiver, events, periods, design), table)


def _as_sent(plant: Plant, channels: Channels) -> Plant:
    """A plant whose outputs are the numbers of a message."""
    if not channels.is_estimate:
        return plant
    units = {name: unit for name, unit in plant.units.items() if name in channels.names}
    return plant.replace(
        C=np.eye(plant.n_states), D=None, v_rms=0, y0=None, outputs=plant.states, units=units
    )


def _optional(design: Design) -> list[str]:
    if design.sensor == "model":
        return []
    deltas = np.broadcast_to(design.deltas, design.plant.n_sensors)
    return [
        name for name, delta in zip(design.plant.outputs, deltas, strict=True) if delta == np.inf
    ]


def _is_gap(event: Event, channels: Channels) -> bool:
    return math.isnan(event.value) and event.name in channels.message


def _periods(events: list[Event], table: EventTable, plant: Plant) -> list[int]:
    if plant.dt is None and table.time_kind != "assumed":
        raise InputError("the design's plant has no dt, so the times must be numbers of steps")
    grid = Grid(plant.dt, events[0].time)
    if (events[-1].time - events[0].time) / (plant.dt or 1) >= MAX_ROWS:
        before, after = max(pairwise(events), key=lambda pair: pair[1].time - pair[0].time)
        raise InputError(
            f"the events span over {MAX_ROWS:,} periods, with the longest gap between lines "
            f"{before.line} and {after.line}. Mend a wrong time, give time_unit, or split the file."
        )
    return [grid.period(event.time) for event in events]


def _crowding_notes(events: list[Event], periods: list[int]) -> list[str]:
    """Two values of one signal in a period are a repeat, or a sign of the wrong period."""
    distinct = {
        (event.name, event.time, repr(event.value)): k
        for event, k in zip(events, periods, strict=True)
    }
    in_period = Counter((name, period) for (name, _, _), period in distinct.items())
    notes = []
    if repeats := len(events) - len(distinct):
        notes.append(f"Left out {counted(repeats, 'repeated event')}.")
    if replaced := len(distinct) - len(in_period):
        notes.append(
            f"Left out {counted(replaced, 'event')} that a later one replaced within the same "
            "period. If there are many, check the design's dt and the unit of the times."
        )
    return notes


def _late_start_notes(events: list[Event], periods: list[int], plant: Plant) -> list[str]:
    notes = []
    for name, level in zip(plant.inputs, plant.u0, strict=True):
        known = (event.name == name and not math.isnan(event.value) for event in events)
        if first := next(compress(periods, known), 0):
            notes.append(
                f"The input {name!r} has no value in the first {counted(first, 'period')}, and is "
                f"taken to be at its operating point, {level:g}."
            )
    return notes


def _run(
    receiver: StreamEstimator, events: list[Event], periods: list[int], design: Design
) -> Estimates:
    blocks, origin = [], events[0].time
    dt, has_delay = design.plant.dt or 1, allows_for_delay(design)
    with progress_bar(periods[-1] + 1, "period") as advance:
        for first in range(0, periods[-1] + 1, BLOCK_PERIODS):
            last = min(first + BLOCK_PERIODS - 1, periods[-1])
            for event in events[bisect_left(periods, first) : bisect_right(periods, last)]:
                # With the whole file at hand, no message is still under way.
                arrival = event.time if has_delay else None
                receiver.push(event.time, event.name, event.value, arrival=arrival)
            blocks.append(receiver.between(origin + first * dt, origin + last * dt))
            advance(last + 1 - first)
    return Estimates(
        seconds=np.concatenate([block.seconds for block in blocks]),
        xhat=np.concatenate([block.xhat for block in blocks]),
        yhat=np.concatenate([block.yhat for block in blocks]),
        status={
            name: np.concatenate([block.status[name] for block in blocks])
            for name in blocks[0].status
        },
    )
