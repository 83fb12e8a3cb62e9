"""One run's inputs, noise and random draws, a block at a time."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arguments import matrix
from ..model.plant import Plant
from ..model.scenario import Scenario, Signal
from ..numerics.arrays import Array
from .layout import GAUSSIAN, Block, Scheme, World, writable


class Signals:
    """Each signal has its own stream, so schemes that share a seed see the same noise.

    An input given as a function is read from `offset` steps on.
    """

    def __init__(
        self,
        plant: Plant,
        scenario: Scenario,
        scheme: Scheme,
        world: World,
        seed: np.random.SeedSequence,
        offset: int,
    ) -> None:
        self._plant, self._scenario, self._offset = plant, scenario, offset
        self._widths = world.w_gain.shape[1], world.v_gain.shape[1]
        self._needs_chance = scheme.rule == GAUSSIAN
        self._w, self._v, self._chance, self._luck = (
            np.random.Generator(np.random.SFC64(child)) for child in seed.spawn(4)
        )

    def block(self, start: int, stop: int) -> Block:
        plant, scenario, rows = self._plant, self._scenario, stop - start

        def given(name: str, signal: Signal, width: int, *arguments: Any) -> Array:
            if not callable(signal):
                return signal[np.arange(start, stop) % len(signal)]
            try:
                values = signal(*arguments)
            except (TypeError, ValueError, IndexError) as error:
                takes = "an array of step numbers, of any size" if name == "u" else "(rng, rows)"
                raise InputError(
                    f"the function given as {name} failed: {error}. It must take {takes}, and "
                    "return one row per step."
                ) from error
            return writable(matrix(f"the result of {name}", values, rows, width))

        def noise(name: str, signal: Signal | None, rng: np.random.Generator, width: int) -> Array:
            if signal is None:
                return rng.standard_normal((rows, width))
            return given(name, signal, width, rng, rows)

        u = np.zeros((0, plant.n_inputs))
        if scenario.u is not None:
            steps = self._offset + np.arange(start, stop)
            u = given("u", scenario.u, plant.n_inputs, steps) - plant.u0
        return Block(
            w=noise("w", scenario.w, self._w, self._widths[0]),
            v=noise("v", scenario.v, self._v, self._widths[1]),
            u=u,
            chance=self._chance.random(rows if self._needs_chance else 0),
            luck=self._luck.random((0 if scenario.loss is None else rows, plant.n_sensors)),
        )
