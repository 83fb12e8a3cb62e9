"""What each method promises, in plain words. Always derived from the design, never stored."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..numerics.arrays import Array, listed, rounded_up
from ..numerics.equations import is_diagonal
from ..phrases import first_few
from .budgets import ROWS_NAMED, Goal, Noise
from .ends import Estimator, Trigger
from .evidence import Calibration, Measurement
from .link import Link, only_losses
from .note import Note
from .plant import Plant
from .scenario import Scenario
from .sensor import NO_LOSS, Sensor, losses_text
from .statistics import send_probability

Method = Literal["poly_quadratic", "worst_case", "mean_square", "kalman", "calibrated"]

KINDS = {
    "poly_quadratic": "certified",
    "worst_case": "certified",
    "mean_square": "conditional",
    "kalman": "estimate",
    "calibrated": "statistical",
}
METHODS = tuple(KINDS)
# The method of a design from a log, which only `tune` makes.
TUNED = "tuned"
ROUNDING = 1 + 1e-9
EXACT_MODEL = "The model is exact, no reading is missing, and the estimator knows the input."


@dataclass(frozen=True)
class Promise:
    """What a design promises, in plain words.

    Attributes
    ----------
    kind : {"certified", "conditional", "estimate", "statistical", "expected", "measured"}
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
    goal: Goal
    sensor: Sensor
    noise: Noise
    rms_bound: float
    deltas: Array
    mean_step: Array | None
    calibration: Calibration | None
    traffic: Scenario | None


def promise_of(claim: Claim) -> Promise:
    plant, method, bound = claim.plant, claim.sensor.method, rounded_up(claim.rms_bound)
    kept = claim.goal.budget._claim(claim.goal, claim.rms_bound)
    assumptions: tuple[str, ...]
    if (calibration := claim.calibration) is not None:
        statement = (
            f"Statistical: {kept}, with "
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
            f"Conditional, not a guarantee: {kept} only if "
            "transmissions follow the model below. Real ones do not, so validate it."
        )
        probability = listed(send_probability(claim.deltas, claim.mean_step))
        assumptions = (
            f"Each sample is sent with probability {probability}, from a mean output step of "
            f"{listed(claim.mean_step)}, independently of the past and of the noise.",
            *_certificate_assumptions(claim),
        )
    else:
        pattern = "" if claim.sensor.link.is_lossy else " for any transmission pattern"
        statement = f"Certified: {kept}{pattern}, if the assumptions hold."
        assumptions = _certificate_assumptions(claim)
    if claim.goal.rate is not None and claim.traffic is not None:
        statement += f" It sent at most {claim.goal.rate:.4g} messages per step in simulation."
        simulated = " ".join(scenario_lines(plant, claim.traffic, 0))
        assumptions += (f"The rate is measured, and not proved. {simulated}",)
    assumptions += number_lines(plant, claim.sensor.link)
    return Promise(KINDS[method], statement, (*assumptions, EXACT_MODEL))


def readings_promise(
    plant: Plant,
    goal: Goal,
    sensor: Sensor,
    trigger: Trigger,
    estimator: Estimator,
    measured: Measurement,
) -> Promise:
    """Of a design from a log, whose error is the receiver's value less the reading."""

    def each(values: Array) -> str:
        pairs = zip(plant.outputs, values, strict=True)
        return first_few([f"{rounded_up(value)} in {name}" for name, value in pairs], ROWS_NAMED)

    link, is_proved = sensor.link, _keeps_readings(plant, goal, sensor.link, trigger, estimator)
    levels = trigger.delta if is_proved else measured.rms
    kept = f"near the readings, with an RMS error of at most {each(levels)}"
    if goal.share is not None and goal.row_limits is not None:
        share = "every sample" if goal.is_hard else f"{100 * goal.share:g}% of the samples or more"
        kept = f"within its tolerance of the readings ({each(goal.row_limits)}) at {share}"
    statement = (
        f"Measured, not proved: on the {measured.rows:,} rows that it was tuned on, the receiver's "
        f"value stayed {kept}."
    )
    lines = ["The signal goes on behaving as it did in those rows."]
    if is_proved:
        slow = " that is slow enough for the link" * (not link.is_perfect)
        statement = f"Certified: for any signal{slow}, the receiver's value stays {kept}."
        lines = ["The sensor follows the adaptive rule. Steps with no reading do not count."]
        if not link.is_perfect:
            lines.append(
                "Sending as often as the link allows must keep within that, in the long run."
            )
    elif trigger.has_band and link.is_perfect:
        statement += " For any signal it is never off by more than the threshold."
    if trigger.sends_estimate:
        lines.append(
            "All sensors sit on one node. Both ends run the same model, on the same input."
        )
    if goal.rate is not None:
        rate = measured.messages.max() / measured.rows
        statement += f" The rate is only measured: {rate:.4g} messages per step on those rows."
    lines += sensor.link_assumptions() if is_proved else _simulated_link(link)
    kind = "certified" if is_proved else "measured"
    return Promise(kind, statement, (*lines, *number_lines(plant, link)))


