"""Suh's rule: the steady Kalman filter, with the deviation taken as white noise."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import SolverError, budget_too_tight
from ...model.statistics import UNIFORM, silent_kalman, weighted_rms
from ...numerics.arrays import Array, Mask
from ...numerics.equations import gramian
from ...numerics.root_search import largest_scale
from ...schemes.estimators import EventKalman
from ..route import ErrorBound, Route
from ..traffic import Allocator, QuadraticBound, Traffic, alternate

SCALE_TOLERANCE = 1e-7
# How far two machines may differ on the filter's figure.
ROUNDING = 1e-6


class Solution(NamedTuple):
    allowances: Array


class KalmanRule(Route[Solution]):
    def proves(self, claim: ErrorBound) -> bool:
        try:
            expected = self.problem.kalman_rms(claim.allowances)
        except SolverError:
            return False
        return claim.estimator == EventKalman() and expected <= claim.rms * (1 + ROUNDING)

    def least_bound(self, allowances: Array) -> Solution:
        return Solution(allowances)

    def max_allowances(self, used: Mask, traffic: Traffic, budget: float) -> Solution:
        plant, W = self.problem.plant, self.problem.W
        allowances = np.full(len(used), np.inf)

        def best_gain(trial: Array) -> tuple[QuadraticBound, None]:
            allowances[used] = trial
            steady = silent_kalman(plant, allowances / UNIFORM)
            F = plant.A - steady.gain @ plant.C @ plant.A
            gamma = np.diag(steady.gain.T @ gramian(F.T, W.T @ W) @ steady.gain)[used]
            constant = weighted_rms(W, steady.posterior) ** 2 - gamma @ trial**2
            return QuadraticBound(max(float(constant), 0), gamma, np.zeros(len(trial))), None

        if (floor := self.problem.kalman_rms(np.where(used, 0, np.inf))) > budget:
            raise budget_too_tight(budget, floor, "kalman")
        traffic = traffic.of(used)
        start = traffic.spread * self.problem.output_scale[used] / used.sum()
        allocator = Allocator(traffic, budget, start)
        with suppress(SolverError, np.linalg.LinAlgError):
            alternate(allocator, best_gain)
        shape = allocator.allowances

        def excess(scale: float) -> float:
            allowances[used] = scale * shape
            return math.log(max(self.problem.kalman_rms(allowances) / budget, 1e-300))

        # A slow filter costs the rounds their digits, and can leave them over the budget.
        if excess(1) > 0:
            allowances[used] = (largest_scale(excess, SCALE_TOLERANCE) or 0) * shape
        return Solution(allowances)

    def certified(self, solution: Solution) -> ErrorBound:
        return ErrorBound(
            allowances=solution.allowances,
            estimator=EventKalman(),
            rms=self.problem.kalman_rms(solution.allowances),
            route=self.name,
        )
