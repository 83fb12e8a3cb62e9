"""Every scheme on one plant, in one scenario."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DivergenceError
from ..model.arguments import (
    check_keywords,
    choice,
    positive,
    positive_levels,
    seed_sequence,
    vector,
)
from ..model.estimators import Estimator, EventKalman
from ..model.link import make_link
from ..model.plant import Plant, Weights, check_plant, error_weights
from ..model.printable import Printable
from ..model.promise import KINDS, function_span
from ..model.scenario import SCENARIO_KEYWORDS, Scenario, ScenarioKeywords, Seed, make_scenario
from ..model.statistics import innovation_size, stationary_state
from ..model.triggers import Periodic, StochasticReference, StochasticTrigger, Trigger
from ..numerics.arrays import Array
from ..numerics.threads import one_blas_thread
from ..synthesis.baselines.clock import longest_period
from ..synthesis.detectability import check_detectable
from ..synthesis.options import DesignKeywords
from ..synthesis.thresholds import max_delta_design
from .calibration.error_curve import SMALLEST
from .calibration.scale_search import Confirmed, ScaleSearch
from .calibration.thresholds import CONFIDENCE, calibrate
from .clock import is_nominal
from .parallel import run_all
from .schemes import CERTIFIED_SCHEMES, NEEDS, scheme_keywords
from .trials import RUNS, MonteCarlo, Trial
from .verdict import PROVED_TOLERANCE, Verdict, expected_start_up, is_certified_in, judge

# The stochastic triggers and the clock are calibrated to be compared, so a little more roughly.
BASELINE_EFFORT = 0.3
SENSITIVE = (
    "Not recommended: on this plant, a rounding difference between the two ends' predictions can "
    "grow without limit."
)
AT_BUDGET = (
    "Where a scheme's bound is proved for this scenario, 'holds' allows the simulated error "
    f"{PROVED_TOLERANCE:.0%} over the budget, since a tight design sits right on it."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """One scheme at one budget.

    Attributes
    ----------
    scheme, rms_max
        What was asked for.
    needs : str
        What the scheme needs of the sensor.
    verdict : {"holds", "fails", "unclear", "none"}
        As in `validate`. With "none" the scheme has no design, and `note` says why.
    promise, rms_bound
        The scheme's own figure for the error, and the kind of promise that it is.
    trigger, estimator
        The two ends, as `simulate` takes them.
    rms, rms_interval, rate
        The simulated error, and messages per sensor per step.
    numbers_per_message, numbers_per_step
        The numbers in one message, and those sent per step by all sensors together.
    is_sensitive_to_rounding : bool
        As on a `Design`: the figures are only for two ends that compute exactly alike.
    note : str
    """

    scheme: str
    rms_max: float
    needs: str
    verdict: Verdict | Literal["none"] = "none"
    promise: str = ""
    trigger: Trigger | None = None
    estimator: Estimator | None = None
    rms_bound: float = math.nan
    rms: float = math.nan
    rms_interval: tuple[float, float] = (math.nan, math.nan)
    rate: float = math.nan
    numbers_per_message: int = 1
    numbers_per_step: float = math.nan
    is_sensitive_to_rounding: bool = False
    note: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """What `compare` or `trade_off` found. Print it to read the table.

    Attributes
    ----------
    plant : Plant
    outcomes : tuple of Outcome
        By budget, and then by scheme.
    notes : tuple of str
    """

    plant: Plant
    outcomes: tuple[Outcome, ...]
    notes: tuple[str, ...] = ()

    def of(self, scheme: str) -> list[Outcome]:
        """One scheme's outcome at each budget."""
        choice("scheme", scheme, dict.fromkeys(outcome.scheme for outcome in self.outcomes))
        return [outcome for outcome in self.outcomes if outcome.scheme == scheme]


class StudyKeywords(ScenarioKeywords, total=False):
    """The keywords of `trade_off`, but for `schemes`."""

    weights: Weights
    mean_step: ArrayLike | None
    costs: ArrayLike | None
    seed: Seed
    max_steps: int | None
    executor: Executor | None


