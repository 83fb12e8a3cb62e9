"""The main entry points, which check their arguments and choose a method."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..errors import CodesignError, InputError
from ..model.arguments import check_keywords, choice, seed_sequence, vector, warn_unused
from ..model.budgets import Budget, Goal, as_budget, make_goal
from ..model.design import Design
from ..model.note import Note
from ..model.plant import Plant, Weights, check_plant, error_weights, unchosen_states_note
from ..model.promise import METHODS, Method
from ..model.scenario import SCENARIO_KEYWORDS, ScenarioKeywords, Seed, make_scenario
from ..studies.calibration.thresholds import CALIBRATION_KEYWORDS, CalibrationKeywords
from ..studies.designs import among, find_design, keywords_taken, with_traffic
from ..studies.parallel import run_all
from ..synthesis.options import (
    DESIGN_KEYWORDS,
    DesignKeywords,
    make_request,
    refuse_certified_options,
)
from ..synthesis.thresholds import observer_design
from .keywords import budget_weights, given_names, warn_of_scenario, warn_of_shares


class MaxDeltaKeywords(DesignKeywords, ScenarioKeywords, CalibrationKeywords, total=False):
    """The keywords of `design_max_delta` that its signature does not name."""


class FleetKeywords(MaxDeltaKeywords, total=False):
    method: Method
    weights: Weights
    costs: ArrayLike | None


def design_max_delta(
    plant: Plant,
    rms_max: float | Budget,
    *,
    method: Method = "poly_quadratic",
    weights: Weights = None,
    costs: ArrayLike | None = None,
    seed: Seed = None,
    **keywords: Unpack[MaxDeltaKeywords],
) -> Design:
    """The largest thresholds that keep the estimation error within a budget.

    Parameters
    ----------
    plant : Plant
    rms_max : float, Rms, Within, Rate or ControlCost
        The budget. A number limits the RMS of ‖W (x − x̂)‖.
    method : {"poly_quadratic", "worst_case", "mean_square", "kalman", "calibrated"}
        - "poly_quadratic": certified, if a deadband's unsent deviation has RMS at most Δ/√3.
        - "worst_case": certified, with no assumption on the deviation.
        - "mean_square": holds if samples are sent independently with probability Δy/(Δ + Δy).
        - "kalman": an estimate, which takes the deviation for white noise.
        - "calibrated": the largest Δ that passes simulation.
    sensor : {"deadband", "adaptive", "model"}
        What the sensor can do, for the certified methods.

        - "deadband": compare with a fixed threshold.
        - "adaptive": move the threshold, and so hold the deviation's RMS to `deltas`.
        - "model": run the filter, knowing u, and send its estimate of n numbers.
    noise : {"any", "white"}
        Whether only the noise levels are known, or the noise is white and Gaussian. The default is
        "any", but "white" for `ControlCost` and for `Within` with a share.
    weights : array_like or "outputs", optional
        W, or its diagonal. "outputs" means C. The default is the identity.
    reference : {"last", "prediction"}
        What a reading is compared with. For "prediction" the sensor must know u.
    shared_node : bool
        All sensors sit on one node, which lets several use the prediction.
    link : Link, optional
        Or its keywords on their own. Adaptive and model sensors are certified for its losses, delay
        and timers. A deadband is certified for what `max_slew` covers, and else calibrated.
    costs, mean_step : array_like, optional
        Several sensors share the budget so as to minimise Σ `costs` Δy/(Δ + Δy). `mean_step` is
        Δy, the mean of |y[k] − y[k−1]|, and by default follows from the plant's noise.
    search : {"auto", "riccati", "lmi", "line"}
        The route: Riccati equations, an SDP, or the paper's line search on the printed LMIs.
    solver : str, optional
        A cvxpy solver, which selects the LMIs. "kalman" and "calibrated" use none.
    seed, confidence, estimator, max_steps, strict
        For a design that is simulated: a calibrated one, and one for a `Rate` or a radio. It also
        takes the scenario keywords of `simulate`. The default confidence is 0.95, and the default
        estimator `EventKalman()`.

    Returns
    -------
    Design
        Print it to read its promise, and `validate` it to see it beside a clock.

    Raises
    ------
    InfeasibleError
        If no threshold meets the budget. The message says what would have to change.
    InputError
        If an argument is wrong, or nothing is proved for this sensor on this link.
    SolverError
        If no answer passes its check.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.01, v_rms=0.01)
    >>> round(cs.design_max_delta(plant, 0.1, method="worst_case").delta, 2)
    0.09
    >>> cs.design_max_delta(plant, 0.1, sensor="model", noise="white").promise.kind
    'certified'
    """
    check_plant(plant)
    budget = as_budget(rms_max)
    W = budget_weights(plant, budget, weights)
    choice("method", method, METHODS)
    known = dict.fromkeys((*DESIGN_KEYWORDS, *SCENARIO_KEYWORDS, *CALIBRATION_KEYWORDS))
    check_keywords(keywords, design_max_delta, known)
    goal, options = make_goal(budget, plant, W), {**keywords, "costs": costs}
    _check_simulation(plant, goal, method, seed, options)
    design = with_traffic(find_design(plant, goal, W, method, seed, options)[0], seed, options)
    _warn_of_unused(design, options)
    weights = W if budget._has_own_weights else weights
    return _with_note(design, unchosen_states_note(plant, weights))


def design_observer(
    plant: Plant,
    delta: ArrayLike,
    *,
    method: Method = "poly_quadratic",
    weights: Weights = None,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    """The gains with the least error bound for given thresholds (Remark 2 of Peñarrocha et al.).

    Parameters
    ----------
    plant : Plant
    delta : array_like
        Per sensor, or one for all. Infinity leaves a sensor out.
    method, weights, **keywords
        As for `design_max_delta`, but not "calibrated".

    Returns
    -------
    Design
        Its `rms_max` is its `rms_bound`.

    Raises
    ------
    UndetectableError
        If the sensors in use miss a mode that counts and does not decay.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.01, v_rms=0.01)
    >>> round(cs.design_observer(plant, 0.1, sensor="adaptive").rms_bound, 2)
    0.11
    """
    check_plant(plant)
    if choice("method", method, METHODS) == "calibrated":
        raise InputError("a given threshold leaves nothing to calibrate; use simulate()")
    check_keywords(keywords, design_observer, DESIGN_KEYWORDS)
    goal = make_goal(1, plant, error_weights(plant, weights))
    request = make_request(plant, goal, method, keywords)
    if request.sensor.must_be_calibrated:
        raise InputError(
            "no bound is proved for a fixed deadband on this link. Give max_lost and max_slew, use "
            "sensor='adaptive', or simulate the threshold."
        )
    design = with_traffic(observer_design(request, delta), 0, keywords)
    _warn_of_unused(design, keywords, is_given=True)
    return _with_note(design, unchosen_states_note(plant, weights))


def design_fleet(
    plants: Iterable[Plant],
    rms_max: ArrayLike | Budget | Iterable[Budget],
    *,
    executor: Executor | None = None,
    seed: Seed = None,
    **options: Unpack[FleetKeywords],
) -> list[Design | CodesignError]:
    """`design_max_delta` for each plant.

    Parameters
    ----------
    plants : iterable of Plant
    rms_max : array_like, a budget, or a list of budgets
        One budget for all, or one each.
    executor : concurrent.futures.Executor, optional
        Where the designs run. It does not change the results.
    seed, **options
        As for `design_max_delta`.

    Returns
    -------
    list
        A plant with no design has its error here, so that the rest are not lost.
    """
    if not isinstance(plants, Iterable):
        raise InputError(f"plants must be a list of Plants; got {plants!r:.60}")
    fleet = list(plants)
    seeds, budgets = seed_sequence(seed).spawn(len(fleet)), _fleet_budgets(rms_max, len(fleet))
    tasks = [
        partial(design_max_delta, plant, budget, seed=stream, **options)
        for plant, budget, stream in zip(fleet, budgets, seeds, strict=True)
    ]
    return run_all(tasks, executor, "plant")


def _fleet_budgets(budgets: Any, size: int) -> list[Any]:
    if isinstance(budgets, Budget):
        return [budgets] * size
    if not (isinstance(budgets, list | tuple) and any(isinstance(b, Budget) for b in budgets)):
        return vector("rms_max", budgets, size).tolist()
    if len(budgets) != size:
        raise InputError(f"rms_max has {len(budgets)} budgets; expected {size}, or one for all")
    return list(budgets)


def _check_simulation(
    plant: Plant, goal: Goal, method: str, seed: Seed, keywords: Mapping[str, Any]
) -> None:
    """Refuse what only a simulation could allow for, if the design has none."""
    if method == "calibrated":
        refuse_certified_options(method, among(keywords, "sensor", "noise"))
    conditions = among(keywords, *SCENARIO_KEYWORDS)
    taken = keywords_taken(plant, goal.budget, method, keywords)
    if taken == DESIGN_KEYWORDS:
        try:
            seed_sequence(None if isinstance(seed, np.random.Generator) else seed)
        except InputError:
            warn_unused("seed", "here, and is not valid", "Give a whole number, or leave it out")
    for name in keywords.keys() - {*taken, "costs"}:
        raise InputError(
            f"{method} cannot allow for {name}. Use method='calibrated', or give a scenario to "
            "validate()."
        )
    warn_of_scenario(
        conditions, make_scenario(plant, conditions), uses_max_lost=method != "calibrated"
    )


def _warn_of_unused(design: Design, keywords: Mapping[str, Any], is_given: bool = False) -> None:
    sensor, is_simulated = design._sensor, design.calibration is not None
    is_shared = design.plant.n_sensors > 1 and not (sensor.sends_estimate or is_given)
    warn_of_shares(keywords, is_shared, design.method == "mean_square")
    has_routes = design.method != "kalman" and not is_simulated
    if (
        not has_routes
        or (design._goal.share is not None and design.noise == "white")
        or design._goal.is_hard
    ):
        for name in given_names(keywords, "solver", "search"):
            if keywords[name] != "auto":
                warn_unused(name, "on this design, which has one route and no solver")
    if keywords.get("shared_node") and (is_simulated or design.reference != "prediction"):
        warn_unused(
            "shared_node", "here", "It goes with reference='prediction' and a certified method"
        )
    if keywords.get("noise") == "white" and design._goal.is_hard:
        warn_unused("noise", "on a tolerance that always holds", "Give Within a share below 1")
    if keywords.get("noise") == "any" and is_simulated and design.link.is_lossy:
        warn_unused("noise", "on a calibrated deadband", "Use sensor='adaptive' for any noise")
    rests_on_slew = not (is_simulated or sensor.books_link) and design.link.blind_steps.any()
    if np.isfinite(design.link.max_slew).any() and not rests_on_slew:
        remedy = "A deadband's certificate uses it with delay, max_lost or min_interval"
        warn_unused("max_slew", "on this design's threshold", remedy)


def _with_note(design: Design, note: str | None) -> Design:
    return (
        design
        if note is None
        else replace(design, notes=(Note("unchosen_states", note), *design.notes))
    )
