"""From a log to a design whose error is the receiver's value less the reading."""

import math

import numpy as np

from ...errors import InfeasibleError, InputError, PoorLinkError
from ...logs.options import LogKeywords
from ...logs.screening import Screened
from ...model.budgets import Goal
from ...model.design import Design, ExpectedTraffic
from ...model.evidence import Measurement
from ...model.link import Link, with_duty_cycle
from ...model.note import Note
from ...model.plant import Plant, valid_readings
from ...model.promise import ROUNDING, TUNED
from ...model.scenario import Scenario, Seed
from ...numerics.arrays import listed, rounded_up
from ...numerics.threads import one_blas_thread
from ...phrases import counted, first_few
from ...progress import progress_bar
from ...schemes.register import SENSORS
from .predictors import side_by_side
from .result import (
    OF_THE_READER,
    HeldOut,
    Outcome,
    Tuning,
    held_rows,
    keeps_budget,
    replay_fields,
    value_notes,
    whole,
)
from .rows import (
    Rows,
    Scheme,
    Score,
    aim_of,
    at_full_rate,
    check_length,
    device_rows,
    first_held_out,
    limits_on_values,
    named_codes,
    score,
    screened_alone,
)
from .search import (
    LUCKY_MESSAGES,
    WALK_WIDTH,
    Column,
    Predictor,
    best_horizon,
    best_predictor,
    clock_period,
    clocked,
    one_link,
    sensing,
    thresholds,
)

# Those that ask less of a device come first.
TITLES = {
    "rule": "rule of thumb",
    "clock": "clock",
    "deadband": "calibrated deadband",
    "adaptive": "adaptive sensor",
    "model": "sensor that predicts",
}
# A simpler scheme is as good if it is within this factor of the best.
AS_GOOD = 1.15
FEW_MESSAGES = 20


@one_blas_thread()
def tuned(
    screened: Screened,
    given: Plant,
    goal: Goal,
    sensor: str,
    link: Link,
    reading: LogKeywords,
    seed: Seed,
) -> Tuning:
    """`given` holds the last value, with the user's own ranges and wraps."""
    first, aim = first_held_out(screened.raw), aim_of(goal)
    tail = screened.rows(slice(min(first, len(screened.raw) - 1), None))
    check_length(screened.log, tail.raw, "last third")
    head = screened_alone(screened, first, given, reading)
    lasts = [
        raw[np.isfinite(clean)][-1] for raw, clean in zip(head.raw.T, head.log.y.T, strict=True)
    ]
    plant = given.replace(y0=lasts, **limits_on_values(head, given, aim, reading))
    training = device_rows(plant, head, aim, seed)._replace(is_warm=True)
    training = training._replace(plant=plant.replace(w_rms=at_full_rate(plant, training)[1]))
    schemes, predictors, notes = _schemes(training, head, link, sensor)
    trained = {name: score(scheme, training) for name, scheme in schemes.items()}
    _check_feasible(sensor, schemes[sensor], trained[sensor], training)
    design = _design(goal, schemes[sensor], trained[sensor], trained["clock"], first)

    # Nothing below has a part in the design, or in which scheme is advised.
    is_guessed = np.array([name not in given.ranges for name in plant.outputs])
    rows = device_rows(training.plant, tail, aim, seed, is_guessed)
    check_length(screened.log, rows.readings, "last third")
    scores = {name: score(scheme, rows) for name, scheme in schemes.items()}
    outcomes = {
        name: Outcome(name, whole(each.messages), each.rms, each.peak, keeps_budget(design, each))
        for name, each in scores.items()
    }
    found, holds = scores[sensor], outcomes[sensor].holds
    notes += [note for note in screened.notes if note.code not in OF_THE_READER]
    notes += value_notes(plant, head._replace(raw=screened.raw[:first]), "In the training rows")
    notes += value_notes(plant, tail, "In the held-out rows")
    notes += _caveats(design, trained["rule"], schemes, reading, screened.log.u.size > 0)
    fields = replay_fields(design, rows, found, schemes["clock"])
    verdict = {"error": fields["distance"], "holds": holds}
    held_out = HeldOut(**fields, **verdict, rule_messages=outcomes["rule"].messages, notes=())
    sends_estimate = design.trigger.sends_estimate
    return Tuning(
        design=design,
        held_out=held_out,
        first_held_out=first,
        readings=rows.readings,
        outputs=design.plant.y0 + found.trace.xhat @ design.plant.C.T,
        orders=tuple(each.order if sends_estimate else "level" for each in predictors),
        fits=tuple(each.fit for each in predictors if each.fit),
        notes=tuple(notes),
        failure="" if holds else _failure(design, rows, found),
        advice=_advice(_advised(design, trained), outcomes, sensor, goal),
        schemes=tuple(outcomes.values()),
    )


