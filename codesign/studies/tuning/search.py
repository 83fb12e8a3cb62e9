"""The five schemes, each set on the training rows alone."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, SolverError
from ...identify.fitting import FitReport, Order, fit_log
from ...logs.screening import Screened
from ...model.ends import Accounts
from ...model.link import Link, link_keywords, make_link, with_duty_cycle
from ...model.plant import Plant
from ...model.promise import ROUNDING, TUNED
from ...model.sensor import Settings
from ...numerics.arrays import Array
from ...numerics.equations import spectral_radius
from ...numerics.root_search import last_passing
from ...schemes.ledger import STEPS_OUTSIDE_PER_HORIZON
from ...schemes.register import SENSORS
from ...schemes.rivals import Periodic
from ...synthesis.baselines.clock import period_for_rate
from .predictors import ADDED_STATES, from_fit, trends
from .rows import Aim, Rows, Scheme, Score, block_starts, following, run, score

# What is only measured must keep the worst block of rows within this part of the budget. A share
# of time outside varies more than an RMS does, and a rate is only meant as a mean.
MARGIN, SHARE_MARGIN, RATE_MARGIN = 0.92, 0.7, 1.0
# A ledger keeps its promise on average over the losses, so one stretch of rows needs some room.
LOSS_MARGIN = 0.98
SEARCH_DRAWS = 8
WIDER, NARROWER, NARROWINGS = 1.03, 0.93, 40
# A random walk rests nearer the middle of its band than a ramp does, and so affords more. No more
# is believed of any signal, and no more than a ramp's without this many messages to show for it.
RAMP_WIDTH, WALK_WIDTH, LEAST_EVIDENCE = math.sqrt(3), math.sqrt(6), 20
# For a rate, thresholds are sought from the span of the readings down by this many steps.
RATE_STEPS = 512
# A richer model must save this part of the messages, and a few more than luck does.
LEAST_SAVING, LUCKY_MESSAGES = 0.05, 2
# Each state is a number in every message. These limit a fit, and a node's whole message.
MOST_FITTED, MOST_NUMBERS = 4, 64
# A ledger leaves a few horizons' allowance unspent, so the shortest that does nearly as well wins.
HORIZONS, NEARLY = 2.0 ** np.arange(2, 10), 1.02
# A horizon is tried only if the rows hold this many, or they would show little but its start-up.
LEAST_HORIZONS = 20


class Column(NamedTuple):
    """One output's training rows, as a device gets them and screened, and its part of the link."""

    rows: Rows
    screened: Screened
    link: Link


class Predictor(NamedTuple):
    plant: Plant
    order: Order
    horizon: Array
    fit: FitReport | None = None


def one_link(link: Link, i: int) -> Link:
    """What the radio asks of one sensor is in its `min_interval` already."""
    keywords = {name: value for name, value in link_keywords(link).items() if name != "radio"}
    return make_link(1, {"link": {n: v if n == "runs" else v[i] for n, v in keywords.items()}})


def sensing(
    name: str, plant: Plant, link: Link, aim: Aim, thresholds: Array, horizons: Array | None = None
) -> Scheme:
    """For a ledger with a tolerance, the `thresholds` are that tolerance."""
    kind, chances = SENSORS[name], None
    link = with_duty_cycle(link, plant, kind.trigger_type.sends_estimate)
    sensor = kind(TUNED, link)
    if not kind.trigger_type.has_band and aim.share not in (None, 1):
        chances = Accounts(thresholds, tolerance=thresholds, outside=1 - (aim.share or 0))
        # It starts low enough to pay for any step outside, so no stretch of rows is over.
        thresholds = thresholds / math.sqrt(1 + 1 / STEPS_OUTSIDE_PER_HORIZON)
    settings = Settings(plant, plant.C, thresholds, plant.Bw, True, aim.share == 1, chances)
    trigger: Any = sensor.trigger(settings)
    if horizons is not None and chances is None:
        trigger = replace(trigger, horizon=horizons)
    estimator = following(plant, sensor.lag if sensor.sends_estimate else 0)
    return Scheme(plant, trigger, sensor.estimator(estimator), link)


def clocked(plant: Plant, link: Link, periods: Sequence[float]) -> Scheme:
    return Scheme(plant, Periodic(np.maximum(periods, link.min_interval)), following(plant), link)


def slowest_period(rows: Rows, link: Link, keeps_to: Callable[[Score], Any]) -> int:
    def passes(period: int) -> bool:
        return bool(keeps_to(score(clocked(rows.plant, link, [period]), rows, SEARCH_DRAWS)))

    return last_passing(passes, 1, len(rows.readings) + 1)


