"""A log as the fit takes it: scaled, without its outages, and of bounded length."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.log import Log
from ...model.outages import outages, stretches
from ...numerics.arrays import Array, Mask

# A longer log is fitted on blocks spread evenly over it, with this many values in all.
MOST_VALUES = 40_000
BLOCKS = 8
# The first samples of a stretch only locate the state, and are not scored.
LOCATING_SAMPLES = 3
LEAST_NOISE = 1e-5  # of an output's standard deviation, which keeps the filter well conditioned


class Scaling(NamedTuple):
    """What was subtracted from each column, and what it was then divided by."""

    mean: Array
    scale: Array


class Samples(NamedTuple):
    """Stretches of a log, end to end. `restart` marks the first row of each.

    `scored` marks the samples that count in the likelihood, and `least_noise` is a floor on each
    output's `v_rms`, in the scaled units.
    """

    y: Array
    u: Array
    restart: Mask
    scored: Mask
    least_noise: Array
    y_scaling: Scaling
    u_scaling: Scaling

    def head(self, rows: int) -> "Samples":
        return self._replace(
            y=self.y[:rows], u=self.u[:rows], restart=self.restart[:rows], scored=self.scored[:rows]
        )

    @property
    def moving_inputs(self) -> Mask:
        return np.ptp(self.u, axis=0) > 0


def prepare(log: Log, least_noise: Array) -> Samples:
    rows = np.concatenate([np.arange(len(log.y))[part] for part in stretches(log, outages(log))])
    rows = _spread_blocks(rows, np.isfinite(log.y[rows]).mean(axis=0).sum())
    restart = np.diff(rows, prepend=-2) > 1
    y, y_scaling = _scaled(log.y[rows])
    u, u_scaling = _scaled(log.u[rows])

    taken = np.isfinite(y)
    earlier = np.cumsum(taken, axis=0) - taken
    earlier_in_stretch = earlier - earlier[restart][np.cumsum(restart) - 1]
    scored = taken & (earlier_in_stretch >= LOCATING_SAMPLES)
    floor = np.maximum(least_noise / y_scaling.scale, LEAST_NOISE)
    return Samples(y, u, restart, scored, floor, y_scaling, u_scaling)


def _spread_blocks(rows: NDArray[np.intp], values_per_row: float) -> NDArray[np.intp]:
    length = int(MOST_VALUES / values_per_row / BLOCKS)
    if len(rows) <= BLOCKS * length:
        return rows
    firsts = np.linspace(0, len(rows) - length, BLOCKS).astype(int)
    return np.concatenate([rows[first : first + length] for first in firsts])


def _scaled(values: Array) -> tuple[Array, Scaling]:
    columns = np.ma.masked_invalid(values)
    is_moving = (columns.max(axis=0) > columns.min(axis=0)).filled(False)
    # The mean of equal numbers may differ from them by rounding.
    mean = np.where(is_moving, columns.mean(axis=0).filled(0), values[0])
    scale = np.where(is_moving, columns.std(axis=0).filled(1), 1.0)
    return np.ascontiguousarray((values - mean) / scale), Scaling(mean, scale)
