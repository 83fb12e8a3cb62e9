"""Every scheme on one plant, in one scenario."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from ..errors import DivergenceError, InputError
from ..model.arguments import choice, seed_sequence
from ..model.budgets import Budget, Goal
from ..model.design import Design
from ..model.ends import paired
from ..model.link import Link, with_duty_cycle
from ..model.note import Note
from ..model.plant import Plant
from ..model.printable import Printable
from ..model.promise import KINDS, function_span
from ..model.scenario import Scenario
from ..model.statistics import innovation_size, stationary_state
from ..numerics.arrays import Array
from ..numerics.equations import spectral_radius
from ..numerics.observability import visible_part
from ..numerics.threads import one_blas_thread
from ..schemes.estimators import EventKalman
from ..schemes.rivals import Periodic, StochasticReference, StochasticTrigger
from ..synthesis.baselines.clock import longest_period
from ..synthesis.hidden_modes import check_detectable
from ..synthesis.options import make_request
from .calibration.error_curve import LARGEST, SMALLEST
from .calibration.scale_search import Confirmed, Family, ScaleSearch, calibrated
from .calibration.thresholds import CONFIDENCE
from .clock import clock_scenario, shortest_period
from .designs import find_design, is_calibrated
from .parallel import run_all
from .schemes import CERTIFIED_SCHEMES, CLOCK, SCHEMES, scheme_keywords
from .trials import CHAIN_RADIUS, RUNS, Ends, MonteCarlo, Trial
from .verdict import Figure, Verdict, expected_start_up, figures_of, is_certified_in, judge
from .wrong_models import WrongModel, wrong_model_trials

# A name, and a function from a threshold to a trigger and an estimator.
OwnScheme = tuple[str, Callable[[float], tuple[Any, Any]]]

# The stochastic triggers and the clock are calibrated to be compared, so a little more roughly.
BASELINE_EFFORT = 0.3
# A search leaves the control unmeasured, so it is measured afterwards on this many runs.
CONTROL_RUNS = 4
SENSITIVE = Note(
    "sensitive_to_rounding",
    "Not recommended: on this plant, a rounding difference between the two ends' predictions can "
    "grow without limit.",
)
FULL_RATE = Ends(Periodic(), EventKalman())


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """One scheme at one budget.

    Attributes
    ----------
    scheme, budget, rms_max
        What was asked for. `rms_max` is the pooled RMS that goes with the budget.
    needs : str
        What the scheme needs of the sensor.
    verdict : {"holds", "fails", "unclear", "none"}
        As in `validate`. With "none" the scheme has no design, and `note` says why.
    promise, rms_bound
        The scheme's own figure for the error, and the kind of promise that it is.
    trigger, estimator
        The two ends, as `simulate` takes them.
    threshold : float
        For a scheme of one's own, the argument from which its function made those ends.
    rms, rms_interval, rate
        The simulated error, and messages per sensor per step.
    figures, control_rms, effort_rms
        As in a `Validation`.
    noise : str
        The noise that a certified scheme's promise covers.
    wrong_models : tuple
        From `choose_sensor`: what happened on each plant that differs from the model.
    numbers_per_message, numbers_per_step
        The numbers in one message, and those sent per step by all sensors together.
    is_sensitive_to_rounding : bool
        As on a `Design`: the figures are only for two ends that compute exactly alike.
    note : str
    """

    scheme: str
    rms_max: float
    needs: str
    verdict: Verdict | Literal["none"] = "none"
    promise: str = ""
    trigger: Any = None
    estimator: Any = None
    rms_bound: float = math.nan
    rms: float = math.nan
    rms_interval: tuple[float, float] = (math.nan, math.nan)
    rate: float = math.nan
    numbers_per_message: int = 1
    numbers_per_step: float = math.nan
    is_sensitive_to_rounding: bool = False
    note: str = ""
    budget: Budget | float = math.nan
    noise: str = "white"
    figures: tuple[Figure, ...] = ()
    control_rms: float = math.nan
    effort_rms: float = math.nan
    wrong_models: tuple[WrongModel, ...] = ()
    threshold: float = math.nan


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """What `compare` or `trade_off` found. Print it to read the table.

    Attributes
    ----------
    plant : Plant
    outcomes : tuple of Outcome
        By budget, and then by scheme.
    notes : tuple of str
    """

    plant: Plant
    outcomes: tuple[Outcome, ...]
    notes: tuple[Note, ...] = ()

    def of(self, scheme: str) -> list[Outcome]:
        """One scheme's outcome at each budget."""
        choice("scheme", scheme, dict.fromkeys(outcome.scheme for outcome in self.outcomes))
        return [outcome for outcome in self.outcomes if outcome.scheme == scheme]


