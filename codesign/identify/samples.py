"""A log as the fit takes it: scaled, and without its outages."""

from typing import NamedTuple

import numpy as np

from ..model.log import Log, outages, stretches
from ..numerics.arrays import Array, Mask

BLOCKS = 4  # into which a long log is thinned
# The first samples of a stretch only locate the state, and are not scored.
LOCATING_SAMPLES = 3
LEAST_NOISE = 1e-5  # of an output's standard deviation, which keeps the filter well conditioned
# Of an output's median step. It keeps the fit to a log with no noise well conditioned.
LEAST_NOISE_IN_STEPS = 0.01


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

    def thinned(self, most_values: int) -> "Samples":
        """Blocks of rows spread evenly over the log, with about `most_values` samples in all."""
        values = np.isfinite(self.y).sum()
        if values <= most_values:
            return self
        length = int(len(self.y) * most_values / values / BLOCKS)
        firsts = np.linspace(0, len(self.y) - length, BLOCKS).astype(int)
        rows = np.concatenate([np.arange(first, first + length) for first in firsts])
        y, restart = self.y[rows], self.restart[rows] | (np.diff(rows, prepend=-2) > 1)
        return self._replace(y=y, u=self.u[rows], restart=restart, scored=_scored(y, restart))

    @property
    def moving_inputs(self) -> Mask:
        return np.ptp(self.u, axis=0) > 0


def prepare(log: Log, least_noise: Array) -> Samples:
    every_row = np.arange(len(log.y))
    rows = np.concatenate([every_row[part] for part in stretches(log, outages(log))])
    restart = np.diff(rows, prepend=-2) > 1
    y, y_scaling = _scaled(log.y[rows])
    u, u_scaling = _scaled(log.u[rows])
    steps = [np.median(np.abs(np.diff(column[np.isfinite(column)]))) for column in y.T]
    floor = np.maximum(least_noise / y_scaling.scale, LEAST_NOISE_IN_STEPS * np.array(steps))
    floor = np.maximum(floor, LEAST_NOISE)
    return Samples(y, u, restart, _scored(y, restart), floor, y_scaling, u_scaling)


def _scored(y: Array, restart: Mask) -> Mask:
    taken = np.isfinite(y)
    earlier = np.cumsum(taken, axis=0) - taken
    earlier_in_stretch = earlier - earlier[restart][np.cumsum(restart) - 1]
    return taken & (earlier_in_stretch >= LOCATING_SAMPLES)


def _scaled(values: Array) -> tuple[Array, Scaling]:
    columns = np.ma.masked_invalid(values)
    is_moving = (columns.max(axis=0) > columns.min(axis=0)).filled(False)
    # The mean of equal numbers may differ from them by rounding.
    mean = np.where(is_moving, columns.mean(axis=0).filled(0), values[0])
    scale = np.where(is_moving, columns.std(axis=0).filled(1), 1.0)
    return np.ascontiguousarray((values - mean) / scale), Scaling(mean, scale)