def _keeps_readings(
    plant: Plant, goal: Goal, link: Link, trigger: Trigger, estimator: Estimator
) -> bool:
    """Whether the ledger books the very error that the budget limits, and cannot overspend."""
    gains = plant.A, plant.C, *(estimator._gains() or [np.zeros(0)])
    holds = not plant.Bu.any() and all(np.array_equal(M, np.eye(plant.n_sensors)) for M in gains)
    if trigger.has_band or not trigger._follows_readings(plant) or link.delay.any():
        return False
    if not (holds or estimator.takes_estimate) or estimator.delay:
        return False
    if trigger.link != only_losses(link) or (goal.is_hard and not link.is_perfect):
        return False
    allowance, horizon, cap, tolerance, _, outside = trigger._accounts(plant)
    limits = goal.row_limits
    if goal.share is None or goal.is_hard or limits is None:
        is_within = np.linalg.norm(allowance) <= ROUNDING * goal.rms_max
        is_within &= limits is None or (allowance <= limits).all()
        return bool(is_within and np.isinf(tolerance).all() and (cap == 1 or not goal.is_hard))
    # A step outside is taken only from a level that can pay for it and stay above the first.
    can_pay = allowance**2 * (1 + 1 / (outside * horizon)) <= ROUNDING * tolerance**2
    return bool((can_pay & (tolerance <= limits)).all() and outside <= 1 - goal.share)


def number_lines(plant: Plant, link: Link) -> tuple[str, ...]:
    """What a promise asks of the numbers themselves."""
    lines = []
    if plant.ranges:
        ranges = [f"{name}: {low:g} to {high:g}" for name, (low, high) in plant.ranges.items()]
        lines.append(f"Values stay within their ranges ({first_few(ranges)}); others are missing.")
    if plant.wraps:
        lines.append(f"The sensor unwraps {first_few(plant.wraps)}, and sends it unwrapped.")
    if link.radio is not None:
        lines.append(
            "The sensor rounds a message to its bytes, and allows for that. A float32 must resolve "
            "a small part of Delta."
        )
    return tuple(lines)


def _certificate_assumptions(claim: Claim) -> tuple[str, ...]:
    plant, sensor = claim.plant, claim.sensor
    if claim.goal.is_hard:
        assert plant.w_max is not None and plant.v_max is not None
        noise = (
            f"The noise never passes w_max = {listed(plant.w_max)} and v_max = "
            f"{listed(plant.v_max)} in size. It may be coloured or biased."
        )
    elif claim.noise == "white":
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


def function_span(scenario: Scenario, steps: int) -> tuple[Note, ...]:
    """What must be said of an input given as a function, of which only `steps` were simulated."""
    if not callable(scenario.u):
        return ()
    span = f"{steps:,} steps" if steps else "steps"
    text = (
        f"The input is the function given, and the rest of it is like the {span} "
        "simulated from its start. Give a longer cycle as an array."
    )
    return (Note("input_function", text),)


def scenario_lines(plant: Plant, scenario: Scenario, steps: int) -> tuple[str, ...]:
    given = [name for name in ("w", "v") if getattr(scenario, name) is not None]
    lines = [gaussian_noise(plant)]
    if given:
        lines = [f"The signal given for {' and '.join(given)} replaces the plant's Gaussian noise."]
    if scenario.truth is not None:
        lines = ["The plant and its noise are those given as truth."]
    if scenario.w_mean is not None:
        lines.append(f"A bias of {listed(scenario.w_mean)} is added to w.")
    if scenario.u is None:
        lines.append("There is no known input.")
    else:
        lines += function_span(scenario, steps) or ["The input is the one given."]
    if scenario.feedback is not None:
        lines.append(f"The loop is closed by u = -K xhat, K = {listed(scenario.feedback)}.")
    return (*lines, *_simulated_link(scenario.link))


def _simulated_link(link: Link) -> list[str]:
    lines = [losses_text(link)] if link.is_lossy else []
    if link.delay.any():
        lines.append(f"Messages arrive {listed(link.delay)} steps late.")
    return lines or [NO_LOSS]


def _levels(plant: Plant) -> str:
    # Sampling a spectral density leaves such a w, which is no longer the user's own.
    is_direct = np.array_equal(plant.Bw, np.eye(plant.n_states))
    meaning = " (added to the state in each step)" if is_direct else ""
    return f"w_rms = {listed(plant.w_rms)}{meaning} and v_rms = {listed(plant.v_rms)}"
