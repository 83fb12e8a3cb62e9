"""The conditions of a run: inputs, feedback, noise, the link and the start."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array
from .arguments import choice, count, covariance, instance, matrix, numbers, vector
from .link import LINK_KEYWORDS, PERFECT, Link, LinkKeywords, link_keywords, make_link
from .plant import Plant

Seed = int | np.random.SeedSequence | np.random.Generator | None
Signal = Array | Callable[..., Any]
NoiseSource = ArrayLike | Callable[[np.random.Generator, int], ArrayLike]
InputSource = ArrayLike | Callable[[Any], ArrayLike]


class ScenarioKeywords(LinkKeywords, total=False):
    """The keywords that set a scenario. `simulate` describes them."""

    u: InputSource | None
    feedback: ArrayLike | None
    x0: ArrayLike | None
    xhat0: ArrayLike | None
    P0: ArrayLike | None
    impulses: Mapping[int, ArrayLike] | None
    w_mean: ArrayLike | None
    w: NoiseSource | None
    v: NoiseSource | None
    truth: Plant | None


@dataclass(frozen=True, eq=False)
class Scenario:
    """The scenario keywords of `simulate`, checked against a plant. None means not given."""

    u: Signal | None = None
    feedback: Array | None = None
    x0: Array | None = None
    xhat0: Array | None = None
    P0: Array | None = None
    impulses: Mapping[int, Array] | None = None
    w_mean: Array | None = None
    w: Signal | None = None
    v: Signal | None = None
    truth: Plant | None = None
    link: Link = PERFECT

    def keywords(self) -> dict[str, Any]:
        """What was given, with the link in its short forms if it has them."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return given if self.link.runs is not None else link_keywords(given.pop("link")) | given

    def __getattr__(self, name: str) -> Array | None:
        """The link's fields by their short forms, each None if it was not given."""
        if name not in ("loss", "burst", "delay", "max_lost"):
            raise AttributeError(name)
        return link_keywords(self.link).get(name)

    @property
    def keeps_to_model(self) -> bool:
        """Whether the plant and its noise are the model's own."""
        return all(each is None for each in (self.w, self.v, self.w_mean, self.truth))

    @property
    def is_nominal(self) -> bool:
        """Whether that is so, and every message arrives at once."""
        return self.keeps_to_model and not (self.link.is_lossy or self.link.delay.any())


SCENARIO_KEYWORDS = tuple(ScenarioKeywords.__annotations__)


def make_scenario(
    plant: Plant, keywords: Mapping[str, Any], default: Scenario | None = None
) -> Scenario:
    """The keywords replace their parts of the `default`."""
    (n, n_disturbances), default = plant.Bw.shape, default or Scenario()
    readers: dict[str, Callable[[str, Any], Any]] = {
        "u": lambda name, value: _signal(name, value, plant.n_inputs),
        "feedback": lambda name, value: matrix(name, value, plant.n_inputs, n),
        "x0": lambda name, value: vector(name, value, n),
        "xhat0": lambda name, value: vector(name, value, n),
        "P0": lambda name, value: covariance(name, value, n),
        "impulses": lambda _, value: _impulses(value, n),
        "w_mean": lambda name, value: vector(name, value, n_disturbances),
        "w": lambda name, value: _signal(name, value, n_disturbances),
        "v": lambda name, value: _signal(name, value, plant.n_sensors),
        "truth": lambda _, value: _truth(value, plant),
    }
    if isinstance(truth := keywords.get("truth"), Plant):
        n_disturbances = truth.Bw.shape[1]
    given = {}
    for name, value in keywords.items():
        if choice("keyword", name, SCENARIO_KEYWORDS) in LINK_KEYWORDS:
            continue
        if value is not None and name in ("u", "feedback") and not plant.n_inputs:
            raise InputError(f"{name} needs an input, but the plant has no Bu")
        given[name] = None if value is None else readers[name](name, value)
    return replace(default, **given, link=make_link(plant.n_sensors, keywords, default.link))


def _truth(truth: Any, plant: Plant) -> Plant:
    instance("truth", truth, Plant, "a Plant")
    for size in ("n_states", "n_inputs", "n_sensors"):
        if getattr(truth, size) != getattr(plant, size):
            raise InputError(
                f"truth has {getattr(truth, size)} {size[2:]} and the model "
                f"{getattr(plant, size)}. The error compares them one by one, so give the model "
                "the same, with zeros for what it does not know."
            )
    if truth.dt and plant.dt and not math.isclose(truth.dt, plant.dt):
        raise InputError(f"truth has dt = {truth.dt:g} and the model {plant.dt:g}; expected one")
    return truth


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


def _impulses(value: Any, n_states: int) -> dict[int, Array]:
    instance("impulses", value, Mapping, "a mapping from a step to a jump in the state")
    jumps = {}
    for step, jump in value.items():
        # Files can only hold the step as text.
        step = int(step) if isinstance(step, str) and step.isdecimal() else step
        step = count("the step of an impulse", step, least=0)
        jumps[step] = vector(f"the impulse at step {step}", jump, n_states)
    return jumps
