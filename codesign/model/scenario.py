"""The conditions of a run: inputs, feedback, noise, losses and the start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array
from .arguments import choice, count, covariance, instance, levels, matrix, numbers, vector
from .plant import Plant

Signal = Array | Callable[..., Any]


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
    }
    given = {}
    for name, value in keywords.items():
        read = readers[choice("keyword", name, readers)]
        if value is None:
            continue
        if name in ("u", "feedback") and not plant.n_inputs:
            raise InputError(f"{name} needs an input, but the plant has no Bu")
        given[name] = read(name, value)
    return Scenario(**given)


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


def _impulses(value: Any, n_states: int) -> dict[int, Array]:
    instance("impulses", value, Mapping, "a mapping from a step to a jump in the state")
    jumps = {}
    for step, jump in value.items():
        # Files can only hold the step as text.
        step = int(step) if isinstance(step, str) and step.isdecimal() else step
        step = count("the step of an impulse", step, least=0)
        jumps[step] = vector(f"the impulse at step {step}", jump, n_states)
    return jumps
