"""A trigger and an estimator laid out as the flat arrays that the compiled code takes."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, SolverError
from ..model.arguments import levels, matrix
from ..model.estimators import (
    Estimator,
    EventKalman,
    GainScheduledObserver,
    IntermittentKalman,
    TrendKalman,
    TruncatedKalman,
    check_pairing,
)
from ..model.plant import Plant, check_plant, state_noise
from ..model.scenario import Scenario
from ..model.statistics import full_rate_kalman, scaling_table
from ..model.triggers import Periodic, SendOnDelta, StochasticTrigger, Trigger, trigger_weight
from ..numerics.arrays import Array, Mask
from ..numerics.equations import noise_factor

CLOCK, BAND, GAUSSIAN = range(3)
ZERO, PREDICTION, LAST, SCALED_LAST = range(4)
SCHEDULED, IGNORE, EVENT, TRUNCATED = range(4)
NEVER = np.inf  # the age of a sensor that has not been heard
# Loop overhead is most of a tiny plant's step, so each such size is compiled on its own.
UNROLLED_STATES = 3

_RULES = {Periodic: CLOCK, SendOnDelta: BAND, StochasticTrigger: GAUSSIAN}
_REFERENCES = {"zero": ZERO, "prediction": PREDICTION, "last": LAST, "scaled_last": SCALED_LAST}
_SILENCES = {
    GainScheduledObserver: SCHEDULED,
    IntermittentKalman: IGNORE,
    EventKalman: EVENT,
    TrendKalman: EVENT,
    TruncatedKalman: TRUNCATED,
}


class Scheme(NamedTuple):
    """What sensor and estimator agree on. H is the state noise, and `root`ᵀ `root` is Y."""

    A: Array
    Bu: Array
    C: Array
    H: Array
    R: Array
    y0: Array
    rule: int
    reference: int
    strict: bool
    delta: Array
    min_interval: Array
    max_interval: Array
    root: Array
    table: Array
    silence: int
    L0: Array
    L1: Array
    least_slope: Array
    unrolled: tuple[int, ...]


class Memory(NamedTuple):
    """One end's last message per sensor, the steps since it, and the latest y − μ."""

    last: Array
    age: Array
    deviation: Array


class Receiver(NamedTuple):
    """The estimator. `mean` and `joint` describe (x, y), and `spread` is `joint`'s prior diagonal.

    `deviance`, unless empty, sums −2 log likelihood of the readings.
    """

    memory: Memory
    mean: Array
    joint: Array
    spread: Array
    prediction: Array
    expected: Array
    fitted: Array
    slope: Array
    cross: Array
    product: Array
    deviance: Array


class World(NamedTuple):
    """The plant's state and surroundings. The gains turn a block's w and v into noise."""

    x: Array
    y: Array
    previous_y: Array
    u: Array
    message: Array
    w_gain: Array
    v_gain: Array
    drift: Array
    feedback: Array
    loss: Array


class Block(NamedTuple):
    """A stretch of signals, time first. `chance` decides a stochastic trigger, `luck` a loss."""

    w: Array
    v: Array
    u: Array
    chance: Array
    luck: Array


class Totals(NamedTuple):
    """Sums over steps. Matrices hold their lower triangle."""

    error: Array
    prior: Array
    posterior: Array
    state: Array
    sent: Array
    deviation: Array
    step: Array


class Trace(NamedTuple):
    """One row per step. `variance` is the Kalman filter's own, of y − `prediction`."""

    x: Array
    xhat: Array
    u: Array
    y: Array
    reference: Array
    prediction: Array
    variance: Array
    sent: Mask
    received: Mask


def writable(values: Any) -> Array:
    """Numba compiles anew for each mix of layouts and write flags, so give it only one."""
    return np.array(values, dtype=float, order="C")


