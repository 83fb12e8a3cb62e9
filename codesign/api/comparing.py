"""The entry points that put designs to the test, and set schemes side by side."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import (
    check_keywords,
    choice,
    instance,
    positive_levels,
    probability,
    seed_sequence,
    warn_unused,
)
from ..model.budgets import Budget, as_budget, make_goal
from ..model.design import Design
from ..model.link import PERFECT, Link, make_link
from ..model.plant import Plant, Weights, check_plant
from ..model.promise import METHODS
from ..model.scenario import SCENARIO_KEYWORDS, Scenario, ScenarioKeywords, Seed, make_scenario
from ..schemes.rivals import StochasticDesign
from ..studies.choice import CANDIDATES, SensorChoice
from ..studies.comparison import Comparison, OwnScheme, Setting, run_schemes
from ..studies.designs import among
from ..studies.schemes import SCHEMES
from ..studies.validation.report import Validation, validation
from .keywords import budget_weights, warn_of_scenario, warn_of_shares


class StudyKeywords(ScenarioKeywords, total=False):
    """The keywords of `trade_off`, but for `schemes`."""

    weights: Weights
    mean_step: ArrayLike | None
    costs: ArrayLike | None
    seed: Seed
    max_steps: int | None
    executor: Executor | None


def validate(
    design: Design | StochasticDesign,
    *,
    seed: Seed = None,
    confidence: float = 0.95,
    max_steps: int | None = None,
    stress: bool = True,
    stress_loss: ArrayLike | None = None,
    **scenario: Unpack[ScenarioKeywords],
) -> Validation:
    """Simulate a design until it clearly keeps its budget, or clearly does not.

    Parameters
    ----------
    design : Design or StochasticDesign
    seed : int, SeedSequence or Generator, optional
    confidence : float, default 0.95
        Of the verdict and the intervals.
    max_steps : int, optional
        No simulation measures more steps than this. The default takes some ten seconds.
    stress : bool, default True
        Whether to run the stress cases.
    stress_loss : float or array_like, optional
        A packet loss to try as a stress case only.
    **scenario
        The scenario keywords of `simulate`, which all count in the verdict. `link` and `truth`
        are among them. They default to the plant's own noise with the design's link and feedback,
        or to the scenario that the design was simulated in. An unstable plant with no `feedback`
        runs under an LQR loop.

    Returns
    -------
    Validation

    Raises
    ------
    DivergenceError
        If the plant is unstable and has no input to close a loop through.

    Examples
    --------
    >>> design = cs.design_max_delta(cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0.01), 0.3)
    >>> report = cs.validate(design, seed=0, stress=False)
    >>> report.verdict, round(1 / report.clock_rate)
    ('holds', 18)
    >>> cs.validate(design, seed=0, stress=False, loss=0.7).verdict
    'fails'
    """
    instance("design", design, Design | StochasticDesign, "a design, as from design_max_delta")
    check_keywords(scenario, validate, SCENARIO_KEYWORDS)
    confidence = probability("confidence", confidence, above=0.5)
    conditions = make_scenario(design.plant, scenario, design._scenario)
    warn_of_scenario(scenario, conditions, design.trigger, design.estimator, uses_max_lost=stress)
    extra_loss = make_link(design.plant.n_sensors, {"loss": stress_loss}).loss
    if extra_loss.any() and not stress:
        warn_unused("stress_loss", "with stress=False", "Give loss to count it in the verdict")
    return validation(
        design, conditions, confidence, max_steps, extra_loss if stress else None, seed
    )


def compare(
    plant: Plant,
    rms_max: float | Budget,
    *,
    schemes: Sequence[str | OwnScheme] = tuple(SCHEMES),
    **options: Unpack[StudyKeywords],
) -> Comparison:
    """Design every scheme for one budget, and simulate each in the same scenario.

    Parameters
    ----------
    plant : Plant
    rms_max : float, Rms, Within, Rate or ControlCost
        The budget.
    schemes, **options
        As for `trade_off`. The default is every scheme.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0.01)
    >>> result = cs.compare(plant, 0.3, schemes=["adaptive", "periodic"], seed=0)
    >>> [round(outcome.rate, 2) for outcome in result.outcomes]
    [0.02, 0.06]
    """
    check_keywords(options, compare, StudyKeywords.__annotations__)
    return compared(plant, [as_budget(rms_max)], schemes, options)


def trade_off(
    plant: Plant,
    budgets: ArrayLike | Budget | Sequence[Budget],
    *,
    schemes: Sequence[str | OwnScheme] = METHODS,
    **options: Unpack[StudyKeywords],
) -> Comparison:
    """Design each scheme for each budget, then simulate it in the scenario.

    Parameters
    ----------
    plant : Plant
    budgets : array_like, or a list of budgets of one kind
    schemes : sequence of str
        By default the five methods of `design_max_delta`. The others are:

        - "periodic": the clock.
        - "white", "adaptive", "adaptive_white", "adaptive_prediction",
          "adaptive_white_prediction", "model" and "model_white": certified, with the `sensor`,
          `noise` and `reference` that their names say.
        - "prediction", and `stochastic_` followed by a reference of `StochasticTrigger`. These
          are calibrated, so that none loses by a loose bound.
        - `(name, make)`: a scheme of your own, which is calibrated too. `make(threshold)` takes a
          number and returns a trigger and an estimator, as `simulate` takes them. A larger
          threshold must send less.
    **options
        - `weights`, `mean_step`, `costs`: as for `design_max_delta`.
        - `seed`, `max_steps` and the scenario keywords: as for `validate`. The schemes are
          designed for the `link`, as far as each can be.
        - `executor`: any `concurrent.futures.Executor`. It does not change the results.

    Returns
    -------
    Comparison
        A scheme with no design has the reason in its outcome.

    Raises
    ------
    UndetectableError
        If the sensors miss a mode that counts and does not decay.
    DivergenceError
        If the plant is unstable and has no input to close a loop through.
    """
    check_keywords(options, trade_off, StudyKeywords.__annotations__)
    given = [budgets] if isinstance(budgets, Budget) else budgets
    if isinstance(given, list | tuple) and any(isinstance(each, Budget) for each in given):
        return compared(plant, [as_budget(each, "budgets") for each in given], schemes, options)
    return compared(plant, map(as_budget, positive_levels("budgets", given)), schemes, options)


def choose_sensor(
    plant: Plant, rms_max: float | Budget, **options: Unpack[StudyKeywords]
) -> SensorChoice:
    """Design each kind of sensor for one budget, and simulate it beside the clock.

    Each is also tried with the input's gain 15% low and high, and with a bias of a quarter of
    `w_rms`. One that then diverges, or has twice the error allowed, is not recommended.

    Parameters
    ----------
    plant : Plant
    rms_max : float, Rms, Within, Rate or ControlCost
        The budget.
    **options
        As for `trade_off`. Give the `link`, the known input `u` and any `feedback`, each of which
        can change the answer.

    Returns
    -------
    SensorChoice

    Examples
    --------
    >>> found = cs.choose_sensor(cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0.01), 0.3, seed=0)
    >>> found.best("adaptive").scheme
    'adaptive_white'
    """
    check_keywords(options, choose_sensor, StudyKeywords.__annotations__)
    found = compared(plant, [as_budget(rms_max)], CANDIDATES, options, tries_wrong_models=True)
    return SensorChoice(plant, found.outcomes, found.notes)


def compared(
    plant: Plant,
    budgets: Iterable[Budget],
    schemes: Sequence[str | OwnScheme],
    options: Mapping[str, Any],
    tries_wrong_models: bool = False,
    designed_for: Link | None = None,
) -> Comparison:
    """`designed_for` is a problem file's own link, which its scenario may then make worse."""
    check_plant(plant)
    budgets, named = list(budgets), _checked_schemes(schemes)
    for name in ("mean_step", "costs"):
        if options.get(name) is not None:
            positive_levels(name, options[name], plant.n_sensors)
    warn_of_shares(options, plant.n_sensors > 1, "mean_square" in named)
    W = budget_weights(plant, budgets[0], options.get("weights"))
    goals = [make_goal(budget, plant, W) for budget in budgets]
    if not all(np.array_equal(goal.W, goals[0].W) for goal in goals):
        raise InputError("the budgets must all weigh the error alike; compare each kind on its own")
    given = among(options, *SCENARIO_KEYWORDS)
    scenario = make_scenario(
        plant, given, Scenario(feedback=goals[0].feedback, link=designed_for or PERFECT)
    )
    warn_of_scenario(given, scenario, uses_max_lost=True)
    keywords, seed = among(options, "mean_step", "costs", "max_steps"), options.get("seed")
    is_optional = designed_for is None and options.get("link") is None
    link = make_link(plant.n_sensors, {}, designed_for or scenario.link), is_optional
    setting = Setting(plant, W, scenario, keywords, seed_sequence(seed), *link, tries_wrong_models)
    return run_schemes(setting, goals, named, options.get("executor"))


def _checked_schemes(schemes: Any) -> list[str | OwnScheme]:
    is_one = isinstance(schemes, str) or _is_own(schemes)
    listed = [schemes] if is_one else list(schemes)
    own = [scheme[0] for scheme in listed if _is_own(scheme)]
    for name in own:
        if own.count(name) > 1 or name in SCHEMES:
            raise InputError(f"the scheme name {name!r} is taken; give each its own")
    for scheme in listed:
        if not _is_own(scheme):
            instance("a scheme", scheme, str, "a name, or a pair such as ('mine', make)")
            choice("scheme", scheme, SCHEMES)
    return listed


def _is_own(scheme: Any) -> bool:
    is_pair = isinstance(scheme, tuple | list) and len(scheme) == 2
    return is_pair and isinstance(scheme[0], str) and callable(scheme[1])
