"""What stands behind a design's promise."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..numerics.arrays import Array, frozen
from ..numerics.balancing import ratio_or_zero
from .scenario import Scenario


@dataclass(frozen=True, eq=False)
class Certificate:
    """A Lyapunov matrix P = `root`ᵀ `root` and each channel's share of the squared bound.

    The channels are scaled to unit power, so a share is the paper's γ σ². They are the columns of
    `noise_factor` (F, with F Fᵀ = Q), then each sensor's noise, then each sensor's deviation.
    """

    needs_white_noise: ClassVar[bool] = False

    root: Array
    noise_factor: Array
    shares: Array

    @property
    def P(self) -> Array:
        return self.root.T @ self.root

    @property
    def bound(self) -> float:
        return math.sqrt(self.shares.sum())

    def bound_with_gap(self, gap: float) -> float:
        """For an estimate that keeps within an RMS of `gap` of the certified one."""
        return self.bound + gap

    def largest_gap(self, budget: float) -> float:
        return budget - self.bound

    def sensor_shares(self, m: int) -> Array:
        """The part of the squared bound that grows with each of the `m` sensors' deviations."""
        return self.shares[-2 * m : -m] + self.shares[-m:]

    def narrowed(self, parts: Array) -> "Certificate":
        """The same inequality, for these parts of the deviations."""
        disturbances, noise, deviation = np.split(self.shares, [-2 * len(parts), -len(parts)])
        level = ratio_or_zero(noise + parts * deviation, noise + deviation)
        shares = np.concatenate((disturbances, level * noise, level * parts * deviation))
        return replace(self, shares=frozen(shares))


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fresh simulation that confirmed a calibrated design, and the start-up it left out."""

    confidence: float
    scenario: Scenario
    rms: float
    rate: float
    steps: int
    start_up_steps: int = 0


@dataclass(frozen=True, eq=False)
class Measurement:
    """The `rows` of a log that a design was tuned on, and what it did there for each output."""

    rows: int
    rms: Array
    messages: Array


@dataclass(frozen=True, eq=False)
class WhiteNoiseCertificate:
    """The three parts of the squared bound under white Gaussian noise.

    `kalman_variance` is that of the full-rate Kalman filter's weighted error. The estimate departs
    from that filter's: by `innovation_share` through the innovations, and by `shares`, a γ σ² for
    each sensor, through the deviations. P = `root`ᵀ `root` is the storage function of that
    departure, and `root` is empty where no deviation reaches the estimate.
    """

    needs_white_noise: ClassVar[bool] = True

    root: Array
    shares: Array
    kalman_variance: float
    innovation_share: float

    @property
    def P(self) -> Array:
        return self.root.T @ self.root

    @property
    def bound(self) -> float:
        return self.bound_with_gap(0)

    @property
    def departure(self) -> float:
        """The bound on the RMS distance from the Kalman filter's estimate."""
        return math.sqrt(self.innovation_share + self.shares.sum())

    def bound_with_gap(self, gap: float) -> float:
        """For an estimate that keeps within an RMS of `gap` of the certified one."""
        return math.sqrt(self.kalman_variance + (self.departure + gap) ** 2)

    def largest_gap(self, budget: float) -> float:
        return math.sqrt(max(budget**2 - self.kalman_variance, 0)) - self.departure

    def sensor_shares(self, m: int) -> Array:
        return self.shares

    def narrowed(self, parts: Array) -> "WhiteNoiseCertificate":
        return replace(self, shares=frozen(self.shares * parts**2))


Proof = Certificate | WhiteNoiseCertificate


@dataclass(frozen=True, eq=False)
class RowCertificate:
    """A certificate for the RMS of each row of the weights. All are for the same observer."""

    rows: tuple[Certificate | WhiteNoiseCertificate, ...]

    @property
    def needs_white_noise(self) -> bool:
        return any(row.needs_white_noise for row in self.rows)

    @property
    def row_bounds(self) -> Array:
        return np.array([row.bound for row in self.rows])

    def bound_with_gap(self, gaps: Array) -> Array:
        return np.array([row.bound_with_gap(gap) for row, gap in zip(self.rows, gaps, strict=True)])

    def largest_gap(self, limits: Array) -> Array:
        return np.array([row.largest_gap(top) for row, top in zip(self.rows, limits, strict=True)])


@dataclass(frozen=True, eq=False)
class ToleranceCertificate:
    """The half-width that each row's error keeps within, in two parts.

    `from_noise` is the half-width with every sample sent, and `from_deviations` the most that the
    unsent deviations can add to it.
    """

    # Unless the tolerance is to hold always, which the design's budget says.
    needs_white_noise: ClassVar[bool] = True

    from_noise: Array
    from_deviations: Array

    @property
    def row_bounds(self) -> Array:
        return self.from_noise + self.from_deviations

    def bound_with_gap(self, gaps: Array) -> Array:
        """For an estimate that is always within `gaps` of the certified one."""
        return self.row_bounds + gaps

    def largest_gap(self, tolerances: Array) -> Array:
        return tolerances - self.row_bounds
