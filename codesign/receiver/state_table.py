"""A receiver's estimates as CSV."""

import csv
import io
from typing import TYPE_CHECKING

import numpy as np

from ..model.plant import Plant
from ..numerics.arrays import Array
from ..phrases import counted
from .estimator import Estimates

if TYPE_CHECKING:
    from ..logs.times import TimeKind

# A spreadsheet runs a cell that starts with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def state_table(plant: Plant, estimates: Estimates, time_kind: "TimeKind") -> str:
    """The time, the states, the outputs that they imply, and each sensor's status."""
    names = [
        "time",
        *plant.states,
        *(f"{name}_estimate" for name in plant.outputs),
        *(f"{name}_status" for name in estimates.status),
    ]
    columns = [
        _stamps(estimates.seconds, time_kind),
        *estimates.xhat.T.tolist(),
        *estimates.yhat.T.tolist(),
        *(statuses.tolist() for statuses in estimates.status.values()),
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_headings(names))
    writer.writerows(zip(*columns, strict=True))
    return text.getvalue()


def outage_notes(estimates: Estimates, time_kind: "TimeKind") -> list[str]:
    notes = []
    for name, statuses in estimates.status.items():
        if (is_dead := statuses == "dead").any():
            (first,) = _stamps(estimates.seconds[is_dead][:1], time_kind)
            notes.append(
                f"{name!r} is taken for dead in {counted(is_dead.sum(), 'period')}, first at "
                f"{first}, as its heartbeat is overdue. The promise does not cover them."
            )
    return notes


def _headings(names: list[str]) -> list[str]:
    headings: list[str] = []
    for name in names:
        heading = f"'{name}" if name.lstrip(" ").startswith(FORMULA_STARTS) else name
        while heading in headings:
            heading += "_"
        headings.append(heading)
    return headings


def _stamps(seconds: Array, time_kind: "TimeKind") -> list[str]:
    if time_kind not in ("utc", "local"):
        return [f"{time:.15g}" for time in seconds.tolist()]
    microseconds = np.round(1e6 * seconds).astype(np.int64)
    times = microseconds.astype("datetime64[us]")
    if not (microseconds % 1_000_000).any():
        times = times.astype("datetime64[s]")
    return np.datetime_as_string(times, timezone="UTC" if time_kind == "utc" else "naive").tolist()
