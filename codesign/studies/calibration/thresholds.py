"""`method="calibrated"`: the largest thresholds that pass simulation in a given scenario."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ...errors import DivergenceError, InfeasibleError, InputError, SolverError
from ...model.arguments import choice, positive_levels, probability, seed_sequence
from ...model.design import Design
from ...model.estimators import Estimator, EventKalman, check_pairing
from ...model.evidence import Calibration
from ...model.plant import Plant
from ...model.scenario import ScenarioKeywords, Seed, make_scenario
from ...model.statistics import innovation_size
from ...model.triggers import Reference, SendOnDelta
from ...numerics.arrays import Array
from ...numerics.threads import one_blas_thread
from ...progress import progress_bar
from ...simulation.experiment import Experiment
from ...synthesis.detectability import check_detectable
from ...synthesis.notes import LOCAL, NO_SENSOR, start_up_notes, unused_sensor_notes
from ...synthesis.thresholds import max_delta_design
from ..trials import RUNS, STEPS_PER_BURN_IN, MonteCarlo, Trial
from .scale_search import Confirmed, ScaleSearch
from .shape_search import ShapeSearch

CONFIDENCE = 0.95
# A start from another method's design keeps each threshold above this many innovations.
LEAST_THRESHOLD = 1e-2
UNUSED_BUDGET = 0.1
UNUSED_NOTE = "Over a tenth of the budget is unused. A larger max_steps may win it back."


class TriggerKeywords(TypedDict, total=False):
    """The options of `SendOnDelta` that a calibration keeps while it moves the threshold."""

    strict: bool
    max_interval: ArrayLike | None
    min_interval: ArrayLike | None
    reference: Reference


class SimulationKeywords(ScenarioKeywords, total=False):
    """The keywords that only `method="calibrated"` takes."""

    confidence: float
    estimator: Estimator | None
    max_steps: int | None
    strict: bool


class CalibrationKeywords(SimulationKeywords, TriggerKeywords, total=False):
    """Every keyword of a calibration. `design_max_delta` describes them."""


TRIGGER_KEYWORDS = tuple(TriggerKeywords.__annotations__)
CALIBRATION_KEYWORDS = tuple(CalibrationKeywords.__annotations__)


@one_blas_thread()
def calibrate(
    plant: Plant,
    W: Array,
    budget: float,
    *,
    mean_step: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    seed: Seed = None,
    confidence: float = CONFIDENCE,
    estimator: Estimator | None = None,
    max_steps: int | None = None,
    **keywords: Any,
) -> tuple[Design, Confirmed]:
    """The design, and the trial that confirmed it."""
    for name in keywords:
        choice("keyword", name, CALIBRATION_KEYWORDS)
    options = {name: keywords.pop(name) for name in TRIGGER_KEYWORDS if name in keywords}
    estimator = EventKalman() if estimator is None else estimator
    check_pairing(SendOnDelta(0, **options), estimator)
    confidence = probability("confidence", confidence, above=0.5)
    prices = positive_levels("costs", 1 if costs is None else costs, plant.n_sensors)
    if mean_step is not None:
        positive_levels("mean_step", mean_step, plant.n_sensors)
    check_detectable(plant, W=W)
    study = MonteCarlo(plant, W, make_scenario(plant, keywords), estimator, max_steps)
    seeds = seed_sequence(seed)

    def trigger(deltas: Array) -> SendOnDelta:
        return SendOnDelta(deltas, **options)

    def scaled(shape: Array, scale: float) -> SendOnDelta:
        return trigger(scale * shape if scale else np.zeros(len(shape)))

    with progress_bar(0, " trials") as advance:
        search = ScaleSearch(study, budget, confidence, seeds, advance)
        shape = innovation_size(plant)
        scale = search.locate(partial(scaled, shape))
        if plant.n_sensors > 1 and 0 < scale < math.inf:
            others = _designed_shapes(study, budget, mean_step, costs)
            shape = ShapeSearch(search, trigger, prices).cheapest([scale * shape, *others])
            scale = 1.0
        confirmed = search.confirm(partial(scaled, shape), scale)
        start_up = measured_start_up(study, confirmed.trial, budget, seeds.spawn(3)[2])
    result, bound = confirmed.trial.result, confirmed.interval[1]
    is_silent = confirmed.scale == math.inf
    found = scaled(shape, confirmed.scale)
    # A sensor that only sends its heartbeat is still needed.
    unused = np.where(np.isinf(found.max_interval), found.delta, 0)
    notes = [NO_SENSOR] if np.isinf(unused).all() else []
    if plant.n_sensors > 1 and not notes:
        notes += [LOCAL, *unused_sensor_notes(plant, unused)]
    if not is_silent and bound < (1 - UNUSED_BUDGET) * budget:
        notes.append(UNUSED_NOTE)
    evidence = Calibration(
        confidence,
        study.scenario,
        result.rms,
        result.rate,
        RUNS * confirmed.trial.steps,
        start_up_steps=0 if start_up is None else start_up.steps,
    )
    design = Design(
        plant=plant,
        rms_max=budget,
        weights=W,
        method="calibrated",
        route="simulation",
        trigger=found,
        estimator=estimator,
        rms_bound=bound,
        calibration=evidence,
    )
    notes += start_up_notes(design) if start_up is None else [start_up.note]
    return replace(design, notes=(*study.notes, *notes)), confirmed


def _designed_shapes(
    study: MonteCarlo, budget: float, mean_step: ArrayLike | None, costs: ArrayLike | None
) -> Iterator[Array]:
    """The thresholds of the methods that need no simulation, as starts for the search."""
    plant = study.plant
    for method in ("poly_quadratic", "kalman"):
        with suppress(InfeasibleError, SolverError, InputError):
            design = max_delta_design(
                plant, study.W, budget, method, mean_step=mean_step, costs=costs
            )
            if np.isfinite(design.deltas).any():
                yield np.maximum(design.deltas, LEAST_THRESHOLD * innovation_size(plant))


# This many runs are cut into this many windows, and each look is one window of the last.
START_UP_RUNS, WINDOWS = 8, 8
SHORTEST_WINDOW = 50
# A window counts if it is this far over the budget, and this many standard errors over the RMS.
OVER_BUDGET, CLEAR = 1.1, 4.0


class StartUp(NamedTuple):
    """The steps until the error was within budget, and its highest RMS over a window."""

    steps: int
    peak_rms: float

    @property
    def note(self) -> str:
        return (
            f"Start-up: the simulated error was above the budget for about the first "
            f"{self.steps:,} steps, at up to {self.peak_rms:.3g}. The promise is for the time "
            "after that."
        )


def measured_start_up(
    study: MonteCarlo, settled: Trial, budget: float, seed: Seed
) -> StartUp | None:
    """The start-up of the scheme in a settled trial, or None if it has none to speak of."""
    result = settled.result
    experiment = Experiment(study.plant, study.W, replace(study.scenario, impulses=None))
    window = 2 * settled.steps // STEPS_PER_BURN_IN // WINDOWS
    # A part of a recorded cycle may be over the budget at any time.
    while (window := window - window % study.signal_period) >= SHORTEST_WINDOW:
        try:
            early = experiment.run(
                result.trigger,
                result.estimator,
                steps=WINDOWS * window,
                runs=START_UP_RUNS,
                seed=seed,
                stagger=settled.steps,
            )
        except DivergenceError:
            return None
        rms = np.sqrt(early._batch_squares.reshape(START_UP_RUNS, WINDOWS, -1).mean(axis=(0, 2)))
        noise = settled.precision * math.sqrt(
            result.runs * settled.steps / (START_UP_RUNS * window)
        )
        limit = max(OVER_BUDGET * budget, result.rms * (1 + CLEAR * noise))
        if (over := np.flatnonzero(rms > limit)).size:
            steps = float(f"{(over[-1] + 1) * window:.2g}")
            return StartUp(int(steps), float(rms.max()))
        window //= WINDOWS
    return None
