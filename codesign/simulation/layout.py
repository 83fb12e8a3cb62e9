"""A plant, a trigger and an estimator laid out as the arrays that the compiled code takes."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, SolverError
from ..model.arguments import levels, matrix
from ..model.estimators import (
    Estimator,
    EventKalman,
    GainScheduledObserver,
    IntermittentKalman,
    ModelPredictor,
    TrendKalman,
    TruncatedKalman,
)
from ..model.plant import Plant, state_noise
from ..model.scenario import Scenario
from ..model.statistics import full_rate_kalman, scaling_table
from ..model.triggers import (
    AdaptiveTrigger,
    ModelTrigger,
    Periodic,
    SendOnDelta,
    StochasticTrigger,
    Trigger,
    trigger_weight,
)
from ..numerics.arrays import Array
from ..numerics.equations import noise_factor
from .kernel import records
from .kernel.records import Dynamics, Records, Scheme, State
from .memory import padded, padded_width, writable

_RULES = {
    Periodic: records.CLOCK,
    SendOnDelta: records.BAND,
    AdaptiveTrigger: records.ADAPTIVE,
    ModelTrigger: records.MODEL,
    StochasticTrigger: records.GAUSSIAN,
}
_REFERENCES = {
    "zero": records.ZERO,
    "prediction": records.PREDICTION,
    "last": records.LAST,
    "scaled_last": records.SCALED_LAST,
}
_SILENCES = {
    GainScheduledObserver: records.FIXED_GAIN,
    ModelPredictor: records.RUN_MODEL,
    IntermittentKalman: records.IGNORE,
    EventKalman: records.EVENT,
    TrendKalman: records.EVENT,
    TruncatedKalman: records.TRUNCATED,
}
# A trigger's fields that are settings of each sensor, and their values if it has none.
_SETTINGS = {"delta": np.inf, "min_interval": 1, "max_interval": np.inf, "horizon": 1}


def settled_prior(plant: Plant) -> Array:
    """The full-rate filter's prior covariance, or one step's noise if it has no steady state."""
    try:
        return full_rate_kalman(plant).prior
    except SolverError:
        return state_noise(plant)


def runs_model(trigger: Trigger) -> bool:
    """Whether the sensor keeps an estimate of its own."""
    return getattr(trigger, "gain", None) is not None


def make_dynamics(plant: Plant, feedback: Array | None) -> Dynamics:
    return Dynamics(
        A_T=padded(plant.A.T, plant.n_states, padded_width(plant.n_states)),
        Bu_T=writable(plant.Bu.T),
        C=writable(plant.C),
        D=writable(plant.D),
        feedback=np.zeros((0, plant.n_states)) if feedback is None else writable(feedback),
        has_feedthrough=bool(plant.D.any()),
    )


def make_scheme(
    plant: Plant, trigger: Trigger, estimator: Estimator | None, feedback: Array | None
) -> Scheme:
    """With no estimator, the scheme of a sensor alone."""
    n, m = plant.n_states, plant.n_sensors
    gains = np.zeros((3, m, n))
    if isinstance(estimator, GainScheduledObserver):
        gains[records.SILENT_GAIN] = matrix("L0", estimator.L0, n, m).T
        gains[records.RECEIVED_GAIN] = estimator.L1.T
    if (sensor_gain := getattr(trigger, "gain", None)) is not None:
        gains[records.SENSOR_GAIN] = matrix("gain", sensor_gain, n, m).T
    return Scheme(
        rule=_RULES[type(trigger)],
        reference=_REFERENCES[getattr(trigger, "reference", "last")],
        silence=records.FIXED_GAIN if estimator is None else _SILENCES[type(estimator)],
        strict=getattr(trigger, "strict", False),
        cap=float(getattr(trigger, "cap", 1)),
        settings=_settings(plant, trigger, estimator),
        norm=writable(_norm(plant, trigger)),
        table=writable(_table(plant, trigger, feedback)),
        gains=gains,
    )


def _settings(plant: Plant, trigger: Trigger, estimator: Estimator | None) -> Records:
    def per_sensor(name: str, values: ArrayLike) -> Array:
        return levels(name, values, plant.n_sensors, allow_inf=True)

    settings = np.zeros(plant.n_sensors, records.SETTING)
    settings["y0"], settings["min_slope"] = plant.y0, np.inf
    for name, default in _SETTINGS.items():
        given = getattr(trigger, name, None)
        settings[name] = default if given is None else per_sensor(name, given)
    if isinstance(trigger, Periodic):
        settings["max_interval"] = per_sensor("period", trigger.period)
    if isinstance(estimator, TrendKalman) and estimator.form != "uniform":
        epsilon = estimator.epsilon if estimator.form == "switched" else 0
        settings["min_slope"] = per_sensor("epsilon", epsilon) * (plant.dt or 1)
    return settings


def _norm(plant: Plant, trigger: Trigger) -> Array:
    if isinstance(trigger, StochasticTrigger):
        return noise_factor(trigger_weight(trigger, plant.n_sensors)).T
    if isinstance(trigger, ModelTrigger):
        return gap_weights(plant, trigger)
    return np.zeros((0, plant.n_sensors))


def gap_weights(plant: Plant, trigger: Trigger) -> Array:
    """W of a model trigger's gap. Other triggers have no rows."""
    if not isinstance(trigger, ModelTrigger):
        return np.zeros((0, plant.n_states))
    matrix("gain", trigger.gain, plant.n_states, plant.n_sensors)
    return np.eye(plant.n_states) if trigger.weights is None else trigger.weights


