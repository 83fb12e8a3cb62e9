"""Runs that grow longer until they show whether a budget is met."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ..model.design import Design, StochasticDesign
from ..model.scenario import Scenario
from ..model.triggers import Trigger
from ..simulation.result import SimulationResult
from .clock import is_nominal
from .trials import CYCLES, STEPS_PER_BURN_IN, MonteCarlo, Trial

# A clear verdict still waits for this relative standard error, so that its figures can be quoted.
PRECISION = 0.015
# A tight certificate puts the error on the budget, and no simulation can tell on which side. Where
# the error is proved, the simulation need only show that it is within this much more.
PROVED_TOLERANCE = 0.01

Verdict = Literal["holds", "fails", "unclear"]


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
    trigger: Trigger,
    budget: float,
    confidence: float,
    seeds: np.random.SeedSequence,
    *,
    is_proved: Callable[[SimulationResult], bool] = lambda _: False,
    start_up: float = 0,
) -> Judgement:
    """No run can fail before its burn-in has covered `start_up` steps."""
    lengths = study.lengths()
    tail = (1 - confidence) / 2 / len(lengths)
    past_start_up = [steps for steps in lengths if steps >= STEPS_PER_BURN_IN * start_up]
    # A loop closed through a band can dwell in a rough limit cycle, and look steady all the while.
    least_to_fail = 0 if study.scenario.feedback is None else study.patience
    for steps in past_start_up or lengths[-1:]:
        trial = study.run(trigger, steps, seeds.spawn(1)[0])
        low, high = trial.interval(tail)
        proved = is_proved(trial.result)
        limit = budget * (1 + PROVED_TOLERANCE * proved)
        verdict: Verdict = "unclear"
        if high <= limit and trial.is_settled:
            verdict = "holds"
        elif low > limit and not trial.may_be_falling and past_start_up and steps >= least_to_fail:
            verdict = "fails"
        is_precise = trial.precision <= PRECISION or steps >= study.search_limit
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
    # Gaussian noise keeps to no max_slew, so the certificate of a link cannot cover it.
    if not (is_nominal(scenario) and design.link.is_perfect):
        return False
    is_even = (result.deviation_rms <= design.deviation_limit).all()
    return bool(is_even or not design.assumes_even_deviation)


def expected_start_up(design: Design | StochasticDesign, scenario: Scenario) -> float:
    """The steps for which the error is known to be above its long-run level."""
    if not isinstance(design, Design):
        return 0
    is_disturbed = scenario.keywords().keys() & {"x0", "xhat0", "impulses"}
    if is_disturbed and math.isfinite(design.settling_steps):
        return design.settling_steps
    return design.calibration.start_up_steps if design.calibration else 0
