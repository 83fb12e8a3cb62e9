"""Alternate between gains for the allowances and allowances for the gains."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ...numerics.arrays import Array, Mask
from .traffic import QuadraticBound, Traffic

# In one round an allowance may grow or shrink by these factors, which keeps the next solve well
# scaled. It never falls below the last part of its starting value.
MAX_GROWTH = 30
MAX_SHRINKAGE = 4
LEAST_ALLOWANCE = 1e-7
MAX_ROUNDS = 60
# The relative improvement at which the rounds stop, with one sensor and with several.
SINGLE_TOLERANCE = 1e-9
SHARED_TOLERANCE = 1e-6
NEGLIGIBLE_TRAFFIC = 1e-12


class Progress(NamedTuple):
    """`objective` is the traffic once the budget is met, and until then the squared bound."""

    is_feasible: bool
    objective: float

    def has_settled(self, previous: "Progress", tolerance: float) -> bool:
        is_comparable = self.is_feasible == previous.is_feasible and self.objective > 0
        return is_comparable and self.objective >= previous.objective * (1 - tolerance)


NOT_STARTED = Progress(False, math.nan)


class Allocator:
    """The allowances' half of the alternation: new ones for each new bound."""

    def __init__(self, traffic: Traffic, budget: float, allowances: Array) -> None:
        self.traffic, self.budget, self.allowances = traffic, budget, allowances
        self._start = allowances

    def of(self, used: Mask) -> "Allocator":
        """For some of the sensors, from where they are now."""
        fewer = Allocator(self.traffic.of(used), self.budget, self._start[used])
        fewer.allowances = self.allowances[used]
        return fewer

    def step(self, bound: QuadraticBound, duality_gap: float = 0) -> Progress:
        """Move `allowances`. Better gains may yet save `duality_gap` of the squared bound."""
        allocation = self.traffic.allocate(bound, self.budget)
        if allocation is None:
            # Allowances far below the gap would only spoil the scaling.
            least = max(LEAST_ALLOWANCE, duality_gap**1.5) * self._start
            self.allowances = np.clip(least, self.allowances / MAX_SHRINKAGE, self.allowances)
            return Progress(False, bound.square(self.allowances))
        # Short of the allocation is still feasible.
        largest = MAX_GROWTH * np.maximum(self.allowances, self.traffic.spread * bound.offset)
        self.allowances = np.clip(allocation, LEAST_ALLOWANCE * self._start, largest)
        return Progress(True, self.traffic.sent_per_saved(self.allowances))


class HasBound(Protocol):
    @property
    def bound(self) -> QuadraticBound: ...


Gains = TypeVar("Gains", bound=HasBound)


def alternate(allocator: Allocator, best_gains: Callable[[Array], Gains]) -> Gains:
    """The last gains. `allocator.allowances` are then those allocated from them.

    Each certificate also covers the allowances allocated from it, so once an iterate is feasible
    all later ones are, and the traffic never rises.
    """
    tolerance = SINGLE_TOLERANCE if len(allocator.allowances) == 1 else SHARED_TOLERANCE
    previous = NOT_STARTED
    for _ in range(MAX_ROUNDS):
        gains = best_gains(allocator.allowances)
        progress = allocator.step(gains.bound)
        is_silent = progress.is_feasible and progress.objective < NEGLIGIBLE_TRAFFIC
        if is_silent or progress.has_settled(previous, tolerance):
            break
        previous = progress
    return gains
