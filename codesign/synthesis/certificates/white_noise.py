"""The mixed H2/H∞ certificate: for white Gaussian noise, and any pattern of transmissions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from ...errors import InfeasibleError, SolverError, budget_too_tight
from ...model.plant import state_noise
from ...model.statistics import decay_steps
from ...numerics.arrays import Array, Mask
from ...numerics.kalman import steady_kalman
from ...schemes.estimators import GainScheduledObserver
from ..balanced import balanced_system
from ..problem import Problem
from ..riccati.mixed_norm import (
    Cost,
    Descent,
    Game,
    Setting,
    Stage,
    faster_game,
    solve_game,
    strictly_inside,
)
from ..riccati.path_following import feasible_start
from ..route import SHORTFALL, ErrorBound, Route
from ..start_up import TRADES, Loop, Trade, is_much_slower, sped_up
from ..traffic import Traffic, at_best
from .dissipation import DESIGN_SAFETY, MARGINS
from .white_check import Innovations, departure_variance, innovations, proves, white_certificate

# Where only some deviations are zero, gains are sought for this part of the output's scale.
LEAST_DEVIATION = 1e-5
# The Kalman gain's least γ is found to this relative accuracy.
BISECTION_TOLERANCE = 1e-7
ROUNDING = 1e-14

# The start is a Kalman gain for more noise, by the first of these parts of the deviation's power
# that leaves most of the room in the budget unspent.
INFLATIONS = 10.0 ** -np.arange(0, 14)
START_SHARE = 0.25
FIRST_SCALE = 0.25
# So that the starting gain corrects even a mode that no disturbance excites.
FICTITIOUS_VARIANCE = 1e-4
# With no disturbance the bound can fall for ever. This much of a balanced error is as good as none.
LEAST_SQUARE = 1e-6
# With no gain any positive γ will do, so it is this part of the search's.
UNUSED_SHARE = 1e-9

# Here a loss buys its square in speed, so a very slow gain may give up more.
NODE_TRADES = (*TRADES, Trade(10_000, 0.015, 4))


class Solution(NamedTuple):
    """`traffic` chose the allowances, if they were not given. No deviation needs no `game`."""

    allowances: Array
    setting: Setting | None = None
    game: Game | None = None
    traffic: Traffic | None = None
    is_rough: bool = False


@dataclass(frozen=True)
class WhiteNoiseRoute(Route[Solution]):
    """With no SDP solver: a descent on the gain itself."""

    _filters: dict[bytes, Innovations] = field(default_factory=dict)

    def proves(self, claim: ErrorBound) -> bool:
        return proves(self.problem, claim)

    def optimise(self, setting: Setting, allowances: Array) -> Solution:
        """The game of least bound for the allowances of the setting's sensors."""
        if (given := self.problem.gain) is not None:
            game = _for_gain(setting, setting.system.own_gain(given), setting.powers(allowances))
            return Solution(allowances, setting, game)
        stage = _least_bound_stage(setting, allowances)
        return Solution(allowances, setting, stage.game, is_rough=not stage.has_converged)

    def search(self, used: Mask, traffic: Traffic, start: Array) -> Solution | None:
        """The best allowances, from a guess on, or None if no gain met the budget."""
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

    def least_bound(self, allowances: Array) -> Solution:
        used = np.isfinite(allowances)
        if not (allowances + self.problem.link_deviation)[used].any():
            return Solution(allowances)
        sought = np.maximum(allowances, LEAST_DEVIATION * self.problem.output_scale)[used]
        found = self._or_kalman_gain(self.optimise(self.setting(used, sought), sought), sought)
        return found._replace(allowances=allowances)

    def max_allowances(self, used: Mask, traffic: Traffic, budget: float) -> Solution:
        traffic, kalman = traffic.of(used), self.kalman(used)
        room = kalman.without_excess(budget) ** 2 - kalman.error_variance
        if not room > ROUNDING * budget**2:
            floor = math.sqrt(kalman.error_variance + kalman.excess**2)
            raise budget_too_tight(budget, floor, "the Kalman filter")
        start = self.problem.output_scale[used] / used.sum() * math.sqrt(room) / budget
        if (solution := self.search(used, traffic, start)) is not None:
            return self._or_kalman_gain(solution, solution.allowances[used])
        if traffic.has_rival:
            raise InfeasibleError("other sensors do better")
        # The search was scaled by the budget, which can hinder, so the second opinion is not.
        unscaled = replace(self, problem=replace(self.problem, budget=None))
        full_rate = unscaled.checked(unscaled.least_bound(np.where(used, 0, np.inf)))
        if full_rate.is_rough or full_rate.rms * (1 + SHORTFALL) < budget:
            raise SolverError("no gain was found, although the budget may leave room for one")
        raise budget_too_tight(budget, full_rate.rms, "the certificate")

    def budget(self, used: Mask) -> float:
        return self.kalman(used).without_excess(self.problem.budget or 0)

    def checked(self, solution: Solution) -> ErrorBound:
        allowances, setting, game, traffic, _ = solution
        if setting is not None and game is not None and (traffic is not None or game.L.any()):
            return super().checked(solution)
        # No deviation reaches the estimate, so no storage function is needed.
        problem, used = self.problem, np.isfinite(allowances)
        gain = np.zeros(problem.plant.C.T.shape)
        if game is None and problem.gain is None:
            gain[:, used] = node_gain(problem, self.kalman(used), used)
        no_storage = np.zeros((0, len(gain)))
        if (proved := self._proved(allowances, gain, no_storage, np.zeros(len(used)))) is None:
            raise SolverError("the Kalman filter is not stable; the plant is too ill-conditioned")
        return proved

    def faster(self, solution: Solution) -> Solution | None:
        setting, game = solution.setting, solution.game
        assert setting is not None and game is not None
        allowances, bound = solution.allowances[setting.system.used], setting.quadratic_bound(game)
        spending = bound.square(allowances)
        if solution.traffic is not None:
            spending = bound.spending(allowances)
        slack_per_loss = 2 * spending / setting.system.error_unit**2
        if (
            faster := faster_game(setting, game, setting.powers(allowances), slack_per_loss)
        ) is None:
            return None
        if solution.traffic is None:
            return solution._replace(game=faster)
        traded = self.allocated(setting, faster, solution.traffic)
        return traded and traded._replace(is_rough=solution.is_rough)

    def certified(self, solution: Solution) -> ErrorBound:
        allowances, setting, game, traffic, is_rough = solution
        assert setting is not None and game is not None
        problem, system = self.problem, setting.system
        # A margin in proportion to P costs least, but is lost in rounding if P is nearly singular.
        shapes = game.P, game.P.trace() * np.eye(len(game.P))
        for shape, margin in product(shapes, MARGINS):
            if (inside := strictly_inside(setting, game, margin, shape)) is None:
                continue
            if scipy.linalg.lapack.dpotrf(inside.P)[1]:
                continue
            bound = setting.quadratic_bound(inside)
            if traffic is not None and problem.budget is not None:
                budget = self.budget(system.used) * (1 - margin)
                if (narrowed := traffic.allocate(bound, budget)) is None:
                    continue
                searched = traffic.sent_per_saved(solution.allowances[system.used])
                is_rough |= traffic.sent_per_saved(narrowed) > (1 + SHORTFALL) * searched
                allowances = system.for_all_sensors(narrowed, np.inf)
            prices = system.for_all_sensors(bound.gamma, 0)
            proved = self._proved(
                allowances, system.user_gain(game.L), system.user_root(inside.P), prices
            )
            if proved is not None and (traffic is None or proved.rms <= (problem.budget or 0)):
                return replace(proved, is_rough=is_rough)
        raise SolverError("no certificate passed the check; the plant is too ill-conditioned")

    def kalman(self, used: Mask) -> Innovations:
        if (key := used.tobytes()) not in self._filters:
            self._filters[key] = innovations(self.problem.plant, self.problem.W, used)
        return self._filters[key]

    def setting(self, used: Mask, allowances: Array) -> Setting:
        """Coordinates that suit allowances of about this size."""
        link_deviation = np.broadcast_to(self.problem.link_deviation, len(used))[used]
        levels = self.problem.plant.v_rms[used] + link_deviation + allowances
        system, kalman = balanced_system(self.problem, used, levels), self.kalman(used)
        scaled = Innovations(
            system.from_user @ kalman.K * system.sensor_unit,
            kalman.factor / system.sensor_unit[:, None],
            kalman.error_variance / system.error_unit**2,
        )
        return Setting(system, scaled, link_deviation)

    def allocated(self, setting: Setting, game: Game, traffic: Traffic) -> Solution | None:
        budget = self.budget(setting.system.used)
        if (allowances := traffic.allocate(setting.quadratic_bound(game), budget)) is None:
            return None
        return Solution(setting.system.for_all_sensors(allowances, np.inf), setting, game, traffic)

    def _or_kalman_gain(self, found: Solution, allowances: Array) -> Solution:
        """A search stops just short of its optimum, which is sometimes the Kalman gain itself."""
        setting, game = found.setting, found.game
        assert setting is not None and game is not None
        if self.problem.gain is not None:
            return found
        # That gain has no innovation share, so γ may be this much larger for the same allowances.
        low, high = 0.0, 1 + game.value / float(game.gamma @ setting.powers(allowances))
        best = solve_game(setting, setting.kalman.K, high * game.gamma)
        if best is None or is_much_slower(best.F, game.F):
            return found
        while high - low > BISECTION_TOLERANCE * max(high, BISECTION_TOLERANCE):
            middle = (low + high) / 2
            if (trial := solve_game(setting, setting.kalman.K, middle * game.gamma)) is None:
                low = middle
            else:
                high, best = middle, trial
        if found.traffic is None:
            return found._replace(game=best)
        return self.allocated(setting, best, found.traffic) or found

    def _proved(self, allowances: Array, L: Array, root: Array, gamma: Array) -> ErrorBound | None:
        problem, used = self.problem, np.isfinite(allowances)
        L = L if problem.gain is None else problem.gain
        assumed, certificates = allowances + problem.link_deviation, []
        for ratio in sorted({1, problem.worst_case_ratio}):
            shares = gamma * np.where(used, ratio * assumed, 0) ** 2
            certificate = white_certificate(
                problem, self.kalman(used), L, ratio * assumed, root, shares, DESIGN_SAFETY
            )
            if certificate is None:
                return None
            certificates.append(certificate)
        return ErrorBound(
            allowances=allowances,
            estimator=GainScheduledObserver(L, L),
            rms=certificates[0].bound,
            route=self.name,
            certificate=certificates[0],
            worst_case_certificate=certificates[-1],
        )