class _Setting(NamedTuple):
    """What all schemes share. `link` goes to the certified ones."""

    plant: Plant
    W: Array
    scenario: Scenario
    mean_step: ArrayLike | None
    costs: ArrayLike | None
    max_steps: int | None
    seed: np.random.SeedSequence
    link: DesignKeywords

    def study(self, estimator: Estimator) -> MonteCarlo:
        return MonteCarlo(self.plant, self.W, self.scenario, estimator, self.max_steps)


def compare(
    plant: Plant,
    rms_max: float,
    *,
    schemes: Sequence[str] = tuple(NEEDS),
    **options: Unpack[StudyKeywords],
) -> Comparison:
    """Design every scheme for one budget, and simulate each in the same scenario.

    Parameters
    ----------
    plant : Plant
    rms_max : float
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
    return trade_off(plant, [positive("rms_max", rms_max)], schemes=schemes, **options)


def trade_off(
    plant: Plant,
    budgets: ArrayLike,
    *,
    schemes: Sequence[str] = tuple(KINDS),
    **options: Unpack[StudyKeywords],
) -> Comparison:
    """Design each scheme for each budget, then simulate it in the scenario.

    Parameters
    ----------
    plant : Plant
    budgets : array_like
    schemes : sequence of str
        By default the five methods of `design_max_delta`. The others are:

        - "periodic": the clock.
        - "white", "adaptive", "adaptive_white", "adaptive_prediction",
          "adaptive_white_prediction", "model" and "model_white": certified, with the `sensor`,
          `noise` and `reference` that their names say.
        - "prediction", and "stochastic_" followed by a reference of `StochasticTrigger`. These
          are calibrated, so that none loses by a loose bound.
    **options
        - `weights`, `mean_step`, `costs`: as for `design_max_delta`.
        - `seed`, `max_steps` and the scenario keywords: as for `validate`.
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
    return run_schemes(plant, budgets, schemes, {}, options)


def run_schemes(
    plant: Plant,
    budgets: ArrayLike,
    schemes: Sequence[str],
    link: DesignKeywords,
    options: StudyKeywords,
) -> Comparison:
    check_plant(plant)
    schemes = [schemes] if isinstance(schemes, str) else schemes
    names = [choice("scheme", scheme, NEEDS) for scheme in schemes]
    levels = positive_levels("budgets", budgets, len(vector("budgets", budgets)))
    mean_step, costs, max_steps = (
        options.get("mean_step"),
        options.get("costs"),
        options.get("max_steps"),
    )
    for name, value in (("mean_step", mean_step), ("costs", costs)):
        positive_levels(name, 1 if value is None else value, plant.n_sensors)
    W = error_weights(plant, options.get("weights"))
    check_detectable(plant, W=W)
    scenario = {name: value for name, value in options.items() if name in SCENARIO_KEYWORDS}
    scenario.setdefault("delay", make_link(plant.n_sensors, link).delay)
    study = MonteCarlo(plant, W, make_scenario(plant, scenario), EventKalman(), max_steps)
    seed = seed_sequence(options.get("seed"))
    setting = _Setting(plant, W, study.scenario, mean_step, costs, max_steps, seed, link)
    cases = [(name, float(budget)) for budget in levels for name in names]
    tasks = [partial(_outcome, setting, *case) for case in cases]
    results = run_all(tasks, options.get("executor"), "scheme")
    outcomes = tuple(
        result
        if isinstance(result, Outcome)
        else Outcome(scheme=name, rms_max=budget, needs=NEEDS[name], note=str(result))
        for (name, budget), result in zip(cases, results, strict=True)
    )
    notes = [*study.notes, *function_span(study.scenario, RUNS * study.shortest)]
    if (size := max((outcome.numbers_per_message for outcome in outcomes), default=1)) > 1:
        notes.append(f"A model sensor's message holds {size} numbers: its whole estimate.")
    if any(o.verdict == "holds" and o.rms_interval[1] > o.rms_max for o in outcomes):
        notes.append(AT_BUDGET)
    return Comparison(plant, outcomes, tuple(notes))


