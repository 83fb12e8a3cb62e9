"""Share an error budget among the sensors so that they send as little as possible."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..errors import InfeasibleError
from ..numerics.arrays import Array, Mask

# The part of the squared budget that is left unspent, so that rounding cannot exceed it.
UNSPENT = 1e-9
NEWTON_STEPS = 40
NEWTON_TOLERANCE = 1e-7
MULTIPLIER_STEPS = 100
# A search is taken to have at most this many duality gaps left to gain, and this part more through
# a better allocation.
GAPS_LEFT = 4
GAIN_FROM_ALLOCATION = 0.03
# While the gap is wide, several sensors may also change roles, and send this much less per gap.
TRAFFIC_PER_GAP = 1.2
# A sensor with less than this part of the mean traffic is on its way to not being needed.
IDLE_SHARE = 1e-2
# A search in log σ takes an allowance down to this part of its start.
LEAST_PART = 1e-12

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

Gains = TypeVar("Gains")


def at_best(duality_gap: float) -> float:
    """The factor by which a barrier method's objective may yet fall, from a centre."""
    return 1 / (1 + GAPS_LEFT * duality_gap + GAIN_FROM_ALLOCATION)


class QuadraticBound(NamedTuple):
    """For fixed gains, the squared bound is `constant` + Σ `gamma` (`offset` + σ)²."""

    constant: float
    gamma: Array
    offset: Array

    def square(self, allowances: Array | float) -> float:
        return float(self.constant + self.gamma @ (self.offset + allowances) ** 2)

    def room(self, budget: float) -> float:
        return budget**2 * (1 - UNSPENT) - self.square(0)

    def fitted(self, shape: Array, budget: float) -> Array:
        """The multiple of the allowances `shape` that spends the budget, if that has room."""
        linear, quadratic = self.gamma @ (self.offset * shape), self.gamma @ shape**2
        room = self.room(budget)
        return shape * room / (linear + math.sqrt(linear**2 + quadratic * room))

    def spending(self, allowances: Array) -> float:
        """Half the rise in the squared bound, for a relative rise in all of the allowances."""
        return float(self.gamma @ (allowances * (self.offset + allowances)))