class Setting(NamedTuple):
    """What all schemes share. `keywords` are those of a design, beside its scenario.

    The certified schemes are designed for `link`. If it `is_optional`, one that cannot allow for it
    is designed for a perfect link.
    """

    plant: Plant
    weights: Array
    scenario: Scenario
    keywords: Mapping[str, Any]
    seed: np.random.SeedSequence
    link: Link
    is_optional: bool = False
    tries_wrong_models: bool = False

    def study(self, goal: Goal, ends: Ends, is_lean: bool = False) -> MonteCarlo:
        max_steps = self.keywords.get("max_steps")
        return MonteCarlo(self.plant, goal, self.scenario, ends, max_steps, is_lean)


def run_schemes(
    setting: Setting,
    goals: Sequence[Goal],
    schemes: Sequence[str | OwnScheme],
    executor: Executor | None,
) -> Comparison:
    plant, notes = setting.plant, []
    check_detectable(plant, W=goals[0].W)
    try:
        study = setting.study(goals[0], FULL_RATE)
    except DivergenceError:
        if (found := _without_runaway(setting, goals[0])) is None:
            raise
        setting, notes = setting._replace(plant=found[0]), [found[1]]
        study = setting.study(goals[0], FULL_RATE)
    setting = setting._replace(scenario=study.scenario)

    # Two names may ask for one design, as when the budget implies white noise.
    cases = [
        (goal, scheme, (i, _key(setting, goal, scheme)))
        for i, goal in enumerate(goals)
        for scheme in schemes
    ]
    tasks = {key: partial(_outcome, setting, goal, scheme) for goal, scheme, key in cases[::-1]}
    results = dict(zip(tasks, run_all(list(tasks.values()), executor, "scheme"), strict=True))
    outcomes = []
    for goal, scheme, key in cases:
        name, needs = (
            (scheme, SCHEMES[scheme].needs) if isinstance(scheme, str) else (scheme[0], "your code")
        )
        fields = results[key]
        if not isinstance(fields, dict):
            if isinstance(fields, InputError) and not isinstance(scheme, str):
                raise fields
            fields = {"note": Note("no_design", str(fields))}
        asked: dict[str, Any] = {
            "scheme": name,
            "needs": needs,
            "budget": goal.budget._value,
            "rms_max": goal.rms_max,
        }
        outcomes.append(Outcome(**asked | fields))

    notes += [*study.notes, *function_span(study.scenario, RUNS * study.shortest)]
    if (size := max((outcome.numbers_per_message for outcome in outcomes), default=1)) > 1:
        text = f"A model sensor's message holds {size} numbers: its whole estimate."
        notes.append(Note("message_size", text))
    holding = (figure for o in outcomes if o.verdict == "holds" for figure in o.figures)
    if any(figure.interval[1] > figure.limit for figure in holding):
        text = (
            "Where a scheme's bound is proved for this scenario, 'holds' allows the simulated "
            f"error {goals[0].budget._resolution:.0%} over the budget, since a tight design sits "
            "right on it."
        )
        notes.append(Note("at_budget", text))
    return Comparison(plant, tuple(outcomes), tuple(notes))


def _without_runaway(setting: Setting, goal: Goal) -> tuple[Plant, Note] | None:
    """The plant without a growing mode that has no weight, and without the sensors that see it."""
    plant = setting.plant

    def kept(rows: Array) -> Array:
        visible = visible_part(plant.A, np.vstack((goal.W, rows)))
        return plant.A if visible is None else visible.lift @ visible.reduce @ plant.A

    is_blind = np.array([spectral_radius(kept(row)) <= CHAIN_RADIUS for row in plant.C])
    if not is_blind.any():
        return None
    check_detectable(plant, is_blind, goal.W)
    names = ", ".join(np.array(plant.outputs)[~is_blind])
    text = (
        f"A growing mode has no weight, so it is left out, as are the sensors that see it: {names}."
    )
    return plant.replace(A=kept(plant.C[is_blind]), C=plant.C * is_blind[:, None]), Note(
        "hidden_mode", text
    )


