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


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fresh simulation that confirmed a calibrated design."""

    confidence: float
    scenario: Scenario
    rms: float
    rate: float
    steps: int