def _schemes(
    training: Rows, screened: Screened, link: Link, sensor: str
) -> tuple[dict[str, Scheme], list[Predictor], list[Note]]:
    """Each output is tuned on its own, so the time is linear in their number."""
    plant, aim = training.plant, training.aim
    shared, starts = with_duty_cycle(link, plant, False), np.nan_to_num(aim.limits, posinf=1)
    widths, allowances, horizons, periods = np.zeros((4, plant.n_sensors))
    predictors: list[Predictor] = []
    with progress_bar(plant.n_sensors, "output") as advance:
        for i in range(plant.n_sensors):
            held, part = held_rows(screened, plant, i)
            own = aim._replace(limits=aim.limits[[i]])
            rows = device_rows(held, part, own, training.seed)._replace(is_warm=True)
            column = Column(rows, part, one_link(shared, i))
            (widths[i],) = thresholds("deadband", held, rows, column.link, starts[[i]])
            rough = starts[[i]] if aim.rate is None else widths[[i]] / WALK_WIDTH
            (horizons[i],) = horizon = best_horizon(column, "adaptive", held, rough)
            (allowances[i],) = thresholds("adaptive", held, rows, column.link, rough, horizon)
            periods[i] = clock_period(column)
            u0 = next((each.plant.u0 for each in predictors if each.plant.n_inputs), None)
            predictors.append(best_predictor(column, allowances[[i]], horizon, plant.n_sensors, u0))
            advance(1)
    deadband = sensing("deadband", plant, link, aim, widths)
    # A rate sets no tolerance, so the rule is given the error that the deadband reaches.
    tolerances = aim.limits if aim.rate is None else score(deadband, training).rms
    schemes = {
        "rule": sensing("deadband", plant, link, aim, tolerances),
        "clock": clocked(plant, shared, periods.tolist()),
        "deadband": deadband,
        "adaptive": sensing("adaptive", plant, link, aim, allowances, horizons),
    }
    node = side_by_side([each.plant for each in predictors], plant, training.log.u)
    node = node.replace(w_rms=at_full_rate(node, training)[1])
    horizons = np.concatenate([each.horizon for each in predictors])
    try:
        SENSORS["model"](TUNED, link).check()
        gaps = thresholds(
            "model", node, training, link, allowances if aim.rate else starts, horizons
        )
        schemes["model"] = sensing("model", node, link, aim, gaps, horizons)
    except InputError as error:
        if sensor == "model":
            raise
        return schemes, predictors, [Note("no_node", f"No sensor that predicts is shown: {error}")]
    return schemes, predictors, []


def _check_feasible(sensor: str, scheme: Scheme, found: Score, rows: Rows) -> None:
    if (found.usage <= ROUNDING).all():
        return
    if rows.aim.rate is not None:
        rate = found.messages.max() / len(rows.readings)
        raise InfeasibleError(
            f"the link's heartbeat or its repeats alone send {rate:.3g} messages per step, against "
            f"{rows.aim.rate:.3g}. Allow more messages, or raise max_interval."
        )
    best = score(sensing(sensor, scheme.plant, scheme.link, rows.aim, 0 * found.rms), rows)
    if (best.usage > 1).any():
        names = first_few(np.array(rows.plant.outputs)[best.usage > 1])
        outside = ""
        if (share := rows.aim.share) not in (None, 1):
            outside = (
                f", and are outside for {best.usage.max() * (1 - (share or 0)):.1%} of the time"
            )
        raise PoorLinkError(
            f"the link is too poor for {names}: even with every sample sent that it allows, the "
            f"training rows have an RMS error of {rounded_up(best.rms.max())} and a peak of "
            f"{rounded_up(best.peak.max())}{outside}. Raise the budget, or improve the link.",
            float(np.linalg.norm(best.rms)),
        )


