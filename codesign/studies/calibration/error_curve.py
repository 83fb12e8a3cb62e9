"""Where a noisy, rising curve crosses a level: a bracketed Newton search that pools its points.

The curve is log(RMS error / budget), called the excess, against the log of a trigger's scale.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

SMALLEST, LARGEST = 1e-6, 1e9
# At these numbers of standard errors a point is clearly off a level, and two points give a slope.
CLEAR, CLEAR_RISE = 3.5, 6.0
# The slope is trusted to this fraction, so a point far from the level says little of the crossing.
SLOPE_ERROR = 0.25
MIN_SLOPE, MAX_SLOPE = 0.02, 20.0
# Limits on a step in the log of the scale. Too large a threshold is the slower to come back from.
MAX_STEP_DOWN, MAX_STEP_UP = 1.5, 0.4
# If the error is still low this far above the start, it has levelled off.
MAX_RISE = 6 * MAX_STEP_UP
MAX_POINTS = 40
# The noise at the crossing is judged from this many of the nearest points.
NEIGHBOURS = 5


class Point(NamedTuple):
    """The excess over some runs, infinite if they diverged, and its standard deviation in one."""

    log_scale: float
    excess: float
    spread: float = 0.0
    runs: int = 1


class Aim(NamedTuple):
    """The excess wanted is `margin` and `spreads` standard deviations of one run below zero.

    The search ends when it knows the excess to `tolerance`, or as well as `runs` runs would.
    """

    tolerance: float
    runs: float
    margin: float = 0.0
    spreads: float = 0.0


class ErrorCurve:
    """The points measured so far, and the slope near the crossing."""

    def __init__(self, measure: Callable[[float], Point], slope: float) -> None:
        self._measure, self.slope = measure, slope
        self.points: list[Point] = []

    def crossing(self, start: float, aim: Aim) -> float:
        """The scale with the excess aimed at, or 0 if even the smallest has more."""
        if not self.points:
            self.points.append(self._measure(start))
        ceiling = min(math.log(start) + MAX_RISE, math.log(LARGEST))
        for _ in range(MAX_POINTS):
            spread = self._spread(-aim.margin)
            level = -aim.margin - aim.spreads * spread
            low, high = self._bracket(level, spread)
            inside = [p for p in self.points if low.log_scale <= p.log_scale <= high.log_scale]
            guess, error = self._newton(inside, level, spread)
            width = high.log_scale - low.log_scale
            if any(_is_near(point, level, spread) for point in inside):
                guess = float(np.clip(guess, low.log_scale, min(high.log_scale, ceiling)))
                if error <= max(aim.tolerance, spread / math.sqrt(aim.runs)):
                    break
            elif min(width, level - low.excess) <= aim.tolerance or low.log_scale >= ceiling:
                return math.exp(low.log_scale)
            else:
                # Land just below the level, and let neither end of the bracket stall.
                guess -= aim.tolerance / 2 / self.slope
                inset = width / 8 if math.isfinite(width) else 0.0
                guess = float(np.clip(guess, low.log_scale + inset, high.log_scale - inset))
            if guess < math.log(SMALLEST):
                return 0.0
            self.points.append(self._measure(math.exp(guess)))
        return math.exp(guess)

    def _spread(self, level: float) -> float:
        """One run's standard deviation, pooled, as a point's own rises with its excess."""
        finite = (point for point in self.points if point.excess < math.inf)
        nearest = sorted(finite, key=lambda point: abs(point.excess - level))[:NEIGHBOURS]
        runs = sum(point.runs for point in nearest)
        return math.sqrt(sum(point.runs * point.spread**2 for point in nearest) / max(runs, 1))

    def _bracket(self, level: float, spread: float) -> tuple[Point, Point]:
        """The highest point clearly below the level, and the next one that is clearly above."""
        clear = [point for point in self.points if not _is_near(point, level, spread)]
        above = [point for point in clear if point.excess > level]
        # Noise can put a point on the wrong side, so one that was measured better overrules it.
        below = [
            point
            for point in clear
            if point.excess < level
            and not any(p.log_scale <= point.log_scale and p.runs > point.runs for p in above)
        ]
        low = max(below, default=Point(-math.inf, -math.inf))
        beyond = (point for point in above if point.log_scale >= low.log_scale)
        return low, min(beyond, default=Point(math.inf, math.inf))

    def _newton(self, points: list[Point], level: float, spread: float) -> tuple[float, float]:
        """The weighted mean of a Newton step from each point, and the error of its excess."""
        nearest = min(points, key=lambda point: abs(point.excess - level))
        if nearest.excess == math.inf:
            return nearest.log_scale - math.log(2), math.inf
        self._update_slope(nearest, spread)
        log_scale, excess, _, runs = np.array([p for p in points if p.excess < math.inf]).T
        gap = excess - level
        # Only the part of a gap that noise cannot explain calls the slope into doubt.
        variance = spread**2 / runs
        weights = 1 / (variance + SLOPE_ERROR**2 * np.maximum(gap**2 - variance, 0) + 1e-18)
        guess = np.average(log_scale - gap / self.slope, weights=weights)
        step = np.clip(guess - nearest.log_scale, -MAX_STEP_DOWN, MAX_STEP_UP)
        return nearest.log_scale + float(step), float(weights.sum() ** -0.5)

    def _update_slope(self, anchor: Point, spread: float) -> None:
        """Take the secant to the nearest point that clearly differs from `anchor`."""
        others = [p for p in self.points if p.log_scale != anchor.log_scale and p.excess < math.inf]
        for other in sorted(others, key=lambda point: abs(point.log_scale - anchor.log_scale)):
            distance = other.log_scale - anchor.log_scale
            secant = (other.excess - anchor.excess) / distance
            doubt = spread * math.sqrt(1 / other.runs + 1 / anchor.runs) / abs(distance)
            if secant > CLEAR_RISE * doubt:
                self.slope = secant
                break
            # No clear rise over this distance puts a limit on the slope.
            self.slope = min(self.slope, max(secant, 0) + CLEAR * doubt)
        self.slope = float(np.clip(self.slope, MIN_SLOPE, MAX_SLOPE))


def _is_near(point: Point, level: float, spread: float) -> bool:
    return abs(point.excess - level) <= CLEAR * spread / math.sqrt(point.runs)
