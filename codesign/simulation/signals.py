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
from .layout import writable
from .machine import NO_ROWS

# Each signal has its own random stream, so schemes that share a seed see the same noise.
W_STREAM, V_STREAM, TRIGGER_STREAM, LOSS_STREAM = range(4)


def random_stream(seed: np.random.SeedSequence, run: int, stream: int) -> np.random.Generator:
    """What spawning the runs from `seed`, and the streams from a run, would give."""
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, run, stream))
    return np.random.Generator(np.random.SFC64(child))


class NoiseGains(NamedTuple):
    """They turn rows of w and v, or of standard normal draws, into Bw w and v.

    Noise that is cut to `bounds` is drawn in its own channels, which `Bw_T` then takes to the
    state.
    """

    w: Array
    v: Array
    Bw_T: Array
    bounds: tuple[Array, Array] | None


def noise_gains(plant: Plant, scenario: Scenario, is_bounded: bool) -> NoiseGains:
    truth = scenario.truth or plant
    w_max, v_max = truth.w_max, truth.v_max
    bounds = (w_max, v_max) if is_bounded and w_max is not None and v_max is not None else None
    w_gain = noise_factor(truth.Q) if scenario.w is None else np.eye(len(truth.Q))
    v_gain = noise_factor(truth.R) if scenario.v is None else np.eye(plant.n_sensors)
    w_gain = w_gain if bounds else truth.Bw @ w_gain
    return NoiseGains(writable(w_gain.T), writable(v_gain.T), writable(truth.Bw.T), bounds)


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
        self._luck = random_stream(seed, run, LOSS_STREAM) if scenario.link.is_lossy else None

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
        v = noise("v", scenario.v, self._v, self._gains.v)
        if self._gains.bounds is not None:
            for rows_drawn, given, most in zip(
                (disturbance, v), (scenario.w, scenario.v), self._gains.bounds, strict=True
            ):
                if given is None:
                    np.clip(rows_drawn, -most, most, out=rows_drawn)
            disturbance = disturbance @ self._gains.Bw_T
        if scenario.w_mean is not None:
            disturbance += scenario.w_mean @ self._gains.Bw_T
        return Block(
            disturbance=disturbance,
            v=v,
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
