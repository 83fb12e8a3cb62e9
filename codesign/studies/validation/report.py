"""`validate`: a design's promise put to the test of simulation."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from ...errors import DivergenceError
from ...model.arguments import check_keywords, instance, probability, seed_sequence
from ...model.design import Design, StochasticDesign
from ...model.printable import Printable
from ...model.promise import function_span
from ...model.scenario import SCENARIO_KEYWORDS, Scenario, ScenarioKeywords, Seed, make_scenario
from ...numerics.arrays import Array
from ...numerics.threads import one_blas_thread
from ..advice import clock_advice
from ..clock import clock_period
from ..trials import RUNS, MonteCarlo, student_quantile, without_unused_growth
from ..verdict import (
    PROVED_TOLERANCE,
    Judgement,
    Verdict,
    expected_start_up,
    is_certified_in,
    judge,
)
from .assumptions import Assumption, checked_assumptions, stated_scenario
from .stress import StressCase, stress_cases, stress_notes

# Another design is tried on this many runs, each as long as this many periods of the clock.
RIVAL_RUNS, RIVAL_PERIODS = 8, 500
RIVAL_TAIL = 0.025
STILL_CERTIFIED = "The certificate covers this scenario, and the runs do not contradict it."
AT_BUDGET = (
    "The error sits at the budget, closer than a simulation can resolve. The certificate covers "
    f"this scenario, and the interval ends within {PROVED_TOLERANCE:.0%} of the budget."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Printable):
    """What a simulation found of a design. Print it to read the report.

    Attributes
    ----------
    verdict : {"holds", "fails", "unclear"}
        Whether the long-run RMS error is within `rms_max`. Where a certificate covers the scenario,
        the interval may pass the budget by 1%, since a tight design sits right on it.
    rms_max, confidence : float
        The budget, and the confidence of the intervals, which allow for every look at the data.
    rms, rms_interval
        The RMS error, which is infinite if the runs diverged.
    rate, rate_interval, rates
        Messages per step: the mean over the sensors, and each one's. NaN if the runs diverged.
    clock_rate : float
        The rate of the slowest periodic sampling of all sensors, with a Kalman filter, that meets
        the same budget in the same scenario. Zero if it needs no sample, and NaN if none meets it.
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
        Remarks and advice. After a failure, the last says what to do.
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
    notes: tuple[str, ...] = ()

    @property
    def holds(self) -> bool:
        """True only if the error is clearly within the budget."""
        return self.verdict == "holds"


@one_blas_thread()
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
    """Simulate a design until its long-run RMS error is clearly within its budget, or not.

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
        The scenario keywords of `simulate`, which all count in the verdict. They default to the
        plant's own noise and the delay of the design's link, or to the scenario that the design
        was calibrated in. An unstable plant with no `feedback` runs under an LQR loop.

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
    plant, budget = design.plant, design.rms_max
    confidence = probability("confidence", confidence, above=0.5)
    conditions = make_scenario(plant, {**stated_scenario(design).keywords(), **scenario})
    extra_loss = make_scenario(plant, {"loss": stress_loss}).loss
    design = without_unused_growth(design, conditions)
    plant = design.plant
    study = MonteCarlo(plant, design.weights, conditions, design.estimator, max_steps)
    conditions = study.scenario
    # Streams of its own, so that the seed of a calibration does not replay its noise.
    _, seeds, clock_seed, rival_seed = seed_sequence(seed).spawn(4)
    period = clock_period(plant, design.weights, budget, conditions, max_steps, clock_seed)
    report = partial(
        Validation,
        rms_max=budget,
        confidence=confidence,
        clock_rate=1 / period,
        feedback=conditions.feedback,
    )
    start_up = expected_start_up(design, conditions)
    try:
        is_proved = partial(is_certified_in, design, conditions)
        judged = judge(
            study, design.trigger, budget, confidence, seeds, is_proved=is_proved, start_up=start_up
        )
        result, stress_seed = judged.trial.result, seeds.spawn(1)[0]
        assumptions = checked_assumptions(design, conditions, result, stress_seed)
    except DivergenceError as error:
        return report(
            verdict="fails",
            rms=math.inf,
            rms_interval=(math.inf, math.inf),
            rate=math.nan,
            rate_interval=(math.nan, math.nan),
            rates=np.full(plant.n_sensors, np.nan),
            steps=0,
            notes=(*study.notes, f"No figure could be measured: {error}"),
        )
    steps, margin = RUNS * judged.trial.steps, student_quantile(judged.tail) * result.rate_se
    beats_clock = partial(_beats_clock, conditions, period, max_steps, rival_seed)
    return report(
        verdict=judged.verdict,
        rms=result.rms,
        rms_interval=judged.interval,
        rate=result.rate,
        rate_interval=(max(0, result.rate - margin), min(1, result.rate + margin)),
        rates=result.rates,
        numbers_per_message=result.numbers_per_message,
        numbers_per_step=result.numbers_per_step,
        steps=steps,
        assumptions=assumptions,
        stress=stress_cases(design, conditions, extra_loss, stress_seed) if stress else (),
        notes=(
            *study.notes,
            *function_span(conditions, steps),
            *(stress_notes(design) if stress else ()),
            *clock_advice(design, result.rate, 1 / period, beats_clock),
            *_verdict_notes(design, judged, assumptions, start_up),
        ),
    )


def _beats_clock(
    scenario: Scenario, period: float, max_steps: int | None, seed: Seed, rival: Design
) -> bool:
    """Whether `rival` keeps the budget in this scenario, with clearly fewer messages."""
    study = MonteCarlo(rival.plant, rival.weights, scenario, rival.estimator, max_steps)
    steps = int(np.clip(RIVAL_PERIODS * period, study.shortest, study.search_limit))
    trial = study.run(rival.trigger, steps, seed, RIVAL_RUNS)
    result = trial.result
    is_within = trial.is_settled and trial.interval(RIVAL_TAIL)[1] <= rival.rms_max
    most = result.rate + student_quantile(RIVAL_TAIL, result.runs) * result.rate_se
    return (is_within or is_certified_in(rival, scenario, result)) and most <= 1 / period


def _verdict_notes(
    design: Design | StochasticDesign,
    judged: Judgement,
    assumptions: tuple[Assumption, ...],
    start_up: float,
) -> list[str]:
    if judged.verdict == "fails":
        return _failure_notes(design)
    if judged.verdict == "unclear":
        is_standing = judged.is_proved and judged.interval[0] <= design.rms_max
        return [*([STILL_CERTIFIED] if is_standing else []), _why_unclear(judged, start_up)]
    notes = [AT_BUDGET] if judged.interval[1] > design.rms_max else []
    if any(item.met is False for item in assumptions):
        notes.append(
            "The error is within budget here, but an assumption of the promise is not met."
        )
    return notes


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


def _failure_notes(design: Design | StochasticDesign) -> list[str]:
    notes = []
    if isinstance(design, Design) and design.method == "kalman":
        notes.append("The Kalman rule takes the deviation for white noise, and here it is not.")
    return [
        *notes,
        "Do not deploy this design. Method 'calibrated' fits the threshold to this scenario, and "
        "'worst_case' certifies any output that keeps to the noise levels. For late or lost "
        "messages, give it max_slew with delay or max_lost.",
    ]
