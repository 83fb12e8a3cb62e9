"""Measurements and inputs recorded on a rig."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array, Mask, frozen, runs_of
from .arguments import instance, numbers, positive, set_fields
from .note import Note, as_notes
from .plant import Plant


@dataclass(frozen=True, eq=False, init=False)
class Log:
    """Samples on a regular grid: one row per sampling period, and one column per signal.

    Parameters
    ----------
    y : array_like
        The outputs. NaN, a masked value or a pandas null is a missing sample.
    u : array_like, optional
        The inputs, with as many rows as `y` and none missing.
    notes : sequence of str, optional
        What was assumed in reading a file. Each has a `code`, which outlasts its wording.
    dt : float, optional
        The sampling period in seconds, if it is known.
    outputs, inputs : sequence of str, optional
        The names of the columns of `y` and `u`, if they are known.
    units : mapping, optional
        The unit of each name that has one.
    report_on_change : bool or sequence of bool, optional
        For each output, whether the file's times show that it was recorded only when it changed.
        Its rows then hold or join the values recorded, and are not fresh samples.
    bands : sequence of float, optional
        For each such output the smallest usual change in the file, and for any other zero.
    doubts : sequence of str, optional
        Those of the notes that bear on the values, such as of wild samples that were left out.

    Raises
    ------
    InputError
        If the shapes disagree, or a value is not a real number.

    Examples
    --------
    >>> cs.Log(np.ma.masked_equal([21.0, -999, 21.5], -999), dt=60).y.ravel()
    array([21. ,  nan, 21.5])
    """

    y: Array
    u: Array
    notes: tuple[Note, ...]
    dt: float | None
    outputs: tuple[str, ...] | None
    inputs: tuple[str, ...] | None
    units: Mapping[str, str]
    report_on_change: tuple[bool, ...]
    bands: tuple[float, ...]
    doubts: tuple[Note, ...]

    def __init__(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        notes: Sequence[str] = (),
        *,
        dt: float | None = None,
        outputs: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        report_on_change: bool | Sequence[bool] = False,
        bands: Sequence[float] | None = None,
        doubts: Sequence[str] = (),
    ) -> None:
        y = _columns("y", numbers("y", y, allow_nan=True))
        u = frozen(np.zeros((len(y), 0))) if u is None else _columns("u", numbers("u", u))
        if len(u) != len(y):
            raise InputError(f"u has {len(u)} rows; expected as many as y, {len(y)}")
        instance("units", units, Mapping | None, "a mapping from a name to its unit")
        if np.shape(report_on_change) not in ((), (y.shape[1],)):
            raise InputError("report_on_change must be True or False, or one of those per output")
        widths = np.zeros(y.shape[1]) if bands is None else numbers("bands", bands)
        if widths.shape != (y.shape[1],) or (widths < 0).any():
            raise InputError("bands must hold a number of at least 0 for each output")
        set_fields(
            self,
            y=y,
            u=u,
            notes=as_notes(notes),
            dt=None if dt is None else positive("dt", dt),
            outputs=_names("outputs", outputs, y.shape[1]),
            inputs=_names("inputs", inputs, u.shape[1]),
            units=dict(units or {}),
            report_on_change=tuple(map(bool, np.broadcast_to(report_on_change, y.shape[1]))),
            bands=tuple(widths.tolist()),
            doubts=as_notes(doubts),
        )


# How far a log's period may be from the plant's, as a share of it, and still be the same.
PERIOD_TOLERANCE = 0.02


def check_log(log: Log, plant: Plant) -> None:
    for name, values, size in (("y", log.y, plant.n_sensors), ("u", log.u, plant.n_inputs)):
        if values.shape[1] != size:
            raise InputError(f"the log's {name} has {values.shape[1]} columns; expected {size}")
    for name, column in zip(plant.outputs, log.y.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"the log has no samples of {name!r}")
    if log.dt and plant.dt and abs(log.dt / plant.dt - 1) > PERIOD_TOLERANCE:
        raise InputError(
            f"the log's period is {log.dt:.6g} s, but the plant's dt is {plant.dt:.6g} s. "
            "Give the plant to read_log, which resamples."
        )


def _columns(name: str, values: Array) -> Array:
    if values.ndim not in (1, 2) or not len(values):
        raise InputError(f"{name} has shape {values.shape}; expected one row per sample")
    return values[:, None] if values.ndim == 1 else values


def _names(name: str, given: Sequence[str] | None, size: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if len(names) != size or not all(isinstance(entry, str) for entry in names):
        raise InputError(f"{name} must be {size} names, one for each column; got {given!r:.60}")
    return names


# An outage has no sample of any output for this many rows, and for this many times the usual
# distance between samples, so that a slow sensor on a fast grid is not one long series of them.
LEAST_OUTAGE = 20
LEAST_INTERVALS = 10


def outages(log: Log) -> list[range]:
    """The rows of each outage, in order."""
    empty = np.isfinite(log.y).sum(axis=1) == 0
    intervals = np.diff(np.flatnonzero(~empty))
    least = max(LEAST_OUTAGE, LEAST_INTERVALS * np.median(intervals) if len(intervals) else 0)
    return [range(first, end) for first, end in runs_of(empty) if end - first >= least]


def outside_outages(log: Log) -> Mask:
    """For each row, whether it is in no outage."""
    is_outside = np.ones(len(log.y), dtype=bool)
    for gap in outages(log):
        is_outside[gap.start : gap.stop] = False
    return is_outside


def stretches(log: Log, gaps: Sequence[range]) -> list[slice]:
    """The rows that are left between `gaps`, which are in order."""
    firsts = [0, *(gap.stop for gap in gaps)]
    ends = [*(gap.start for gap in gaps), len(log.y)]
    return [slice(first, end) for first, end in zip(firsts, ends, strict=True) if first < end]


def rows_of(log: Log, rows: slice) -> Log:
    """Some rows of a log, without its notes, which speak of the whole."""
    return replace(log, y=log.y[rows], u=log.u[rows], notes=(), doubts=())


def output_names(log: Log) -> tuple[str, ...]:
    return log.outputs or tuple(f"y{index + 1}" for index in range(log.y.shape[1]))
