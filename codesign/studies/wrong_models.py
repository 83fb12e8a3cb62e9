"""A scheme tried on plants that differ a little from its model, as every real plant does."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..errors import DivergenceError
from ..model.scenario import Seed
from ..simulation.experiment import Experiment
from .trials import STEPS_PER_BURN_IN, Ends, MonteCarlo, Trial

GAIN_ERROR = 0.15
# The bias in w, as a part of its RMS.
BIAS = 0.25
# A scheme is not recommended if one of these takes it to this many times its budget.
FAR_OVER = 2.0
# A trial takes this part of the steps that a validation may, within these limits.
SHARE, FEWEST_STEPS, MOST_STEPS = 0.01, 2000, 100_000


@dataclass(frozen=True)
class WrongModel:
    """What happened on one such plant. The figures are infinite if the run diverged.

    `usage` is the part of the budget used, or its root for a cost, which is a square. A share of
    time or a rate has no such measure of size, so there it is the RMS error over that with the
    right model.
    """

    name: str
    usage: float
    rms: float
    control_rms: float

    @property
    def is_survived(self) -> bool:
        return self.usage <= FAR_OVER


def wrong_model_trials(
    study: MonteCarlo, ends: Ends, right_rms: float, seed: Seed
) -> tuple[WrongModel, ...]:
    """The input's gain is tried only where the scenario has an input."""
    scenario, goal = study.scenario, study.goal
    truth, cases = scenario.truth or study.plant, {}
    if scenario.u is not None or scenario.feedback is not None:
        for gain in (1 - GAIN_ERROR, 1 + GAIN_ERROR):
            wrong = truth.replace(Bu=gain * truth.Bu, D=gain * truth.D)
            cases[f"gain {gain - 1:+.0%}"] = replace(scenario, truth=wrong)
    bias = BIAS * truth.w_rms + (0 if scenario.w_mean is None else scenario.w_mean)
    cases["bias"] = replace(scenario, w_mean=bias)
    steps = int(np.clip(SHARE * study.affordable, FEWEST_STEPS, MOST_STEPS))

    def tried(name: str) -> WrongModel:
        try:
            result = Experiment(study.plant, goal, cases[name]).run(
                *ends, steps=steps, runs=1, seed=seed, burn_in=steps // STEPS_PER_BURN_IN
            )
        except DivergenceError:
            return WrongModel(name, math.inf, math.inf, math.inf)
        usage = Trial(goal, result, steps, 0, 0).usage
        if goal.cost is not None:
            usage = math.sqrt(usage)
        elif goal.rate is not None or not (goal.share is None or goal.is_hard):
            usage = result.rms / right_rms if right_rms else 0.0
        return WrongModel(name, usage, result.rms, result.control_rms)

    return tuple(map(tried, cases))
