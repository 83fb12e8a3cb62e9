"""`validate`: a design's promise put to the test of simulation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DivergenceError
from ..model.arguments import check_keywords, instance, probability, seed_sequence
from ..model.design import Design, StochasticDesign
from ..model.printable import Printable
from ..model.promise import deviation_spread, function_span, send_probability
from ..model.scenario import SCENARIO_KEYWORDS, Scenario, make_scenario
from ..model.statistics import modelled_mean_step
from ..numerics.arrays import Array
from ..numerics.threads import one_blas_thread
from ..simulation.result import SimulationResult
from .stress import StressCase, stress_cases
from .trials import RUNS, Bench, Trial, student

# A clear verdict still waits for this relative standard error, so that its figures can be quoted.
PRECISION = 0.015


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
    """`verdict` is "holds", "fails" or "unclear", for the long-run RMS error against `rms_max`.

    The intervals have the stated `confidence`, allowing for every look taken at the data.
    `stress` has no part in the verdict. `steps` counts the measured steps of all runs, and
    `feedback` is the K that they ran under, if any. If the runs diverge, `rms` is infinite and the
    rates, which could not be measured, are NaN.
    """

    verdict: str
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
    seed: Any = None,
    confidence: float = 0.95,
    max_steps: int | None = None,
    stress: bool = True,
    stress_loss: ArrayLike | None = None,
    **scenario: Any,
) -> Validation:
    """Simulate a design until its long-run RMS error is clearly within its budget, or not.

    The scenario keywords are those of `simulate`, and all count in the verdict, `loss` too. They
    default to the plant's own noise, or to the scenario a design was calibrated in. `stress_loss`
    tries a packet loss as a stress case only. No simulation measures more than `max_steps` steps.

    An unstable plant with no `feedback` runs under an LQR loop. Raises `DivergenceError` if it has
    no input to close one through.
    """
    instance("design", design, Design | StochasticDesign, "a design, as from design_max_delta")
    check_keywords(scenario, validate, SCENARIO_KEYWORDS)
    plant, budget = design.plant, design.rms_max
    confidence = probability("confidence", confidence, above=0.5)
    calibration = design.calibration if isinstance(design, Design) else None
    stated = Scenario() if calibration is None else calibration.scenario
    conditions = make_scenario(plant, {**stated.keywords(), **scenario})
    extra_loss = make_scenario(plant, {"loss": stress_loss}).loss
    bench = Bench(plant, design.weights, conditions, design.estimator, max_steps)
    # Streams of its own, so that the seed of a calibration does not replay its noise.
    seeds = seed_sequence(seed).spawn(2)[1]
    tail = (1 - confidence) / 2 / len(bench.lengths())
    try:
        verdict, trial = judge(bench, design.trigger, budget, tail, seeds)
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
            feedback=bench.scenario.feedback,
            notes=(*bench.notes, f"No figure could be measured: {error}"),
        )
    result = trial.result
    margin = student(tail) * result.rate_se
    assumptions = _assumptions(design, result, stated, bench.scenario)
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
        feedback=bench.scenario.feedback,
        assumptions=assumptions,
        stress=stress_cases(design, bench.scenario, extra_loss, seeds.spawn(1)[0])
        if stress
        else (),
        notes=(*bench.notes, *span, *_advice(verdict, trial, design, assumptions)),
    )


def judge(
    bench: Bench, trigger: Any, budget: float, tail: float, seeds: np.random.SeedSequence
) -> tuple[str, Trial]:
    """Lengthen the runs until the verdict is clear, or they are as long as they may be."""
    for steps in bench.lengths():
        trial = bench.run(trigger, steps, seeds.spawn(1)[0])
        low, high = trial.interval(tail)
        verdict = "unclear"
        if high <= budget and trial.is_settled:
            verdict = "holds"
        elif low > budget and trial.drift >= 0:
            verdict = "fails"
        is_precise = trial.precision <= PRECISION or steps >= bench.long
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
                measured >= 0.9 * assumed if method == "mean_square" else None,
                used,
            )
    if actual.loss is not None:
        assumed = np.zeros(plant.n_sensors) if stated.loss is None else stated.loss
        add("Packet loss", assumed, actual.loss, actual.loss <= assumed)
    return tuple(found)


def _advice(
    verdict: str, trial: Trial, design: Design | StochasticDesign, checked: tuple[Assumption, ...]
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
