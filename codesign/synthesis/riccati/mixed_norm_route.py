"""The white-noise certificate with no SDP solver: a descent on the gain itself."""

import math

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array, Mask
from ...numerics.kalman import steady_kalman
from ..allocation.traffic import Traffic, at_best
from ..certificates.innovations import departure_variance
from ..certificates.white_noise import Solution, WhiteNoiseRoute
from .mixed_norm import Game, Setting, solve_game
from .quasi_newton import Cost, Descent, Stage

# The start is a Kalman gain for more noise, by the first of these parts of the deviation's power
# that leaves most of the room in the budget unspent.
INFLATIONS = 10.0 ** -np.arange(0, 14)
START_SHARE = 0.25
START_SCALES = 4.0 ** np.arange(-1, 30)
# So that the starting gain corrects even a mode that no disturbance excites.
FICTITIOUS_VARIANCE = 1e-4
# With no disturbance the bound can fall for ever. This much of a balanced error is as good as none.
LEAST_SQUARE = 1e-6
# With no gain any positive γ will do, so it is this part of the search's.
UNUSED_SHARE = 1e-9


class MixedNormRoute(WhiteNoiseRoute):
    name = "riccati"
    max_states = 500

    def optimise(self, setting: Setting, allowances: Array) -> Solution:
        stage = _least_bound_stage(setting, allowances)
        return Solution(allowances, setting, stage.game, is_rough=not stage.has_converged)

    def search(self, used: Mask, traffic: Traffic, start: Array) -> Solution | None:
        setting, budget = self.setting(used, start), self.budget(used)
        error_unit = setting.system.error_unit

        def cost(game: Game) -> Cost | None:
            bound = setting.quadratic_bound(game)
            if (allowances := traffic.allocate(bound, budget)) is None:
                return None
            # What a little more room would save, if all allowances grew alike.
            slope = traffic.elasticity(allowances) * error_unit**2 / bound.spending(allowances)
            value = 2 * math.log(traffic.sent_per_saved(allowances))
            return Cost(value, slope, setting.powers(allowances))

        room = (budget / error_unit) ** 2 - setting.kalman.error_variance
        game = _start(setting, setting.powers(start), START_SHARE * room)
        if cost(game) is None and setting.link_deviation.any():
            game = _least_bound_stage(setting, np.zeros(len(start))).game
        if cost(game) is None:
            return None
        for stage in Descent(setting, cost, game).stages():
            game, gap = stage.game, stage.barrier_weight
            factor = at_best(gap)
            hoped_for = game._replace(value=factor * game.value, gamma=factor * game.gamma)
            traffic.give_up_if_outdone(setting.quadratic_bound(hoped_for), budget, gap)
        solution = self.allocated(setting, game, traffic)
        return solution and solution._replace(is_rough=not stage.has_converged)


def _least_bound_stage(setting: Setting, allowances: Array) -> Stage:
    powers, floor = setting.powers(allowances), setting.kalman.error_variance + LEAST_SQUARE

    def cost(game: Game) -> Cost:
        square = floor + game.value + float(powers @ game.gamma)
        return Cost(math.log(square), 1 / square, powers)

    scale = np.where(powers > 0, powers, powers.max())
    *_, last = Descent(setting, cost, _start(setting, scale, math.inf)).stages()
    # Where the readings are too coarse to help, a descent only creeps towards ignoring them.
    open_loop = solve_game(setting, 0 * last.game.L, UNUSED_SHARE * last.game.gamma)
    if open_loop and cost(open_loop).value < cost(last.game).value:
        return last._replace(game=open_loop)
    return last


def _start(setting: Setting, powers: Array, largest_value: float) -> Game:
    system, kalman = setting.system, setting.kalman
    A, C, H = system.A, system.C, system.B @ system.B.T
    R = (np.eye(len(C)) - C @ kalman.K) @ kalman.factor @ kalman.factor.T
    for inflation in INFLATIONS:
        noise = H + inflation * FICTITIOUS_VARIANCE * np.eye(len(A))
        L = steady_kalman(A, noise, C, (R + R.T) / 2 + inflation * np.diag(powers)).gain
        if departure_variance(A, C, system.W, kalman, L) < largest_value:
            break
    return feasible_game(setting, L, powers)


def feasible_game(setting: Setting, L: Array, powers: Array) -> Game:
    for scale in START_SCALES:
        # At twice a feasible γ, J is less than twice the departure's variance.
        if solve_game(setting, L, scale / powers) and (
            inside := solve_game(setting, L, 2 * scale / powers)
        ):
            return inside
    raise SolverError("the Riccati equation has no solution for any weights tried")
