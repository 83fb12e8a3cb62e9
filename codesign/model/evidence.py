"""What stands behind a design's promise."""

import math
from dataclasses import dataclass

from ..numerics.arrays import Array
from .scenario import Scenario


@dataclass(frozen=True, eq=False)
class Certificate:
    """A Lyapunov matrix P = `root`ᵀ `root` and each channel's share of the squared bound.

    The channels are scaled to unit power, so a share is the paper's γ σ². They are the columns of
    `noise_factor` (F, with F Fᵀ = Q), then each sensor's noise, then each sensor's deviation.
    """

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
class WhiteNoiseCertificate:
    """The three parts of the squared bound under white Gaussian noise.

    `kalman_variance` is that of the full-rate Kalman filter's weighted error. The estimate departs
    from that filter's: by `innovation_share` through the innovations, and by `shares`, a γ σ² for
    each sensor, through the deviations. P = `root`ᵀ `root` is the storage function of that
    departure, and `root` is empty where no deviation reaches the estimate.
    """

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


Proof = Certificate | WhiteNoiseCertificate