def _table(plant: Plant, trigger: Trigger, feedback: Array | None) -> Array:
    m = plant.n_sensors
    if not isinstance(trigger, StochasticTrigger) or trigger.reference != "scaled_last":
        return np.zeros((0, m, m))
    table = scaling_table(plant, feedback=feedback) if trigger.table is None else trigger.table
    if table.shape[1:] != (m, m):
        raise InputError(f"table has shape {table.shape}; expected (any, {m}, {m})")
    return table


def new_state(plant: Plant, trigger: Trigger, scheme: Scheme, scenario: Scenario) -> State:
    n, m = plant.n_states, plant.n_sensors
    sends_estimate = isinstance(trigger, ModelTrigger)
    last_row = records.COPY if runs_model(trigger) else records.RECEIVER
    x = np.zeros((1 + (records.NODE if sends_estimate else last_row), n))
    if scenario.x0 is not None:
        x[records.PLANT] = scenario.x0
    if scenario.xhat0 is not None:
        x[records.RECEIVER :] = scenario.xhat0
    senders, listeners = np.zeros(m, records.SENDER), np.zeros(m, records.LISTENER)
    senders["age"] = listeners["age"] = records.NEVER
    senders["previous_y"] = plant.C @ x[records.PLANT] + plant.y0
    senders["threshold"] = scheme.settings["delta"]
    with np.errstate(over="ignore"):
        senders["level"] = scheme.settings["delta"] ** 2
    links = _links(scenario, m)
    if sends_estimate and (links != links[0]).any():
        raise InputError(
            "ModelTrigger is one node with one link; give loss, burst, max_lost and delay as one "
            "number each"
        )
    message, longest_delay = np.full(n if sends_estimate else m, np.nan), links["delay"].max()
    return State(
        x=x,
        next_x=np.zeros((len(x), padded_width(n))),
        outputs=np.zeros((len(x), m)),
        u=np.zeros(plant.n_inputs),
        message=message,
        in_flight=np.tile(message, (longest_delay + 1 if longest_delay else 0, 1)),
        senders=senders,
        links=links,
        listeners=listeners,
        counters=np.zeros(1, records.COUNTERS),
    )


def _links(scenario: Scenario, m: int) -> Records:
    links = np.zeros(m, records.LINK)
    links["max_lost"] = np.inf
    if scenario.max_lost is not None and scenario.loss is not None:
        # A bound on the losses in a row holds on a link that is up, so the first message arrives.
        links["max_lost"] = links["lost_in_row"] = scenario.max_lost
    if scenario.delay is not None:
        links["delay"] = scenario.delay
    if (loss := scenario.loss) is not None:
        links["loss"] = links["loss_again"] = loss
    if loss is not None and (burst := scenario.burst) is not None:
        # Gilbert's two-state chain, whose stationary loss is `loss` and whose runs average `burst`.
        some = loss < 1
        links["loss"][some] = loss[some] / (burst[some] * (1 - loss[some]))
        links["loss_again"][some] = 1 - 1 / burst[some]
    return links
