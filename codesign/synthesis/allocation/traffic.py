"""Share an error budget among the sensors so that they send as little as possible."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ...errors import InfeasibleError, SolverError
from ...numerics.arrays import Array, Mask

# A sensor with less than this part of the traffic is on its way to not being needed.
IDLE = 1e-3
LEAST = 1e-7  # of the starting thresholds


class Tariff(NamedTuple):
    """For fixed gains the squared bound is `fixed` + Σ `price` (`offset` + `spread` Δ)²."""

    fixed: float
    price: Array
    offset: Array
    spread: float

    def square(self, deltas: Array | float) -> float:
        return float(self.fixed + self.price @ (self.offset + self.spread * deltas) ** 2)


@dataclass(frozen=True)
class Traffic:
    """The expected traffic Σ cost Δy/(Δ + Δy)."""

    mean_step: Array
    costs: Array

    def of(self, used: Mask) -> "Traffic":
        return Traffic(self.mean_step[used], self.costs[used])

    def each(self, deltas: Array) -> Array:
        return self.costs * self.mean_step / (deltas + self.mean_step)

    def odds(self, deltas: Array) -> float:
        """Traffic sent over traffic saved: as sensitive to Δ at high rates as at low ones."""
        with np.errstate(divide="ignore"):
            saved = np.sum(self.costs / (1 + self.mean_step / deltas))
        return float(self.each(deltas).sum() / saved) if saved > 0 else math.inf

    def allocate(self, tariff: Tariff, budget: float) -> Array | None:
        """The thresholds of least traffic within the budget, or None if even zero exceeds it."""
        target = budget**2 * (1 - 1e-9)
        room = target - tariff.square(0)
        if room <= 0:
            return None
        price, offset, spread = np.maximum(tariff.price, 1e-300), tariff.offset, tariff.spread
        shape = (
            np.ones(1) if len(price) == 1 else self._balanced(tariff._replace(price=price), room)
        )
        # The scale that spends the budget exactly solves a quadratic.
        linear, square = price @ (offset * spread * shape), price @ (spread * shape) ** 2
        return shape * room / (linear + math.sqrt(linear**2 + square * room))

    def _balanced(self, tariff: Tariff, room: float) -> Array:
        """Thresholds at which every sensor saves the same traffic for the same error."""
        from scipy.optimize import brentq

        # With z = 1 + Δ/Δy that is the cubic z² (z − 1 + floor) = worth / multiplier.
        unit = tariff.spread * self.mean_step
        floor, price = tariff.offset / unit, tariff.price * unit**2
        worth = self.costs / price

        def steps(log_multiplier: float) -> Array:
            goal = worth * math.exp(-log_multiplier)
            t = np.minimum(np.cbrt(goal), np.maximum(goal - floor, 0))
            for _ in range(40):
                excess = np.maximum((1 + t) ** 2 * (t + floor) - goal, 0) * (t > 0)
                change = excess / ((1 + t) * (1 + 3 * t + 2 * floor))
                t = t - change
                if (change <= 1e-7 * t).all():
                    break
            return np.maximum(t, 0)

        def overspend(log_multiplier: float) -> float:
            t = steps(log_multiplier)
            return float(np.cbrt(price @ (t * (t + 2 * floor)) / room) - 1)

        # The multiplier at which each sensor would take a given part of the room.
        def multipliers(part: float) -> Array:
            t = part * room / price / (floor + np.sqrt(floor**2 + part * room / price))
            return np.log(worth) - 2 * np.log1p(t) - np.log(t + floor)

        low, high = multipliers(2).max() - 1e-9, multipliers(0.5 / len(price)).max() + 1e-9
        return self.mean_step * steps(brentq(overspend, low, high, xtol=1e-13))


class Allocator:
    """The threshold half of the alternation: new thresholds for each new certificate."""

    def __init__(self, traffic: Traffic, budget: float, deltas: Array) -> None:
        self.traffic, self.budget, self.deltas = traffic, budget, deltas
        self._start = deltas

    def step(self, tariff: Tariff, gap: float = 0) -> float:
        """Move `deltas`, and return a figure that stops changing when they have settled.

        `gap` is the part of the squared bound that better gains may yet save.
        """
        allocation = self.traffic.allocate(tariff, self.budget)
        if allocation is None:
            # Thresholds far below the gap would only spoil the scaling.
            floor = max(LEAST, gap**1.5) * self._start
            self.deltas = np.clip(floor, self.deltas / 4, self.deltas)
            return -tariff.square(self.deltas)
        # Short of the allocation is still feasible, and keeps the next solve well scaled.
        reach = 30 * np.maximum(self.deltas, tariff.offset)
        self.deltas = np.clip(allocation, LEAST * self._start, reach)
        return self.traffic.odds(self.deltas)


Fit = TypeVar("Fit")


def alternate(allocator: Allocator, fit: Callable[[Array], tuple[Fit, Tariff]]) -> Fit:
    """Alternate between gains for the thresholds and thresholds for the gains.

    Each certificate also covers the thresholds allocated from it, so once an iterate is feasible
    all later ones are, and the traffic never rises.
    """
    merit, tolerance = math.nan, 1e-9 if len(allocator.deltas) == 1 else 1e-6
    for _ in range(60):
        solution, tariff = fit(allocator.deltas)
        merit, previous = allocator.step(tariff), merit
        if settled(merit, previous, tolerance) or 0 < merit < 1e-12:
            break
    return solution


def settled(merit: float, previous: float, tolerance: float) -> bool:
    return merit * previous > 0 and abs(merit) >= abs(previous) * (1 - tolerance)


class Candidate(Protocol):
    @property
    def deltas(self) -> Array: ...


Found = TypeVar("Found", bound=Candidate)


def choose_sensors(traffic: Traffic, widest: Callable[[Mask], Found]) -> Found:
    """The best of `widest(used)` over a search of the sets of sensors.

    The alternation only approaches Δ = ∞, and stalls between equal sensors. So sensors are also
    dropped outright while that lowers the traffic, and each is tried alone and left out.
    """
    m = len(traffic.costs)
    best = widest(np.ones(m, dtype=bool))
    tried: dict[bytes, Found | None] = {np.ones(m, dtype=bool).tobytes(): best}

    def attempt(used: Mask) -> float:
        """The odds with these sensors. `best` follows the lowest, and fewer sensors win a tie."""
        nonlocal best
        if used.tobytes() not in tried:
            try:
                tried[used.tobytes()] = widest(used) if used.any() else None
            except (InfeasibleError, SolverError):
                tried[used.tobytes()] = None
        if (found := tried[used.tobytes()]) is None:
            return math.inf
        surplus = int(np.isfinite(found.deltas).sum()) - int(np.isfinite(best.deltas).sum())
        if traffic.odds(found.deltas) * (1 + IDLE) ** surplus < traffic.odds(best.deltas):
            best = found
        return traffic.odds(found.deltas)

    alone = np.eye(m, dtype=bool)
    while True:
        start = best
        load = traffic.each(best.deltas)
        attempt(load > 10 * IDLE * load.sum() / m)
        used = np.isfinite(best.deltas)
        for sensor in sorted(alone[used], key=lambda sensor: attempt(used & ~sensor)):
            attempt(np.isfinite(best.deltas) & ~sensor)
        if best is start:
            break
    for sensor in alone:
        attempt(sensor)
        attempt(~sensor)
    return best