def _design_keywords(setting: Setting, goal: Goal, scheme: str) -> tuple[str, dict[str, Any]]:
    keywords = scheme_keywords(SCHEMES[scheme], setting.plant.n_sensors)
    method = keywords.pop("method", "poly_quadratic")
    conditions = vars(setting.scenario).copy()
    if method != "calibrated":
        # The other methods know of no link, and meet it only in the test.
        conditions["link"] = setting.link if KINDS[method] == "certified" else None
        try:
            make_request(setting.plant, goal, method, {**keywords, "link": conditions["link"]})  # type: ignore[typeddict-item]
        except InputError:
            conditions["link"] = None if setting.is_optional else conditions["link"]
    return method, {**conditions, **setting.keywords, **keywords}


def _is_designed(scheme: str | OwnScheme) -> bool:
    return isinstance(scheme, str) and (
        scheme in CERTIFIED_SCHEMES or bool(SCHEMES[scheme].keywords)
    )


def _key(setting: Setting, goal: Goal, scheme: str | OwnScheme) -> object:
    if not (isinstance(scheme, str) and _is_designed(scheme)):
        return scheme if isinstance(scheme, str) else scheme[0]
    method, keywords = _design_keywords(setting, goal, scheme)
    with suppress(InputError):
        if is_calibrated(setting.plant, method, keywords):
            return "calibrated", keywords.get("reference"), method == "calibrated"
    noise = keywords.get("noise", goal.budget._noise)
    # A tolerance on a reading assumes nothing of where the output rests, by either method.
    if goal.is_hard or (goal.share is not None and noise == "white"):
        method, noise = method.replace("worst_case", "poly_quadratic"), ""
    return method, keywords.get("sensor"), keywords.get("reference"), noise


@one_blas_thread()
def _outcome(setting: Setting, goal: Goal, scheme: str | OwnScheme) -> dict[str, Any]:
    """The fields of an `Outcome` that have to be worked out."""
    if scheme == CLOCK:
        setting = setting._replace(scenario=clock_scenario(setting.scenario))
    if isinstance(scheme, str) and _is_designed(scheme):
        method, keywords = _design_keywords(setting, goal, scheme)
        design, confirmed = find_design(
            setting.plant, goal, setting.weights, method, setting.seed, keywords
        )
        ends = Ends(design.trigger, design.estimator)
        fields = (
            _of_design(setting, design)
            if confirmed is None
            else _confirmed(setting, ends, confirmed)
        )
        fields["note"] = fields.get("note") or next(
            (note for note in design.notes if note.code == "calibrated_instead"), ""
        )
    elif scheme == CLOCK and (setting.scenario.is_nominal or goal.rate is not None):
        period, bound = longest_period(
            setting.plant, goal, shortest_period(setting.plant, setting.scenario)
        )
        ends = Ends(Periodic(period), _clock_filter(setting))
        is_exact = setting.scenario.is_nominal
        fields = _judged(setting, goal, ends, is_proved=lambda _: is_exact)
        fields |= {"promise": "expected", "rms_bound": bound if is_exact else math.nan}
    else:
        family = _family(setting, scheme)
        search = ScaleSearch(setting.study(goal, family(1), True), CONFIDENCE, setting.seed)
        confirmed = calibrated(search, family, BASELINE_EFFORT if isinstance(scheme, str) else 1)
        fields = _confirmed(setting, ends := family(confirmed.scale), confirmed)
        if not isinstance(scheme, str):
            fields["threshold"] = _own_threshold(innovation_size(setting.plant), confirmed.scale)
    if scheme == CLOCK and "rate" in fields:
        # A run holds no whole number of periods, so a clock's own rate is the more exact.
        rate = 1 / ends.trigger.max_interval.item()
        fields |= {"rate": rate, "numbers_per_step": rate * setting.plant.n_sensors}
    if setting.tries_wrong_models and "rate" in fields:
        study = setting.study(goal, ends)
        fields["wrong_models"] = wrong_model_trials(study, ends, fields["rms"], setting.seed)
    return fields


