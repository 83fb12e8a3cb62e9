"""Triggers tuned with the help of simulation: Y for a target rate, and timeouts."""

import math
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, SolverError
from ...model.arguments import (
    levels,
    positive,
    positive_levels,
    probability,
    seed_sequence,
    warn_unused,
)
from ...model.budgets import make_goal
from ...model.ends import Trigger
from ...model.plant import Plant, check_plant
from ...model.scenario import (
    Scenario,
    ScenarioKeywords,
    Seed,
    make_scenario,
)
from ...model.statistics import innovation_size
from ...numerics.root_search import largest_scale
from ...progress import progress_bar
from ...schemes.deadband import SendOnDelta
from ...schemes.estimators import EventKalman
from ...schemes.rivals import StochasticReference, StochasticTrigger
from ...synthesis.baselines.stochastic import rate_bounds
from ...synthesis.baselines.timeouts import longest_timeouts
from ..trials import RUNS, Ends, MonteCarlo

MESSAGES = 100_000  # enough to measure a rate to a few parts in a thousand
# How closely the search pins the log of the scale of Y.
EXACT_TOLERANCE, SIMULATED_TOLERANCE = 1e-10, 1e-3


def design_for_rate(
    plant: Plant,
    rate: float,
    *,
    reference: StochasticReference = "last",
    seed: Seed = None,
    **scenario: Unpack[ScenarioKeywords],
) -> StochasticTrigger:
    """A stochastic trigger that sends `rate` messages per step. It promises nothing of the error.

    Y weighs each sensor by its full-rate innovation. Its size comes from the exact formula for
    reference "zero" with no scenario, and otherwise from simulation.

    Parameters
    ----------
    plant : Plant
    rate : float
        Messages per step, between 0 and 1.
    reference : {"last", "zero", "prediction", "scaled_last"}
        As in `StochasticTrigger`.
    seed : int, SeedSequence or Generator, optional
    **scenario
        The scenario keywords of `simulate`.

    Returns
    -------
    StochasticTrigger

    Raises
    ------
    SolverError
        If no Y gives so low a rate.
    """
    check_plant(plant)
    rate, shared = probability("rate", rate), seed_sequence(seed)
    conditions, size = make_scenario(plant, scenario), innovation_size(plant)

    def trigger(scale: float) -> StochasticTrigger:
        return StochasticTrigger((scale / size) ** 2, reference)

    is_exact = trigger(1).reference == "zero" and not conditions.keywords()
    study = None if is_exact else _study(plant, conditions, trigger(1))

    def excess(scale: float) -> float:
        if study is None:
            return math.log(rate_bounds(plant, trigger(scale))[0] / rate)
        advance(1)
        steps = int(np.clip(MESSAGES / RUNS / rate, study.shortest, study.search_limit))
        trial = study.run(Ends(trigger(scale), study.estimator), steps, shared)
        return math.log(trial.result.rate / rate + 1e-9)

    with progress_bar(0, " trials") as advance:
        scale = largest_scale(excess, EXACT_TOLERANCE if is_exact else SIMULATED_TOLERANCE)
    if scale is None:
        raise SolverError(f"no Y gives a rate as low as {rate:g}")
    return trigger(scale)


def design_timeouts(
    plant: Plant,
    delta: ArrayLike,
    *,
    loss: ArrayLike,
    ratio: float = 5.0,
    mean_interval: ArrayLike | None = None,
    seed: Seed = None,
    **scenario: Any,
) -> SendOnDelta:
    """Send-on-delta with the longest timeouts that problem (11) of Nguyen and Suh (2009) allows.

    Under `loss`, each of the Kalman filter's prior variances may grow to `ratio` times its value
    with no loss. That is the filter's own figure and no guarantee: for one, calibrate with
    `max_interval` and `loss`.

    Parameters
    ----------
    plant : Plant
    delta : float or array_like
        Each sensor's threshold.
    loss : float or array_like
        Each sensor's chance of losing a message.
    ratio : float, default 5
        Above 1.
    mean_interval : float or array_like, optional
        The mean number of steps between messages with no timeout. By default it is simulated.
    seed : int, SeedSequence or Generator, optional
    **scenario
        The other scenario keywords of `simulate`, for that simulation.

    Returns
    -------
    SendOnDelta
        With the timeouts as its `max_interval`.
    """
    check_plant(plant)
    m = plant.n_sensors
    conditions = make_scenario(plant, scenario)
    deltas = levels("delta", delta, m, allow_inf=True)
    lost = make_scenario(plant, {"loss": loss}).link.loss
    for name in scenario if mean_interval is not None else ():
        warn_unused(name, "once mean_interval is given, as nothing is simulated")
    if positive("ratio", ratio) <= 1:
        raise InputError(f"ratio must be above 1; got {ratio:g}")
    if mean_interval is None:
        study = _study(plant, conditions, SendOnDelta(0))
        rates = study.run(
            Ends(SendOnDelta(deltas), study.estimator), study.search_limit, seed
        ).result.rates
    else:
        rates = 1 / positive_levels("mean_interval", mean_interval, m)
    dropouts = rates * lost
    return SendOnDelta(deltas, max_interval=longest_timeouts(plant, deltas, dropouts, float(ratio)))


def _study(plant: Plant, scenario: Scenario, trigger: Trigger) -> MonteCarlo:
    """For rates, on which neither a budget nor its weights bear."""
    goal = make_goal(1, plant, np.eye(plant.n_states))
    return MonteCarlo(plant, goal, scenario, Ends(trigger, EventKalman()), None)
