"""What `tune` returns, and the run of a design from a log over any rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...identify.fitting import FitReport, Order
from ...identify.misfit import FIT_TOLERANCE
from ...logs.screening import Screened
from ...model.design import Design
from ...model.link import Link
from ...model.log import output_names
from ...model.note import Note
from ...model.plant import Plant, valid_readings
from ...model.printable import Printable
from ...model.promise import ROUNDING
from ...model.scenario import Seed
from ...numerics.arrays import Array
from ...phrases import counted, first_few
from ..replay import OVER_BUDGET, Replay, max_slew
from .rows import (
    Aim,
    Rows,
    Scheme,
    Score,
    aim_of,
    at_full_rate,
    device_rows,
    holding,
    one_output,
    score,
)
from .search import clocked, one_link, slowest_period

# These say what the reader did with the values, where a device does otherwise.
OF_THE_READER = ("wild_samples", "unwrapped", "wrap")
TINY = 1e-100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HeldOut(Replay):
    """A `Replay` of the held-out rows, with their RMS `error` over all outputs and the verdict.

    They are not `is_covered` if they break an assumption of a fitted model's certificate.
    """

    error: float
    holds: bool
    rule_messages: tuple[int, ...]
    is_covered: bool = True


class Outcome(NamedTuple):
    """What one scheme did on the held-out rows, for each output."""

    name: str
    messages: tuple[int, ...]
    rms: Array
    peak: Array
    holds: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tuning(Printable):
    """See `tune`. `failure` says why the held-out rows break the budget, if they do."""

    design: Design
    held_out: HeldOut
    first_held_out: int
    readings: Array
    outputs: Array
    orders: tuple[Order, ...]
    fits: tuple[FitReport, ...]
    notes: tuple[Note, ...]
    failure: str
    advice: Note | None
    schemes: tuple[Outcome, ...] = ()

    def plot(self, ax: Any = None, *, sensor: int = 0) -> Any:
        """Draw one output's held-out readings, its messages and the receiver's value on `ax`."""
        from ...report.tune import plot_held_out

        return plot_held_out(self, ax, sensor)


def whole(messages: Array) -> tuple[int, ...]:
    return tuple(np.rint(messages).astype(int).tolist())


def keeps_budget(design: Design, found: Score) -> bool:
    goal = design._goal
    if goal.row_limits is None and goal.rate is None:
        return bool(np.linalg.norm(found.rms) <= ROUNDING * goal.rms_max)
    return bool((found.usage <= ROUNDING).all())


def replay_fields(design: Design, rows: Rows, found: Score, clock: Scheme) -> dict[str, Any]:
    """The estimate that is sent every sample is the reading, so the distance is the error."""
    plant, is_taken = design.plant, np.isfinite(rows.readings)
    full_rate, misses = at_full_rate(plant, rows)
    ratio = np.divide(misses, plant.w_rms, np.where(misses, np.inf, 1.0), where=plant.w_rms > 0)
    return {
        "design": design,
        "samples": len(is_taken),
        "messages": whole(found.messages),
        "missing": whole((~is_taken).sum(axis=0)),
        "saving": float(1 - np.sum(found.trace.sent & is_taken) / max(is_taken.sum(), 1)),
        "distance": float(np.linalg.norm(found.rms)),
        "estimated_error": None,
        "clock_messages": whole(score(clock, rows).messages),
        "clock_period": int(clock.trigger.max_interval.min()),
        "deviation_rms": found.rms,
        "max_slew": np.array([max_slew(column) for column in rows.readings.T]),
        "noise_ratio": ratio,
        "fits": bool(((ratio >= 1 / FIT_TOLERANCE) & (ratio <= FIT_TOLERANCE)).all()),
        "is_judged": True,
        "sent": found.trace.sent,
        "xhat": found.trace.xhat,
        "full_rate_xhat": full_rate.xhat,
        "advice": None,
    }


def value_notes(plant: Plant, screened: Screened, where: str) -> list[Note]:
    """What became of the values that a device should not take at their word."""
    notes = []
    columns = screened.raw.T, valid_readings(plant, screened.raw).T, screened.log.y.T
    for name, raw, valid, clean in zip(plant.outputs, *columns, strict=True):
        low, high = plant.ranges.get(name, (-np.inf, np.inf))
        is_valid = np.isfinite(valid)
        fates = {
            "out_of_range": (
                np.isfinite(raw) & ~is_valid,
                f"lay outside its range of {low:g} to {high:g}, and both ends took that as missing",
            ),
            "wild_sent": (
                is_valid & np.isnan(clean),
                "looked wild but lay within its range, and so counted as any reading does",
            ),
        }
        for code, (rows, fate) in fates.items():
            if rows.any():
                values = first_few(f"{value:.10g}" for value in np.unique(raw[rows]))
                samples = f"{counted(int(rows.sum()), 'sample')} of {name!r} ({values})"
                notes.append(Note(code, f"{where}, {samples} {fate}."))
    for name, period in zip(plant.outputs, screened.periods, strict=True):
        if period and name not in plant.wraps:
            text = (
                f"{name!r} seems to wrap by {period:g}, which the design does not know. Give wraps."
            )
            notes.append(Note("wrap", text))
    return notes


def held_rows(screened: Screened, plant: Plant, i: int | None = None) -> tuple[Plant, Screened]:
    """The model that holds every output of `plant` or only one, and the rows that go with it."""
    part = screened if i is None else one_output(screened, i)
    own = slice(None) if i is None else slice(i, i + 1)
    names, kept = output_names(part.log), plant.outputs[own]
    limits = {
        key: {name: given[old] for name, old in zip(names, kept, strict=True) if old in given}
        for key, given in (("ranges", plant.ranges), ("wraps", plant.wraps))
    }
    return holding(part.log, y0=plant.y0[own], w_rms=plant.w_rms[own], **limits), part


def replay_readings(design: Design, screened: Screened, link: Link | None, seed: Seed) -> Replay:
    """`replay` for a design from a log. The clock holds its last value, as in `tune`."""
    plant, aim, link = design.plant, aim_of(design._goal), link or design.link
    rows = device_rows(plant, screened, aim, seed)
    found, periods = score(Scheme(plant, design.trigger, design.estimator, link), rows), []
    for i in range(plant.n_sensors):
        column = device_rows(*held_rows(screened, plant, i), Aim(found.rms[[i]] + TINY), seed)
        periods.append(slowest_period(column, one_link(link, i), lambda each: each.usage[0] <= 1))
    notes = [note for note in screened.notes if note.code not in OF_THE_READER]
    notes += value_notes(plant, screened, "In this log")
    notes += (
        [] if keeps_budget(design, found) else [Note(OVER_BUDGET.code, "The budget is broken.")]
    )
    clock = clocked(held_rows(screened, plant)[0], link, periods)
    return Replay(**replay_fields(design, rows, found, clock), notes=tuple(notes))
