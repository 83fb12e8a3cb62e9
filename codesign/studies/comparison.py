"""Every scheme on one plant, in one scenario, judged on the same noise."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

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
from ..model.plant import Plant, Weights, check_plant, error_weights
from ..model.printable import Printable
from ..model.promise import KINDS, function_span
from ..model.scenario import SCENARIO_KEYWORDS, Scenario, make_scenario
from ..model.statistics import innovation_size, stationary_state
from ..model.triggers import Periodic, StochasticTrigger, Trigger
from ..numerics.arrays import Array
from ..numerics.threads import one_blas_thread
from ..synthesis.baselines.clock import longest_period
from ..synthesis.detectability import check_detectable
from ..synthesis.thresholds import max_delta_design
from .calibration import calibrated_design
from .parallel import run_all
from .scale_search import ScaleSearch
from .trials import RUNS, MonteCarlo
from .validation import judge

# Each scheme, and what it needs of the sensor.
NEEDS = {
    **dict.fromkeys(KINDS, "a deadband"),
    "prediction": "a return link",
    "stochastic_zero": "random numbers",
    "stochastic_last": "random numbers",
    "stochastic_scaled_last": "random numbers, a model",
    "stochastic_prediction": "random numbers, a return link",
    "periodic": "a clock",
}
CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """One scheme at one budget. If it has no design, `verdict` is "none" and `note` says why.

    `rms_bound` is the scheme's own figure, as firm as `promise` says; `rms` and `rate` are
    simulated, and `verdict` is as in `validate`.
    """

    scheme: str
    rms_max: float
    needs: str
    verdict: str = "none"
    promise: str = ""
    trigger: Trigger | None = None
    estimator: Estimator | None = None
    rms_bound: float = math.nan
    rms: float = math.nan
    rms_interval: tuple[float, float] = (math.nan, math.nan)
    rate: float = math.nan
    note: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """The outcomes of `compare` or `trade_off`, by budget and then by scheme."""

    plant: Plant
    outcomes: tuple[Outcome, ...]
    notes: tuple[str, ...] = ()

    def of(self, scheme: str) -> list[Outcome]:
        """One scheme's outcome at each budget."""
        choice("scheme", scheme, dict.fromkeys(outcome.scheme for outcome in self.outcomes))
        return [outcome for outcome in self.outcomes if outcome.scheme == scheme]


class _Setting(NamedTuple):
    plant: Plant
    W: Array
    scenario: Scenario
    mean_step: Any
    costs: Any
    max_steps: Any
    seed: np.random.SeedSequence


def compare(plant: Plant, rms_max: float, **options: Any) -> Comparison:
    """Which scheme should I use? `trade_off` at one budget, for every scheme by default."""
    return trade_off(plant, [positive("rms_max", rms_max)], **{"schemes": list(NEEDS), **options})


def trade_off(
    plant: Plant,
    budgets: ArrayLike,
    *,
    schemes: Sequence[str] = tuple(KINDS),
    weights: Weights = None,
    mean_step: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    seed: Any = None,
    max_steps: int | None = None,
    executor: Executor | None = None,
    **scenario: Any,
) -> Comparison:
    """Design each scheme for each budget, then simulate it in the scenario.

    `schemes` takes the design methods, "prediction", "periodic", and "stochastic_" followed by a
    reference. The prediction and stochastic triggers are calibrated, so that no scheme loses by a
    loose bound. `executor` is any `concurrent.futures.Executor`, and does not change the results.
    """
    check_plant(plant)
    check_keywords(scenario, trade_off, SCENARIO_KEYWORDS)
    names = [
        choice("scheme", s, NEEDS) for s in ([schemes] if isinstance(schemes, str) else schemes)
    ]
    levels = positive_levels("budgets", budgets, len(vector("budgets", budgets)))
    for name, value in (("mean_step", mean_step), ("costs", costs)):
        positive_levels(name, 1 if value is None else value, plant.n_sensors)
    W = error_weights(plant, weights)
    check_detectable(plant)
    study = MonteCarlo(plant, W, make_scenario(plant, scenario), EventKalman(), max_steps)
    setting = _Setting(plant, W, study.scenario, mean_step, costs, max_steps, seed_sequence(seed))
    cases = [(name, float(budget)) for budget in levels for name in names]
    results = run_all([partial(_outcome, setting, *case) for case in cases], executor, "scheme")
    outcomes = (
        result
        if isinstance(result, Outcome)
        else Outcome(scheme=name, rms_max=budget, needs=NEEDS[name], note=str(result))
        for (name, budget), result in zip(cases, results, strict=True)
    )
    span = function_span(study.scenario, RUNS * study.shortest)
    return Comparison(plant, tuple(outcomes), (*study.notes, *span))


@one_blas_thread()
def _outcome(setting: _Setting, scheme: str, budget: float) -> Outcome:
    trigger, estimator, promise, bound = _designed(setting, scheme, budget)
    known = partial(
        Outcome,
        scheme=scheme,
        rms_max=budget,
        needs=NEEDS[scheme],
        promise=promise,
        trigger=trigger,
        estimator=estimator,
        rms_bound=bound,
    )
    study = MonteCarlo(setting.plant, setting.W, setting.scenario, estimator, setting.max_steps)
    tail = (1 - CONFIDENCE) / 2 / len(study.lengths())
    try:
        verdict, trial = judge(
            study, trigger, budget, tail, seed_sequence(setting.seed).spawn(2)[1]
        )
    except DivergenceError as error:
        return known(verdict="fails", rms=math.inf, note=str(error))
    result = trial.result
    return known(
        verdict=verdict, rms=result.rms, rms_interval=trial.interval(tail), rate=result.rate
    )


def _designed(
    setting: _Setting, scheme: str, budget: float
) -> tuple[Trigger, Estimator, str, float]:
    plant, W, scenario, mean_step, costs, max_steps, seed = setting
    if scheme in KINDS or scheme == "prediction":
        options = {"mean_step": mean_step, "costs": costs}
        if scheme in ("calibrated", "prediction"):
            reference = "last" if scheme == "calibrated" else scheme
            options |= {"seed": seed, "max_steps": max_steps, "reference": reference}
            design = calibrated_design(plant, W, budget, **options, **scenario.keywords())
        else:
            design = max_delta_design(plant, W, budget, scheme, **options)
        return design.trigger, design.estimator, design.promise.kind, design.rms_bound
    if scheme == "periodic" and not scenario.keywords().keys() & {"loss", "w", "v", "w_mean"}:
        period, rms = longest_period(plant, W, budget)
        return Periodic(period), EventKalman(), "expected", rms
    reference, size = scheme.removeprefix("stochastic_"), innovation_size(plant)
    if reference in ("zero", "scaled_last"):
        stationary_state(plant, scenario.feedback, f"reference={reference!r}")

    def family(scale: float) -> Trigger:
        if scheme == "periodic":
            return Periodic(max(1, np.floor(scale)))
        return StochasticTrigger((max(scale, 1e-6) * size) ** -2.0, reference)

    calibrator = ScaleSearch(
        MonteCarlo(plant, W, scenario, EventKalman(), max_steps), budget, CONFIDENCE, seed
    )
    confirmed = calibrator.confirm(family, calibrator.locate(family))
    return family(confirmed.scale), EventKalman(), "statistical", confirmed.interval[1]