def _design(goal: Goal, scheme: Scheme, found: Score, clock: Score, rows: int) -> Design:
    plant, trigger, estimator, link = scheme
    # With a delay a ledger books only a part of the error.
    is_measured = trigger.has_band or link.delay.any()
    bound = float(np.linalg.norm(found.rms if is_measured else trigger.delta))
    rms_max = goal.rms_max if goal.rate is None else bound
    traffic = None
    if goal.rate is not None or link.radio is not None:
        clock_rate = float(clock.messages.sum() / rows)
        traffic = ExpectedTraffic(Scenario(link=link), found.messages / rows, clock_rate)
    return Design(
        plant=plant,
        budget=goal.budget,
        rms_max=rms_max,
        weights=plant.C,
        method=TUNED,
        route="log",
        trigger=trigger,
        estimator=estimator,
        link=link,
        rms_bound=math.inf if goal.share else min(bound, rms_max),
        traffic=traffic,
        measurement=Measurement(rows, found.rms, found.messages),
    )


def _advised(design: Design, trained: dict[str, Score]) -> str:
    """The simplest scheme that kept the budget on the training rows, and is as good as any."""
    kept = {name: each for name, each in trained.items() if keeps_budget(design, each)} or trained
    if design._goal.rate is None:
        costs = {name: each.messages.sum() - LUCKY_MESSAGES for name, each in kept.items()}
        least = min(costs.values()) + LUCKY_MESSAGES
    else:
        # Outputs differ in their units, so it is the geometric mean of their errors that counts.
        costs = {name: np.prod(each.rms ** (1 / len(each.rms))) for name, each in kept.items()}
        costs["rule"] = math.inf
        least = min(costs.values())
    return next(name for name, cost in costs.items() if cost <= AS_GOOD * least)


def _advice(name: str, outcomes: dict[str, Outcome], sensor: str, goal: Goal) -> Note:
    ours, rule, clock = outcomes[name], outcomes["rule"], outcomes["clock"]
    gain = f"sent {sum(ours.messages) / sum(rule.messages):.0%} of the rule of thumb's messages"
    if goal.rate is not None:
        gain = f"had an RMS error of {listed(ours.rms)}, against the clock's {listed(clock.rms)}"
    how = f" (set sensor to {name})" if name in SENSORS and name != sensor else ""
    text = f"Use the {TITLES[name]}{how}, which on the held-out rows {gain}."
    if name == "rule":
        text = "Use the rule of thumb, a deadband as wide as the budget: nothing else saves much."
    if not ours.holds:
        others = [TITLES[other.name] for other in outcomes.values() if other.holds]
        kept = f"the {' and the '.join(others)} kept it" if others else "so did every other scheme"
        text = (
            f"The {TITLES[name]} did best on the training rows but broke the budget on the "
            f"held-out ones; {kept}."
        )
    return Note(f"use_{name}" if ours.holds else "advised_failed", text)


def _failure(design: Design, rows: Rows, found: Score) -> str:
    plant, worst = design.plant, int(np.argmax(found.usage))
    message = (
        f"the held-out rows break the budget: {plant.outputs[worst]!r} uses "
        f"{found.usage[worst]:.3g} times its share."
    )
    if (np.isfinite(rows.readings) & np.isnan(valid_readings(plant, rows.log.y))).any():
        return f"{message} Readings that look real lie outside the design's range, so give a range."
    if design._goal.rate is not None:
        return f"{message} The signal is livelier there. Only a clock keeps a rate for any signal."
    if not design.link.is_perfect:
        return f"{message} The signal is too quick for the link there, so raise the budget."
    return f"{message} The signal behaves otherwise there. The adaptive sensor keeps it for any."


def _caveats(
    design: Design, rule: Score, schemes: dict[str, Scheme], reading: LogKeywords, has_inputs: bool
) -> list[Note]:
    plant, notes = design.plant, {}
    if (fewest := round(rule.messages.min())) < FEW_MESSAGES:
        notes["short_log"] = (
            f"The log is too short or too quiet to show much: even the rule of thumb sends only "
            f"{counted(fewest, 'message')} on its training rows, so the counts are rough."
        )
    ranges = [plant.ranges[name] for name in plant.outputs]
    if inside := [c for c in named_codes(reading) if any(low <= c <= top for low, top in ranges)]:
        notes["code_in_range"] = (
            f"No range can keep out the code {listed(inside)}, which lies among the readings. The "
            "scores leave it out, so the device must not pass it to the trigger."
        )
    if has_inputs and "model" in schemes and not schemes["model"].plant.n_inputs:
        notes["inputs_unused"] = "No model with the inputs saved messages, so none is used."
    return [Note(*note) for note in notes.items()]
