"""`method="calibrated"`: the largest thresholds that pass simulation in a given scenario."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ...errors import DivergenceError, InfeasibleError, InputError, SolverError
from ...model.arguments import positive_levels, probability, seed_sequence
from ...model.budgets import Goal
from ...model.design import Design
from ...model.ends import Estimator, paired
from ...model.evidence import Calibration
from ...model.link import changed_link, link_keywords, make_link, with_duty_cycle
from ...model.note import Note
from ...model.plant import Plant
from ...model.radio import message_grid
from ...model.scenario import Scenario, Seed
from ...model.statistics import innovation_size
from ...numerics.arrays import Array
from ...numerics.threads import one_blas_thread
from ...progress import progress_bar
from ...schemes.deadband import SendOnDelta
from ...schemes.estimators import EventKalman
from ...schemes.readings import Reference
from ...simulation.experiment import Experiment
from ...synthesis.hidden_modes import check_detectable
from ...synthesis.notes import record_notes, start_up_notes, threshold_notes
from ...synthesis.options import DesignKeywords, make_request
from ...synthesis.thresholds import max_delta_design
from ..trials import STEPS_PER_BURN_IN, Ends, MonteCarlo, Trial
from .scale_search import Confirmed, ScaleSearch, calibrated
from .shape_search import ShapeSearch

CONFIDENCE = 0.95
# A start from another method's design keeps each threshold above this many innovations.
LEAST_THRESHOLD = 1e-2
UNUSED_BUDGET = 0.1
UNUSED_NOTE = Note(
    "unused_budget", "Over a tenth of the budget is unused. A larger max_steps may win it back."
)


class CalibrationKeywords(TypedDict, total=False):
    """The keywords of a calibration, beside its scenario. `design_max_delta` describes them."""

    confidence: float
    estimator: Estimator | None
    max_steps: int | None
    strict: bool


CALIBRATION_KEYWORDS = tuple(CalibrationKeywords.__annotations__)


@one_blas_thread()
def calibrate(
    plant: Plant,
    goal: Goal,
    weights: Array,
    scenario: Scenario,
    *,
    mean_step: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    seed: Seed = None,
    confidence: float = CONFIDENCE,
    estimator: Estimator | None = None,
    max_steps: int | None = None,
    strict: bool = False,
    reference: Reference = "last",
) -> tuple[Design, Confirmed]:
    """The design, and the trial that confirmed it."""
    if goal.is_hard:
        raise InputError(
            "a tolerance that always holds needs a certificate, which no simulation gives. Give a "
            "deadband max_lost and max_slew, or give Within a share, such as 0.99."
        )
    m, link = plant.n_sensors, with_duty_cycle(scenario.link, plant, False)
    timers = {name: link_keywords(link).get(name) for name in ("min_interval", "max_interval")}
    # The timers are the trigger's own, and no simulation asks how fast a reading may move.
    bare = changed_link(link, **dict.fromkeys((*timers, "max_slew")))
    scenario = replace(scenario, link=make_link(m, {}, bare))

    def ends(deltas: Array) -> Ends:
        grid = message_grid(plant, plant.outputs, deltas) if link.radio else None
        trigger = SendOnDelta(deltas, strict=strict, reference=reference, grid=grid, **timers)
        return Ends(*paired(trigger, EventKalman() if estimator is None else estimator))

    def scaled(shape: Array, scale: float) -> Ends:
        return ends(scale * shape if scale else np.zeros(m))

    typical, confidence = ends(np.zeros(m)), probability("confidence", confidence, above=0.5)
    prices = positive_levels("costs", 1 if costs is None else costs, m)
    if mean_step is not None:
        positive_levels("mean_step", mean_step, m)
    check_detectable(plant, W=goal.W)
    study, seeds = MonteCarlo(plant, goal, scenario, typical, max_steps), seed_sequence(seed)
    with progress_bar(0, " trials") as advance:
        search, shape = ScaleSearch(study, confidence, seeds, advance), innovation_size(plant)
        if m == 1 or goal.rate is not None:
            confirmed = calibrated(search, partial(scaled, shape))
        else:
            if 0 < (scale := search.locate(partial(scaled, shape))) < math.inf:
                others = _designed_shapes(plant, goal, mean_step, costs)
                shape = ShapeSearch(search, ends, prices).cheapest([scale * shape, *others])
                scale = 1.0
            confirmed = search.confirm(partial(scaled, shape), scale)
        found, trial = scaled(shape, confirmed.scale), confirmed.trial
        start_up = measured_start_up(study, found, trial, seeds.spawn(3)[2])

    # A sensor that only sends its heartbeat is still needed.
    unused = np.where(np.isinf(found.trigger.max_interval), found.trigger.delta, 0)
    notes = [*study.notes, *threshold_notes(plant, unused, m > 1), *record_notes(link)]
    if confirmed.scale < math.inf and trial.interval(confirmed.tail)[1] < 1 - UNUSED_BUDGET:
        notes += [UNUSED_NOTE] if goal.share is None else []
    is_on_rms = isinstance(goal.budget._value, float) or goal.rate is not None
    bound = trial.rms_interval(confirmed.tail)[1] if is_on_rms else goal.rms_max
    evidence = Calibration(
        confidence,
        study.scenario,
        trial.result.rms,
        trial.result.rate,
        trial.result.runs * trial.steps,
        start_up_steps=0 if start_up is None else start_up.steps,
    )
    design = Design(
        plant=plant,
        budget=goal.budget,
        rms_max=goal.rms_max if goal.rate is None else bound,
        weights=weights,
        method="calibrated",
        route="simulation",
        trigger=found.trigger,
        estimator=found.estimator,
        rms_bound=bound,
        calibration=evidence,
        link=link,
    )
    notes += start_up_notes(design) if start_up is None else [start_up.note]
    return replace(design, notes=tuple(notes)), confirmed


def _designed_shapes(
    plant: Plant, goal: Goal, mean_step: ArrayLike | None, costs: ArrayLike | None
) -> Iterator[Array]:
    """The thresholds of the methods that need no simulation, as starts for the search."""
    for method in ("poly_quadratic", "kalman"):
        with suppress(InfeasibleError, SolverError, InputError):
            request = make_request(plant, goal, method, DesignKeywords(mean_step=mean_step), costs)
            if np.isfinite(deltas := max_delta_design(request, goal.W).deltas).any():
                yield np.maximum(deltas, LEAST_THRESHOLD * innovation_size(plant))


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
    def note(self) -> Note:
        return Note(
            "measured_start_up",
            f"Start-up: the simulated error was above the budget for about the first "
            f"{self.steps:,} steps, at up to {self.peak_rms:.3g}. The promise is for the time "
            "after that.",
        )


def measured_start_up(study: MonteCarlo, ends: Ends, settled: Trial, seed: Seed) -> StartUp | None:
    """The start-up of the scheme in a settled trial, or None if it has none to speak of."""
    result = settled.result
    experiment = Experiment(study.plant, study.goal, replace(study.scenario, impulses=None), True)
    window = 2 * settled.steps // STEPS_PER_BURN_IN // WINDOWS
    # A part of a recorded cycle may be over the budget at any time.
    while (window := window - window % study.signal_period) >= SHORTEST_WINDOW:
        try:
            early = experiment.run(
                *ends,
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
        limit = max(OVER_BUDGET * study.goal.rms_max, result.rms * (1 + CLEAR * noise))
        if (over := np.flatnonzero(rms > limit)).size:
            steps = float(f"{(over[-1] + 1) * window:.2g}")
            return StartUp(int(steps), float(rms.max()))
        window //= WINDOWS
    return None
