"""A design by any method and for any budget, with the simulations that some of them need."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from ..errors import InfeasibleError, SolverError
from ..model.arguments import choice, seed_sequence
from ..model.budgets import Goal, Rate, make_goal
from ..model.design import Design, ExpectedTraffic
from ..model.link import LINK_KEYWORDS, make_link
from ..model.note import Note
from ..model.plant import Plant
from ..model.promise import KINDS
from ..model.scenario import SCENARIO_KEYWORDS, Scenario, Seed, make_scenario
from ..model.statistics import full_rate_kalman, weighted_rms
from ..numerics.arrays import Array
from ..numerics.threads import one_blas_thread
from ..synthesis.options import DESIGN_KEYWORDS, DesignKeywords, make_request, make_sensor
from ..synthesis.thresholds import max_delta_design
from .calibration.scale_search import RATE_RUNS, Confirmed, rate_steps, scale_for_rate
from .calibration.thresholds import CALIBRATION_KEYWORDS, calibrate
from .clock import slowest_clock
from .trials import Ends, MonteCarlo, Trial

# The search for a rate starts from this part of one step's error, if a sample leaves less.
LEAST_ERROR = 0.1
# Traffic is measured on runs that are long enough for a rate so many times below a first guess,
# but not below this one.
RATE_ROOM, LEAST_RATE = 4, 1e-3
# The search for a rate was misled if fresh runs are over it by this many standard errors, or send
# this many times as much.
SURPRISE_ERRORS, RATE_SURPRISE = 3, 1.2
# Below this part of the rate, a few runs may all have been lucky enough to stay silent.
SUSPECT_RATE = 0.5
CALIBRATED_INSTEAD = Note(
    "calibrated_instead",
    "No certificate covers a fixed deadband on this link, so its threshold is calibrated by "
    "simulation. sensor='adaptive' and sensor='model' are certified on it.",
)


def among(keywords: Mapping[str, Any], *names: str) -> Any:
    return {name: keywords[name] for name in names if name in keywords}


def is_calibrated(plant: Plant, method: str, keywords: Mapping[str, Any]) -> bool:
    """Whether that was asked for, or the sensor has no certificate on its link."""
    if method == "calibrated" or KINDS[choice("method", method, KINDS)] != "certified":
        return method == "calibrated"
    return make_sensor(plant, method, among(keywords, *DESIGN_KEYWORDS)).must_be_calibrated


def keywords_taken(
    plant: Plant, budget: object, method: str, keywords: Mapping[str, Any]
) -> tuple[str, ...]:
    """Those that this design can allow for. Only one that is simulated takes a scenario."""
    if is_calibrated(plant, method, keywords):
        return (*DESIGN_KEYWORDS, *SCENARIO_KEYWORDS, *CALIBRATION_KEYWORDS)
    if isinstance(budget, Rate) or make_link(plant.n_sensors, keywords).radio is not None:
        return (*DESIGN_KEYWORDS, *SCENARIO_KEYWORDS, "max_steps")
    return DESIGN_KEYWORDS


@one_blas_thread()
def find_design(
    plant: Plant, goal: Goal, weights: Array, method: str, seed: Seed, keywords: Mapping[str, Any]
) -> tuple[Design, Confirmed | None]:
    """For a calibrated design, with the trial that confirmed it."""
    conditions, max_steps = among(keywords, *SCENARIO_KEYWORDS), keywords.get("max_steps")
    if is_calibrated(plant, method, keywords):
        scenario = make_scenario(plant, conditions, Scenario(feedback=goal.feedback))
        options = among(keywords, *CALIBRATION_KEYWORDS, "mean_step", "costs", "reference")
        design, confirmed = calibrate(plant, goal, weights, scenario, seed=seed, **options)
        if method != "calibrated":
            design = replace(design, notes=(CALIBRATED_INSTEAD, *design.notes))
        return design, confirmed

    def certified(goal: Goal) -> Design:
        options = cast(DesignKeywords, among(keywords, *DESIGN_KEYWORDS))
        return max_delta_design(
            make_request(plant, goal, method, options, keywords.get("costs")), weights
        )

    if (rate := goal.rate) is None:
        return certified(goal), None

    # The least error for a rate is the least pooled budget whose design sends no more.
    designs, shared, floor = {}, seed_sequence(seed), _error_scale(plant, goal)

    def tried(scale: float) -> Trial | None:
        try:
            design = certified(make_goal(floor * (1 + scale), plant, weights))
        except (InfeasibleError, SolverError):
            return None
        design = designs[scale] = replace(design, budget=goal.budget)
        study, ends = _study(design, conditions, max_steps)
        return study.run(ends, rate_steps(study, rate), shared, RATE_RUNS)

    return designs[scale_for_rate(tried, rate)], None


def with_traffic(design: Design, seed: Seed, keywords: Mapping[str, Any]) -> Design:
    """With the messages that it and the clock send, where its budget or its radio asks for them."""
    goal, max_steps = design._goal, keywords.get("max_steps")
    if goal.rate is None and design.link.radio is None:
        return design
    study, ends = _study(design, among(keywords, *SCENARIO_KEYWORDS), max_steps)
    seeds = seed_sequence(seed).spawn(6)[4:]
    rough = goal.rate or study.run(ends, rate_steps(study, 1), seeds[0], RATE_RUNS).result.rate
    steps = rate_steps(study, max(rough / RATE_ROOM, LEAST_RATE))
    fresh = study.run(ends, steps, seeds[0], RATE_RUNS).result
    if goal.rate is not None and fresh.rate < SUSPECT_RATE * goal.rate:
        fresh = study.run(ends, steps, seeds[0]).result
    least = max(fresh.rate - SURPRISE_ERRORS * fresh.rate_se, fresh.rate / RATE_SURPRISE)
    if goal.rate is not None and least > goal.rate:
        raise SolverError(
            f"the rate could not be confirmed: fresh runs sent {fresh.rate:.3g} messages per "
            f"step, against {goal.rate:.3g}. The traffic settles slowly, so raise max_steps."
        )
    clock = slowest_clock(
        study.plant, goal, study.scenario, ends.estimator.delay, max_steps, seeds[1]
    )
    return replace(design, traffic=ExpectedTraffic(study.scenario, fresh.rates, 1 / clock.period))


def _study(
    design: Design, conditions: Mapping[str, Any], max_steps: int | None
) -> tuple[MonteCarlo, Ends]:
    """The design has taken its link from the `conditions` already."""
    others = {name: value for name, value in conditions.items() if name not in LINK_KEYWORDS}
    scenario = make_scenario(design.plant, others, design._scenario)
    ends = Ends(design.trigger, design.estimator)
    return MonteCarlo(design.plant, design._goal, scenario, ends, max_steps), ends


def _error_scale(plant: Plant, goal: Goal) -> float:
    """The error with every sample sent, or if that is none the error of one step."""
    steady = full_rate_kalman(plant, goal.W)
    least = weighted_rms(goal.W, steady.posterior)
    return max(least, LEAST_ERROR * weighted_rms(goal.W, steady.prior)) or 1.0
