"""The least bound for a gain that is given, under either noise."""

import math
from dataclasses import replace

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array
from ...numerics.peak_gains import peak_gains
from ...schemes.estimators import GainScheduledObserver
from ..balanced import BalancedSystem
from ..certificates import any_noise, white_noise
from ..certificates.dissipation import error_map
from ..certificates.filter import Filter
from ..route import ErrorBound
from .central_filter import with_storage_function
from .mixed_norm import Game, Setting
from .mixed_norm_route import LEAST_SQUARE, MixedNormRoute, feasible_game
from .quasi_newton import Cost, Descent
from .route import RiccatiRoute, least_cost_filter


class FixedGainRoute(RiccatiRoute):
    """The error is a plant with no sensor, whose disturbances are all of the channels."""

    def optimise(self, system: BalancedSystem, allowances: Array) -> Filter:
        assert self.problem.gain is not None
        L, powers = system.own_gain(self.problem.gain), self.powers(system, allowances)
        change = system.balancing(L, 1 / powers)
        system, L = system.transformed(change), change.T_inverse @ L
        M = error_map(system.A, system.B, system.C, L, np.ones(len(allowances)))
        error = replace(system, A=M[:, : len(L)], B=M[:, len(L) :], C=system.C[:0])
        try:
            gamma = least_cost_filter(error, powers).gamma
        except SolverError:
            # The triangle inequality gives weights that will do, as no H∞ norm exceeds the ℓ1 norm.
            gains = np.linalg.norm(peak_gains(error.A, error.B, error.W), axis=0)
            gamma = gains / np.sqrt(powers) * (gains @ np.sqrt(powers))
        return with_storage_function(system, L, gamma, powers)

    def checked(self, solution: any_noise.Solution) -> ErrorBound:
        return self._certified(solution)

    def _observers(self, found: Filter, allowances: Array) -> list[GainScheduledObserver]:
        assert self.problem.gain is not None
        return [GainScheduledObserver(self.problem.gain, self.problem.gain)]


class FixedWhiteGainRoute(MixedNormRoute):
    def optimise(self, setting: Setting, allowances: Array) -> white_noise.Solution:
        assert self.problem.gain is not None
        powers = setting.powers(allowances)

        def cost(game: Game) -> Cost:
            square = LEAST_SQUARE + game.value + float(powers @ game.gamma)
            return Cost(math.log(square), 1 / square, powers)

        start = feasible_game(setting, setting.system.own_gain(self.problem.gain), powers)
        *_, last = Descent(setting, cost, start, moves_gain=False).stages()
        return white_noise.Solution(allowances, setting, last.game)

    def _or_kalman_gain(self, found: white_noise.Solution, _: Array) -> white_noise.Solution:
        return found

    def _faster(self, solution: white_noise.Solution, setting: Setting, game: Game) -> None:
        return None

    def _proved(self, allowances: Array, L: Array, root: Array, gamma: Array) -> ErrorBound | None:
        assert self.problem.gain is not None
        return super()._proved(allowances, self.problem.gain, root, gamma)
