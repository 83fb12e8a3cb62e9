"""What each method promises, in plain words. Always derived from the design, never stored."""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array
from ..numerics.digits import listed, rounded_up
from ..numerics.equations import is_diagonal
from .evidence import Calibration
from .plant import Plant
from .scenario import Scenario
from .statistics import UNIFORM as UNIFORM
from .statistics import send_probability as send_probability

KINDS = {
    "poly_quadratic": "certified",
    "worst_case": "certified",
    "mean_square": "conditional",
    "kalman": "estimate",
    "calibrated": "statistical",
}
METHODS = tuple(KINDS)
EXACT_MODEL = "The model is exact, and the estimator knows the input."
NO_LOSS = "Every message arrives, in the step it was sent."


@dataclass(frozen=True)
class Promise:
    """`kind` is "certified", "conditional", "estimate", "statistical" or "expected"."""

    kind: str
    statement: str
    assumptions: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join((self.statement, *(f"- {line}" for line in self.assumptions)))


def deviation_spread(method: str) -> float:
    """The RMS that a method allows the unsent deviation, as a fraction of Δ."""
    return 1.0 if method == "worst_case" else UNIFORM


def gaussian_noise(plant: Plant) -> str:
    return f"The noise is white, Gaussian and zero-mean, with {_levels(plant)}."


def promise_of(
    plant: Plant,
    method: str,
    rms_bound: float,
    deltas: Array,
    mean_step: Array | None,
    calibration: Calibration | None,
) -> Promise:
    bound = rounded_up(rms_bound)
    any_noise = f"The noise has at most {_levels(plant)}. It may be coloured or biased."
    if not is_diagonal(plant.Q):
        any_noise += " The second moment of w is at most plant.Q, which has correlations."
    even_deviation = (
        "The unsent deviation (the measurement less the last value sent) has RMS at most "
        "Delta/sqrt(3). An output that rests near the edge of its band breaks this."
    )
    assumptions: tuple[str, ...]
    if calibration is not None:
        statement = (
            f"Statistical: the long-run RMS error is at most {bound}, with "
            f"{100 * calibration.confidence:g}% confidence, in the simulated scenario. "
            "It says nothing of any other."
        )
        assumptions = scenario_lines(plant, calibration.scenario, calibration.steps)
    elif method == "kalman":
        statement = (
            f"An estimate, not a guarantee: the Kalman filter expects an RMS error of {bound}. "
            "The real error can be several times larger, so validate it."
        )
        assumptions = (
            "The unsent deviation acts as white noise of variance Delta^2/3. On a slowly moving "
            "output it is far from white.",
            gaussian_noise(plant),
            NO_LOSS,
        )
    elif method == "mean_square" and mean_step is not None:
        statement = (
            f"Conditional, not a guarantee: the long-run RMS error is at most {bound} only if "
            "transmissions follow the model below. Real ones do not, so validate it."
        )
        probability = listed(send_probability(deltas, mean_step))
        assumptions = (
            f"Each sample is sent with probability {probability}, from a mean output step of "
            f"{listed(mean_step)}, independently of the past and of the noise.",
            even_deviation,
            any_noise,
            NO_LOSS,
        )
    else:
        statement = (
            f"Certified: the long-run RMS error is at most {bound} for any transmission pattern, "
            "if the assumptions hold."
        )
        assumptions = (any_noise, NO_LOSS)
        if method != "worst_case":
            assumptions = (even_deviation, *assumptions)
    return Promise(KINDS[method], statement, (*assumptions, EXACT_MODEL))


def stochastic_promise(plant: Plant, rms_bound: float) -> Promise:
    statement = (
        f"Expected: the long-run RMS error is at most {rounded_up(rms_bound)} on average "
        "over the noise and the trigger's draws, if the assumptions hold."
    )
    draws = "The sensor draws independent, uniform random numbers."
    return Promise("expected", statement, (gaussian_noise(plant), draws, NO_LOSS, EXACT_MODEL))


def function_span(scenario: Scenario, steps: int) -> tuple[str, ...]:
    """What must be said of an input given as a function, of which only `steps` were simulated."""
    if not callable(scenario.u):
        return ()
    return (
        f"The input is the function given, and the rest of it is like the {steps:,} steps "
        "simulated from its start. Give a longer cycle as an array.",
    )


def scenario_lines(plant: Plant, scenario: Scenario, steps: int) -> tuple[str, ...]:
    given = [name for name in ("w", "v") if getattr(scenario, name) is not None]
    lines = [gaussian_noise(plant)]
    if given:
        lines = [f"The signal given for {' and '.join(given)} replaces the plant's Gaussian noise."]
    if scenario.w_mean is not None:
        lines.append(f"A bias of {listed(scenario.w_mean)} is added to w.")
    if scenario.u is None:
        lines.append("There is no known input.")
    else:
        lines += function_span(scenario, steps) or ["The input is the one given."]
    if scenario.feedback is not None:
        lines.append(f"The loop is closed by u = -K xhat, K = {listed(scenario.feedback)}.")
    if scenario.loss is None:
        return (*lines, NO_LOSS)
    return (*lines, f"Messages are lost independently, with probability {listed(scenario.loss)}.")


def _levels(plant: Plant) -> str:
    # Sampling a spectral density leaves such a w, which is no longer the user's own.
    is_direct = np.array_equal(plant.Bw, np.eye(plant.n_states))
    meaning = " (added to the state in each step)" if is_direct else ""
    return f"w_rms = {listed(plant.w_rms)}{meaning} and v_rms = {listed(plant.v_rms)}"
