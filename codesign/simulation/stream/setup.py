"""What a receiver is told before its first message."""

from dataclasses import dataclass

import numpy as np

from ...model.design import Design, StochasticDesign
from ...model.estimators import GainScheduledObserver
from ...model.plant import Plant
from ...model.scenario import Scenario
from ...model.triggers import ModelTrigger
from ...numerics.arrays import Array, Mask
from ..hidden_modes import Visible, without_hidden_growth
from ..machine import Machine, make_machine
from .heartbeat import heartbeats_of, longest_silences

# A hidden mode is left out if it would swamp the others in a run of this many periods.
LONG_RUN = 10**7


@dataclass(frozen=True)
class Setup:
    """`plant` lacks the growing modes that nothing measures or weighs, whose states are `left_out`.

    The last three arrays have an entry per sender, which is a sensor or the node of a model design.
    """

    design: Design | StochasticDesign
    plant: Plant
    left_out: Mask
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


def deployed_plant(design: Design | StochasticDesign) -> Visible:
    """The model to run for good, which must not overflow in a mode that does not count."""
    plant = design.plant
    in_use = plant.replace(C=plant.C * _has_gain(design)[:, None])
    visible, left_out = without_hidden_growth(in_use, LONG_RUN, design.weights)
    return Visible(plant.replace(A=visible.A) if left_out.any() else plant, left_out)


def _has_gain(design: Design | StochasticDesign) -> Mask:
    """The sensors whose readings move the estimate."""
    if isinstance(design.trigger, ModelTrigger):
        return np.count_nonzero(design.trigger.gain, axis=0) > 0
    if isinstance(observer := design.estimator, GainScheduledObserver):
        return np.count_nonzero(np.vstack([observer.L0, observer.L1]), axis=0) > 0
    return np.ones(design.plant.n_sensors, bool)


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
    outputs = ~_has_gain(design) & plant.C[:, left_out].any(axis=1)
    return Setup(design, plant, left_out, outputs, start, heartbeats, longest, is_unused, holds_nan)
