"""A plant, a trigger and an estimator laid out as the arrays that the compiled code takes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model.arguments import levels, matrix
from ..model.ends import Estimator, Trigger
from ..model.link import check_one_node, with_duty_cycle
from ..model.losses import Odds, holding_odds, loss_chances, unbooked_share
from ..model.plant import Plant
from ..model.radio import grid_tops
from ..model.scenario import Scenario
from ..numerics.arrays import Array
from .kernel import records
from .kernel.records import VECTOR_WIDTH, Dynamics, Records, Scheme, State

# Smaller arrays gain less from alignment than it costs to make them.
ALIGNED_SIZE = 50


def writable(values: ArrayLike) -> Array:
    """Numba compiles anew for each mix of layouts and write flags, so give it only one."""
    return np.array(values, dtype=float, order="C")


def padded_width(size: int) -> int:
    return size + -size % VECTOR_WIDTH


def padded(values: Array, rows: int, columns: int) -> Array:
    """An aligned copy, filled with zeros to this shape."""
    array = np.zeros((rows, columns))
    array[: values.shape[0], : values.shape[1]] = values
    return aligned_copy(array)


def aligned_copy(array: NDArray[Any]) -> NDArray[Any]:
    """A copy that starts on a vector's boundary, so that no vector straddles two cache lines."""
    if array.size < ALIGNED_SIZE:
        return array.copy()
    boundary = VECTOR_WIDTH * np.dtype(float).itemsize
    memory = np.empty(array.nbytes + boundary, np.uint8)
    start = -memory.ctypes.data % boundary
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def make_dynamics(plant: Plant, scenario: Scenario, lag: int) -> Dynamics:
    n, truth = plant.n_states, scenario.truth
    ahead, power = [np.zeros((0, n))], np.eye(n)
    for _ in range(lag):
        ahead.append((power @ plant.Bu).T)
        power = plant.A @ power
    return Dynamics(
        A_T=padded(plant.A.T, n, padded_width(n)),
        Bu_T=writable(plant.Bu.T),
        C=writable(plant.C),
        D=writable(plant.D),
        feedback=np.zeros((0, n)) if scenario.feedback is None else writable(scenario.feedback),
        mismatch=np.zeros((0, 0)) if truth is None else writable(_mismatch(plant, truth)),
        ahead=writable(np.vstack((power.T[: n if lag else 0], *ahead))),
        has_feedthrough=bool(plant.D.any() or (truth is not None and truth.D.any())),
    )


def _mismatch(plant: Plant, truth: Plant) -> Array:
    true_inputs = np.vstack((truth.Bu, truth.D))
    offset = true_inputs @ (plant.u0 - truth.u0)
    offset[plant.n_states :] += truth.y0 - plant.y0
    states = np.vstack((truth.A - plant.A, truth.C - plant.C))
    return np.column_stack((states, true_inputs - np.vstack((plant.Bu, plant.D)), offset))


def make_scheme(
    plant: Plant, trigger: Trigger, estimator: Estimator | None, scenario: Scenario, whole: int
) -> tuple[Scheme, State]:
    """And its state at the start. With no estimator, they are those of a sensor alone.

    `whole` is the size of a message that is lost or kept as one, or else 0.
    """
    n, m = plant.n_states, plant.n_sensors
    gains = np.zeros((3, m, n))
    if estimator is not None and (observer := estimator._gains()) is not None:
        gains[records.SILENT_GAIN] = matrix("L0", observer[0], n, m).T
        gains[records.RECEIVED_GAIN] = observer[1].T
    if trigger.gain is not None:
        gains[records.SENSOR_GAIN] = matrix("gain", trigger.gain, n, m).T
    if whole:
        check_one_node(scenario.link, type(trigger.own or trigger).__name__)
    accounts = trigger._accounts(plant)
    odds = holding_odds(trigger.link, m, unbooked_share(accounts.outside))
    grid = np.zeros((0, 3))
    if trigger.grid is not None:
        given = matrix("grid", trigger.grid, whole or m, 3)
        grid = np.column_stack((given[:, :2], grid_tops(given)))
    scheme = Scheme(
        rule=records.RULES.index(trigger.rule),
        reference=records.REFERENCES.index(trigger.reference),
        silence=records.FIXED_GAIN
        if estimator is None
        else records.SILENCES.index(estimator.silence),
        strict=trigger.strict,
        is_whole=bool(whole),
        is_lossy=trigger.link is not None,
        cap=float(accounts.cap),
        settings=_settings(plant, trigger, estimator, scenario, odds),
        norm=writable(trigger._norm(plant)),
        table=writable(trigger._scalings(plant, scenario.feedback)),
        gains=gains,
        odds=writable(odds.weights),
        loss_chances=writable(loss_chances(scenario.link)),
        grid=writable(grid),
    )
    state = _new_state(plant, trigger, scheme, scenario, whole or m, estimator)
    state.senders["repeats"] = odds.repeats
    return scheme, state


