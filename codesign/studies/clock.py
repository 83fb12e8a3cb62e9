"""The slowest periodic sampling that meets a budget in a scenario."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..errors import DivergenceError, InfeasibleError
from ..model.budgets import Goal
from ..model.link import with_duty_cycle, without_heartbeat
from ..model.plant import Plant
from ..model.scenario import Scenario, Seed
from ..numerics.root_search import last_passing, longest_passing
from ..progress import progress_bar
from ..schemes.estimators import EventKalman
from ..schemes.rivals import Periodic
from ..synthesis.baselines.clock import Clock, longest_period
from .trials import Ends, MonteCarlo, Trial

# A simulated period is judged on this many runs, of this many messages each.
RUNS, MESSAGES = 4, 2000
# Past the first edge, this many periods are tried, up to this many times as long.
TRIES, REACH = 4, 2


def clock_scenario(scenario: Scenario) -> Scenario:
    return replace(scenario, link=without_heartbeat(scenario.link))


def shortest_period(plant: Plant, scenario: Scenario) -> int:
    return int(with_duty_cycle(scenario.link, plant, False).min_interval.max())


def slowest_clock(
    plant: Plant, goal: Goal, scenario: Scenario, lag: int, max_steps: int | None, seed: Seed
) -> Clock:
    """The longest period for a Kalman filter: infinite if it needs no sample, NaN if none will do.

    It is exact in a nominal scenario. In any other it is simulated, and gets no safety margin. Its
    filter runs each message forward by `lag` steps, as its rival's does.
    """
    scenario, shortest = clock_scenario(scenario), shortest_period(plant, scenario)
    try:
        nominal = longest_period(plant, goal, shortest)
    except InfeasibleError:
        nominal = Clock(math.nan, math.nan)
    if scenario.is_nominal:
        return nominal
    if not scenario.link.delay.any() and scenario.truth is None:
        scenario = replace(scenario, u=None)  # it would not reach the error
    estimator = EventKalman(delay=lag)
    study = MonteCarlo(plant, goal, scenario, Ends(Periodic(), estimator), max_steps)

    @cache
    def tried(period: float) -> Trial | None:
        advance(1)
        ends = Ends(Periodic(period), estimator)
        steps = int(np.clip(MESSAGES * period, study.shortest, study.search_limit))
        try:
            trial = study.run(ends, steps, seed, RUNS)
            if not trial.is_settled and steps < study.search_limit:
                trial = study.run(ends, study.search_limit, seed, RUNS)
        except DivergenceError:
            return None
        return trial

    def passes(period: float) -> bool:
        return period >= shortest and (trial := tried(period)) is not None and trial.usage <= 1

    with progress_bar(0, " periods") as advance:
        period = nominal.period
        if goal.rate is None:
            period = _searched(passes, period, shortest, study.search_limit)
        trial = None if math.isnan(period) else tried(period)
    return Clock(period, math.inf if trial is None else trial.result.rms)


def _searched(
    passes: Callable[[float], bool], nominal: float, shortest: int, run_length: int
) -> float:
    """From the nominal period. A run says nothing of a period that is longer than itself."""
    if not math.isfinite(nominal) and passes(math.inf):
        return math.inf
    good = int(nominal) if math.isfinite(nominal) else shortest
    while not passes(good):
        if good == shortest:
            return math.nan
        good = max(good // 2, shortest)
    edge = last_passing(passes, good, max(good, run_length) + 1)
    if edge >= run_length:
        return edge
    return longest_passing(passes, edge, min(REACH * edge, run_length), TRIES)