@dataclass(frozen=True)
class Traffic:
    """The expected traffic Σ cost Δy/(Δ + Δy), where an allowance σ buys Δ = σ/`spread`.

    A search may give up once it cannot get below `ceiling`, which other sensors have reached.
    """

    mean_step: Array
    costs: Array
    spread: Array
    ceiling: float = math.inf

    def of(self, used: Mask) -> "Traffic":
        return replace(
            self, mean_step=self.mean_step[used], costs=self.costs[used], spread=self.spread[used]
        )

    @property
    def has_rival(self) -> bool:
        return self.ceiling < math.inf

    @property
    def least_allowances(self) -> Array:
        """With less, a sensor alone would pass the ceiling."""
        return self.half_rate_allowance * np.maximum(self.costs / self.ceiling - 1, 0)

    def give_up_if_outdone(self, hoped_for: QuadraticBound, budget: float, gap: float) -> None:
        if not self.has_rival:
            return
        allowances = self.allocate(hoped_for, budget)
        unsettled = TRAFFIC_PER_GAP * gap if len(self.costs) > 1 else 0
        if allowances is None or self.per_sensor(allowances).sum() > self.ceiling * (1 + unsettled):
            raise InfeasibleError("other sensors do better")

    @property
    def half_rate_allowance(self) -> Array:
        """The σ at which a sensor sends half of its samples."""
        return self.spread * self.mean_step

    def per_sensor(self, allowances: Array) -> Array:
        return self.costs / (1 + allowances / self.half_rate_allowance)

    def is_busy(self, allowances: Array) -> Mask:
        load = self.per_sensor(allowances)
        return load > IDLE_SHARE * load.mean()

    def sent_per_saved(self, allowances: Array) -> float:
        """Traffic sent over traffic saved: as sensitive to σ at high rates as at low ones."""
        with np.errstate(divide="ignore"):
            saved = np.sum(self.costs / (1 + self.half_rate_allowance / allowances))
        return float(self.per_sensor(allowances).sum() / saved) if saved > 0 else math.inf

    def elasticity(self, allowances: Array) -> float:
        """The relative fall in `sent_per_saved`, for a relative rise in all of the allowances."""
        ratio = allowances / self.half_rate_allowance
        sent = self.per_sensor(allowances)
        fall = sent @ (ratio / (1 + ratio))
        return float(fall / sent.sum() + fall / (sent @ ratio))

    def allocate_rows(self, linear: Array, quadratic: Array | float, largest: Array) -> Array:
        """The allowances of least traffic with `linear` σ + `quadratic` σ² ≤ 1 in every row."""
        squares = np.broadcast_to(quadratic, linear.shape)

        def fitted(shape: Array) -> Array:
            half = linear @ shape / 2
            load = np.max(half + np.sqrt(half**2 + squares @ shape**2))
            return np.minimum(shape / max(load, 1e-150), largest)

        # Each sensor starts from what it could have alone.
        start = fitted(1 / np.maximum((linear + np.sqrt(squares)).max(axis=0), 1 / largest))
        if len(start) == 1:
            return start
        from scipy.optimize import minimize

        def slack(log_allowances: Array) -> Array:
            allowances = np.exp(log_allowances)
            return -np.log(linear @ allowances + squares @ allowances**2 + LEAST_PART)

        found = minimize(
            self.log_cost,
            np.log(start),
            jac=True,
            method="SLSQP",
            bounds=np.log([LEAST_PART * start, largest]).T,
            constraints={"type": "ineq", "fun": slack},
        )
        return min(start, fitted(np.exp(found.x)), key=self.sent_per_saved)

    def log_cost(self, log_allowances: Array) -> tuple[float, Array]:
        """The log of `sent_per_saved`, and its gradient."""
        ratio = np.exp(log_allowances) / self.half_rate_allowance
        sent = self.costs / (1 + ratio)
        fall, total, saved = sent * ratio / (1 + ratio), sent.sum(), sent @ ratio
        return math.log(total / saved), -fall * (1 / total + 1 / saved)

    def allocate(self, bound: QuadraticBound, budget: float) -> Array | None:
        """The allowances of least traffic within the budget, or None if even zero exceeds it."""
        if not (room := bound.room(budget)) > 0:
            return None
        bound = bound._replace(gamma=np.maximum(bound.gamma, 1e-300))
        shape = np.ones(1) if len(bound.gamma) == 1 else self._equal_marginal_savings(bound, room)
        return bound.fitted(shape, budget)

    def _equal_marginal_savings(self, bound: QuadraticBound, room: float) -> Array:
        """Allowances at which every sensor saves the same traffic for the same error.

        With t = Δ/Δy and the Lagrange multiplier λ, that is (1 + t)² (t + offset) = cost/(λ γ).
        """
        unit = self.half_rate_allowance
        offset, gamma = bound.offset / unit, bound.gamma * unit**2
        cost_per_gamma = self.costs / gamma

        def solve_cubic(log_multiplier: float) -> Array:
            right_side = cost_per_gamma * math.exp(-log_multiplier)
            # Both guesses lie above the root, from where Newton's method cannot overshoot.
            t = np.minimum(np.cbrt(right_side), np.maximum(right_side - offset, 0))
            for _ in range(NEWTON_STEPS):
                residual = np.maximum((1 + t) ** 2 * (t + offset) - right_side, 0) * (t > 0)
                change = residual / ((1 + t) * (1 + 3 * t + 2 * offset))
                t = t - change
                if (change <= NEWTON_TOLERANCE * t).all():
                    break
            return np.maximum(t, 0)

        def log_multipliers(part: float) -> Array:
            """Those at which each sensor would take this part of the room."""
            spent = part * room / gamma
            t = spent / (offset + np.sqrt(offset**2 + spent))
            return np.log(cost_per_gamma) - 2 * np.log1p(t) - np.log(t + offset)

        # One sensor taking twice the room is too much, and all sharing half of it too little.
        low = log_multipliers(2).max() - 1e-9
        high = log_multipliers(0.5 / len(gamma)).max() + 1e-9
        log_multiplier = (low + high) / 2
        for _ in range(MULTIPLIER_STEPS):
            t = solve_cubic(log_multiplier)
            spent = float(gamma @ (t * (t + 2 * offset)))
            if abs(spent - room) <= NEWTON_TOLERANCE * room:
                break
            low, high = (log_multiplier, high) if spent > room else (low, log_multiplier)
            # Newton's method on the log of the spending, or bisection if it leaves the bracket.
            if spent > 0:
                s, level = t[t > 0], (t + offset)[t > 0]
                fall = 2 * gamma[t > 0] @ (level**2 * (1 + s) / (1 + s + 2 * level))
                log_multiplier += math.log(spent / room) * spent / fall
            if not low < log_multiplier < high:
                log_multiplier = (low + high) / 2
        return unit * (t if t.any() else solve_cubic(low))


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


def alternate(
    allocator: Allocator, best_gains: Callable[[Array], tuple[QuadraticBound, Gains]]
) -> Gains:
    """The last gains. `allocator.allowances` are then those allocated from them.

    Each certificate also covers the allowances allocated from it, so once an iterate is feasible
    all later ones are, and the traffic never rises.
    """
    tolerance = SINGLE_TOLERANCE if len(allocator.allowances) == 1 else SHARED_TOLERANCE
    previous = NOT_STARTED
    for _ in range(MAX_ROUNDS):
        bound, gains = best_gains(allocator.allowances)
        progress = allocator.step(bound)
        is_silent = progress.is_feasible and progress.objective < NEGLIGIBLE_TRAFFIC
        if is_silent or progress.has_settled(previous, tolerance):
            break
        previous = progress
    return gains
