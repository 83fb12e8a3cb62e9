"""The sums that runs collect, the check that they still mean something, and their averages."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import DivergenceError
from ..model.budgets import Goal, Observed
from ..model.plant import Plant, state_noise
from ..model.statistics import loop_matrix, settled_prior
from ..numerics.arrays import Array
from ..numerics.equations import spectral_radius
from ..numerics.observability import influences
from .kernel.records import Totals

# An RMS beyond this is about to overflow when it is squared and summed.
MAX_RMS = 1e70
# A signal this many times another leaves only four digits of it.
SWAMPING_RATIO = 1e12


class Batch(NamedTuple):
    """Means over a stretch: of ‖W (x − x̂)‖², of each (x − x̂)², and of the messages per step.

    `measures` are the budget's own.
    """

    weighted_square: float
    state_squares: Array
    rates: Array
    measures: Array


class Mark(NamedTuple):
    """The sums at the start of a batch."""

    steps: int
    error: Array
    sent: Array
    outside: Array


@dataclass
class Sums:
    """The compiled loop's totals over `steps` steps, and the sum of the outer products of its rows.

    Those begin with x − x̂. `outside` and `peaks` are for the rows of a goal with tolerances.
    """

    goal: Goal
    totals: Totals
    error: Array
    outside: Array
    peaks: Array
    steps: int = 0

    def add_errors(self, rows: Array) -> None:
        self.steps += len(rows)
        with np.errstate(all="ignore"):  # `GrowthCheck` reports an overflow
            self.error += np.dot(rows.T, rows)
            if self.goal.share is not None and (tolerances := self.goal.row_limits) is not None:
                sizes = np.abs(self.goal.W @ rows[:, : self.goal.W.shape[1]].T)
                self.outside += np.count_nonzero(sizes > tolerances[:, None], axis=1)
                self.peaks = np.maximum(self.peaks, sizes.max(axis=1))

    def add(self, other: "Sums") -> None:
        self.steps += other.steps
        self.error += other.error
        self.outside += other.outside
        self.peaks = np.maximum(self.peaks, other.peaks)
        for total, part in zip(self.totals, other.totals, strict=True):
            # The fields of a record are all floats, which NumPy adds only when it sees them so.
            total.view(float)[:] += part.view(float)

    def mark(self) -> Mark:
        sent = self.totals.tallies["sent"].copy()
        return Mark(self.steps, self.error.copy(), sent, self.outside.copy())

    def means(self, since: Mark) -> Batch:
        steps, W = self.steps - since.steps, self.goal.W
        moments, n = (self.error - since.error) / steps, W.shape[1]
        rates = (self.totals.tallies["sent"] - since.sent) / steps
        outside = (
            self.outside if self.goal.share is None else (self.outside - since.outside) / steps
        )
        square = float(np.vdot(W @ moments[:n, :n], W))
        observed = Observed(square, moments, rates, outside, self.peaks)
        return Batch(
            square, moments.diagonal()[:n], rates, self.goal.budget._measure(self.goal, observed)
        )


class GrowthCheck:
    """Raises `DivergenceError` once a run has grown until its figures mean nothing."""

    def __init__(self, plant: Plant, feedback: Array | None) -> None:
        # Where no noise reaches, the filter's variance is rounding, and no scale for an input.
        is_disturbed = influences(plant.A.T, state_noise(plant))
        self._noise = is_disturbed * np.sqrt(np.abs(np.diag(settled_prior(plant))))
        self._is_watched = (self._noise > 0) | (spectral_radius(loop_matrix(plant, feedback)) > 1)
        smallest = self._noise[self._is_watched].min(initial=math.inf)
        self._safe_square = min(MAX_RMS, SWAMPING_RATIO * smallest) ** 2

    def __call__(self, sums: Sums, now: int) -> None:
        totals, noise = sums.totals, self._noise
        is_finite = bool(np.isfinite(totals.prior).all())
        squares = sums.error.diagonal()[: len(noise)]
        largest = totals.state_square.max() + squares.max()
        if is_finite and largest < self._safe_square * sums.steps:
            return
        state = np.sqrt(totals.state_square / sums.steps)
        error = np.sqrt(squares / sums.steps)
        if not (is_finite and state.max() < MAX_RMS and error.max() < MAX_RMS):
            cause = "the run diverged"
        elif (self._is_watched & (state > SWAMPING_RATIO * (error + noise))).any():
            cause = "the state grew until rounding swamped the error"
        elif noise.all() and (error > SWAMPING_RATIO * noise).all():
            cause = "the estimate diverged"
        else:
            return
        raise DivergenceError(
            f"{cause} by step {now}. An unstable plant needs a stabilising feedback=K "
            "(u = -K xhat); if it has one, lower the threshold or the loss, or check the gains."
        )
