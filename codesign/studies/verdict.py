"""Runs that grow longer until they show whether a budget is met."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..model.design import Design
from ..model.link import only_losses
from ..model.scenario import Scenario
from ..schemes.rivals import StochasticDesign
from ..simulation.result import SimulationResult
from .trials import CYCLES, STEPS_PER_BURN_IN, Ends, MonteCarlo, Trial

# A clear verdict still waits for this relative standard error, so that its figures can be quoted.
PRECISION = 0.015
# A ledger sends more than in the long run while it saves up, for about this many of its horizons.
SAVING_HORIZONS = 20

Verdict = Literal["holds", "fails", "unclear"]


@dataclass(frozen=True)
class Figure:
    """Something that a budget limits, as a simulation measured it."""

    name: str
    value: float
    interval: tuple[float, float]
    limit: float


def figures_of(trial: Trial, tail: float) -> tuple[Figure, ...]:
    columns = np.column_stack((trial.figures, *trial.intervals(tail), trial.goal.limits)).tolist()
    return tuple(
        Figure(name, value, (low, high), limit)
        for name, (value, low, high, limit) in zip(trial.goal.labels, columns, strict=True)
    )


class Judgement(NamedTuple):
    """The verdict, and the last trial. Each end of an interval is wrong with chance `tail`."""

    verdict: Verdict
    trial: Trial
    tail: float
    is_proved: bool
    is_in_start_up: bool

    @property
    def interval(self) -> tuple[float, float]:
        return self.trial.interval(self.tail)


def judge(
    study: MonteCarlo,
    ends: Ends,
    confidence: float,
    seeds: np.random.SeedSequence,
    *,
    is_proved: Callable[[SimulationResult], bool] = lambda _: False,
    start_up: float = 0,
) -> Judgement:
    """No run can fail before its burn-in has covered `start_up` steps.

    A tight certificate puts the error on the budget, and no simulation can tell on which side. So
    where it is proved, the simulation need only come within the budget's resolution.
    """
    lengths = study.lengths()
    tail = (1 - confidence) / 2 / len(lengths)
    past_start_up = [steps for steps in lengths if steps >= STEPS_PER_BURN_IN * start_up]
    # A loop closed through a band can dwell in a rough limit cycle, and look steady all the while.
    least_to_fail = 0 if study.scenario.feedback is None else study.patience
    for steps in past_start_up or lengths[-1:]:
        trial = study.run(ends, steps, seeds.spawn(1)[0])
        low, high = trial.interval(tail)
        proved = is_proved(trial.result)
        limit = 1 + study.goal.budget._resolution * proved
        verdict: Verdict = "unclear"
        if high <= limit and trial.is_settled:
            verdict = "holds"
        elif low > limit and not trial.may_be_falling and past_start_up and steps >= least_to_fail:
            verdict = "fails"
        # A peak has no standard error, and the longer the run, the harder its test.
        is_precise = (
            trial.precision <= PRECISION and not study.goal.is_hard
        ) or steps >= study.search_limit
        if verdict != "unclear" and trial.is_settled and is_precise:
            break
        # Longer runs could then neither show that the budget holds, nor that it fails.
        is_hopeless = steps >= study.search_limit and CYCLES * trial.cycle > study.longest
        if proved and is_hopeless and trial.is_steady:
            break
    return Judgement(verdict, trial, tail, proved, is_in_start_up=not past_start_up)


def is_certified_in(
    design: Design | StochasticDesign, scenario: Scenario, result: SimulationResult
) -> bool:
    """Whether the design has a certificate, and this simulation kept to all that it assumes."""
    if not isinstance(design, Design) or design.promise.kind != "certified":
        return False
    sensor, link, designed = design._sensor, scenario.link, design.link
    if not scenario.keeps_to_model or (link.min_interval > designed.min_interval).any():
        return False
    K = design._goal.feedback
    if K is not None and (scenario.feedback is None or not np.allclose(scenario.feedback, K)):
        return False
    if sensor.needs_open_loop and scenario.feedback is not None:
        return False
    if sensor.books_link:
        if only_losses(link) != only_losses(designed) or (link.delay != designed.delay).any():
            return False
    # Gaussian noise keeps to no max_slew, so a certificate that rests on one cannot cover it.
    elif not (scenario.is_nominal and designed.is_perfect):
        return False
    if not (design.assumes_even_deviation or sensor.may_run_into_debt):
        return True
    limit = sensor.deviation_limit.slack * design.deviation_limit
    return bool(
        (result.deviation_rms <= (np.linalg.norm(limit) if sensor.sends_estimate else limit)).all()
    )


def expected_start_up(design: Design | StochasticDesign, scenario: Scenario) -> float:
    """The steps for which the error, or the rate, is known to be above its long-run level."""
    if not isinstance(design, Design):
        return 0
    if design._goal.rate is not None and design.calibration is None:
        return SAVING_HORIZONS * float(np.max(design.trigger._accounts(design.plant).horizon))
    is_disturbed = scenario.keywords().keys() & {"x0", "xhat0", "impulses"}
    if is_disturbed and math.isfinite(design.settling_steps):
        return design.settling_steps
    return design.calibration.start_up_steps if design.calibration else 0
