"""The conditions of a run: inputs, feedback, noise, the link and the start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array
from .arguments import choice, count, covariance, instance, levels, matrix, numbers, vector
from .plant import Plant

Seed = int | np.random.SeedSequence | np.random.Generator | None
Signal = Array | Callable[..., Any]
NoiseSource = ArrayLike | Callable[[np.random.Generator, int], ArrayLike]
InputSource = ArrayLike | Callable[[Any], ArrayLike]

# Each step of delay takes a row of memory for the messages under way.
MAX_DELAY = 100_000
ROUNDING = 1e-12


class MoreScenarioKeywords(TypedDict, total=False):
    """The scenario keywords but `u`, `feedback` and `loss`, for functions that name those."""

    x0: ArrayLike | None
    xhat0: ArrayLike | None
    P0: ArrayLike | None
    impulses: Mapping[int, ArrayLike] | None
    w_mean: ArrayLike | None
    w: NoiseSource | None
    v: NoiseSource | None
    delay: ArrayLike | None
    burst: ArrayLike | None
    max_lost: ArrayLike | None


class ScenarioKeywords(MoreScenarioKeywords, total=False):
    """The keywords that set a scenario. `simulate` describes them."""

    u: InputSource | None
    feedback: ArrayLike | None
    loss: ArrayLike | None


@dataclass(frozen=True, eq=False)
class Scenario:
    """The scenario keywords of `simulate`, checked against a plant. None means not given."""

    u: Signal | None = None
    feedback: Array | None = None
    loss: Array | None = None
    x0: Array | None = None
    xhat0: Array | None = None
    P0: Array | None = None
    impulses: Mapping[int, Array] | None = None
    w_mean: Array | None = None
    w: Signal | None = None
    v: Signal | None = None
    delay: Array | None = None
    burst: Array | None = None
    max_lost: Array | None = None

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


SCENARIO_KEYWORDS = tuple(field.name for field in fields(Scenario))


def make_scenario(plant: Plant, keywords: Mapping[str, Any]) -> Scenario:
    n, n_disturbances = plant.Bw.shape
    readers: dict[str, Callable[[str, Any], Any]] = {
        "u": lambda name, value: _signal(name, value, plant.n_inputs),
        "feedback": lambda name, value: matrix(name, value, plant.n_inputs, n),
        "loss": lambda _, value: _loss(value, plant.n_sensors),
        "x0": lambda name, value: vector(name, value, n),
        "xhat0": lambda name, value: vector(name, value, n),
        "P0": lambda name, value: covariance(name, value, n),
        "impulses": lambda _, value: _impulses(value, n),
        "w_mean": lambda name, value: vector(name, value, n_disturbances),
        "w": lambda name, value: _signal(name, value, n_disturbances),
        "v": lambda name, value: _signal(name, value, plant.n_sensors),
        "delay": lambda _, value: _delay(value, plant.n_sensors),
        "burst": lambda _, value: _burst(value, plant.n_sensors),
        "max_lost": lambda name, value: _whole_numbers(name, value, plant.n_sensors),
    }
    given = {}
    for name, value in keywords.items():
        read = readers[choice("keyword", name, readers)]
        if value is None:
            continue
        if name in ("u", "feedback") and not plant.n_inputs:
            raise InputError(f"{name} needs an input, but the plant has no Bu")
        given[name] = read(name, value)
    scenario = Scenario(**given)
    if scenario.loss is not None and scenario.burst is not None:
        _check_burst_fits(scenario.burst, scenario.loss)
    return scenario


def _signal(name: str, value: Any, channels: int) -> Signal:
    """A function, or one row per step. A single row is a constant."""
    if callable(value):
        return value
    if numbers(name, value).ndim == 0:
        value = np.full((1, channels), value)
    rows = matrix(name, value, columns=channels)
    if not len(rows):
        raise InputError(f"{name} is empty; expected one row per step")
    return rows


def _loss(value: Any, n_sensors: int) -> Array | None:
    loss = levels("loss", value, n_sensors)
    if (loss > 1).any():
        raise InputError(f"loss is a probability, from 0 to 1; got {loss.max():g}")
    return loss if loss.any() else None


def _whole_numbers(name: str, value: Any, n_sensors: int) -> Array:
    array = levels(name, value, n_sensors)
    if (array != np.floor(array)).any():
        raise InputError(f"{name} must be a whole number; got {value!r:.60}")
    return array


def _delay(value: Any, n_sensors: int) -> Array | None:
    delay = _whole_numbers("delay", value, n_sensors)
    if delay.max() > MAX_DELAY:
        raise InputError(f"delay is in steps, at most {MAX_DELAY:,}; got {delay.max():g}")
    return delay if delay.any() else None


def _burst(value: Any, n_sensors: int) -> Array:
    burst = vector("burst", value, n_sensors)
    if (burst < 1).any():
        raise InputError(
            f"burst is the mean number of messages lost in a row, at least 1; got {burst.min():g}"
        )
    return burst


def _check_burst_fits(burst: Array, loss: Array) -> None:
    """At least one message arrives between two bursts, which limits the loss they can make."""
    for length, rate in zip(burst, loss, strict=True):
        if length / (length + 1) + ROUNDING < rate < 1:
            raise InputError(
                f"bursts of {length:g} cannot lose {rate:.3g} of all messages; "
                f"give burst >= {rate / (1 - rate):.3g}, or a lower loss"
            )


def _impulses(value: Any, n_states: int) -> dict[int, Array]:
    instance("impulses", value, Mapping, "a mapping from a step to a jump in the state")
    jumps = {}
    for step, jump in value.items():
        # Files can only hold the step as text.
        step = int(step) if isinstance(step, str) and step.isdecimal() else step
        step = count("the step of an impulse", step, least=0)
        jumps[step] = vector(f"the impulse at step {step}", jump, n_states)
    return jumps
