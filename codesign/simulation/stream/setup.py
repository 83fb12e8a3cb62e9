"""What a receiver is told before its first message."""

from dataclasses import dataclass

import numpy as np

from ...model.design import Design, StochasticDesign
from ...model.plant import Plant
from ...model.scenario import Scenario
from ...numerics.arrays import Array, Mask
from ..hidden_modes import Visible, without_hidden_growth
from ..machine import Machine, make_machine
from .heartbeat import heartbeats_of, longest_silences

# A hidden mode is left out if it would swamp the others in a run of this many periods.
LONG_RUN = 10**7


@dataclass(frozen=True)
class Setup:
    """`plant` lacks the growing modes that nothing measures or weighs, whose states are `left_out`.

    The other arrays have an entry per sender, which is a sensor or the node of a model design.
    """

    design: Design | StochasticDesign
    plant: Plant
    left_out: Mask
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


def deployed_plant(design: Design | StochasticDesign) -> Visible:
    """The model to run for good, which must not overflow in a mode that does not count."""
    return without_hidden_growth(design.plant, LONG_RUN, design.weights)


def make_setup(
    design: Design | StochasticDesign,
    senders: int,
    start: Scenario,
    max_seconds: float | None,
    holds_nan: bool,
) -> Setup:
    plant, left_out = deployed_plant(design)
    heartbeats = heartbeats_of(design, senders, max_seconds)
    longest = longest_silences(design, heartbeats)
    is_unused = np.isinf(getattr(design.trigger, "delta", 0)) & np.isinf(longest)
    return Setup(design, plant, left_out, start, heartbeats, longest, is_unused, holds_nan)
