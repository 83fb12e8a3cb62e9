"""The white-noise certificate from its SDP, which is the reference for the Riccati route."""

from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array, Mask
from ..allocation.alternation import Allocator, alternate
from ..allocation.traffic import QuadraticBound, Traffic
from ..certificates.white_noise import Solution, WhiteNoiseRoute
from ..problem import Problem
from ..riccati.mixed_norm import Game, Setting, solve_game

# The solver's γ is raised by these parts in turn, until its gain's game has a value.
SLACKS = 10.0 ** np.arange(-8, 1)
LEAST_SHARE = 1e-12
MAX_QUICK_STATES = 12


def takes_seconds(problem: Problem) -> bool:
    """Sharing a budget among several sensors takes hundreds of SDPs."""
    m, n = problem.plant.C.shape
    return n <= MAX_QUICK_STATES and (m == 1 or problem.budget is None)


class _Gains(NamedTuple):
    setting: Setting
    game: Game
    bound: QuadraticBound


class WhiteSdpRoute(WhiteNoiseRoute):
    name = "lmi"
    max_states = 40

    def optimise(self, setting: Setting, allowances: Array) -> Solution:
        return Solution(allowances, setting, self._game(setting, allowances))

    def search(self, used: Mask, traffic: Traffic, start: Array) -> Solution | None:
        def best_gains(allowances: Array) -> _Gains:
            setting = self.setting(used, allowances)
            game = self._game(setting, allowances)
            return _Gains(setting, game, setting.quadratic_bound(game))

        gains = alternate(Allocator(traffic, self.budget(used), start), best_gains)
        return self.allocated(gains.setting, gains.game, traffic)

    def _game(self, setting: Setting, allowances: Array) -> Game:
        from .mixed_norm import least_bound

        powers = setting.powers(allowances)
        L, gamma = least_bound(setting, powers, self.solver)
        gamma = np.maximum(gamma, LEAST_SHARE / powers)
        games = filter(None, (solve_game(setting, L, (1 + slack) * gamma) for slack in SLACKS))
        # Right at the edge, J is far above its value a little further in.
        best = min(games, key=lambda game: game.value + powers @ game.gamma, default=None)
        if best is None:
            raise SolverError("the solver's gain does not stabilise the error. Try another solver.")
        return best
