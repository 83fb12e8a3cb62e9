"""The sums that runs collect, the check that they still mean something, and their averages."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import DivergenceError
from ..model.plant import Plant
from ..numerics.arrays import Array
from ..numerics.equations import spectral_radius
from .kernel.records import Totals
from .layout import settled_prior

# An RMS beyond this is about to overflow when it is squared and summed.
MAX_RMS = 1e70
# A signal this many times another leaves only four digits of it.
SWAMPING_RATIO = 1e12


class Batch(NamedTuple):
    """Means over a stretch: of ‖W (x − x̂)‖², of each (x − x̂)², and of the messages per step."""

    weighted_square: float
    state_squares: Array
    rates: Array


class Mark(NamedTuple):
    """The sums at the start of a batch."""

    steps: int
    error: Array
    sent: Array


@dataclass
class Sums:
    """The compiled loop's totals over `steps` steps, and the sum of (x − x̂)(x − x̂)ᵀ."""

    totals: Totals
    error: Array
    steps: int = 0

    def add_errors(self, errors: Array) -> None:
        """Count a block's steps, given its rows of x − x̂."""
        self.steps += len(errors)
        with np.errstate(all="ignore"):  # `GrowthCheck` reports an overflow
            self.error += np.dot(errors.T, errors)

    def add(self, other: "Sums") -> None:
        self.steps += other.steps
        self.error += other.error
        for total, part in zip(self.totals, other.totals, strict=True):
            # The fields of a record are all floats, which NumPy adds only when it sees them so.
            total.view(float)[:] += part.view(float)

    def mark(self) -> Mark:
        return Mark(self.steps, self.error.copy(), self.totals.tallies["sent"].copy())

    def means(self, W: Array, since: Mark | None = None) -> Batch:
        steps, error, sent = self.steps, self.error, self.totals.tallies["sent"]
        if since is not None:
            steps, error, sent = steps - since.steps, error - since.error, sent - since.sent
        return Batch(float(np.vdot(W @ error, W)) / steps, error.diagonal() / steps, sent / steps)


class GrowthCheck:
    """Raises `DivergenceError` once a run has grown until its figures mean nothing."""

    def __init__(self, plant: Plant) -> None:
        self._noise = np.sqrt(np.abs(np.diag(settled_prior(plant))))
        self._is_watched = (self._noise > 0) | (spectral_radius(plant.A) > 1)
        smallest = self._noise[self._is_watched].min(initial=math.inf)
        self._safe_square = min(MAX_RMS, SWAMPING_RATIO * smallest) ** 2

    def __call__(self, sums: Sums, now: int) -> None:
        totals, noise = sums.totals, self._noise
        is_finite = bool(np.isfinite(totals.prior).all())
        largest = totals.state_square.max() + sums.error.diagonal().max()
        if is_finite and largest < self._safe_square * sums.steps:
            return
        state = np.sqrt(totals.state_square / sums.steps)
        error = np.sqrt(sums.error.diagonal() / sums.steps)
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
