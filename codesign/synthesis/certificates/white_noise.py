"""The mixed H2/H∞ certificate: for white Gaussian noise, and any pattern of transmissions."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np
import scipy

from ...errors import InfeasibleError, SolverError, budget_too_tight
from ...numerics.arrays import Array, Mask
from ...schemes.estimators import GainScheduledObserver
from ..allocation.traffic import Traffic
from ..balanced import balanced_system
from ..problem import Problem
from ..riccati.faster_game import faster_game
from ..riccati.mixed_norm import Game, Setting, solve_game, strictly_inside
from ..route import SHORTFALL, ErrorBound, too_many_states
from ..start_up import is_much_slower
from .dissipation import DESIGN_SAFETY
from .innovations import Innovations, innovations
from .interior import MARGINS
from .node_gain import node_gain
from .white_check import proves, white_certificate

# Where only some deviations are zero, gains are sought for this part of the output's scale.
LEAST_DEVIATION = 1e-5
# The Kalman gain's least γ is found to this relative accuracy.
BISECTION_TOLERANCE = 1e-7
ROUNDING = 1e-14


class Solution(NamedTuple):
    """`traffic` chose the allowances, if they were not given. No deviation needs no `game`."""

    allowances: Array
    setting: Setting | None = None
    game: Game | None = None
    traffic: Traffic | None = None
    is_rough: bool = False


@dataclass(frozen=True)
class WhiteNoiseRoute(ABC):
    """What the routes to this certificate share. Each supplies `optimise` and `search`."""

    problem: Problem
    solver: str = "CLARABEL"
    _filters: dict[bytes, Innovations] = field(default_factory=dict)
    name: ClassVar[str]
    max_states: ClassVar[int]

    def refusal(self) -> str:
        return too_many_states(self.problem, self.name, self.max_states, "the Riccati route")

    def proves(self, claim: ErrorBound) -> bool:
        return proves(self.problem, claim)

    def rules_out(self, allowances: Array) -> bool:
        return self.problem.is_below_kalman(allowances)

    @abstractmethod
    def optimise(self, setting: Setting, allowances: Array) -> Solution:
        """The game of least bound for the allowances of the setting's sensors."""

    @abstractmethod
    def search(self, used: Mask, traffic: Traffic, start: Array) -> Solution | None:
        """The best allowances, from a guess on, or None if no gain met the budget."""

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
        setting, game = solution.setting, solution.game
        if setting is None or game is None:
            used = np.isfinite(solution.allowances)
            gain = node_gain(self.problem, self.kalman(used), used) @ np.eye(len(used))[used]
            return self._without_storage(solution.allowances, gain)
        if solution.traffic is None and not game.L.any():
            return self._without_storage(solution.allowances, setting.system.user_gain(game.L))
        with suppress(SolverError, np.linalg.LinAlgError):
            if (faster := self._faster(solution, setting, game)) is not None:
                return self._certified(faster)
        return self._certified(solution)

    def _faster(self, solution: Solution, setting: Setting, game: Game) -> Solution | None:
        """With a gain that settles sooner, if the solution's is slow and that costs little."""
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

    def _certified(self, solution: Solution) -> ErrorBound:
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

    def _without_storage(self, allowances: Array, gain: Array) -> ErrorBound:
        """For a gain through which no deviation reaches the estimate."""
        no_storage = np.zeros((0, len(gain)))
        if (
            proved := self._proved(allowances, gain, no_storage, np.zeros(len(allowances)))
        ) is None:
            raise SolverError("the Kalman filter is not stable; the plant is too ill-conditioned")
        return proved

    def _proved(self, allowances: Array, L: Array, root: Array, gamma: Array) -> ErrorBound | None:
        problem, used = self.problem, np.isfinite(allowances)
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
