"""How long a scheme's error stays above its budget after the start, by simulation.

A filter's poles do not show this. A loop closed through a wide band can dwell in a rough limit
cycle for a thousand of its time constants before it falls into the one that it keeps.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import DivergenceError
from ..model.scenario import Seed
from ..simulation.batch import Experiment
from .trials import STEPS_PER_BURN_IN, MonteCarlo, Trial

# This many runs are cut into this many windows, and each look is one window of the last.
RUNS, WINDOWS = 8, 8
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
                runs=RUNS,
                seed=seed,
                stagger=settled.steps,
            )
        except DivergenceError:
            return None
        rms = np.sqrt(early._batch_squares.reshape(RUNS, WINDOWS, -1).mean(axis=(0, 2)))
        noise = settled.precision * math.sqrt(result.runs * settled.steps / (RUNS * window))
        limit = max(OVER_BUDGET * budget, result.rms * (1 + CLEAR * noise))
        if (over := np.flatnonzero(rms > limit)).size:
            steps = float(f"{(over[-1] + 1) * window:.2g}")
            return StartUp(int(steps), float(rms.max()))
        window //= WINDOWS
    return None
