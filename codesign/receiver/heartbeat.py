"""How long a sensor may stay silent before it is taken for dead."""

import math

import numpy as np

from ..errors import InputError
from ..model.arguments import positive
from ..model.design import Design
from ..numerics.arrays import Array
from ..schemes.rivals import StochasticDesign

# The share of a heartbeat by which it may be late, as for MQTT's keep-alive.
GRACE = 0.5
# On a lossy link, a run of them this unlikely is a dead sensor.
UNLIKELY_RUN = 1e-6


def heartbeats_of(
    design: Design | StochasticDesign, senders: int, max_seconds: float | None
) -> Array:
    """In periods, for each sensor or for the node. Infinity is no heartbeat."""
    if max_seconds is None:
        return np.broadcast_to(getattr(design.trigger, "max_interval", math.inf), senders)
    if isinstance(max_seconds, float) and max_seconds == math.inf:
        return np.full(senders, math.inf)
    if design.plant.dt is None:
        raise InputError("max_seconds needs the plant's dt; or design with max_interval")
    return np.full(senders, max(positive("max_seconds", max_seconds) / design.plant.dt, 1))


def longest_silences(design: Design | StochasticDesign, heartbeats: Array) -> Array:
    """The most whole periods that can follow a live sender's message with no other."""
    lost, delay = _link_allowances(design, len(heartbeats))
    return np.floor((1 + lost) * heartbeats + delay + np.maximum(GRACE * heartbeats, 1))


def allows_for_delay(design: Design | StochasticDesign) -> bool:
    return bool(_link_allowances(design, design.plant.n_sensors)[1].any())


def _link_allowances(design: Design | StochasticDesign, size: int) -> tuple[Array, Array]:
    """The losses in a row, and the delay, that the promise allows for."""
    if isinstance(design, StochasticDesign):
        return np.zeros(size), np.zeros(size)
    link = design.link
    if not link.is_lossy:
        return link.max_lost[:size], link.delay[:size]
    again = link.loss if link.burst is None else 1 - 1 / link.burst
    with np.errstate(divide="ignore"):
        runs = 1 + np.floor(math.log(1 / UNLIKELY_RUN) / np.abs(np.log(again)))
    runs = runs if link.runs is None else np.full(len(runs), len(link.runs) - 1)
    return np.minimum(np.where(link.loss > 0, runs, 0), link.max_lost)[:size], link.delay[:size]
