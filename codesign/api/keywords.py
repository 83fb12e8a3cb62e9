"""Warnings of keywords that would change nothing, which several entry points share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.arguments import warn_unused
from ..model.budgets import Budget
from ..model.ends import Estimator, Trigger
from ..model.plant import Plant, Weights, error_weights
from ..model.scenario import Scenario
from ..numerics.arrays import Array


def given_names(keywords: Mapping[str, Any], *names: str) -> list[str]:
    return [name for name in names if keywords.get(name) is not None]


def budget_weights(plant: Plant, budget: Budget, weights: Weights) -> Array:
    if not budget._has_own_weights:
        return error_weights(plant, weights)
    if weights is not None:
        warn_unused("weights", f"with {type(budget).__name__}", "Give the budget its Q and R")
    return budget._goal(plant, np.eye(plant.n_states), np.inf).W


def warn_of_shares(keywords: Mapping[str, Any], is_shared: bool, needs_step: bool) -> None:
    """`costs` and `mean_step` weigh one threshold against another."""
    for name in (
        () if is_shared else given_names(keywords, "costs", *["mean_step"] * (not needs_step))
    ):
        warn_unused(name, "here, as no two thresholds share the budget")


def warn_of_scenario(
    keywords: Mapping[str, Any],
    scenario: Scenario,
    trigger: Trigger | None = None,
    estimator: Estimator | None = None,
    uses_max_lost: bool = False,
) -> None:
    """With the two ends the scenario is only simulated, and without them designed for too."""
    link = scenario.link
    is_simulated = trigger is not None
    if not link.loss.any():
        if link.burst is not None:
            warn_unused("burst", "without loss", "Give loss, the share of messages lost")
        is_set = given_names(keywords, "max_lost", "link") and link.max_lost.any()
        if is_set and not uses_max_lost:
            warn_unused(
                "max_lost", "on a simulation without loss", "Give loss=1 for its worst case"
            )
    elif not link.is_lossy:
        warn_unused("loss", "with max_lost=0", "Leave max_lost out")
    if is_simulated and given_names(keywords, "max_slew"):
        warn_unused("max_slew", "on a simulation", "Give it to design_max_delta")
    if trigger is not None and not trigger.keeps_timers:
        has_timer = {
            "min_interval": (link.min_interval > 1).any(),
            "max_interval": np.isfinite(link.max_interval).any(),
            "radio": link.radio is not None,
        }
        for name in filter(has_timer.get, has_timer):
            warn_unused(name, "on a trigger that keeps no timers", "Build it into the trigger")
    if estimator is not None and not estimator.is_kalman and given_names(keywords, "P0"):
        warn_unused("P0", "on an estimator that is no built-in Kalman filter", "Give xhat0 alone")
