"""The estimator and what it knows of each sensor, moved forward through events in order.

A silence is crossed in a time that does not grow with its length.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from ..errors import DivergenceError
from ..model.plant import Plant
from ..numerics.arrays import Array, Mask
from ..simulation.kernel import records
from ..simulation.machine import NO_HISTORY, Machine, measured_block, new_history
from .clocks import nearest_periods
from .setup import Setup

# Where several hold, the later one counts.
Status = Literal["silent", "steady", "unheard", "dead", "unused", "missing", "fresh"]
STATUSES = np.array(get_args(Status))
SILENT, STEADY, UNHEARD, DEAD, UNUSED, MISSING, FRESH = range(len(STATUSES))
UNDATED = -math.inf
PERIOD = attrgetter("period")

RECEIVING = records.FORECAST | records.CORRECT | records.ACT | records.PREDICT
BLOCK_PERIODS, SETTLING_PERIODS = 4096, 1024
# A Kalman filter's covariance is followed this far into a silence, and then kept.
MAX_STEPPED_PERIODS = 2**16
SETTLED = 1e-14
# A sensor that predicts may need the receiver to round as it does, so this many are not skipped.
MAX_COPIED_PERIODS = 2**22
# Probes this much larger than the state leave no rounding of it in their response.
PROBE_RATIO = 2.0**26


class Event(NamedTuple):
    """A value that is taken in `period`, and left at `position`, in periods from the origin.

    NaN is no number, and infinity a node's flag. One that is `UNDATED` is no sign of life.
    """

    period: int
    channel: int
    position: float
    value: float


class Stretch(NamedTuple):
    """Successive periods, time first, with each status as its index in `STATUSES`."""

    xhat: Array
    u: Array
    statuses: NDArray[np.int_]


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates of successive periods, time first, from `StreamEstimator.between`.

    Attributes
    ----------
    seconds : ndarray
        Each period's time. Datetimes count from 1970.
    xhat : ndarray
        The states, as deviations from the operating point.
    yhat : ndarray
        The outputs that they imply, as the rig shows them.
    status : mapping of str to ndarray
        Each sensor's status, as from `StreamEstimator.status`.
    """

    seconds: Array
    xhat: Array
    yhat: Array
    status: Mapping[str, NDArray[np.str_]]


def estimates_of(setup: Setup, seconds: Array, stretches: list[Stretch]) -> Estimates:
    plant, (xhat, u, statuses) = setup.design.plant, map(np.vstack, zip(*stretches, strict=True))
    shown, yhat = shown_states(setup, xhat), plant.y0 + xhat @ plant.C.T + u @ plant.D.T
    status = dict(zip(setup.senders, STATUSES[statuses.T], strict=True))
    return Estimates(seconds, shown, np.where(setup.outputs_left_out, np.nan, yhat), status)


def shown_states(setup: Setup, xhat: Array) -> Array:
    if not np.isfinite(xhat).all():
        raise DivergenceError(
            "the estimate has overflowed, as an unstable model does with no readings; check "
            "the sensors' status and the unit of the times"
        )
    return np.where(setup.unread, np.nan, xhat)