def _settings(
    plant: Plant, trigger: Trigger, estimator: Estimator | None, scenario: Scenario, odds: Odds
) -> Records:
    def per_sensor(name: str, values: ArrayLike) -> Array:
        return levels(name, values, plant.n_sensors, allow_inf=True)

    link = with_duty_cycle(scenario.link, plant, trigger.sends_estimate)
    shortest = np.maximum(per_sensor("min_interval", trigger.min_interval), link.min_interval)
    longest = per_sensor("max_interval or period", trigger.max_interval)
    settings = np.zeros(plant.n_sensors, records.SETTING)
    settings["y0"], settings["again"] = plant.y0, odds.again
    settings["delta"] = np.inf if trigger.sends_estimate else per_sensor("delta", trigger.delta)
    if trigger.keeps_timers:
        settings["min_interval"] = shortest
        longest = np.maximum(np.minimum(longest, link.max_interval), shortest)
    settings["max_interval"] = longest
    settings["min_slope"] = np.inf if estimator is None else estimator._least_slope(plant)
    settings["is_read"] = trigger._in_use(plant, estimator)
    settings["is_row"] = trigger._follows_readings(plant)
    return settings


def _accounts(plant: Plant, trigger: Trigger) -> Records:
    given = trigger._accounts(plant)
    size = given.allowance.size if trigger.sends_estimate else plant.n_sensors
    accounts = np.zeros(size, records.ACCOUNT)
    for name in ("allowance", "horizon", "tolerance", "own_rms"):
        accounts[name] = levels(name, getattr(given, name), size, allow_inf=True)
    with np.errstate(over="ignore"):
        accounts["allowance"] = accounts["level"] = accounts["allowance"] ** 2
    has_price = np.isfinite(accounts["tolerance"]) & np.isfinite(accounts["allowance"])
    accounts["price"] = np.where(has_price, accounts["allowance"] / given.outside, 0)
    return accounts


def _new_state(
    plant: Plant,
    trigger: Trigger,
    scheme: Scheme,
    scenario: Scenario,
    size: int,
    estimator: Estimator | None,
) -> State:
    n, m, link = plant.n_states, plant.n_sensors, scenario.link
    last_row = records.RECEIVER if trigger.gain is None else records.COPY
    x = np.zeros((1 + (records.NODE if trigger.sends_estimate else last_row), n))
    vectors = np.zeros((3, max(n, m)))
    if scenario.x0 is not None:
        x[records.PLANT] = scenario.x0
    if scenario.xhat0 is not None:
        x[records.RECEIVER :] = vectors[records.PRESENT, :n] = scenario.xhat0

    senders, listeners = np.zeros(m, records.SENDER), np.zeros(m, records.LISTENER)
    senders["age"] = listeners["age"] = records.NEVER
    senders["previous_y"] = plant.C @ x[records.PLANT] + plant.y0
    senders["threshold"] = scheme.settings["delta"]
    links = np.zeros(m, records.LINK)
    links["delay"] = link.delay
    # A bound on the losses in a row holds on a link that is up, so the first message arrives.
    links["lost_in_row"] = np.where(np.isfinite(link.max_lost), link.max_lost, 0) * (link.loss > 0)

    accounts = _accounts(plant, trigger)
    needs_memory = scheme.is_lossy or accounts["price"].any()
    remembered = scheme.odds.shape[1] + size if needs_memory else 0
    message, longest_delay = np.full(size, np.nan), links["delay"].max()
    return State(
        x=x,
        next_x=np.zeros((len(x), padded_width(n))),
        outputs=np.zeros((len(x), m)),
        u=np.zeros(plant.n_inputs),
        message=message,
        in_flight=np.tile(message, (longest_delay + 1 if longest_delay else 0, 1)),
        vectors=vectors,
        inputs=np.zeros((estimator.delay if estimator else 0, plant.n_inputs)),
        memory=np.zeros((2, remembered, padded_width(size))),
        accounts=accounts,
        senders=senders,
        links=links,
        listeners=listeners,
        counters=np.zeros(1, records.COUNTERS),
    )