def _of_design(setting: Setting, design: Design) -> dict[str, Any]:
    judged = _judged(
        setting,
        design._goal,
        Ends(design.trigger, design.estimator),
        is_proved=partial(is_certified_in, design, setting.scenario),
        start_up=expected_start_up(design, setting.scenario),
    )
    if design.is_sensitive_to_rounding:
        judged = {"is_sensitive_to_rounding": True, "note": SENSITIVE} | judged
    return judged | {
        "promise": design.promise.kind,
        "rms_bound": design.rms_bound,
        "rms_max": design.rms_max,
        "noise": design.noise,
    }


def _judged(setting: Setting, goal: Goal, ends: Ends, **known: Any) -> dict[str, Any]:
    """`known` goes to `judge`."""
    seeds = seed_sequence(setting.seed).spawn(2)[1]
    try:
        judged = judge(setting.study(goal, ends), ends, CONFIDENCE, seeds, **known)
    except DivergenceError as error:
        note = Note("diverged", str(error))
        return {**ends._asdict(), "verdict": "fails", "rms": math.inf, "note": note}
    return {"verdict": judged.verdict, **_measured(judged.trial, judged.tail)}


def _confirmed(setting: Setting, ends: Ends, confirmed: Confirmed) -> dict[str, Any]:
    """The trial that confirmed a calibration had fresh noise, so it is the validation too."""
    trial = confirmed.trial
    fields = _measured(trial, confirmed.tail)
    if setting.scenario.feedback is not None and math.isnan(trial.result.control_rms):
        result = (
            setting.study(trial.goal, ends)
            .run(ends, trial.steps, setting.seed, CONTROL_RUNS)
            .result
        )
        fields |= {"control_rms": result.control_rms, "effort_rms": result.effort_rms}
    # No confidence attaches to the largest error that a simulation happened to see.
    promise = "observed" if trial.goal.is_hard else "statistical"
    return fields | {
        "promise": promise,
        "rms_bound": fields["rms_interval"][1],
        "verdict": "holds",
    }


def _measured(trial: Trial, tail: float) -> dict[str, Any]:
    names = "trigger", "estimator", "rms", "rate", "numbers_per_message", "numbers_per_step"
    fields = {name: getattr(trial.result, name) for name in (*names, "control_rms", "effort_rms")}
    return fields | {"rms_interval": trial.rms_interval(tail), "figures": figures_of(trial, tail)}


def _clock_filter(setting: Setting) -> EventKalman:
    """It makes up for a delay wherever a sensor with a ledger would."""
    link = setting.link
    is_known = np.isinf(link.max_slew).any() and not np.ptp(link.delay)
    return EventKalman(delay=int(link.delay[0]) if is_known else 0)


def _own_threshold(sizes: Array, scale: float) -> float:
    return float(np.exp(np.log(sizes).mean()) * np.clip(scale, SMALLEST, LARGEST))


def _family(setting: Setting, scheme: str | OwnScheme) -> Family:
    plant, size = setting.plant, innovation_size(setting.plant)
    if not isinstance(scheme, str):
        name, make = scheme

        def own(scale: float) -> Ends:
            made = make(_own_threshold(size, scale))
            if not (isinstance(made, tuple | list) and len(made) == 2):
                raise InputError(f"the scheme {name!r} must return a trigger and an estimator")
            return Ends(*paired(*made))

        return own
    if scheme == CLOCK:
        shortest = shortest_period(plant, setting.scenario)
        return lambda scale: Ends(Periodic(max(shortest, np.floor(scale))), _clock_filter(setting))
    reference = cast(StochasticReference, scheme.removeprefix("stochastic_"))
    if reference in ("zero", "scaled_last"):
        stationary_state(plant, setting.scenario.feedback, f"reference={reference!r}")
    if (with_duty_cycle(setting.scenario.link, plant, False).min_interval > 1).any():
        raise InputError("a stochastic trigger keeps no min_interval, so it cannot use this link.")
    return lambda scale: Ends(
        StochasticTrigger((max(scale, SMALLEST) * size) ** -2.0, reference), EventKalman()
    )
