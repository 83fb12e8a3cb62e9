"""The names under which a receiver takes its numbers."""

import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arguments import choice, numbers
from ..model.design import Design
from ..schemes.model_based import ModelTrigger
from ..schemes.rivals import StochasticDesign

ESTIMATE = "estimate"


class Channels:
    """The numbers of a message, which are the outputs or a node's states, and then the inputs."""

    def __init__(self, design: Design | StochasticDesign) -> None:
        plant = design.plant
        self.is_estimate = isinstance(design.trigger, ModelTrigger)
        self.message = plant.states if self.is_estimate else plant.outputs
        self.senders = (ESTIMATE,) if self.is_estimate else plant.outputs
        self.names = self.message + plant.inputs
        if shared := set(self.message) & set(plant.inputs):
            raise InputError(f"{min(shared)!r} names both an input and a message; rename one")
        self._outputs = plant.outputs
        self._indices = {name: [index] for index, name in enumerate(self.names)}
        if self.is_estimate:
            self._indices.setdefault(ESTIMATE, list(range(plant.n_states)))

    def split(self, name: str, value: Any) -> dict[int, float]:
        """The value of each channel that the name covers, with NaN for one that is not finite."""
        if not (isinstance(name, str) and name in self._indices):
            if isinstance(name, str) and name in self._outputs:
                raise InputError(
                    f"this design's node sends its estimate, and not the reading {name!r}. Push "
                    f"its {len(self.message)} numbers as {ESTIMATE!r}, or each by its state's name."
                )
            choice("name", name, self._indices)
        indices = self._indices[name]
        if isinstance(value, float | bool | np.bool_ | None):
            values = [math.nan if value is None else float(value)]
        else:
            values = numbers(name, value, allow_nan=True, allow_inf=True).ravel().tolist()
        if len(values) == 1 and math.isnan(values[0]):
            values *= len(indices)
        if len(values) != len(indices):
            raise InputError(f"{name} has {len(values)} values; expected {len(indices)}")
        finite = (each if math.isfinite(each) else math.nan for each in values)
        return dict(zip(indices, finite, strict=True))
