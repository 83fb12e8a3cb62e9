"""The estimator and what it knows of each sensor, moved forward through events in order."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..numerics.arrays import Array, Mask
from ..schemes.model_based import ModelTrigger
from ..simulation.kernel import records
from ..simulation.machine import NO_HISTORY, Machine, new_history
from .grid import nearest_period
from .setup import Setup
from .silence import run_periods, skip_silence

Status = Literal["fresh", "steady", "silent", "unheard", "missing", "dead", "unused"]


class Event(NamedTuple):
    """A number, or NaN for none, and its time in periods from the origin."""

    position: float
    value: float


# A period's events by channel. The numbers of a message come first, and then the inputs.
Events = Mapping[int, Event]


class Stretch(NamedTuple):
    """The estimates of successive periods, over which the input and the statuses are constant."""

    xhat: Array
    u: Array
    statuses: tuple[Status, ...]


@dataclass
class Receiver:
    """The state at the start of `period`.

    `last_heard` holds the period of each sender's last value, or of the start if `is_heard` is
    false. `u` counts from the operating point.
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
        senders = len(setup.longest_silences)
        return cls(
            setup,
            setup.new_machine(setup.start),
            period=0,
            u=np.zeros(setup.plant.n_inputs),
            last_heard=np.zeros(senders),
            is_heard=np.zeros(senders, bool),
            is_missing=np.zeros(senders, bool),
        )

    def copy(self) -> "Receiver":
        return replace(
            self,
            machine=self.machine.copy(),
            u=self.u.copy(),
            last_heard=self.last_heard.copy(),
            is_heard=self.is_heard.copy(),
            is_missing=self.is_missing.copy(),
        )

    def start_at(self, period: int) -> None:
        self.period = self.last_heard[:] = period

    def wait(self, until: int, record: list[Stretch] | None = None) -> None:
        """Pass the silent periods before `until`."""
        while self.period < until:
            deaths = (self.last_heard + self.setup.longest_silences + 1).tolist()
            stop = int(min([until, *(death for death in deaths if death > self.period)]))
            self._run(stop - self.period, self._statuses(), record)

    def take(self, events: Events, record: list[Stretch] | None = None) -> None:
        """Pass one period, which has these events."""
        size, senders = len(self.machine.state.message), len(self.last_heard)
        message, spoke = np.full(size, np.nan), np.zeros(senders, bool)
        periods = np.zeros(senders)
        for channel, event in events.items():
            if channel < size:
                message[channel], spoke[channel % senders] = event.value, True
                periods[channel % senders] = nearest_period(event.position)
            elif not math.isnan(event.value):
                self.u[channel - size] = event.value - self.setup.plant.u0[channel - size]
        if isinstance(self.setup.design.trigger, ModelTrigger) and np.isnan(message).any():
            message[:] = np.nan  # a part of an estimate is no estimate
        is_fresh = ~np.isnan(message[:senders])
        if is_fresh.any():
            self._recover()
        self.last_heard[is_fresh], self.is_heard[is_fresh] = periods[is_fresh], True
        self.is_missing = (self.is_missing | spoke) & ~is_fresh

        statuses = self._statuses(is_fresh)
        self.machine.state.message[:] = message
        self._run(1, statuses, record)
        self.machine.state.message[:] = np.nan
        self.is_missing &= self.setup.holds_nan

    def _statuses(self, is_fresh: Mask | None = None) -> tuple[Status, ...]:
        return tuple(
            "fresh" if is_fresh is not None and is_fresh[i] else self._silent_status(i)
            for i in range(len(self.last_heard))
        )

    def _silent_status(self, i: int) -> Status:
        if self.is_missing[i]:
            return "missing"
        if self.setup.is_unused[i]:
            return "unused"
        if self.period - self.last_heard[i] > self.setup.longest_silences[i]:
            return "dead"
        if not self.is_heard[i]:
            return "unheard"
        return "steady" if self.setup.longest_silences[i] < math.inf else "silent"

    def _run(self, count: int, statuses: tuple[Status, ...], record: list[Stretch] | None) -> None:
        plant = self.setup.plant
        missing = np.empty(plant.n_sensors, bool)
        missing[:] = [status in ("missing", "dead") for status in statuses]
        if record is None and count > 1:
            skip_silence(self.machine, count, self.u, missing)
        else:
            history = NO_HISTORY if record is None else new_history(plant, count)
            run_periods(self.machine, count, self.u, missing, history)
            if record is not None:
                record.append(Stretch(history.xhat, self.u.copy(), statuses))
        self.period += count

    def _recover(self) -> None:
        """Start afresh if an unstable model has overflowed while no sensor was heard."""
        state, belief = self.machine.state, self.machine.belief
        if not (np.isfinite(state.x[records.RECEIVER]).all() and np.isfinite(belief.joint).all()):
            self.machine = self.setup.new_machine(self.setup.start)
            for field in ("last", "age"):
                self.machine.state.listeners[field] = state.listeners[field]
