"""One sensor, link and estimator with their state, and the call into the compiled loop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..model.estimators import Estimator, GainScheduledObserver, ModelPredictor
from ..model.plant import Plant
from ..model.scenario import Scenario
from ..model.triggers import Trigger
from ..numerics.arrays import Array
from . import layout
from .covariance import (
    KalmanStart,
    in_plant_coordinates,
    initial_covariance,
    no_kalman,
)
from .kernel import records
from .kernel.records import Belief, Block, Dynamics, Filter, History, Scheme, State, Totals
from .memory import aligned_copy

NO_ROWS: Array = np.zeros((0, 0))
NO_HISTORY = History(NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS, np.zeros((0, 0), records.SAMPLE))


@cache
def _compiled_loop() -> Callable[[records.Work], None]:
    from .kernel.loop import run_block

    return run_block


def is_kalman(estimator: Estimator | None) -> bool:
    return not isinstance(estimator, GainScheduledObserver | ModelPredictor | None)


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
        return Machine(self.dynamics, self.scheme, self.filter, belief, state)

    def without_feedback(self) -> "Machine":
        return replace(self, dynamics=self.dynamics._replace(feedback=NO_ROWS))

    def new_totals(self, *, with_deviance: bool = False) -> Totals:
        m, n = self.dynamics.C.shape
        shape = len(self.filter.A), self.belief.joint.shape[1]
        return Totals(
            prior=aligned_copy(np.zeros(shape)),
            posterior=aligned_copy(np.zeros(shape)),
            state_square=np.zeros(n),
            tallies=np.zeros(m, records.TALLY),
            deviance=np.zeros(int(with_deviance)),
        )

    def covariance(self) -> Array:
        """A Kalman filter's P as it stands."""
        U = self.belief.diffuse[: self.state.counters["diffuse_rank"].item()]
        n = len(self.filter.A)
        return in_plant_coordinates(self.filter, self.belief.joint[:n] + U[:, :n].T @ U)


def make_machine(
    plant: Plant,
    trigger: Trigger,
    estimator: Estimator | None,
    scenario: Scenario,
    start: KalmanStart | None = None,
) -> Machine:
    """A machine before its first step. A `start` from an earlier call saves making it again."""
    scheme = layout.make_scheme(plant, trigger, estimator, scenario.feedback)
    state = layout.new_state(plant, trigger, scheme, scenario)
    if is_kalman(estimator):
        start = start or KalmanStart(plant, initial_covariance(plant, scenario))
        model, belief = start.filter(scheme), start.belief()
    else:
        model, belief = no_kalman()
    state.counters["diffuse_rank"] = len(belief.diffuse)
    return Machine(layout.make_dynamics(plant, scenario.feedback), scheme, model, belief, state)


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