@dataclass
class Receiver:
    """The state at the start of `period`. Its arrays are replaced, and never changed in place.

    `last_heard` holds the period in which each sender's last value left, or that of the start if
    `is_heard` is false. `u` counts from the operating point.
    """

    setup: Setup
    machine: Machine
    period: int
    u: Array
    last_heard: Array
    is_heard: Mask
    is_missing: Mask

    @classmethod
    def at_start(cls, setup: Setup) -> "Receiver":
        machine, u = setup.new_machine(setup.start), np.zeros(setup.plant.n_inputs)
        never = np.zeros(len(setup.senders), bool)
        return cls(setup, machine, 0, u, np.zeros(len(never)), never, never)

    def copy(self) -> "Receiver":
        return replace(self, machine=self.machine.copy())

    def start_at(self, period: int) -> None:
        self.period, self.last_heard = period, np.full(len(self.last_heard), float(period))

    def run(self, stop: int, events: Sequence[Event], record: list[Stretch] | None = None) -> None:
        """Pass the periods before `stop`, with these events. Of two in a cell, the later wins."""
        taken = 0
        while self.period < stop:
            following = events[taken].period if taken < len(events) else stop
            if record is None and following - self.period > SETTLING_PERIODS:
                self._wait(following)
                continue
            end = min(stop, self.period + BLOCK_PERIODS)
            first, taken = taken, bisect_left(events, end, taken, key=PERIOD)
            stretch = self._take(end - self.period, events[first:taken])
            if record is not None:
                record.append(stretch)

    def _wait(self, until: int) -> None:
        """Pass silent periods, but no further than the next death."""
        deaths = self.last_heard + self.setup.longest_silences + 1
        stop = int(deaths[deaths > self.period].min(initial=until))
        missing = self.is_missing | (deaths <= self.period)
        _skip_silence(self.machine, stop - self.period, self.u, missing)
        self.period = stop

    def _take(self, count: int, events: Sequence[Event]) -> Stretch:
        setup, size, senders = self.setup, len(self.setup.message), len(self.setup.senders)
        values, positions = np.full((2, count, len(setup.names)), np.nan)
        periods, channels, *fields = np.array(events).reshape(-1, len(Event._fields)).T
        cells = (periods - self.period).astype(int), channels.astype(int)
        positions[cells], values[cells] = fields
        messages, inputs = values[:, :size], values[:, size:]

        has_value, spoke = np.isfinite(messages), ~np.isnan(positions[:, :size])
        lasts = spoke & setup.holds_nan
        if setup.is_node:  # a part of an estimate is no estimate
            lasts = (lasts | np.isinf(messages)).max(axis=1, keepdims=True)
            has_value, spoke = has_value.min(1, keepdims=True), spoke.max(1, keepdims=True)
        left = nearest_periods(positions[:, :senders])
        is_fresh = has_value & (left > UNDATED)
        u = _held(self.u, np.isfinite(inputs), inputs - setup.plant.u0)
        last_heard = _held(self.last_heard, is_fresh, left)
        is_heard = _held(self.is_heard, is_fresh, is_fresh)
        is_missing = _held(self.is_missing, has_value | lasts, ~has_value)

        silences = np.arange(self.period, self.period + count)[:, None] - last_heard
        statuses = np.where(is_heard, np.isfinite(setup.longest_silences) * STEADY, UNHEARD)
        statuses[silences > setup.longest_silences] = DEAD
        statuses[:, setup.is_unused] = UNUSED
        statuses[is_missing | (spoke & ~has_value)] = MISSING
        statuses[is_fresh] = FRESH

        missing = (statuses == MISSING) | (statuses == DEAD)
        xhat = self._estimate(np.where(has_value, messages, np.nan), u, missing)
        self.period, self.u, self.last_heard = (
            self.period + count,
            u[-1].copy(),
            last_heard[-1].copy(),
        )
        self.is_heard, self.is_missing = is_heard[-1].copy(), is_missing[-1].copy()
        return Stretch(xhat, u, statuses)

    def _estimate(self, messages: Array, u: Array, missing: Mask) -> Array:
        """If an unstable model overflows while no sensor is heard, the next message restarts it."""
        plant, before = self.setup.plant, self.machine.copy()
        xhat = _run_messages(plant, self.machine, messages, u, missing)
        if not (_has_overflowed(self.machine) or _has_overflowed(before)):
            return xhat
        self.machine, heard = before, set(np.nonzero(np.isfinite(messages))[0].tolist())
        for first, stop in pairwise(sorted({0, *heard, len(u)})):
            if first in heard and _has_overflowed(self.machine):
                old, self.machine = self.machine.state, self.setup.new_machine(self.setup.start)
                new = self.machine.state
                new.listeners[["last", "age"]] = old.listeners[["last", "age"]]
                new.inputs[:], new.counters["step"] = old.inputs, old.counters["step"]
            rows = slice(first, stop)
            xhat[rows] = _run_messages(plant, self.machine, messages[rows], u[rows], missing[rows])
        return xhat


def _held(before: NDArray[Any], is_new: Mask, values: NDArray[Any]) -> NDArray[Any]:
    """In each row, each column's latest new value, or else the one from `before`."""
    if not is_new.any():
        return before[None].repeat(len(values), axis=0)
    latest = np.maximum.accumulate(is_new * np.arange(1, len(values) + 1)[:, None])
    return np.concatenate((before[None], values))[latest, np.arange(len(before))]


