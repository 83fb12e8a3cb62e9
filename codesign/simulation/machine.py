"""One sensor, link and estimator with their state, and the call into the compiled loop."""

import inspect
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arguments import numbers
from ..model.ends import Estimator, Trigger
from ..model.link import make_link
from ..model.plant import Plant
from ..model.scenario import Scenario
from ..numerics.arrays import Array
from . import layout
from .covariance import KalmanStart, in_plant_coordinates, initial_covariance, no_kalman
from .kernel import records
from .kernel.records import Belief, Block, Dynamics, Filter, History, Scheme, State, Totals
from .layout import aligned_copy

NO_ROWS: Array = np.zeros((0, 0))
NO_HISTORY = History(NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS, np.zeros((0, 0), records.SAMPLE))


@cache
def _compiled_loop() -> Callable[[records.Work], None]:
    from .kernel.loop import run_block

    return run_block


@dataclass(frozen=True)
class Machine:
    """The arguments of the compiled loop that last from one block to the next."""

    dynamics: Dynamics
    scheme: Scheme
    filter: Filter
    belief: Belief
    state: State

    def run(
        self,
        block: Block,
        totals: Totals,
        history: History = NO_HISTORY,
        stages: int = records.WHOLE_STEP,
    ) -> None:
        lasting = self.dynamics, self.scheme, self.filter, self.belief, self.state
        _compiled_loop()(records.Work(*lasting, block, totals, history, stages))

    def copy(self) -> "Machine":
        belief = Belief._make(map(aligned_copy, self.belief))
        state = State._make(part.copy() for part in self.state)
        return replace(self, belief=belief, state=state)

    @property
    def estimate(self) -> Array:
        """The receiver's x̂ of the present, as a view."""
        x = self.state.x[records.RECEIVER]
        return self.state.vectors[records.PRESENT, : len(x)] if len(self.state.inputs) else x

    def without_feedback(self) -> "Machine":
        return replace(self, dynamics=self.dynamics._replace(feedback=NO_ROWS))

    def new_totals(self) -> Totals:
        m, n = self.dynamics.C.shape
        shape = len(self.filter.A), self.belief.joint.shape[1]
        return Totals(
            prior=aligned_copy(np.zeros(shape)),
            posterior=aligned_copy(np.zeros(shape)),
            state_square=np.zeros(n),
            tallies=np.zeros(m, records.TALLY),
        )

    def covariance(self) -> Array:
        """A Kalman filter's P as it stands."""
        U = self.belief.diffuse[: self.state.counters["diffuse_rank"].item()]
        n = len(self.filter.A)
        return in_plant_coordinates(self.filter, self.belief.joint[:n] + U[:, :n].T @ U)


@dataclass(frozen=True)
class OwnMachine(Machine):
    """With a user's own object at one end or both, which Python steps between the loop's stages.

    Where an object's method has a keyword `u` or `missing`, it is given that too.
    """

    plant: Plant
    sensor: Any
    receiver: Any

    def copy(self) -> "Machine":
        sensor, receiver = deepcopy((self.sensor, self.receiver))
        return replace(super().copy(), sensor=sensor, receiver=receiver)  # type: ignore[call-arg]

    def run(
        self,
        block: Block,
        totals: Totals,
        history: History = NO_HISTORY,
        stages: int = records.WHOLE_STEP,
    ) -> None:
        state, sensor, receiver, u0 = self.state, self.sensor, self.receiver, self.plant.u0
        # One row of each signal is copied in and out, which is quicker than packing it anew.
        row = Block._make(part[:1].copy() for part in block)
        step = History._make(part[:1].copy() for part in history)
        inward: list[Any] = [pair for pair in zip(row, block, strict=True) if len(pair[0])]
        outward: list[Any] = [pair for pair in zip(step, history, strict=True) if len(pair[0])]
        lasting = self.dynamics, self.scheme, self.filter, self.belief, state
        first = records.FORECAST | (records.SENSE if sensor is None else 0)
        last = records.ACT | records.PREDICT
        if receiver is None:
            last |= records.CARRY | records.CORRECT
        sense, carry, finish = (
            records.Work(*lasting, row, totals, step, each) for each in (first, records.CARRY, last)
        )
        must_carry = len(block.luck) or len(state.in_flight)
        to_sensor, to_receiver = self._extras(sensor, "step"), self._extras(receiver, "update")
        predictors = [end.predict for end in (sensor, receiver) if hasattr(end, "predict")]
        loop, y, ages = _compiled_loop(), state.senders["y"], state.senders["age"]
        for k in range(len(block.v)):
            for part, whole in inward:
                part[0] = whole[k]
            loop(sense)
            if sensor is not None:
                _fill(state.message, sensor.step(y.copy(), **to_sensor()), "step(y)", np.nan)
                ages[:] = np.isnan(state.message[0] if self.scheme.is_whole else state.message)
            if receiver is not None:
                if must_carry:
                    loop(carry)
                xhat = receiver.update(state.message.copy(), **to_receiver())
                _fill(self.estimate, xhat, "update(message)")
            loop(finish)
            for predict in predictors:
                predict(state.u + u0)
            for part, whole in outward:
                whole[k] = part[0]

    def _extras(self, end: Any, method: str) -> Callable[[], dict[str, Array]]:
        state = self.state
        offered = {"missing": lambda: np.isnan(state.senders["y"])}
        if self.dynamics.has_feedthrough:
            offered["u"] = lambda: state.u + self.plant.u0
        taken = {} if end is None else inspect.signature(getattr(end, method)).parameters
        wanted = {name: value for name, value in offered.items() if name in taken}
        return lambda: {name: value() for name, value in wanted.items()}


