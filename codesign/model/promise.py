"""What each method promises, in plain words. Always derived from the design, never stored."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..numerics.arrays import Array, listed, rounded_up
from ..numerics.equations import is_diagonal
from .evidence import Calibration
from .plant import Plant
from .scenario import Scenario
from .sensors.sensor import NO_LOSS, Sensor
from .statistics import send_probability

Method = Literal["poly_quadratic", "worst_case", "mean_square", "kalman", "calibrated"]
Noise = Literal["any", "white"]

KINDS = {
    "poly_quadratic": "certified",
    "worst_case": "certified",
    "mean_square": "conditional",
    "kalman": "estimate",
    "calibrated": "statistical",
}
METHODS = tuple(KINDS)
EXACT_MODEL = "The model is exact, no reading is missing, and the estimator knows the input."


@dataclass(frozen=True)
class Promise:
    """What a design promises, in plain words.

    Attributes
    ----------
    kind : {"certified", "conditional", "estimate", "statistical", "expected"}
        How firm the promise is.
    statement : str
    assumptions : tuple of str
        The promise holds only while all of these do.
    """

    kind: str
    statement: str
    assumptions: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join((self.statement, *(f"- {line}" for line in self.assumptions)))


def gaussian_noise(plant: Plant) -> str:
    is_uncorrelated = is_diagonal(plant.Q) and is_diagonal(plant.R)
    channels = (
        "as are their channels" if is_uncorrelated else "with covariances plant.Q and plant.R"
    )
    return (
        f"The noise is white, Gaussian and zero-mean, with {_levels(plant)}. w and v are "
        f"independent, {channels}."
    )


class Claim(NamedTuple):
    """The facts of a design that its promise puts into words."""

    plant: Plant
    sensor: Sensor
    noise: Noise
    rms_bound: float
    deltas: Array
    mean_step: Array | None
    calibration: Calibration | None


def promise_of(claim: Claim) -> Promise:
    plant, method, bound = claim.plant, claim.sensor.method, rounded_up(claim.rms_bound)
    assumptions: tuple[str, ...]
    if (calibration := claim.calibration) is not None:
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
    elif method == "mean_square" and claim.mean_step is not None:
        statement = (
            f"Conditional, not a guarantee: the long-run RMS error is at most {bound} only if "
            "transmissions follow the model below. Real ones do not, so validate it."
        )
        probability = listed(send_probability(claim.deltas, claim.mean_step))
        assumptions = (
            f"Each sample is sent with probability {probability}, from a mean output step of "
            f"{listed(claim.mean_step)}, independently of the past and of the noise.",
            *_certificate_assumptions(claim),
        )
    else:
        statement = (
            f"Certified: the long-run RMS error is at most {bound} for any transmission pattern, "
            "if the assumptions hold."
        )
        assumptions = _certificate_assumptions(claim)
    return Promise(KINDS[method], statement, (*assumptions, EXACT_MODEL))


def _certificate_assumptions(claim: Claim) -> tuple[str, ...]:
    plant, sensor = claim.plant, claim.sensor
    if claim.noise == "white":
        noise = f"{gaussian_noise(plant)} A bias, a drift or other levels break this."
        if sensor.reference == "last" and not sensor.sends_estimate:
            noise += (
                " The input, and any delay or loss, depend on the state only through these "
                "sensors' readings."
            )
    else:
        noise = f"The noise has at most {_levels(plant)}. It may be coloured or biased."
        if not is_diagonal(plant.Q):
            noise += " The second moment of w is at most plant.Q, which has correlations."
    return (*sensor.own_assumptions(), noise, *sensor.link_assumptions())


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
    return (*lines, *_simulated_link(scenario))


def _simulated_link(scenario: Scenario) -> list[str]:
    lines = []
    if scenario.loss is not None:
        manner = "independently"
        if scenario.burst is not None:
            manner = f"in bursts of mean length {listed(scenario.burst)}"
        lines.append(f"Messages are lost {manner}, with probability {listed(scenario.loss)}.")
        if scenario.max_lost is not None:
            lines.append(f"At most {listed(scenario.max_lost)} are lost in a row.")
    if scenario.delay is not None:
        lines.append(f"Messages arrive {listed(scenario.delay)} steps late.")
    return lines or [NO_LOSS]


def _levels(plant: Plant) -> str:
    # Sampling a spectral density leaves such a w, which is no longer the user's own.
    is_direct = np.array_equal(plant.Bw, np.eye(plant.n_states))
    meaning = " (added to the state in each step)" if is_direct else ""
    return f"w_rms = {listed(plant.w_rms)}{meaning} and v_rms = {listed(plant.v_rms)}"
