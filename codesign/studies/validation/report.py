"""`validate`: a design's promise put to the test of simulation."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import DivergenceError
from ...model.arguments import seed_sequence
from ...model.budgets import Budget
from ...model.design import Design
from ...model.note import Note
from ...model.printable import Printable
from ...model.promise import function_span
from ...model.scenario import Scenario, Seed
from ...numerics.arrays import Array
from ...numerics.threads import one_blas_thread
from ...schemes.rivals import StochasticDesign
from ..advice import clock_advice
from ..clock import slowest_clock
from ..trials import RUNS, Ends, MonteCarlo, student_quantile
from ..verdict import (
    Figure,
    Judgement,
    Verdict,
    expected_start_up,
    figures_of,
    is_certified_in,
    judge,
)
from .assumptions import Assumption, checked_assumptions
from .stress import StressCase, stress_cases, stress_notes

# Another design is tried on this many runs, each as long as this many periods of the clock.
RIVAL_RUNS, RIVAL_PERIODS = 8, 500
RIVAL_TAIL = 0.025
STILL_CERTIFIED = Note(
    "still_certified", "The certificate covers this scenario, and the runs do not contradict it."
)
STAND_IN = Note(
    "stand_in",
    "This design comes from a log, and its plant only stands in for the signal, with Gaussian "
    "steps of the same size. The figures are of that stand-in. Replay a fresh log to check the "
    "rig.",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Printable):
    """What a simulation found of a design. Print it to read the report.

    Attributes
    ----------
    verdict : {"holds", "fails", "unclear"}
        Whether each of the `figures` is within its limit. Where a certificate covers the scenario,
        the interval may pass the budget by 1%, since a tight design sits right on it.
    figures : tuple
        What the budget limits: the RMS error, each row's, each share of time outside, each peak,
        the rate or the cost. Each has a `name`, a `value`, an `interval` and a `limit`.
    budget, rms_max, confidence
        The design's budget, and the confidence of the intervals, which allow for every look at the
        data.
    rms, rms_interval
        The RMS error, which is infinite if the runs diverged.
    rate, rate_interval, rates
        Messages per step: the mean over the sensors, and each one's. NaN if the runs diverged.
    clock_rate : float
        The rate of the slowest periodic sampling of all sensors, with a Kalman filter, that meets
        the same budget in the same scenario. Zero if it needs no sample, and NaN if none meets it.
    clock_rms : float
        That clock's RMS error, which is what counts at a given `Rate`.
    control_rms, effort_rms : float
        With feedback, the RMS of the weighted state and of the input. Otherwise NaN.
    numbers_per_message : int
        One reading, or for a model sensor the whole state.
    numbers_per_step : float
        The numbers sent per step by all sensors together.
    steps : int
        The measured steps of all runs.
    feedback : ndarray or None
        The K that the plant ran under.
    assumptions : tuple of Assumption
        What the design took for granted, beside what was measured.
    stress : tuple of StressCase
        The error in unkind conditions. They have no part in the verdict.
    notes : tuple of str
        Remarks and advice. Each has a `code`. After a failure, the last says what to do.
    """

    verdict: Verdict
    rms_max: float
    confidence: float
    rms: float
    rms_interval: tuple[float, float]
    rate: float
    rate_interval: tuple[float, float]
    rates: Array
    clock_rate: float = math.nan
    numbers_per_message: int = 1
    numbers_per_step: float = math.nan
    steps: int
    feedback: Array | None
    assumptions: tuple[Assumption, ...] = ()
    stress: tuple[StressCase, ...] = ()
    notes: tuple[Note, ...] = ()
    budget: Budget | float = math.nan
    figures: tuple[Figure, ...] = ()
    clock_rms: float = math.nan
    control_rms: float = math.nan
    effort_rms: float = math.nan

    @property
    def holds(self) -> bool:
        """True only if the error is clearly within the budget."""
        return self.verdict == "holds"


@one_blas_thread()
def validation(
    design: Design | StochasticDesign,
    scenario: Scenario,
    confidence: float,
    max_steps: int | None,
    stress_loss: Array | None,
    seed: Seed,
) -> Validation:
    """With no `stress_loss`, not even of zero, no stress case is run."""
    goal, ends = design._goal, Ends(design.trigger, design.estimator)
    study = MonteCarlo(design.plant, goal, scenario, ends, max_steps, is_lean=False)
    plant, scenario = study.plant, study.scenario
    # Streams of its own, so that the seed of a calibration does not replay its noise.
    _, seeds, clock_seed, rival_seed = seed_sequence(seed).spawn(4)
    clock = slowest_clock(plant, goal, scenario, ends.estimator.delay, max_steps, clock_seed)
    report = partial(
        Validation,
        budget=goal.budget._value,
        rms_max=design.rms_max,
        confidence=confidence,
        clock_rate=1 / clock.period,
        clock_rms=clock.rms,
        feedback=scenario.feedback,
    )
    start_up = expected_start_up(design, scenario)
    try:
        is_proved = partial(is_certified_in, design, scenario)
        judged = judge(study, ends, confidence, seeds, is_proved=is_proved, start_up=start_up)
        result, stress_seed = judged.trial.result, seeds.spawn(1)[0]
        assumptions = checked_assumptions(design, study, result, stress_seed)
    except DivergenceError as error:
        return report(
            verdict="fails",
            rms=math.inf,
            rms_interval=(math.inf, math.inf),
            rate=math.nan,
            rate_interval=(math.nan, math.nan),
            rates=np.full(plant.n_sensors, np.nan),
            steps=0,
            notes=(*study.notes, Note("failed", f"No figure could be measured: {error}")),
        )

    steps, margin = RUNS * judged.trial.steps, student_quantile(judged.tail) * result.rate_se
    beats_clock = partial(_beats_clock, scenario, clock.period, max_steps, rival_seed)
    advice: Note | None = clock_advice(design, result.rate, 1 / clock.period, beats_clock)
    if goal.rate is not None and clock.rms < judged.trial.rms_interval(judged.tail)[0]:
        advice = Note("clock_wins", "At this rate a plain clock has the smaller error.")
    return report(
        verdict=judged.verdict,
        figures=figures_of(judged.trial, judged.tail),
        rms=result.rms,
        rms_interval=judged.trial.rms_interval(judged.tail),
        rate=result.rate,
        rate_interval=(max(0, result.rate - margin), min(1, result.rate + margin)),
        rates=result.rates,
        numbers_per_message=result.numbers_per_message,
        numbers_per_step=result.numbers_per_step,
        control_rms=result.control_rms,
        effort_rms=result.effort_rms,
        steps=steps,
        assumptions=assumptions,
        stress=() if stress_loss is None else stress_cases(design, study, stress_loss, stress_seed),
        notes=(
            *study.notes,
            *([STAND_IN] if isinstance(design, Design) and design.measurement else []),
            *function_span(scenario, steps),
            *(() if stress_loss is None else stress_notes(design)),
            *filter(None, [advice]),
            *_verdict_notes(design, judged, assumptions, start_up),
        ),
    )


def _beats_clock(
    scenario: Scenario, period: float, max_steps: int | None, seed: Seed, rival: Design
) -> bool:
    """Whether `rival` keeps the budget in this scenario, with clearly fewer messages."""
    ends = Ends(rival.trigger, rival.estimator)
    study = MonteCarlo(rival.plant, rival._goal, scenario, ends, max_steps)
    steps = int(np.clip(RIVAL_PERIODS * period, study.shortest, study.search_limit))
    trial = study.run(ends, steps, seed, RIVAL_RUNS)
    result = trial.result
    is_within = trial.is_settled and trial.interval(RIVAL_TAIL)[1] <= 1
    most = result.rate + student_quantile(RIVAL_TAIL, result.runs) * result.rate_se
    return (is_within or is_certified_in(rival, scenario, result)) and most <= 1 / period


def _verdict_notes(
    design: Design | StochasticDesign,
    judged: Judgement,
    assumptions: tuple[Assumption, ...],
    start_up: float,
) -> list[Note]:
    if judged.verdict == "fails":
        return _failure_notes(design)
    if judged.verdict == "unclear":
        is_standing = judged.is_proved and judged.interval[0] <= 1
        unclear = Note("unclear", _why_unclear(judged, start_up))
        return [STILL_CERTIFIED, unclear] if is_standing else [unclear]
    notes = {}
    if judged.interval[1] > 1:
        notes["at_budget"] = (
            "The error sits at the budget, closer than a simulation can resolve. The certificate "
            "covers this scenario, and the interval ends within "
            f"{design._goal.budget._resolution:.0%} of the budget."
        )
    if any(item.met is False for item in assumptions):
        notes["assumption_not_met"] = (
            "The error is within budget here, but an assumption of the promise is not met."
        )
    return [Note(*note) for note in notes.items()]


def _why_unclear(judged: Judgement, start_up: float) -> str:
    if judged.is_in_start_up:
        return (
            f"The runs were too short for the design's start-up of about {start_up:,.0f} steps. "
            "Raise max_steps."
        )
    if not judged.trial.is_long:
        return (
            "The runs were too short for the slowest cycle: a sensor sends very rarely, or a mode "
            "is very slow. Raise max_steps."
        )
    if not judged.trial.is_settled or judged.trial.may_be_falling:
        return "The error was still drifting. Raise max_steps."
    return (
        "The error is too close to the budget to tell. Raise max_steps, or design for a slightly "
        "lower budget."
    )


def _failure_notes(design: Design | StochasticDesign) -> list[Note]:
    failed = Note(
        "failed",
        "Do not deploy this design. Method 'calibrated' fits the threshold to this scenario, and "
        "'worst_case' certifies any output that keeps to the noise levels. For late or lost "
        "messages, give the design the same link.",
    )
    if isinstance(design, Design) and design.measurement:
        remedy = (
            "Tune with sensor='adaptive' and this link, for a promise that holds for any signal."
        )
        return [Note("failed", f"A signal or a link like this one breaks the budget. {remedy}")]
    if isinstance(design, Design) and design.method == "kalman":
        cause = "The Kalman rule takes the deviation for white noise, and here it is not."
        return [Note("not_white", cause), failed]
    return [failed]
