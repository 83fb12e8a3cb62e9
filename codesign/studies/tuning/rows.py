"""A log's rows as a device would get them, and what a scheme does on them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...logs.faults import fault_codes, given_codes
from ...logs.options import LogKeywords, Reading
from ...logs.screening import Screened, screen_arrays
from ...model.arguments import seed_sequence
from ...model.budgets import Goal
from ...model.ends import Estimator, Trigger
from ...model.link import Link
from ...model.log import Log, output_names
from ...model.plant import Plant, unwrapped, valid_readings
from ...model.promise import ROUNDING
from ...model.scenario import Scenario, Seed
from ...numerics.arrays import Array, Mask
from ...schemes.estimators import GainScheduledObserver
from ...schemes.rivals import Periodic
from ...simulation.playback import Trace, run_recorded

LEAST_SAMPLES = 10  # of each output, in each part of the log
BLOCKS = 4
# A lossy link is drawn this often, or on a long log for about this many rows in all.
LOSS_DRAWS, DRAWN_ROWS = 100, 1_000_000

# A range reaches this many spans of the training rows beyond them, and at least this many times
# the budget. To lose a real reading is worse than to send a wild one.
REACH_IN_SPANS, REACH_IN_LIMITS = 100, 5000
# These are kept out even if no row had them, where they lie this many spans below the readings.
USUAL_CODES, CODE_IN_SPANS = (-999, -9999), 10
SHORT_OF_CODE = 0.99


class Aim(NamedTuple):
    """A goal for each output: an RMS limit, a tolerance if it has a `share`, or else a `rate`."""

    limits: Array
    share: float | None = None
    rate: float | None = None


class Scheme(NamedTuple):
    plant: Plant
    trigger: Trigger
    estimator: Estimator
    link: Link


class Rows(NamedTuple):
    """`log` is what a device gets, and `readings` what the receiver's value is held against.

    `plant` holds the last value. Training rows are `is_warm`: a run on them starts at their first
    reading, since y0 is their last.
    """

    plant: Plant
    log: Log
    readings: Array
    aim: Aim
    seed: Seed
    is_warm: bool = False


class Score(NamedTuple):
    """For each output, as a mean over the draws of the losses. `trace` is of one draw.

    `usage` is the part of the aim that was used, and `worst` is that in the worst block of rows.
    """

    messages: Array
    rms: Array
    peak: Array
    usage: Array
    worst: Array
    trace: Trace


def aim_of(goal: Goal) -> Aim:
    """One number is for the root of the sum of the squares, of which each output gets as much."""
    m = len(goal.W)
    limits = np.full(m, goal.rms_max / math.sqrt(m)) if goal.row_limits is None else goal.row_limits
    return Aim(limits, goal.share, goal.rate)


def holding(log: Log, **keywords: Any) -> Plant:
    """The model of a receiver that holds the last value. Its Bw is its gain, as for a predictor."""
    names = output_names(log)
    keywords = {"w_rms": 1, "states": [f"{name} - y0" for name in names], **keywords}
    units = {name: log.units[name] for name in names if name in log.units}
    identity = np.eye(len(names))
    return Plant(A=identity, C=identity, v_rms=0, dt=log.dt, outputs=names, units=units, **keywords)


def following(plant: Plant, delay: int = 0) -> GainScheduledObserver:
    """The filter whose estimate of each output is its reading."""
    return GainScheduledObserver(plant.Bw, plant.Bw, delay=delay)


def first_held_out(raw: Array) -> int:
    """Two thirds of the rows, or of the samples if an outage would leave either part few."""
    counts, first = np.cumsum(np.isfinite(raw).sum(axis=1)), 2 * len(raw) // 3
    if not 1 / 3 <= counts[first - 1] / max(counts[-1], 1) <= 5 / 6:
        return int(np.searchsorted(counts, 2 * counts[-1] / 3)) + 1
    return first


def check_length(log: Log, y: Array, part: str) -> None:
    for name, samples in zip(output_names(log), np.isfinite(y).sum(axis=0), strict=True):
        if samples < LEAST_SAMPLES:
            raise InputError(
                f"the log is too short: its {part} has {samples} usable samples of {name!r}, and "
                f"tuning takes at least {LEAST_SAMPLES} there. Give a longer log."
            )


def screened_alone(screened: Screened, first: int, given: Plant, reading: LogKeywords) -> Screened:
    """The training rows, screened with no sight of the others."""
    y, flags = valid_readings(given, screened.raw[:first]), {"report_on_change": False}
    check_length(screened.log, y, "first part")
    log = replace(screened.rows(slice(first)).log, y=y, bands=None, **flags)  # type: ignore[arg-type]
    return screen_arrays(log, Reading({"keep_outliers": reading.get("keep_outliers", False)}))


def named_codes(reading: LogKeywords) -> list[float]:
    return given_codes(reading.get("missing")).tolist()


def limits_on_values(
    training: Screened, given: Plant, aim: Aim, reading: LogKeywords
) -> Mapping[str, Any]:
    """The `ranges` and `wraps` of a plant, where the `given` one has none."""
    ranges, columns = {}, (training.raw.T, training.log.y.T, aim.limits)
    wraps = {name: span for name, span in zip(given.outputs, training.periods, strict=True) if span}
    for name, raw, clean, limit in zip(given.outputs, *columns, strict=True):
        low, high = (extreme(raw[np.isfinite(clean)]) for extreme in (np.min, np.max))
        unit = limit if math.isfinite(limit) else (high - low or abs(high) or 1) / REACH_IN_SPANS
        reach = max(REACH_IN_SPANS * (high - low), REACH_IN_LIMITS * unit)
        codes = named_codes(reading)
        if not reading.get("keep_outliers"):
            codes += np.unique(raw[fault_codes(raw)]).tolist()
            codes += [code for code in USUAL_CODES if low - code > CODE_IN_SPANS * (high - low)]
            codes += [min(USUAL_CODES)] * bool(low >= 0)
        below = min([reach, *(SHORT_OF_CODE * (low - code) for code in codes if code < low)])
        above = min([reach, *(SHORT_OF_CODE * (code - high) for code in codes if code > high)])
        ranges[name] = low - below, high + above
    return {"ranges": {**ranges, **given.ranges}, "wraps": {**wraps, **given.wraps}}


def device_rows(
    plant: Plant, screened: Screened, aim: Aim, seed: Seed, must_follow: Mask | bool = False
) -> Rows:
    """An output that `must_follow` is scored on each plausible reading, even out of its range."""
    raw = screened.raw
    counted = np.where(must_follow & np.isfinite(screened.log.y), raw, valid_readings(plant, raw))
    readings = unwrapped(plant, counted, np.full(plant.n_sensors, np.nan))
    return Rows(plant, replace(screened.log, y=raw, notes=(), doubts=()), readings, aim, seed)


def one_output(screened: Screened, i: int) -> Screened:
    log, own = screened.log, slice(i, i + 1)
    parts = {"outputs": output_names(log), "report_on_change": log.report_on_change}
    changes: dict[str, Any] = {name: part[own] for name, part in parts.items()}
    log = replace(log, y=log.y[:, own], bands=log.bands[own], notes=(), doubts=(), **changes)
    return Screened(log, screened.raw[:, own], screened.periods[own], screened.is_stuck[:, own])


def run(scheme: Scheme, rows: Rows, seed: Seed = 0) -> Trace:
    plant, log, xhat0 = scheme.plant, rows.log, None
    if log.u.shape[1] > plant.n_inputs:
        log = replace(log, u=log.u[:, :0], inputs=None)
    if rows.is_warm:
        firsts = rows.readings[np.isfinite(rows.readings).argmax(axis=0), range(plant.n_sensors)]
        xhat0 = np.linalg.pinv(plant.C) @ (firsts - plant.y0)
    return run_recorded(*scheme[:3], log, Scenario(xhat0=xhat0, link=scheme.link), seed)


def at_full_rate(plant: Plant, rows: Rows) -> tuple[Trace, Array]:
    """With the RMS by which the model misses each next reading."""
    trace = run(Scheme(plant, Periodic(), following(plant), Link()), rows)
    is_taken = np.isfinite(rows.readings)
    is_later = is_taken & (np.cumsum(is_taken, axis=0) > 1)
    squares = np.sum((rows.readings - trace.prediction) ** 2, axis=0, where=is_later)
    return trace, np.sqrt(squares / np.maximum(is_later.sum(axis=0), 1))


def block_starts(length: int) -> list[int]:
    return sorted({block * length // BLOCKS for block in range(BLOCKS)})


def score(scheme: Scheme, rows: Rows, draws: int = LOSS_DRAWS) -> Score:
    """Steps with no reading do not count, nor do those before the first message arrives."""
    plant, aim, length = scheme.plant, rows.aim, len(rows.readings)
    draws = min(draws, 1 + DRAWN_ROWS // rows.readings.size) if scheme.link.is_lossy else 1
    seeds = seed_sequence(rows.seed).spawn(draws)
    starts = block_starts(length)
    # By block and output: the samples, the squared errors, those outside, and the messages.
    sums, peaks = np.zeros((4, len(starts), plant.n_sensors)), []
    for seed in seeds:
        trace = run(scheme, rows, seed)
        has_begun = np.logical_or.accumulate(trace.received) | ~trace.received.any(axis=0)
        is_scored = np.isfinite(rows.readings) & has_begun
        errors = np.where(is_scored, np.abs(plant.y0 + trace.xhat @ plant.C.T - rows.readings), 0)
        parts = is_scored, errors**2, errors > ROUNDING * aim.limits, trace.sent
        sums += [np.add.reduceat(part, starts, dtype=float) / draws for part in parts]
        peaks.append(errors.max(axis=0))
    samples, squares, outside, messages = np.concatenate((sums.sum(axis=1)[:, None], sums), axis=1)
    rms, peak = np.sqrt(squares / np.maximum(samples, 1)), np.max(peaks, axis=0)
    if aim.rate is not None:
        # Every run opens with a message, whatever its rate.
        opening = np.arange(len(messages)) < 2
        lengths = np.r_[length, np.diff(starts, append=length)]
        usage = (messages - opening[:, None]) / (aim.rate * lengths[:, None])
    elif aim.share is None or aim.share == 1:
        usage = (rms if aim.share is None else np.tile(peak, (len(rms), 1))) / aim.limits
    else:
        usage = outside / np.maximum(samples, 1) / (1 - aim.share)
    return Score(messages[0], rms[0], peak, usage[0], usage.max(axis=0), trace)