def make_scheme(
    plant: Plant, trigger: Trigger, estimator: Estimator, feedback: Array | None = None
) -> Scheme:
    check_plant(plant)
    check_pairing(trigger, estimator)
    n, m = plant.n_states, plant.n_sensors

    def per_sensor(name: str, values: Any) -> Array:
        return writable(levels(name, values, m, allow_inf=True))

    band = trigger if isinstance(trigger, SendOnDelta) else SendOnDelta(np.inf)
    max_interval = per_sensor("max_interval", band.max_interval)
    root: Array = np.zeros((0, m))
    table: Array = np.zeros((0, m, m))
    if isinstance(trigger, Periodic):
        max_interval = per_sensor("period", trigger.period)
    if isinstance(trigger, StochasticTrigger):
        root = noise_factor(trigger_weight(trigger, m)).T
        if trigger.table is not None:
            table = trigger.table
        elif trigger.reference == "scaled_last":
            table = scaling_table(plant, feedback=feedback)
        if table.shape[1:] != (m, m):
            raise InputError(f"table has shape {table.shape}; expected (any, {m}, {m})")
    L0: Array = np.zeros((n, m))
    L1 = L0
    if isinstance(estimator, GainScheduledObserver):
        L0, L1 = matrix("L0", estimator.L0, n, m), estimator.L1
    least_slope: Array = np.full(m, np.inf)
    if isinstance(estimator, TrendKalman) and estimator.form != "uniform":
        epsilon = estimator.epsilon if estimator.form == "switched" else 0
        least_slope = per_sensor("epsilon", epsilon) * (plant.dt or 1)
    return Scheme(
        A=writable(plant.A),
        Bu=writable(plant.Bu),
        C=writable(plant.C),
        H=writable(state_noise(plant)),
        R=writable(plant.R),
        y0=writable(plant.y0),
        rule=_RULES[type(trigger)],
        reference=_REFERENCES[getattr(trigger, "reference", "last")],
        strict=band.strict,
        delta=per_sensor("delta", band.delta),
        min_interval=per_sensor("min_interval", band.min_interval),
        max_interval=max_interval,
        root=writable(root),
        table=writable(table),
        silence=_SILENCES[type(estimator)],
        L0=writable(L0),
        L1=writable(L1),
        least_slope=least_slope,
        unrolled=(0,) * n if n <= UNROLLED_STATES and m == 1 else (),
    )


def settled_prior(plant: Plant) -> Array:
    """The full-rate filter's prior covariance, or one step's noise if it has no steady state."""
    try:
        return full_rate_kalman(plant).prior
    except SolverError:
        return state_noise(plant)


def initial_belief(plant: Plant, scenario: Scenario) -> tuple[Array, Array]:
    """x̂ and P before the first sample. P allows for a starting error that the scenario states."""
    xhat = np.zeros(plant.n_states) if scenario.xhat0 is None else scenario.xhat0
    if scenario.P0 is not None:
        return xhat, scenario.P0
    error = xhat - (0 if scenario.x0 is None else scenario.x0)
    return xhat, settled_prior(plant) + np.diag(error**2)


def new_memory(m: int) -> Memory:
    return Memory(np.zeros(m), np.full(m, NEVER), np.zeros(m))


def new_receiver(scheme: Scheme, xhat: Array, P: Array) -> Receiver:
    """A receiver that still needs `kernel.expect` before its first message."""
    m, n = scheme.C.shape
    receiver = Receiver(
        memory=new_memory(m),
        mean=np.concatenate((xhat, np.zeros(m))),
        joint=np.zeros((n + m, n + m)),
        spread=np.zeros(n + m),
        prediction=np.zeros(m),
        expected=np.zeros(m),
        fitted=np.zeros(m),
        slope=np.zeros(m),
        cross=np.zeros(n + m),
        product=np.zeros((n, n)),
        deviance=np.zeros(0),
    )
    receiver.joint[:n, :n] = P
    return receiver


def new_world(plant: Plant, scenario: Scenario) -> World:
    n, m = plant.n_states, plant.n_sensors

    def or_zeros(value: Array | None, *shape: int) -> Array:
        return np.zeros(shape) if value is None else writable(value)

    x = or_zeros(scenario.x0, n)
    return World(
        x=x,
        y=np.zeros(m),
        previous_y=plant.C @ x + plant.y0,
        u=np.zeros(plant.n_inputs),
        message=np.zeros(m),
        w_gain=writable(plant.Bw @ noise_factor(plant.Q) if scenario.w is None else plant.Bw),
        v_gain=writable(noise_factor(plant.R) if scenario.v is None else np.eye(m)),
        drift=plant.Bw @ or_zeros(scenario.w_mean, plant.Bw.shape[1]),
        feedback=or_zeros(scenario.feedback, plant.n_inputs, n),
        loss=or_zeros(scenario.loss, m),
    )


def new_totals(n: int, m: int) -> Totals:
    return Totals(*np.zeros((3, n, n)), np.zeros(n), *np.zeros((3, m)))  # type: ignore[call-arg]


def new_trace(plant: Plant, *leading: int) -> Trace:
    n, m = plant.n_states, plant.n_sensors
    signals = [np.zeros((*leading, size)) for size in (n, n, plant.n_inputs, m, m, m, m)]
    return Trace._make(signals + [np.zeros((*leading, m), dtype=bool) for _ in range(2)])