@one_blas_thread()
def _outcome(setting: _Setting, scheme: str, budget: float) -> Outcome:
    outcome = partial(Outcome, scheme=scheme, rms_max=budget, needs=NEEDS[scheme])
    plant, W, scenario = setting.plant, setting.W, setting.scenario
    if scheme == "periodic" and is_nominal(scenario):
        period, bound = longest_period(plant, W, budget)
        judged = _judged(setting, Periodic(period), EventKalman(), budget, is_proved=lambda _: True)
        return outcome(promise="expected", rms_bound=bound, **judged)
    if scheme in CERTIFIED_SCHEMES or (scheme in KINDS and scheme != "calibrated"):
        method = scheme if scheme in KINDS else "poly_quadratic"
        keywords = scheme_keywords(scheme, plant.n_sensors)
        keywords["mean_step"] = setting.mean_step
        if KINDS[method] == "certified":
            keywords |= setting.link
        design = max_delta_design(plant, W, budget, method, costs=setting.costs, **keywords)
        judged = _judged(
            setting,
            design.trigger,
            design.estimator,
            budget,
            is_proved=partial(is_certified_in, design, scenario),
            start_up=expected_start_up(design, scenario),
        )
        if design.is_sensitive_to_rounding:
            judged = {"is_sensitive_to_rounding": True, "note": SENSITIVE} | judged
        return outcome(promise=design.promise.kind, rms_bound=design.rms_bound, **judged)
    # The trial that confirmed a calibration had fresh noise, so it is the validation too.
    _, trial, interval = _calibrated(setting, scheme, budget)
    figures = _figures(trial, interval)
    return outcome(promise="statistical", rms_bound=interval[1], verdict="holds", **figures)


def _judged(
    setting: _Setting, trigger: Trigger, estimator: Estimator, budget: float, **known: Any
) -> dict[str, Any]:
    """The simulated fields of an `Outcome`. `known` goes to `judge`."""
    seeds = seed_sequence(setting.seed).spawn(2)[1]
    try:
        judged = judge(setting.study(estimator), trigger, budget, CONFIDENCE, seeds, **known)
    except DivergenceError as error:
        ends = {"trigger": trigger, "estimator": estimator}
        return {**ends, "verdict": "fails", "rms": math.inf, "note": str(error)}
    return {"verdict": judged.verdict, **_figures(judged.trial, judged.interval)}


def _figures(trial: Trial, interval: tuple[float, float]) -> dict[str, Any]:
    names = "trigger", "estimator", "rms", "rate", "numbers_per_message", "numbers_per_step"
    figures = {"rms_interval": interval, **{name: getattr(trial.result, name) for name in names}}
    # A run holds no whole number of periods, so a clock's own rate is the more exact.
    if isinstance(clock := trial.result.trigger, Periodic):
        rate = 1 / clock.period.item()
        figures |= {"rate": rate, "numbers_per_step": rate * trial.result.plant.n_sensors}
    return figures


def _calibrated(setting: _Setting, scheme: str, budget: float) -> Confirmed:
    plant, scenario = setting.plant, setting.scenario
    if scheme in ("calibrated", "prediction"):
        return calibrate(
            plant,
            setting.W,
            budget,
            mean_step=setting.mean_step,
            costs=setting.costs,
            seed=setting.seed,
            max_steps=setting.max_steps,
            reference="last" if scheme == "calibrated" else scheme,
            **scenario.keywords(),
        )[1]
    reference = cast(StochasticReference, scheme.removeprefix("stochastic_"))
    size = innovation_size(plant)
    if reference in ("zero", "scaled_last"):
        stationary_state(plant, scenario.feedback, f"reference={reference!r}")

    def family(scale: float) -> Trigger:
        if scheme == "periodic":
            return Periodic(max(1, np.floor(scale)))
        return StochasticTrigger((max(scale, SMALLEST) * size) ** -2.0, reference)

    search = ScaleSearch(setting.study(EventKalman()), budget, CONFIDENCE, setting.seed)
    return search.confirm(family, search.locate(family), BASELINE_EFFORT)
