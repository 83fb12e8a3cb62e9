"""`tune`: from a log to a design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..identify.fitting import Order
from ..logs.options import LogKeywords, LogSource
from ..logs.screening import Screened
from ..model.arguments import check_keywords, choice, seed_sequence, warn
from ..model.budgets import Budget, Noise, as_budget
from ..model.design import Design
from ..model.link import LINK_KEYWORDS, LinkKeywords, make_link
from ..model.log import Log, output_names
from ..model.note import Note
from ..model.plant import Plant
from ..model.scenario import Scenario, Seed
from ..schemes.readings import Reference
from ..schemes.register import SENSORS
from ..studies.designs import among
from ..studies.tuning.certified import certified
from ..studies.tuning.model_free import tuned
from ..studies.tuning.result import Tuning
from ..studies.tuning.rows import holding
from .designing import design_max_delta
from .keywords import given_names, warn_of_scenario
from .recordings import checked_order, screened_signals

TuneMethod = Literal["worst_case", "poly_quadratic"]
# A real output may rest anywhere in its band, and a quantised one rests on a few levels.
DEFAULT_METHOD = "worst_case"
CERTIFYING = ("method", "noise", "reference", "shared_node", "order")
# Outputs with no stated unit are taken to differ in it if their spreads differ by this factor.
UNLIKE_SPREADS = 10


class TuneKeywords(LogKeywords, LinkKeywords, total=False):
    method: TuneMethod | None
    noise: Noise | None
    reference: Reference | None
    shared_node: bool | None
    order: Order | None


def tune(
    source: "Log | LogSource",
    budget: float | Budget,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    sensor: str | None = None,
    dt: float | None = None,
    ranges: Mapping[str, ArrayLike] | None = None,
    wraps: Mapping[str, float] | None = None,
    seed: Seed = 0,
    **keywords: Unpack[TuneKeywords],
) -> Tuning:
    """Set a sensor on the first two thirds of a log, and try it on the rest. It needs no model.

    The error is the receiver's value, y0 + C x̂, less the reading.

    Parameters
    ----------
    source : Log, path or DataFrame
    budget : float, Rms, Within or Rate
        For each output. A plain number limits the root of the sum of their squared RMS errors.
    outputs, inputs, dt
        As for `fit_plant`. Only a sensor that predicts can use the inputs.
    sensor : {"deadband", "adaptive", "model"}
        The design to return. The default is a deadband, whose promise is "measured". That of the
        other two holds for any signal.
    ranges, wraps : mapping, optional
        As for `Plant`, in place of those that the training rows suggest.
    link : Link, optional
        Or its keywords on their own. Its losses are drawn from `seed`.
    method, noise, reference, shared_node, order : optional
        Any of these asks for a fitted model and a certificate, as from `fit_plant` and
        `design_max_delta`. So do `max_slew`, and `max_lost` without `loss`. The budget is then a
        number, on the error in the true outputs.
    **keywords
        Those of `read_log`.

    Returns
    -------
    result
        Print it, or call its `plot(ax=None, sensor=0)`. It has the `design`, the `advice`, `notes`,
        and for each of the `schemes` compared a `name`, `messages`, `rms`, `peak` and `holds`.
        `held_out` is a `Replay` of the last third, with `error`, `holds` and `rule_messages` too.

    Raises
    ------
    InputError
        If the log cannot be read or is too short, or the budget is a `ControlCost`.
    InfeasibleError
        If the link is too poor for the budget.

    Examples
    --------
    >>> walk = np.cumsum(np.random.default_rng(0).normal(size=3000))
    >>> result = cs.tune(cs.Log(walk), 3)
    >>> result.design.promise.kind, result.held_out.holds
    ('measured', True)
    >>> result.held_out.messages < result.held_out.rule_messages
    True
    """
    check_keywords(keywords, tune, TuneKeywords.__annotations__)
    reading = cast(LogKeywords, among(keywords, *LogKeywords.__annotations__))
    screened = screened_signals(source, outputs, inputs, dt, reading)
    return tune_screened(screened, budget, sensor, ranges, wraps, seed, keywords)


def tune_screened(
    screened: Screened,
    budget: float | Budget,
    sensor: str | None,
    ranges: Mapping[str, ArrayLike] | None,
    wraps: Mapping[str, float] | None,
    seed: Seed,
    keywords: Mapping[str, Any],
) -> Tuning:
    """For a caller whose budget depends on the log's period."""
    sensor = choice("sensor", "deadband" if sensor is None else sensor, SENSORS)
    if (budget := as_budget(budget, "budget"))._has_own_weights:
        raise InputError(f"{budget} needs a plant and its loop. Give tune an Rms, Within or Rate.")
    given, seed = holding(screened.log, ranges=ranges, wraps=wraps), seed_sequence(seed)
    goal, link = budget._goal(given, given.C, np.inf), make_link(given.n_sensors, keywords)
    reading = cast(LogKeywords, among(keywords, *LogKeywords.__annotations__))
    notes = _unit_notes(screened.log, budget)
    asked = given_names(keywords, *CERTIFYING) + ["max_slew"] * bool(
        np.isfinite(link.max_slew).any()
    )
    asked += ["max_lost"] * bool((link.max_lost > 0)[link.loss == 0].any())
    if not asked:
        warn_of_scenario(keywords, Scenario(link=link))
        result = tuned(screened, given, goal, sensor, link, reading, seed)
    elif isinstance(budget._value, Budget):
        raise InputError(
            f"{asked[0]} asks for a fitted model and a certificate, which takes one number as its "
            f"budget, and not {budget}. Leave {asked[0]} out, or use fit_plant and "
            "design_max_delta."
        )
    else:
        options = {
            name: keywords[name] for name in given_names(keywords, *CERTIFYING, *LINK_KEYWORDS)
        }
        options |= {"method": options.get("method", DEFAULT_METHOD), "sensor": sensor, "seed": seed}
        order = checked_order(options.pop("order", None))

        def design_for(plant: Plant) -> Design:
            return design_max_delta(plant, budget, weights="outputs", **options)

        result = certified(screened, given, goal, order, reading, design_for)
    return replace(result, notes=(*notes, *result.notes))


def _unit_notes(log: Log, budget: Budget) -> list[Note]:
    (name, numbers), *_ = budget._given().items()
    units = {log.units.get(name) for name in output_names(log)}
    spreads = [np.ptp(y[np.isfinite(y)]) for y in log.y.T if np.isfinite(y).any()] or [0]
    differ = len(units - {None}) > 1 or (
        None in units and max(spreads) > UNLIKE_SPREADS * min(spreads)
    )
    if not differ or np.size(numbers) > 1 or name == "per_step":
        return []
    text = (
        "One number is the budget of outputs that seem to have different units. Give a limit for "
        "each, as in Rms([0.5, 20]) or --rms-max 0.5 20."
    )
    warn(text)
    return [Note("mixed_units", text)]
