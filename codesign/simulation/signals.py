"""One run's inputs, noise and random draws, a block at a time."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.arguments import matrix
from ..model.plant import Plant
from ..model.scenario import Scenario, Signal
from ..numerics.arrays import Array
from ..numerics.equations import noise_factor
from .kernel.records import Block
from .machine import NO_ROWS
from .memory import writable

# Each signal has its own random stream, so schemes that share a seed see the same noise.
W_STREAM, V_STREAM, TRIGGER_STREAM, LOSS_STREAM = range(4)


def random_stream(seed: np.random.SeedSequence, run: int, stream: int) -> np.random.Generator:
    """What spawning the runs from `seed`, and the streams from a run, would give."""
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, run, stream))
    return np.random.Generator(np.random.SFC64(child))


class NoiseGains(NamedTuple):
    """They turn rows of w and v, or of standard normal draws, into Bw w and v."""

    w: Array
    v: Array


def noise_gains(plant: Plant, scenario: Scenario) -> NoiseGains:
    w_gain = plant.Bw @ noise_factor(plant.Q) if scenario.w is None else plant.Bw
    v_gain = noise_factor(plant.R) if scenario.v is None else np.eye(plant.n_sensors)
    return NoiseGains(writable(w_gain.T), writable(v_gain.T))


class Signals:
    """An input given as a function is read from `offset` steps on."""

    def __init__(
        self,
        plant: Plant,
        scenario: Scenario,
        gains: NoiseGains,
        seed: np.random.SeedSequence,
        *,
        run: int,
        offset: int,
        is_trigger_random: bool,
    ) -> None:
        self._plant, self._scenario, self._gains, self._offset = plant, scenario, gains, offset
        self._w, self._v = random_stream(seed, run, W_STREAM), random_stream(seed, run, V_STREAM)
        self._chance = random_stream(seed, run, TRIGGER_STREAM) if is_trigger_random else None
        self._luck = None if scenario.loss is None else random_stream(seed, run, LOSS_STREAM)

    def block(self, start: int, stop: int) -> Block:
        plant, scenario, rows = self._plant, self._scenario, stop - start

        def noise(name: str, signal: Signal | None, rng: np.random.Generator, gain: Array) -> Array:
            if signal is None:
                return np.dot(rng.standard_normal((rows, len(gain))), gain)
            return np.dot(_rows(name, signal, start, stop, len(gain), rng, rows), gain)

        u = NO_ROWS
        if scenario.u is not None:
            steps = self._offset + np.arange(start, stop)
            u = writable(_rows("u", scenario.u, start, stop, plant.n_inputs, steps))
            u -= plant.u0
        disturbance = noise("w", scenario.w, self._w, self._gains.w)
        if scenario.w_mean is not None:
            disturbance += plant.Bw @ scenario.w_mean
        return Block(
            disturbance=disturbance,
            v=noise("v", scenario.v, self._v, self._gains.v),
            u=u,
            chance=np.zeros(0) if self._chance is None else self._chance.random(rows),
            luck=NO_ROWS if self._luck is None else self._luck.random((rows, plant.n_sensors)),
        )


def _rows(name: str, signal: Signal, start: int, stop: int, width: int, *arguments: Any) -> Array:
    """A user's signal over these steps. An array repeats, and a function gets `arguments`."""
    if not callable(signal):
        return signal.take(np.arange(start, stop) % len(signal), axis=0)
    try:
        values = signal(*arguments)
    except (TypeError, ValueError, IndexError) as error:
        takes = "an array of step numbers, of any size" if name == "u" else "(rng, rows)"
        raise InputError(
            f"the function given as {name} failed: {error}. It must take {takes}, and "
            "return one row per step."
        ) from error
    return matrix(f"the result of {name}", values, stop - start, width)
