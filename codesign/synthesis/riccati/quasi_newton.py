"""Minimise a cost of the mixed H2/H∞ game over the gain and γ, by limited-memory BFGS.

A barrier keeps the iterates from the edge where the game has no value, and its weight μ falls in
stages. A step costs one Riccati and one Lyapunov equation.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array
from .mixed_norm import Game, Setting, barrier, gradient, solve_game

BARRIER_WEIGHTS = (1e-1, 1e-2, 1e-3, 1e-4)
MAX_STEPS = 150
MEMORY = 150
# A stage ends when the predicted decrease is below this part of μ. It also ends when the last few
# steps together gained less than the next part of μ, or than the least gain that is worth having.
DECREMENT = 0.02
RECENT_STEPS = 8
SLOW_PROGRESS = 0.02
LEAST_GAIN = 3e-4
# The curvature in a log γ is taken to go with its share of the cost, down to this part of the most.
LEAST_CURVATURE = 0.03
# Added to P in the barrier, relative to its size at the start.
PADDING = 1e-6
# The line search: Wolfe's conditions, and the most that log γ changes in a step.
SUFFICIENT_DECREASE = 1e-4
CURVATURE = 0.9
MAX_TRIALS = 12
TRIALS_FOR_CURVATURE = 2
MAX_LOG_STEP = 2.0
BACKTRACK = 0.3
# At a centre the barrier's slope in log γ is about −1. Much nearer the edge, the search crawls.
MAX_STEEPNESS = 4.0


class Cost(NamedTuple):
    """A logarithmic cost, which changes by `slope` times the change in J + `powers`·γ."""

    value: float
    slope: float
    powers: Array


class Stage(NamedTuple):
    game: Game
    barrier_weight: float
    has_converged: bool


class _Point(NamedTuple):
    game: Game
    merit: float
    gradient: Array
    residual_covariance: Array
    shares: Array

    @property
    def position(self) -> Array:
        return np.concatenate((self.game.L.ravel(), np.log(self.game.gamma)))

    @property
    def steepness(self) -> float:
        return -float(self.gradient[self.game.L.size :].sum())


class _Pair(NamedTuple):
    step: Array
    gradient_change: Array


class Descent:
    """`cost` is None for a game that breaks the budget."""

    def __init__(
        self,
        setting: Setting,
        cost: Callable[[Game], Cost | None],
        start: Game,
        *,
        moves_gain: bool = True,
    ) -> None:
        self._moves_gain = moves_gain
        self._setting, self._cost, self._game = setting, cost, start
        self._padding = PADDING * start.P.trace() / len(start.P)
        self._pairs: deque[_Pair] = deque(maxlen=MEMORY)
        self._mu = BARRIER_WEIGHTS[0]

    def stages(self) -> Iterator[Stage]:
        """The optimum for each barrier weight. There is at least one."""
        has_converged = True
        for self._mu in BARRIER_WEIGHTS:
            if (point := self._point(self._game)) is None:
                raise SolverError("the search for a gain has no gradient")
            point, is_centred = self._centre(point)
            # A search that jams at an edge stays there, and then only looks converged.
            has_converged &= is_centred
            self._game = point.game
            yield Stage(point.game, self._mu, has_converged)

    def _centre(self, point: _Point) -> tuple[_Point, bool]:
        """The least merit found for this barrier weight, and whether the search converged."""
        merits = deque([math.inf], maxlen=RECENT_STEPS)
        for _ in range(MAX_STEPS):
            direction = self._direction(point)
            is_flat = 0 <= -direction @ point.gradient < DECREMENT * self._mu
            if is_flat or merits[0] - point.merit < max(SLOW_PROGRESS * self._mu, LEAST_GAIN):
                return point, True
            merits.append(point.merit)
            if (moved := self._line_search(point, direction)) is not None:
                self._remember(point, moved)
                point = moved
            elif self._pairs:
                self._pairs.clear()
            else:
                break
        return point, False

    def _point(self, game: Game | None) -> _Point | None:
        if game is None or (cost := self._cost(game)) is None:
            return None
        slopes = gradient(self._setting, game, cost.slope, self._mu, self._padding)
        shares = cost.slope * cost.powers * game.gamma
        by_log_gamma = slopes.log_gamma + shares
        flat = np.concatenate((self._moves_gain * slopes.L.ravel(), by_log_gamma))
        if not np.isfinite(flat).all():
            return None
        merit = cost.value + self._mu * barrier(game, self._padding)
        return _Point(game, merit, flat, slopes.residual_covariance, shares)

    def _remember(self, old: _Point, new: _Point) -> None:
        pair = _Pair(new.position - old.position, new.gradient - old.gradient)
        if pair.step @ pair.gradient_change > 0:
            self._pairs.append(pair)

    def _direction(self, point: _Point) -> Array:
        """Nocedal's two-loop recursion."""
        direction, weights = -point.gradient, []
        for step, change in reversed(self._pairs):
            weights.append(step @ direction / (step @ change))
            direction = direction - weights[-1] * change
        direction = self._preconditioned(point, direction)
        for (step, change), weight in zip(self._pairs, reversed(weights), strict=True):
            direction = direction + (weight - change @ direction / (step @ change)) * step
        return direction

    def _preconditioned(self, point: _Point, vector: Array) -> Array:
        """With the worst δ held fixed, the Hessian in L is 2 P ⊗ Cov(residual)."""
        L, P = point.game.L, point.game.P
        by_gain = np.linalg.solve(
            P + self._padding * np.eye(len(P)), vector[: L.size].reshape(L.shape)
        )
        by_gain = np.linalg.solve(2 * point.residual_covariance, by_gain.T).T
        curvatures = np.maximum(point.shares / (point.shares.max() or 1), LEAST_CURVATURE)
        return np.concatenate((by_gain.ravel(), vector[L.size :] / curvatures))

    def _line_search(self, start: _Point, direction: Array) -> _Point | None:
        L, descent = start.game.L, direction @ start.gradient
        if not descent < 0:
            return None
        gain_step, log_step = direction[: L.size].reshape(L.shape), direction[L.size :]
        longest = MAX_LOG_STEP / max(np.abs(log_step).max(), 1e-12)
        steepest = max(MAX_STEEPNESS, start.steepness)
        best, short, long, length = None, 0.0, math.inf, min(1.0, longest)
        last_trial = MAX_TRIALS
        for count in range(MAX_TRIALS):
            gamma = start.game.gamma * np.exp(length * log_step)
            trial = self._point(solve_game(self._setting, L + length * gain_step, gamma))
            if (
                trial is None
                or not trial.merit <= start.merit + SUFFICIENT_DECREASE * length * descent
                or trial.steepness > steepest
            ):
                long = length
            elif trial.gradient @ direction >= CURVATURE * descent or length >= longest:
                return trial
            else:
                best, short = trial, length
            if best is not None and long < math.inf:
                last_trial = min(last_trial, count + TRIALS_FOR_CURVATURE)
            if count >= last_trial:
                break
            if math.isinf(long):
                length = min(2 * length, longest)
            else:
                length = (short + long) / 2 if short else BACKTRACK * long
        return best
