"""Measurements and inputs recorded on a rig."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array, frozen
from .arguments import numbers, set_fields
from .plant import Plant


@dataclass(frozen=True, eq=False, init=False)
class Log:
    """One row per sampling period, and one column per output (`y`) or input (`u`).

    NaN in `y` is a missing sample. `notes` say what was assumed in reading a file.
    """

    y: Array
    u: Array
    notes: tuple[str, ...]

    def __init__(
        self, y: ArrayLike, u: ArrayLike | None = None, notes: tuple[str, ...] = ()
    ) -> None:
        y = _columns("y", numbers("y", y, allow_nan=True))
        u = frozen(np.zeros((len(y), 0))) if u is None else _columns("u", numbers("u", u))
        if len(u) != len(y):
            raise InputError(f"u has {len(u)} rows; expected as many as y, {len(y)}")
        set_fields(self, y=y, u=u, notes=tuple(notes))


def check_log(log: Log, plant: Plant) -> None:
    for name, values, size in (("y", log.y, plant.n_sensors), ("u", log.u, plant.n_inputs)):
        if values.shape[1] != size:
            raise InputError(f"the log's {name} has {values.shape[1]} columns; expected {size}")
    for name, column in zip(plant.outputs, log.y.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"the log has no samples of {name!r}")


def _columns(name: str, values: Array) -> Array:
    if values.ndim not in (1, 2) or not len(values):
        raise InputError(f"{name} has shape {values.shape}; expected one row per sample")
    return values[:, None] if values.ndim == 1 else values
