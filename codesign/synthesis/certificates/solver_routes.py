"""The routes by an SDP solver to the certificates for any noise and for white noise."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array, Mask
from ..balanced import BalancedSystem, Filter
from ..problem import Problem
from ..riccati.mixed_norm import Game, Setting, solve_game
from ..route import widest_solution
from ..traffic import Allocator, QuadraticBound, Traffic, alternate
from . import white_noise
from .any_noise import AnyNoiseRoute, Solution
from .white_noise import WhiteNoiseRoute

if TYPE_CHECKING:
    from ..lmi import Theorem1

# The SDP is solved again, in better coordinates, while the log of its answer is this far from the
# guess that scaled it.
MAX_LOG_MISMATCH = 1.5
MAX_RESCALINGS = 8
MAX_SHARED_STATES = 20

# A coarse line search chooses the coordinates for a fine one. The tolerances are on log σ.
COARSE = 0.5
FINE = 1e-5

# The solver's γ is raised by these parts in turn, until its gain's game has a value.
SLACKS = 10.0 ** np.arange(-8, 1)
LEAST_SHARE = 1e-12
MAX_QUICK_STATES = 12


def takes_minutes(problem: Problem) -> bool:
    """At most. Sharing a budget among several sensors takes hundreds of SDPs."""
    m, n = problem.plant.C.shape
    return n <= MAX_SHARED_STATES or m == 1 or problem.budget is None


class SdpRoute(AnyNoiseRoute):
    """By the compact LMI: one SDP for one sensor."""

    name = "lmi"
    max_states = 60

    def optimise(self, system: BalancedSystem, allowances: Array) -> Filter:
        from ..lmi import least_bound

        levels = self.levels(system.used, allowances) / system.sensor_unit
        return least_bound(system, levels, self.solver)

    def search(self, used: Mask, allocator: Allocator) -> Solution | None:
        if used.sum() == 1 and (found := self._single_sdp(used, allocator)):
            return self.allocated(found, allocator.traffic, allocator.budget)
        return self.alternated(used, allocator)

    def _single_sdp(self, used: Mask, allocator: Allocator) -> Filter | None:
        """None if the budget leaves no room, which makes this SDP degenerate."""
        from ..lmi import largest_level

        for _ in range(MAX_RESCALINGS):
            guess = self.levels(used, allocator.allowances)
            system = self.balanced(used, allocator.allowances)
            level, budget = guess / system.sensor_unit, allocator.budget / system.error_unit
            try:
                found = largest_level(system, level, budget, self.solver)
                found = self.interior(found, allocator.allowances)
            except SolverError:
                return None
            if not allocator.step(self.quadratic_bound(system, found.gamma)).is_feasible:
                return None
            mismatch = self.levels(used, allocator.allowances) / guess
            if abs(math.log(np.max(mismatch))) < MAX_LOG_MISMATCH:
                return found
        return None


class LineSearchRoute(AnyNoiseRoute):
    """As the paper does it: a line search on the LMIs as printed."""

    name = "line"
    max_states = 30

    def optimise(self, system: BalancedSystem, allowances: Array) -> Filter:
        return self._theorem(system).solve(allowances / system.sensor_unit)

    def search(self, used: Mask, allocator: Allocator) -> Solution | None:
        if used.sum() > 1:
            return self.alternated(used, allocator)
        budget = allocator.budget
        if (coarse := self._root(used, allocator.allowances, budget, COARSE)) is None:
            return None
        fine = self._root(used, coarse.allowances, budget, FINE) or coarse
        return self.allocated(fine.filter, allocator.traffic, budget)

    def _theorem(self, system: BalancedSystem) -> "Theorem1":
        from ..lmi import Theorem1

        noise = self.least_error[system.used] / system.sensor_unit
        return Theorem1(system, noise, self.solver)

    def _root(self, used: Mask, start: Array, budget: float, tolerance: float) -> Solution | None:
        system = self.balanced(used, start)
        theorem = self._theorem(system)

        def attempt(scale: float) -> tuple[float, Solution]:
            allowances = scale * start
            found = self.interior(theorem.solve(allowances / system.sensor_unit), allowances)
            bound = self.quadratic_bound(system, found.gamma)
            excess = math.log(bound.square(allowances) / budget**2) / 2
            return excess, Solution(allowances, found, bound)

        return widest_solution(attempt, tolerance)


def takes_seconds(problem: Problem) -> bool:
    """Sharing a budget among several sensors takes hundreds of SDPs."""
    m, n = problem.plant.C.shape
    return n <= MAX_QUICK_STATES and (m == 1 or problem.budget is None)


class WhiteSdpRoute(WhiteNoiseRoute):
    """The reference for the descent."""

    name = "lmi"
    max_states = 40

    def optimise(self, setting: Setting, allowances: Array) -> white_noise.Solution:
        return white_noise.Solution(allowances, setting, self._game(setting, allowances))

    def search(self, used: Mask, traffic: Traffic, start: Array) -> white_noise.Solution | None:
        def best_gains(allowances: Array) -> tuple[QuadraticBound, tuple[Setting, Game]]:
            setting = self.setting(used, allowances)
            game = self._game(setting, allowances)
            return setting.quadratic_bound(game), (setting, game)

        gains = alternate(Allocator(traffic, self.budget(used), start), best_gains)
        return self.allocated(*gains, traffic)

    def _game(self, setting: Setting, allowances: Array) -> Game:
        from ..lmi import least_white_bound

        powers = setting.powers(allowances)
        L, gamma = least_white_bound(setting, powers, self.solver)
        gamma = np.maximum(gamma, LEAST_SHARE / powers)
        games = filter(None, (solve_game(setting, L, (1 + slack) * gamma) for slack in SLACKS))
        # Right at the edge, J is far above its value a little further in.
        best = min(games, key=lambda game: game.value + powers @ game.gamma, default=None)
        if best is None:
            raise SolverError("the solver's gain does not stabilise the error. Try another solver.")
        return best