def _has_overflowed(machine: Machine) -> bool:
    x = machine.state.x[records.RECEIVER]
    return not (np.isfinite(x).all() and np.isfinite(machine.belief.joint).all())


def _run_messages(
    plant: Plant, machine: Machine, messages: Array, u: Array, missing: Mask
) -> Array:
    """The estimate after each row. The messages are handed to the loop as if under way."""
    state, count = machine.state, len(messages)
    in_flight = np.empty((count + 1, len(state.message)))
    in_flight[(state.counters["step"] + np.arange(count)) % len(in_flight)] = messages
    state.links["delay"] = count
    history = new_history(plant, count)
    carrying = replace(machine, state=state._replace(in_flight=in_flight))
    _run(carrying, count, u, missing, history, RECEIVING | records.CARRY)
    state.message[:] = np.nan
    return history.xhat


def _run(
    machine: Machine,
    count: int,
    u: Array,
    missing: Mask,
    history: records.History = NO_HISTORY,
    stages: int = RECEIVING,
) -> None:
    """By default, through silent periods. `u` and `missing` are for each period or for all."""
    sampled = np.empty((count, len(machine.state.senders)))
    inputs = np.empty((count, len(machine.state.u)))
    sampled[:], inputs[:] = np.where(missing, np.nan, 0), u
    machine.run(measured_block(sampled, inputs), machine.new_totals(), history, stages)


def _skip_silence(machine: Machine, count: int, u: Array, missing: Mask) -> None:
    """Step until the gain is steady, after which every silent period is the same affine map."""
    stepped = 0
    # An estimator with a delay must first have used up the inputs that it keeps.
    least_stepped = len(machine.state.inputs)
    if machine.scheme.reference == records.PREDICTION:
        least_stepped = MAX_COPIED_PERIODS
    while count > SETTLING_PERIODS:
        before = machine.belief.joint.copy()
        _run(machine, SETTLING_PERIODS, u, missing)
        count, stepped = count - SETTLING_PERIODS, stepped + SETTLING_PERIODS
        # The comparison fails for a covariance that has overflowed, which then counts as settled.
        with np.errstate(over="ignore", invalid="ignore"):
            is_changing = (np.abs(machine.belief.joint - before) > SETTLED * np.abs(before)).any()
            if stepped < least_stepped or (is_changing and stepped < MAX_STEPPED_PERIODS):
                continue
            skipped = int(min(count, _periods_alike(machine, missing)))
            machine.state.x[records.RECEIVER] += _drift(machine, skipped, u, missing)
        machine.state.listeners["age"] += skipped
        count, stepped = count - skipped, 0
    if count:
        _run(machine, count, u, missing)


def _periods_alike(machine: Machine, missing: Mask) -> float:
    """For how many more periods silence is read as in the last one, before a timer changes that."""
    alike = [math.inf]
    for i in np.flatnonzero(~missing):
        age, setting = machine.state.listeners["age"][i], machine.scheme.settings[i]
        if age == records.NEVER:
            continue
        if age <= len(machine.scheme.table):
            return 0
        if age < setting["min_interval"]:
            alike.append(setting["min_interval"] - age - 1)
        alike.append(setting["max_interval"] - age % setting["max_interval"] - 1)
    return min(alike)


def _drift(machine: Machine, count: int, u: Array, missing: Mask) -> Array:
    """How far `count` periods move x, by a power of the map that one period is found to be."""

    def after_one_period(start: Array) -> Array:
        probe = machine.copy()
        probe.state.x[records.RECEIVER] = start
        _run(probe, 1, u, missing)
        return probe.state.x[records.RECEIVER]

    x = machine.state.x[records.RECEIVER]
    n, following = len(x), after_one_period(x)
    if np.array_equal(following, x):
        return np.zeros(n)
    size = PROBE_RATIO * np.exp2(np.ceil(np.log2(np.abs([*x, *following, 1.0]).max())))
    one_period = np.eye(n + 1)
    for j, direction in enumerate(np.eye(n)):
        one_period[:n, j] = (after_one_period(x + size * direction) - following) / size
    one_period[:n, n] = following - x
    return np.linalg.matrix_power(one_period, count)[:n, n]
