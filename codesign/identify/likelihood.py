"""The Gaussian likelihood of a state-space model, and its maximum by Fisher scoring."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..model.log import Log, outages, stretches
from ..numerics.arrays import Array, Mask
from ..numerics.equations import spectral_radius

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


PRIOR_VARIANCE = 100.0  # of each state at a restart; the states are scaled to about 1
DIFFERENCE_STEP = 1e-7
MAX_ITERATIONS = 40
# The search ends on a gain in deviance below this for each parameter. A parameter that moves by
# its standard error gains 1.
NEGLIGIBLE_GAIN = 0.01
# Levenberg and Marquardt's damping: its start, its limits, and the factor by which it moves.
FIRST_DAMPING = 1e-4
LEAST_DAMPING = 1e-12
MOST_DAMPING = 1e4
DAMPING_FACTOR = 8


class Model(NamedTuple):
    """x⁺ = A x + B (u − u0) + G w and y = y0 + C x + noise, in the units of `Samples`.

    w has unit variance, and an output's noise has variance v² above its floor.
    """

    A: Array
    B: Array
    C: Array
    G: Array
    v: Array
    y0: Array
    u0: Array

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def with_values(self, flat: Array) -> "Model":
        parts, first = [], 0
        for part in self:
            parts.append(flat[first : first + part.size].reshape(part.shape))
            first += part.size
        return Model._make(parts)


class Innovations(NamedTuple):
    error: Array
    variance: Array

    def deviance(self, scored: Mask) -> float:
        """−2 log likelihood of the samples marked, less a constant. Infinite if it overflows."""
        with np.errstate(all="ignore"):
            total = np.sum(np.log(self.variance) + self.error**2 / self.variance, where=scored)
        return float(total) if np.isfinite(total) else math.inf


class Optimum(NamedTuple):
    model: Model
    deviance: float


def filtered(model: Model, samples: Samples) -> Innovations:
    n, R = len(model.A), model.v**2 + samples.least_noise**2
    y, u = samples.y - model.y0, samples.u - model.u0
    matrices = model.A, model.B, model.C, model.G @ model.G.T, R
    return run_filter(*matrices, np.zeros(n), PRIOR_VARIANCE * np.eye(n), y, u, samples.restart)


def run_filter(*arrays: Array | Mask) -> Innovations:
    """`innovations`, given only the kind of array that it was compiled for."""
    from ..simulation.innovations import innovations

    plain: list[Any] = [np.require(array, requirements=["C", "W"]) for array in arrays]
    return Innovations(*innovations(*plain))


def maximise(start: Model, free: Mask, samples: Samples, *, no_growth: bool = False) -> Optimum:
    """The likeliest model near `start`, moving only the entries of `start.flat()` that are `free`.

    With `no_growth`, an A that has a growing mode is scaled back to the unit circle.
    """
    template = start.flat()

    def model_at(values: Array) -> Model:
        flat = template.copy()
        flat[free] = values
        model = start.with_values(flat)
        if no_growth:
            return model._replace(A=model.A / max(1.0, spectral_radius(model.A)))
        return model

    def run(values: Array) -> Innovations:
        return filtered(model_at(values), samples)

    values, damping = template[free], FIRST_DAMPING
    deviance, scale = run(values).deviance(samples.scored), np.zeros(len(values))
    for _ in range(MAX_ITERATIONS if deviance < math.inf else 0):
        gradient, information = _score(run, values, samples.scored)
        if not np.isfinite(information).all():
            break
        # As in MINPACK, a parameter keeps the largest scale it has had, or one that nears a
        # stationary point, as a noise level does at zero, would take wild steps.
        scale = np.maximum(scale, np.sqrt(np.diag(information)))
        unit = np.where(scale > 0, scale, 1)
        curvatures, directions = np.linalg.eigh(information / np.outer(unit, unit))
        slopes = directions.T @ (gradient / unit)
        while damping < MOST_DAMPING:
            step = -directions @ (slopes / (np.abs(curvatures) + damping)) / unit
            if (trial := run(values + step).deviance(samples.scored)) < deviance:
                break
            damping *= DAMPING_FACTOR
        else:
            break
        gain, values, deviance = deviance - trial, values + step, trial
        damping = max(damping / DAMPING_FACTOR, LEAST_DAMPING)
        if gain < NEGLIGIBLE_GAIN * len(values):
            break
    return Optimum(model_at(values), deviance)


def _score(run: Callable[[Array], Innovations], values: Array, scored: Mask) -> tuple[Array, Array]:
    """The deviance's gradient and its expected Hessian, by forward differences."""
    where = np.flatnonzero(scored)
    error, variance = (part.ravel()[where] for part in run(values))
    deviation = np.sqrt(variance)
    # The derivatives of each innovation and of its variance, both relative to its size.
    of_error, of_variance = np.empty((2, len(values), len(where)))
    with np.errstate(all="ignore"):
        for index, nudge in enumerate(DIFFERENCE_STEP * np.eye(len(values))):
            moved = run(values + nudge)
            of_error[index] = moved.error.ravel()[where] - error
            of_variance[index] = moved.variance.ravel()[where] - variance
        of_error /= DIFFERENCE_STEP * deviation
        of_variance /= DIFFERENCE_STEP * variance
        gradient = 2 * of_error @ (error / deviation) + of_variance @ (1 - error**2 / variance)
        return gradient, 2 * (of_error @ of_error.T) + of_variance @ of_variance.T
