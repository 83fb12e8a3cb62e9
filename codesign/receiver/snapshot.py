"""A timeline as plain values that JSON can hold, for a receiver that restarts."""

import hashlib
import math
from typing import Any

import numpy as np

from ..model.design import Design
from ..model.scenario import Scenario
from ..numerics.arrays import Array
from ..schemes.rivals import StochasticDesign
from ..simulation.kernel import records
from .receiver import Event, Receiver
from .timeline import Timeline

VERSION = 1
_MEMORY = ("last", "age", "fitted", "slope")
_PER_SIGNAL = ("u", "last_heard", "is_heard", "is_missing")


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


def timeline_record(timeline: Timeline) -> dict[str, Any]:
    first = timeline.checkpoints[0]
    machine = first.machine
    with np.errstate(over="ignore", invalid="ignore"):
        P = plain(machine.covariance()) if first.setup.design.estimator.is_kalman else None
    return {
        "period": first.period,
        "edge": plain(timeline.edge),
        "xhat": plain(machine.state.x[records.RECEIVER]),
        "P": P,
        **{field: plain(machine.state.listeners[field]) for field in _MEMORY},
        **{field: plain(getattr(first, field)) for field in _PER_SIGNAL},
        "events": [
            [period, channel, event.position, None if math.isnan(event.value) else event.value]
            for period, events in timeline.events.items()
            for channel, event in events.items()
        ],
    }


def restored_timeline(record: dict[str, Any], first: Receiver, channels: int) -> Timeline:
    """`first` is a new receiver, which takes the recorded state."""
    A = first.setup.plant.A
    xhat, P = filled(record["xhat"], A[0]), None if record["P"] is None else filled(record["P"], A)
    if P is not None and not np.isfinite(P).all():
        xhat, P = np.full_like(xhat, np.nan), None
    first.machine = first.setup.new_machine(Scenario(xhat0=xhat, P0=P))
    first.period, listeners = int(record["period"]), first.machine.state.listeners
    for field in _MEMORY:
        none = records.NEVER if field == "age" else 0.0
        listeners[field] = filled(record[field], listeners[field], none=none)
    for field in _PER_SIGNAL:
        getattr(first, field)[:] = filled(record[field], getattr(first, field), none=0.0)

    timeline = Timeline(first)
    for period, channel, position, value in record["events"]:
        if channel not in range(channels) or period < first.period:
            raise ValueError("an event is out of range")
        timeline.add(int(period), int(channel), Event(float(position), filled(value, 0).item()))
    timeline.edge = filled(record["edge"], 0, none=-math.inf).item()
    return timeline
