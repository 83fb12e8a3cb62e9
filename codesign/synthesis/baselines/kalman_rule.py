"""Suh's rule: the steady Kalman filter, with the deviation taken as white noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import SolverError, budget_too_tight
from ...model.design import Design
from ...model.estimators import EventKalman
from ...model.promise import UNIFORM
from ...model.statistics import silent_kalman, weighted_rms
from ...model.triggers import SendOnDelta
from ...numerics.arrays import Array, Mask
from ...numerics.equations import gramian
from ..allocation.traffic import Allocator, Tariff, Traffic, alternate
from ..problem import Problem


class Thresholds(NamedTuple):
    deltas: Array


@dataclass(frozen=True)
class KalmanRule:
    problem: Problem

    def fixed(self, deltas: Array) -> Thresholds:
        return Thresholds(deltas)

    def widest(self, used: Mask, traffic: Traffic, budget: float) -> Thresholds:
        plant, W = self.problem.plant, self.problem.W
        deltas = np.full(len(used), np.inf)

        def fit(trial: Array) -> tuple[Tariff, Tariff]:
            deltas[used] = trial
            steady = silent_kalman(plant, deltas)
            loop = plant.A - steady.gain @ plant.C @ plant.A
            price = np.diag(steady.gain.T @ gramian(loop.T, W.T @ W) @ steady.gain)[used]
            fixed = weighted_rms(W, steady.posterior) ** 2 - price @ (UNIFORM * trial) ** 2
            tariff = Tariff(max(float(fixed), 0), price, np.zeros(len(trial)), UNIFORM)
            return tariff, tariff

        start = self.problem.output_scale[used] / used.sum()
        allocator = Allocator(traffic.of(used), budget, start)
        tariff = alternate(allocator, fit)
        if tariff.square(allocator.deltas) > budget**2:
            raise budget_too_tight(budget, math.sqrt(tariff.fixed), "kalman")
        for back_off in (0, 1e-7, 1e-5, 1e-3):
            deltas[used] = allocator.deltas * (1 - back_off)
            if expected_rms(self.problem, deltas) <= budget:
                return Thresholds(deltas)
        raise SolverError("the Kalman rule did not settle; the plant is too ill-conditioned")

    def design(self, solution: Thresholds) -> Design:
        expected = expected_rms(self.problem, solution.deltas)
        return Design(
            plant=self.problem.plant,
            rms_max=self.problem.budget or expected,
            weights=self.problem.W,
            method="kalman",
            route="riccati",
            trigger=SendOnDelta(solution.deltas),
            estimator=EventKalman(),
            rms_bound=expected,
        )


def expected_rms(problem: Problem, deltas: Array) -> float:
    return weighted_rms(problem.W, silent_kalman(problem.plant, deltas).posterior)
