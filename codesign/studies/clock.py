"""The slowest periodic sampling that meets a budget in a scenario."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..errors import DivergenceError, InfeasibleError
from ..model.estimators import EventKalman
from ..model.plant import Plant
from ..model.scenario import Scenario, Seed
from ..model.triggers import Periodic
from ..numerics.arrays import Array
from ..progress import progress_bar
from ..synthesis.baselines.clock import last_passing, longest_passing, longest_period
from .trials import MonteCarlo

# A simulated period is judged on this many runs, of this many messages each.
RUNS, MESSAGES = 4, 2000
# Past the first edge, this many periods are tried, up to this many times as long.
TRIES, REACH = 4, 2


def is_nominal(scenario: Scenario) -> bool:
    """Whether the noise is the plant's own, and every message arrives at once."""
    return not scenario.keywords().keys() & {"w", "v", "w_mean", "loss", "delay"}


def clock_period(
    plant: Plant, W: Array, budget: float, scenario: Scenario, max_steps: int | None, seed: Seed
) -> float:
    """The longest period for a Kalman filter: infinite if it needs no sample, NaN if none will do.

    It is exact in a nominal scenario. In any other it is simulated, and gets no safety margin.
    """
    try:
        nominal = longest_period(plant, W, budget).period
    except InfeasibleError:
        nominal = math.nan
    if is_nominal(scenario):
        return nominal
    if scenario.delay is None:
        scenario = replace(scenario, u=None)  # it would not reach the error
    study = MonteCarlo(plant, W, scenario, EventKalman(), max_steps)

    @cache
    def passes(period: float) -> bool:
        advance(1)
        steps = int(np.clip(MESSAGES * period, study.shortest, study.search_limit))
        try:
            trial = study.run(Periodic(period), steps, seed, RUNS)
            if not trial.is_settled and steps < study.search_limit:
                trial = study.run(Periodic(period), study.search_limit, seed, RUNS)
        except DivergenceError:
            return False
        return trial.result.rms <= budget

    with progress_bar(0, " periods") as advance:
        return _searched(passes, nominal, study.search_limit)


def _searched(passes: Callable[[float], bool], nominal: float, run_length: int) -> float:
    """From the nominal period. A run says nothing of a period that is longer than itself."""
    if not math.isfinite(nominal) and passes(math.inf):
        return math.inf
    good = int(nominal) if math.isfinite(nominal) else 1
    while not passes(good):
        if (good := good // 2) == 0:
            return math.nan
    edge = last_passing(passes, good, max(good, run_length) + 1)
    if edge >= run_length:
        return edge
    return longest_passing(passes, edge, min(REACH * edge, run_length), TRIES)
