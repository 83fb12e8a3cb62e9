"""What a receiver is told before its first message."""

from dataclasses import dataclass

import numpy as np

from ..model.design import Design
from ..model.plant import Plant
from ..model.scenario import Scenario
from ..numerics.arrays import Array, Mask
from ..schemes.rivals import StochasticDesign
from ..simulation.hidden_modes import deployed_plant
from ..simulation.machine import Machine, make_machine
from .heartbeat import heartbeats_of, longest_silences


@dataclass(frozen=True)
class Setup:
    """`plant` lacks the growing modes that nothing measures or weighs, and so the states `unread`.

    The last three arrays have an entry per sender, which is a sensor or the node of a model design.
    """

    design: Design | StochasticDesign
    plant: Plant
    unread: Mask
    outputs_left_out: Mask
    start: Scenario
    heartbeats: Array
    longest_silences: Array
    is_unused: Mask
    holds_nan: bool

    def new_machine(self, start: Scenario) -> Machine:
        machine = make_machine(self.plant, self.design.trigger, self.design.estimator, start)
        # A Kalman filter widens its band at each timeout, so it must expect the sensor's own.
        timeouts = machine.scheme.settings["max_interval"]
        timeouts[:] = np.where(np.isfinite(timeouts), np.ceil(self.heartbeats), np.inf)
        return machine


def make_setup(
    design: Design | StochasticDesign,
    senders: int,
    start: Scenario,
    max_seconds: float | None,
    holds_nan: bool,
) -> Setup:
    ends = design.plant, design.trigger, design.estimator
    plant, left_out, unread = deployed_plant(*ends, design.weights)
    heartbeats = heartbeats_of(design, senders, max_seconds)
    longest = longest_silences(design, heartbeats)
    is_unused = ~design.trigger._needed(plant)[:senders] & np.isinf(longest)
    outputs = ~design.trigger._in_use(design.plant, design.estimator) & plant.C[:, left_out].any(
        axis=1
    )
    return Setup(design, plant, unread, outputs, start, heartbeats, longest, is_unused, holds_nan)