def clock_period(column: Column) -> int:
    rows, aim = column.rows, column.rows.aim
    if aim.rate is not None:
        return period_for_rate(aim.rate)
    return slowest_period(rows, column.link, lambda found: found.worst <= _margin(aim))


def _margin(aim: Aim) -> float:
    return RATE_MARGIN if aim.rate else MARGIN if aim.share in (None, 1) else SHARE_MARGIN


def thresholds(
    name: str, plant: Plant, rows: Rows, link: Link, start: Array, horizons: Array | None = None
) -> Array:
    """Multiples of `start`, which are the limits, or for a rate the thresholds' proportions."""
    aim, scheme = rows.aim, partial(sensing, name, plant, link, rows.aim)

    @cache
    def tried(scale: float) -> tuple[float, float, float]:
        """The usage in all and in the worst block, and the messages. A whole trace is not kept."""
        found = score(scheme(scale * start, horizons), rows, SEARCH_DRAWS)
        return found.usage.max(), found.worst.max(), found.messages.min()

    def has_room(scale: float, least_messages: int = 0) -> bool:
        _, worst, messages = tried(scale)
        return bool(worst <= _margin(aim) and messages >= least_messages)

    if aim.rate is not None:
        top = 2 * np.max((np.nanmax(rows.readings, 0) - np.nanmin(rows.readings, 0)) / start) or 1
        steps = last_passing(lambda step: has_room(top / WIDER**step), 1, RATE_STEPS)
        return start * top / WIDER**steps
    has_band = SENSORS[name].trigger_type.has_band
    if link.is_perfect and (aim.share == 1 or not has_band):
        return start
    if not (has_band or link.delay.any() or aim.share == 1):
        return LOSS_MARGIN * start
    if not (link.is_perfect or has_room(1)):
        narrower = [*NARROWER ** np.arange(NARROWINGS), 0]
        # A narrow band may use up the link just before it is needed, so the last is not the best.
        safest = partial(min, narrower, key=lambda scale: tried(scale)[0])
        return start * (next(filter(has_room, narrower), None) or safest())
    scale = 1.0
    while has_band and aim.share != 1 and (wider := scale * WIDER) <= MARGIN * WALK_WIDTH:
        if not has_room(wider, LEAST_EVIDENCE * (wider > MARGIN * RAMP_WIDTH)):
            break
        scale = wider
    return scale * start


def _messages(column: Column, name: str, plant: Plant, *settings: Array) -> Array:
    """In each block of rows. What a sensor sends does not depend on what is lost."""
    sent = run(sensing(name, plant, column.link, column.rows.aim, *settings), column.rows).sent
    return np.add.reduceat(sent[:, 0], block_starts(len(sent)), dtype=float)


def best_horizon(column: Column, name: str, plant: Plant, allowance: Array) -> Array:
    longest = max(len(column.rows.readings) / LEAST_HORIZONS, HORIZONS[0])
    horizons = HORIZONS[np.less_equal(HORIZONS, longest)]
    sent = np.array([_messages(column, name, plant, allowance, H).sum() for H in horizons[:, None]])
    return horizons[sent <= NEARLY * sent.min()][:1]


def best_predictor(
    column: Column, allowance: Array, horizon: Array, outputs: int, u0: Array | None
) -> Predictor:
    """The last value, a trend or a fitted model, whichever sends least. A fit gets any `u0`."""
    rows, held = column.rows, column.rows.plant
    by_rule = _messages(column, "deadband", held, allowance)

    def messages(plant: Plant, horizon: Array = horizon) -> float:
        """A model that loses to the rule of thumb in some block may do so for good."""
        sent = _messages(column, "model", plant, allowance, horizon)
        return sent.sum() if plant is held or (sent <= by_rule).all() else math.inf

    rivals: dict[Order, Plant] = {"trend": min(trends(held), key=messages)}
    fit, most = None, min(MOST_FITTED, MOST_NUMBERS // outputs - ADDED_STATES)
    # A log that supports no fit, or whose fit is of no use, still has its trend.
    with suppress(InputError, SolverError):
        fit = fit_log(column.screened, None, most).report if most > 0 else None
    if fit and isinstance(fit.order, int) and spectral_radius(fit.plant.A) <= ROUNDING:
        rivals[fit.order] = min(
            from_fit(fit.plant, held, rows.log.u, u0), key=messages, default=held
        )
    best, fewest = Predictor(held, "level", horizon, fit), messages(held)
    for order, plant in rivals.items():
        own = best_horizon(column, "model", plant, allowance)
        if (sent := messages(plant, own)) < (1 - LEAST_SAVING) * fewest - LUCKY_MESSAGES:
            best, fewest = Predictor(plant, order, own, fit), sent
    return best
