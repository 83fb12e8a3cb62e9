"""Triggers tuned with the help of simulation: Y for a target rate, and timeouts."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, SolverError
from ..model.arguments import levels, positive, positive_levels, probability, seed_sequence
from ..model.estimators import EventKalman
from ..model.plant import Plant, check_plant
from ..model.scenario import make_scenario
from ..model.statistics import innovation_size
from ..model.triggers import SendOnDelta, StochasticTrigger
from ..numerics.root_search import largest_scale
from ..synthesis.baselines.stochastic import rate_bounds
from ..synthesis.baselines.timeouts import longest_timeouts
from .trials import RUNS, Bench

MESSAGES = 100_000  # enough to measure a rate to a few parts in a thousand


def design_for_rate(
    plant: Plant, rate: float, *, reference: str = "last", seed: Any = None, **scenario: Any
) -> StochasticTrigger:
    """A stochastic trigger that sends `rate` messages per step. It promises nothing of the error.

    Y weighs each sensor by its full-rate innovation. Its size comes from the exact formula for
    reference "zero" with no scenario, and otherwise from simulation.
    """
    check_plant(plant)
    rate, shared = probability("rate", rate), seed_sequence(seed)
    conditions, size = make_scenario(plant, scenario), innovation_size(plant)

    def trigger(scale: float) -> StochasticTrigger:
        return StochasticTrigger((scale / size) ** 2, reference)

    is_exact = trigger(1).reference == "zero" and not conditions.keywords()
    bench = (
        None if is_exact else Bench(plant, np.eye(plant.n_states), conditions, EventKalman(), None)
    )

    def excess(scale: float) -> float:
        if bench is None:
            return math.log(rate_bounds(plant, trigger(scale))[0] / rate)
        steps = int(np.clip(MESSAGES / RUNS / rate, bench.first, bench.long))
        return math.log(bench.run(trigger(scale), steps, shared).result.rate / rate + 1e-9)

    if (scale := largest_scale(excess, 1e-10 if is_exact else 1e-3)) is None:
        raise SolverError(f"no Y gives a rate as low as {rate:g}")
    return trigger(scale)


def design_timeouts(
    plant: Plant,
    delta: ArrayLike,
    *,
    loss: ArrayLike,
    ratio: float = 5.0,
    mean_interval: ArrayLike | None = None,
    seed: Any = None,
    **scenario: Any,
) -> SendOnDelta:
    """Send-on-delta with the longest timeouts that problem (11) of Nguyen and Suh (2009) allows.

    Under `loss`, each of the Kalman filter's prior variances may grow to `ratio` times its value
    with no loss. That is the filter's own figure and no guarantee: for one, calibrate with
    `max_interval` and `loss`. `mean_interval` is the mean number of steps between messages with no
    timeout; by default it is simulated in the scenario.
    """
    check_plant(plant)
    m, conditions = plant.n_sensors, make_scenario(plant, scenario)
    deltas, lost = (
        levels("delta", delta, m, allow_inf=True),
        make_scenario(plant, {"loss": loss}).loss,
    )
    if positive("ratio", ratio) <= 1:
        raise InputError(f"ratio must be above 1; got {ratio:g}")
    if mean_interval is None:
        bench = Bench(plant, np.eye(plant.n_states), conditions, EventKalman(), None)
        rates = bench.run(SendOnDelta(deltas), bench.long, seed).result.rates
    else:
        rates = 1 / positive_levels("mean_interval", mean_interval, m)
    dropouts = rates * (0 if lost is None else lost)
    return SendOnDelta(deltas, max_interval=longest_timeouts(plant, deltas, dropouts, float(ratio)))
