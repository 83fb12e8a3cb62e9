"""What a receiver is told before its first message: its model, its names and its heartbeats."""

import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arguments import choice, numbers, positive
from ..model.design import Design
from ..model.link import PERFECT, Link
from ..model.plant import valid_message
from ..model.scenario import Scenario
from ..numerics.arrays import Array
from ..schemes.rivals import StochasticDesign
from ..simulation.hidden_modes import deployed_plant
from ..simulation.machine import Machine, make_machine
from .clocks import Clock

ESTIMATE = "estimate"
# The share of a heartbeat by which it may be late, as for MQTT's keep-alive.
GRACE = 0.5
# On a lossy link, a run of losses this unlikely is a dead sensor.
UNLIKELY_RUN = 1e-6
# A message may take this long beyond its design's delay before its stamp is doubted.
TRANSIT_SECONDS = 5


class Setup:
    """The channels, in `names`, are the numbers of a `message` and then the inputs.

    A sender is a sensor, or a node that sends its estimate. `plant` lacks the growing modes that
    nothing measures or weighs, and so the states `unread`. Times are in periods.
    """

    def __init__(
        self,
        design: Design | StochasticDesign,
        start: Scenario,
        max_seconds: float | None,
        holds_nan: bool,
    ) -> None:
        plant, trigger, estimator = design.plant, design.trigger, design.estimator
        if trigger.own is not None or estimator.own is not None:
            raise InputError("the receiver cannot rewind a class of your own; step it yourself")
        self.design, self.start, self.holds_nan = design, start, holds_nan
        self.is_node, self.lag = trigger.sends_estimate, estimator.delay
        self.message = trigger._message_names(plant)
        self.senders = (ESTIMATE,) if self.is_node else plant.outputs
        self.names = self.message + plant.inputs
        if shared := set(self.message) & set(plant.inputs):
            raise InputError(f"{min(shared)!r} names both an input and a message; rename one")
        self.channels = {name: [channel] for channel, name in enumerate(self.names)}
        if self.is_node:
            self.channels.setdefault(ESTIMATE, list(range(plant.n_states)))

        self.plant, left_out, self.unread = deployed_plant(
            plant, trigger, estimator, design.weights
        )
        is_seen = self.plant.C[:, left_out].any(axis=1)
        self.outputs_left_out = is_seen & ~trigger._in_use(plant, estimator)
        senders = len(self.senders)
        self.delays = np.resize(_link_of(design).delay, senders).clip(self.lag)
        self.heartbeats = _heartbeats(design, senders, max_seconds)
        self.longest_silences = longest_silences(design, self.heartbeats)
        self.is_unused = ~trigger._needed(self.plant)[:senders] & np.isinf(self.longest_silences)

    def new_machine(self, start: Scenario) -> Machine:
        machine = make_machine(self.plant, self.design.trigger, self.design.estimator, start)
        # A Kalman filter widens its band at each timeout, so it must expect the sensor's own.
        timeouts = machine.scheme.settings["max_interval"]
        timeouts[:] = np.where(np.isfinite(timeouts), np.ceil(self.heartbeats), np.inf)
        return machine

    def new_clock(self, channel: int) -> Clock:
        slack, sender = TRANSIT_SECONDS / (self.plant.dt or 1), channel % len(self.senders)
        if self.is_input(channel):
            return Clock(0, max(slack, 1) + self.delays.max().item())
        return Clock(
            self.delays[sender].item(), max(min(slack, GRACE * self.heartbeats[sender]), 1)
        )

    def is_input(self, channel: int) -> bool:
        return channel >= len(self.message)

    def is_held(self, channel: int) -> bool:
        """Whether a value stands until the next, so that it is of use however late it comes."""
        return self.is_input(channel) or (
            self.design.trigger.reference == "last" and not self.is_node
        )

    def lag_of(self, channel: int) -> int:
        """The periods for which a value waits before the estimator takes it."""
        return 0 if self.is_input(channel) else self.lag

    def split(self, name: str, value: Any) -> dict[int, float]:
        """The `valid` value of each channel that the name covers."""
        if not (isinstance(name, str) and name in self.channels):
            if isinstance(name, str) and name in self.plant.outputs:
                raise InputError(
                    f"this design's node sends its estimate, and not the reading {name!r}. Push "
                    f"its {len(self.message)} numbers as {ESTIMATE!r}, or each by its state's name."
                )
            choice("name", name, self.channels)
        channels = self.channels[name]
        if isinstance(value, float | bool | np.bool_ | None):
            values = np.array([value], float)
        else:
            values = numbers(name, value, allow_nan=True, allow_inf=True).ravel()
        if len(values) == 1 and not math.isfinite(values[0]):
            values = values.repeat(len(channels))
        if len(values) != len(channels):
            raise InputError(f"{name} has {len(values)} values; expected {len(channels)}")
        return dict(zip(channels, self.valid(channels, values).tolist(), strict=True))

    def valid(self, channels: list[int], values: Array) -> Array:
        """What is infinite or out of range is a node's flag, which is infinity, or else NaN."""
        names = [self.names[channel] for channel in channels]
        is_valid = np.isfinite(valid_message(self.design.plant, names, values))
        flag = np.inf if self.is_node and not self.is_input(channels[0]) else np.nan
        return np.where(is_valid | np.isnan(values), values, flag)


def longest_silences(design: Design | StochasticDesign, heartbeats: Array) -> Array:
    """The most whole periods that can follow a live sender's message with no other."""
    link, senders = _link_of(design), len(heartbeats)
    lost, delay = np.resize(_longest_runs(link), senders), np.resize(link.delay, senders)
    grace = np.maximum(GRACE * heartbeats, 1)
    return np.floor((1 + lost) * heartbeats + delay.clip(design.estimator.delay) + grace)


def _link_of(design: Design | StochasticDesign) -> Link:
    return getattr(design, "link", PERFECT)


def _longest_runs(link: Link) -> Array:
    """The losses in a row that are no sign of death."""
    if not link.is_lossy:
        return link.max_lost
    again = link.loss if link.burst is None else 1 - 1 / link.burst
    with np.errstate(divide="ignore"):
        runs = 1 + np.floor(math.log(1 / UNLIKELY_RUN) / np.abs(np.log(again)))
    runs = runs if link.runs is None else np.full(len(runs), len(link.runs) - 1)
    return np.minimum(np.where(link.loss > 0, runs, 0), link.max_lost)


def _heartbeats(
    design: Design | StochasticDesign, senders: int, max_seconds: float | None
) -> Array:
    """Infinity is no heartbeat."""
    if max_seconds is None:
        return np.broadcast_to(design.trigger.max_interval, senders)
    if isinstance(max_seconds, float) and max_seconds == math.inf:
        return np.full(senders, math.inf)
    if design.plant.dt is None:
        raise InputError("max_seconds needs the plant's dt; or design with max_interval")
    return np.full(senders, max(positive("max_seconds", max_seconds) / design.plant.dt, 1))