def _fill(target: Array, values: Any, method: str, none: float | None = None) -> None:
    if values is None and none is not None:
        target[:] = none
        return
    if not (isinstance(values, np.ndarray) and values.dtype == float):
        values = numbers(f"the result of {method}", values, allow_nan=True, allow_inf=True)
    is_silence = none is not None and values.size == 1 and np.isnan(values).all()
    if values.size != len(target) and not is_silence:
        raise InputError(f"{method} returned {values.size} values; expected {len(target)}")
    target[:] = values.ravel()


def _whole_size(plant: Plant, trigger: Trigger, estimator: Estimator | None) -> int:
    """The size of a message that is not one reading for each sensor, or else 0."""
    sends_estimate = getattr(trigger.own or trigger, "sends_estimate", False)
    if sends_estimate or (estimator is not None and estimator.takes_estimate):
        return plant.n_states
    if trigger.own is None or estimator is None or estimator.own is None:
        return 0
    # A pair of the user's own may agree on any message. A copy's first one shows its size.
    probe = deepcopy(trigger.own)
    takes_input = plant.D.any() and "u" in inspect.signature(probe.step).parameters
    size = np.size(probe.step(plant.y0.copy(), **({"u": plant.u0} if takes_input else {})))
    return 0 if size in (1, plant.n_sensors) else size


def make_machine(
    plant: Plant,
    trigger: Trigger,
    estimator: Estimator | None,
    scenario: Scenario,
    start: KalmanStart | None = None,
) -> Machine:
    """A machine before its first step. A `start` from an earlier call saves making it again."""
    if scenario.link.delay.size != plant.n_sensors:
        scenario = replace(scenario, link=make_link(plant.n_sensors, {}, scenario.link))
    whole = _whole_size(plant, trigger, estimator)
    scheme, state = layout.make_scheme(plant, trigger, estimator, scenario, whole)
    if estimator is not None and estimator.is_kalman:
        start = start or KalmanStart(plant, initial_covariance(plant, scenario))
        model, belief = start.filter(scheme), start.belief()
    else:
        model, belief = no_kalman()
    state.counters["diffuse_rank"] = len(belief.diffuse)
    parts = layout.make_dynamics(plant, scenario, len(state.inputs)), scheme, model, belief, state
    receiver = estimator and estimator.own
    if trigger.own is None and receiver is None:
        return Machine(*parts)
    return OwnMachine(*parts, plant, trigger.own, receiver).copy()


def measured_block(y: Array, u: Array) -> Block:
    """A block of measurements and inputs, with no plant behind them."""
    return Block(disturbance=NO_ROWS, v=y, u=u, chance=np.zeros(0), luck=NO_ROWS)


def new_history(plant: Plant, *leading: int) -> History:
    """Room for every signal, with these leading dimensions. It has none for `error`."""
    n = plant.n_states
    x, xhat, u = (np.zeros((*leading, size)) for size in (n, n, plant.n_inputs))
    return History(NO_ROWS, x, xhat, u, np.zeros((*leading, plant.n_sensors), records.SAMPLE))


def history_part(history: History, index: slice | tuple[int, slice], error: Array) -> History:
    return History(
        error, history.x[index], history.xhat[index], history.u[index], history.samples[index]
    )