def _least_bound_stage(setting: Setting, allowances: Array) -> Stage:
    powers = setting.powers(allowances)
    cost = _log_square(setting.kalman.error_variance + LEAST_SQUARE, powers)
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
    # At twice a feasible γ, J is less than twice the departure's variance.
    return feasible_start(partial(solve_game, setting, L), powers, FIRST_SCALE)


def _for_gain(setting: Setting, L: Array, powers: Array) -> Game:
    start = feasible_start(partial(solve_game, setting, L), powers, FIRST_SCALE)
    *_, last = Descent(setting, _log_square(LEAST_SQUARE, powers), start, moves_gain=False).stages()
    return last.game


def _log_square(floor: float, powers: Array) -> Callable[[Game], Cost]:
    def cost(game: Game) -> Cost:
        square = floor + game.value + float(powers @ game.gamma)
        return Cost(math.log(square), 1 / square, powers)

    return cost


def node_gain(problem: Problem, kalman: Innovations, used: Mask) -> Array:
    """The Kalman gain, or if that is slow a faster one that departs from it by very little."""
    plant, K = problem.plant, kalman.K
    A, C, R = plant.A, plant.C[used], plant.R[np.ix_(used, used)]
    if not used.any() or decay_steps(A - K @ (C @ A)) <= TRADES[0].steps:
        return K
    # A departure takes its own size from the room that a budget leaves for a gap, and otherwise
    # adds in squares to the Kalman filter's error.
    room = 0 if problem.budget is None else problem.budget**2 - kalman.error_variance

    def redesign(extra: Array, loss: float) -> Array | None:
        B = system.to_user @ extra
        noise = state_noise(plant) + B @ B.T
        try:
            L = steady_kalman(A, noise, C, R).gain
            departure = departure_variance(A, C, problem.W, kalman, L)
        except (SolverError, np.linalg.LinAlgError):
            return None
        allowed = loss**2 * room if room > 0 else 2 * loss * kalman.error_variance
        return L if departure <= allowed else None

    spreads = np.linalg.norm(kalman.factor, axis=1)
    system = balanced_system(problem, used, spreads)
    F = system.from_user @ (A - K @ (C @ A)) @ system.to_user
    rows = np.linalg.lstsq(kalman.factor, C @ A @ system.to_user)[0]
    faster = sped_up(Loop(F, rows), redesign, lambda L: A - L @ (C @ A), NODE_TRADES)
    return K if faster is None else faster
