"""The mixed H2/H∞ cost of a gain, and the descent on it.

z = x̂_Kalman − x̂ follows z⁺ = a − L δ, where a = F z + (K − L) ν and F = (I − L C) A. Against the
worst δ at the price δᵀ Γ δ, the mean of ‖W z‖² is the value J of a linear-quadratic game.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ...errors import SolverError
from ...numerics.arrays import Array
from ...numerics.equations import gramian, riccati
from ..balanced import BalancedSystem
from ..certificates.white_check import Innovations
from ..start_up import Loop, sped_up
from ..traffic import QuadraticBound

# P counts as semidefinite if this part of its trace, added to its diagonal, makes it definite.
ROUNDING = 1e-12
# Every state has this weight at least, or the gain could run off in directions that have none.
LEAST_WEIGHT = 1e-10
EDGE_SLACKS = (0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)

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

# The part of the allowed loss that goes to raising γ. The rest is for the game's value.
PRICE_SHARE = 0.8


class Game(NamedTuple):
    """P solves the bounded-real equation. The worst δ is `policy` a, and `M` is Γ − Lᵀ P L."""

    L: Array
    gamma: Array
    F: Array
    P: Array
    M: Array
    policy: Array
    value: float


class Setting(NamedTuple):
    """A balanced system and its Kalman filter. `link_deviation` is in the user's units."""

    system: BalancedSystem
    kalman: Innovations
    link_deviation: Array

    def powers(self, allowances: Array) -> Array:
        """Each deviation's mean square in the system's units."""
        return ((self.link_deviation + allowances) / self.system.sensor_unit) ** 2

    def quadratic_bound(self, game: Game) -> QuadraticBound:
        unit = self.system.error_unit**2
        return QuadraticBound(
            constant=unit * (self.kalman.error_variance + game.value),
            gamma=unit * game.gamma / self.system.sensor_unit**2,
            offset=self.link_deviation,
        )


class Gradient(NamedTuple):
    """By L and by log γ. `residual_covariance` is that of what L multiplies, in the worst case."""

    L: Array
    log_gamma: Array
    residual_covariance: Array


def solve_game(setting: Setting, L: Array, gamma: Array, margin: Array | float = 0) -> Game | None:
    """None unless L stabilises, and the gain from δ to W z is below Γ.

    P meets the dissipation inequality by `margin`, which is added to WᵀW.
    """
    system, kalman = setting.system, setting.kalman
    F, lapack = system.A - L @ (system.C @ system.A), scipy.linalg.lapack
    weight = system.W.T @ system.W + LEAST_WEIGHT * np.eye(len(F)) + margin
    P = riccati(F.T, -L / gamma @ L.T, weight)
    if P is None or lapack.dpotrf(P + ROUNDING * P.trace() * np.eye(len(P)))[1]:
        return None
    PL = P @ L
    M = np.diag(gamma) - L.T @ PL
    factor, failed = lapack.dpotrf(M)
    if failed:
        return None
    policy = -lapack.dpotrs(factor, PL.T)[0]
    B = kalman.departure_input(L)
    return Game(L, gamma, F, P, M, policy, float(np.vdot(B, P @ B - PL @ (policy @ B))))


def strictly_inside(setting: Setting, game: Game, margin: float, shape: Array) -> Game | None:
    """By `margin` times `shape`, with the least rise in γ, which at the edge is far from none."""
    for slack in EDGE_SLACKS:
        gamma = game.gamma * (1 + margin + slack)
        if inside := solve_game(setting, game.L, gamma, margin * shape):
            return inside
    return None


def barrier(game: Game, padding: float) -> float:
    """log det(P + padding I) and the entropy, which both grow steep where the game has no value.

    The first also keeps slow poles away where they gain nothing.
    """
    padded = game.P + padding * np.eye(len(game.P))
    entropy = np.log(game.gamma).sum() - np.linalg.slogdet(game.M)[1]
    return float(np.linalg.slogdet(padded)[1] + entropy)


def gradient(
    setting: Setting,
    game: Game,
    value_weight: float,
    barrier_weight: float,
    padding: float,
) -> Gradient:
    """Of `value_weight` J + `barrier_weight` barrier.

    The worst δ may be held fixed when differentiating, so one Lyapunov equation gives it all. The
    barrier's gradient is that of extra noise on z and δ.
    """
    system, kalman = setting.system, setting.kalman
    L, F, P, policy, identity = game.L, game.F, game.P, game.policy, np.eye(len(game.P))
    CA, B = system.C @ system.A, kalman.departure_input(L)
    delta_noise = barrier_weight * np.linalg.inv(game.M)
    z_noise = barrier_weight * np.linalg.inv(P + padding * identity) + L @ delta_noise @ L.T
    E = identity - L @ policy  # z⁺ = E a
    EB = E @ B
    z_covariance = gramian(E @ F, value_weight * EB @ EB.T + z_noise)
    # The residual is r = C A z + ν + δ.
    r_from_z, r_from_innovation = CA + policy @ F, kalman.factor + policy @ B
    z_with_r = z_covariance @ r_from_z.T
    next_z_with_r = E @ (F @ z_with_r) + value_weight * EB @ r_from_innovation.T - L @ delta_noise
    delta_from_z, delta_from_innovation = policy @ F, policy @ B
    delta_power = (
        np.sum(delta_from_z @ z_covariance * delta_from_z, axis=1)
        + value_weight * np.sum(delta_from_innovation**2, axis=1)
        + delta_noise.diagonal()
    )
    return Gradient(
        L=-2 * P @ next_z_with_r,
        log_gamma=barrier_weight - game.gamma * delta_power,
        residual_covariance=r_from_z @ z_with_r
        + value_weight * r_from_innovation @ r_from_innovation.T
        + delta_noise,
    )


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
    """Limited-memory BFGS on the gain and γ. `cost` is None for a game that breaks the budget.

    A barrier keeps the iterates from the edge where the game has no value, and its weight μ falls
    in stages. A step costs one Riccati and one Lyapunov equation.
    """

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


def faster_game(setting: Setting, game: Game, powers: Array, slack_per_loss: float) -> Game | None:
    """One that settles sooner, or None. Each part of loss allows a cost `slack_per_loss` more.

    The gain gets a correction: that of a Kalman filter for the error's own slow modes.
    """
    CA, deviation_share = setting.system.C @ setting.system.A, float(powers @ game.gamma)
    if not deviation_share > 0:
        return None
    spread = np.sqrt(np.sum(setting.kalman.factor**2, axis=1) + powers)
    spread = np.where(spread > 0, spread, 1)
    rows = CA / spread[:, None]

    def redesign(extra: Array, loss: float) -> Game | None:
        if (prior := riccati(game.F, rows.T @ rows, extra @ extra.T)) is None:
            return None
        innovations = rows @ prior @ rows.T + np.eye(len(rows))
        correction = game.F @ np.linalg.solve(innovations, rows @ prior).T
        L, allowed = game.L + correction / spread, loss * slack_per_loss
        trial = solve_game(setting, L, game.gamma * (1 + PRICE_SHARE * allowed / deviation_share))
        if trial is None or trial.value - game.value > (1 - PRICE_SHARE) * allowed:
            return None
        return trial

    return sped_up(Loop(game.F, rows), redesign, lambda trial: trial.F)
