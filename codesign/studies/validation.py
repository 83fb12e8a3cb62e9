"""`validate`: a design's promise put to the test of simulation."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DivergenceError
from ..model.arguments import check_keywords, instance, probability, seed_sequence
from ..model.design import Design, StochasticDesign
from ..model.printable import Printable
from ..model.promise import deviation_spread, function_span, send_probability
from ..model.scenario import SCENARIO_KEYWORDS, Scenario, ScenarioKeywords, make_scenario
from ..model.statistics import modelled_mean_step
from ..model.triggers import Trigger
from ..numerics.arrays import Array
from ..numerics.threads import one_blas_thread
from ..simulation.result import SimulationResult
from .stress import StressCase, stress_cases
from .trials import RUNS, MonteCarlo, Seed, Trial, student_quantile

# A clear verdict still waits for this relative standard error, so that its figures can be quoted.
PRECISION = 0.015
# A measured rate or mean step counts as the modelled one down to this part of it.
MODEL_TOLERANCE = 0.9

Verdict = Literal["holds", "fails", "unclear"]


@dataclass(frozen=True)
class Assumption:
    """What a design took for granted, beside what was measured.

    `met` is None for a figure that is shown but on which the promise does not rest.
    """

    name: str
    assumed: float
    measured: float
    met: bool | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Printable):
    """What a simulation found of a design. Print it to read the report.

    Attributes
    ----------
    verdict : {"holds", "fails", "unclear"}
        Whether the long-run RMS error is within `rms_max`.
    rms_max, confidence : float
        The budget, and the confidence of the intervals, which allow for every look at the data.
    rms, rms_interval
        The RMS error, which is infinite if the runs diverged.
    rate, rate_interval, rates
        Messages per step: the mean over the sensors, and each one's. NaN if the runs diverged.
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
        plant's own noise, or to the scenario that the design was calibrated in. An unstable plant
        with no `feedback` runs under an LQR loop.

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
    >>> cs.validate(design, seed=0, stress=False).verdict
    'holds'
    >>> cs.validate(design, seed=0, stress=False, loss=0.7).verdict
    'fails'
    """
    instance("design", design, Design | StochasticDesign, "a design, as from design_max_delta")
    check_keywords(scenario, validate, SCENARIO_KEYWORDS)
    plant, budget = design.plant, design.rms_max
    confidence = probability("confidence", confidence, above=0.5)
    calibration = design.calibration if isinstance(design, Design) else None
    stated = Scenario() if calibration is None else calibration.scenario
    conditions = make_scenario(plant, {**stated.keywords(), **scenario})
    extra_loss = make_scenario(plant, {"loss": stress_loss}).loss
    study = MonteCarlo(plant, design.weights, conditions, design.estimator, max_steps)
    # Streams of its own, so that the seed of a calibration does not replay its noise.
    seeds = seed_sequence(seed).spawn(2)[1]
    tail = (1 - confidence) / 2 / len(study.lengths())
    try:
        verdict, trial = judge(study, design.trigger, budget, tail, seeds)
    except DivergenceError as error:
        return Validation(
            verdict="fails",
            rms_max=budget,
            confidence=confidence,
            rms=math.inf,
            rms_interval=(math.inf, math.inf),
            rate=math.nan,
            rate_interval=(math.nan, math.nan),
            rates=np.full(plant.n_sensors, np.nan),
            steps=0,
            feedback=study.scenario.feedback,
            notes=(*study.notes, f"No figure could be measured: {error}"),
        )
    result = trial.result
    margin = student_quantile(tail) * result.rate_se
    assumptions = _assumptions(design, result, stated, study.scenario)
    span = function_span(conditions, RUNS * trial.steps)
    return Validation(
        verdict=verdict,
        rms_max=budget,
        confidence=confidence,
        rms=result.rms,
        rms_interval=trial.interval(tail),
        rate=result.rate,
        rate_interval=(max(0, result.rate - margin), min(1, result.rate + margin)),
        rates=result.rates,
        steps=RUNS * trial.steps,
        feedback=study.scenario.feedback,
        assumptions=assumptions,
        stress=stress_cases(design, study.scenario, extra_loss, seeds.spawn(1)[0])
        if stress
        else (),
        notes=(*study.notes, *span, *_advice(verdict, trial, design, assumptions)),
    )


def judge(
    study: MonteCarlo, trigger: Trigger, budget: float, tail: float, seeds: np.random.SeedSequence
) -> tuple[Verdict, Trial]:
    """Lengthen the runs until the verdict is clear, or they are as long as they may be."""
    for steps in study.lengths():
        trial = study.run(trigger, steps, seeds.spawn(1)[0])
        low, high = trial.interval(tail)
        verdict: Verdict = "unclear"
        if high <= budget and trial.is_settled:
            verdict = "holds"
        elif low > budget and not trial.may_be_falling:
            verdict = "fails"
        is_precise = trial.precision <= PRECISION or steps >= study.search_limit
        if verdict != "unclear" and trial.is_settled and is_precise:
            break
    return verdict, trial


def _assumptions(
    design: Design | StochasticDesign, result: SimulationResult, stated: Scenario, actual: Scenario
) -> tuple[Assumption, ...]:
    plant, found = design.plant, []

    def add(name: str, assumed: Array, measured: Array, met: Any, shown: Any = True) -> None:
        for i in np.flatnonzero(np.isfinite(assumed) & shown):
            label = name if plant.n_sensors == 1 else f"{name}, {plant.outputs[i]}"
            verdict = None if met is None else bool(met[i])
            found.append(Assumption(label, float(assumed[i]), float(measured[i]), verdict))

    if isinstance(design, Design):
        deltas, method, used = design.deltas, design.method, np.isfinite(design.deltas)
        allowed, deviation = deviation_spread(method) * deltas, result.deviation_rms
        name = "Deviation RMS, at most Delta" + ("" if method == "worst_case" else "/sqrt(3)")
        add(name, allowed, deviation, None if method == "calibrated" else deviation <= allowed)
        step = modelled_mean_step(plant) if design.mean_step is None else design.mean_step
        rates = np.where(np.isnan(step), np.nan, send_probability(deltas, step + 1e-300))
        for name, assumed, measured in (
            ("Rate, modelled as Dy/(Delta + Dy)", rates, result.rates),
            ("Mean output step Dy", step, result.mean_step),
        ):
            # Sending more than the model expects does no harm.
            add(
                name,
                assumed,
                measured,
                measured >= MODEL_TOLERANCE * assumed if method == "mean_square" else None,
                used,
            )
    if actual.loss is not None:
        assumed = np.zeros(plant.n_sensors) if stated.loss is None else stated.loss
        add("Packet loss", assumed, actual.loss, actual.loss <= assumed)
    return tuple(found)


def _advice(
    verdict: Verdict,
    trial: Trial,
    design: Design | StochasticDesign,
    checked: tuple[Assumption, ...],
) -> list[str]:
    lines = []
    method = design.method if isinstance(design, Design) else "stochastic"
    if verdict == "fails":
        if method == "kalman":
            lines.append("The Kalman rule takes the deviation for white noise, and here it is not.")
        lines.append(
            "Do not deploy this design. Method 'calibrated' fits the threshold to this scenario, "
            "and 'worst_case' certifies any output that keeps to the noise levels."
        )
    elif verdict == "unclear":
        cause = "The error is too close to the budget to tell"
        if not trial.is_settled:
            cause = "The runs were too short for the slowest cycle, or the error was still drifting"
        lines.append(f"{cause}. Raise max_steps, or design for a slightly lower budget.")
    elif any(item.met is False for item in checked):
        lines.append(
            "The error is within budget here, but an assumption of the promise is not met."
        )
    return lines
