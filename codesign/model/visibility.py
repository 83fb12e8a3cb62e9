"""A plant without the lasting modes that its sensors miss and its weights do not count."""

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array, Mask
from ..numerics.observability import visible_part
from .plant import Plant
from .plant_parts import Discrete


class ReducedPlant(NamedTuple):
    """Its state is `reduce` x, and a gain L for it is `lift` L for the whole plant."""

    plant: Plant
    W: Array
    reduce: Array
    lift: Array


def reduced_plant(plant: Plant, W: Array, used: Mask) -> ReducedPlant | None:
    """None if the sensors `used` and the weights hide no lasting mode."""
    if (visible := visible_part(plant.A, np.vstack((plant.C[used], W)))) is None:
        return None
    reduce, lift = visible
    smaller = Plant(
        A=Discrete(reduce @ plant.A @ lift),
        Bw=reduce @ plant.Bw,
        C=plant.C @ lift,
        Q=plant.Q,
        R=plant.R,
    )
    return ReducedPlant(smaller, W @ lift, reduce, lift)
