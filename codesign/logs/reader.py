"""Logs as tools and people save them. Nothing doubtful is read without a word."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..errors import InputError
from ..model.arguments import instance, positive, set_fields
from ..model.log import PERIOD_TOLERANCE, Log
from ..model.plant import Plant, check_plant
from ..numerics.arrays import Array
from ..text_files import reading as naming
from .options import (
    Column,
    DateOrder,
    DecimalMark,
    LogKeywords,
    LogSource,
    Reading,
    TimeUnit,
    column_names,
)
from .screening import anomalies

if TYPE_CHECKING:
    from .table import Table


def read_log(
    source: "LogSource | None" = None,
    plant: Plant | None = None,
    *,
    outputs: Sequence[Column] | None = None,
    inputs: Sequence[Column] | None = None,
    dt: float | None = None,
    columns: Mapping[str, Column] | None = None,
    units: Mapping[str, str] | None = None,
    time: Column | Sequence[Column] | None = None,
    decimal: DecimalMark | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
    time_unit: TimeUnit | None = None,
    sheet: str | None = None,
    missing: float | Sequence[float] | None = None,
    keep_outliers: bool = False,
    interpolate: bool = False,
    path: "LogSource | None" = None,
) -> Log:
    """Read signals from a table, and put them on a regular grid of times.

    The layout, the time and the period are found from the content. Each choice is among the log's
    `notes`, and a real ambiguity is an error that names the keyword which settles it.

    Parameters
    ----------
    source : path or DataFrame
        Delimited text, a serial monitor's output, an xlsx workbook or a pandas DataFrame.
    plant : Plant, optional
        Gives the signals' names, their units and the period.
    outputs, inputs : sequence of str or int, optional
        The signals: each a column's name, its position from 0, or a tag in a long table. With a
        plant they stand for its outputs and inputs, in order.
    dt : float, optional
        The grid's period in seconds. By default it is the plant's, or else the log's own.
    columns : mapping, optional
        Where to find a signal that the table calls something else.
    units : mapping, optional
        The unit in which the table has a signal, whatever its heading says. A row that states
        its own unit is converted.
    time : str, int or a sequence of those, optional
        The time's column or columns, the coarsest first, or "none" to take each row as one period.
    decimal : {".", ","}, optional
        The decimal mark, where 1,234 could be either.
    timezone : str, optional
        The zone of local times, such as "Europe/Berlin", so that clock changes are undone.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read 01/02/26, where the log does not show it.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of a time column that holds numbers.
    sheet : str, optional
        The sheet of a workbook. By default it is the one that names the signals.
    missing : float or sequence of float, optional
        The numbers that the logger writes where it has no reading.
    keep_outliers : bool, default False
        Keep the samples that look like fault codes.
    interpolate : bool, default False
        Join each output's points by lines, as for a historian's swinging-door archive.
    path : path, optional
        Another name for `source`.

    Returns
    -------
    Log
        With NaN in `y` for each missing sample. Inputs are held through their gaps.

    Raises
    ------
    InputError
        If the table cannot be read, lacks a signal, or can be read in more than one way.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"Time (min)": [0, 1, 2, 4], "T": [21.0, 21.2, 21.1, 21.4]})
    >>> log = cs.read_log(table, outputs=["T"])
    >>> log.dt, log.y.ravel()
    (60.0, array([21. , 21.2, 21.1,  nan, 21.4]))
    >>> log.notes
    ('1 sample missing in 1 gap: before row 3.',)
    """
    arguments = locals()
    asked = cast(LogKeywords, {name: arguments[name] for name in LogKeywords.__annotations__})
    if source is not None and path is not None:
        raise InputError("path is another name for source; give only one")
    log, _ = read_samples(path if source is None else source, plant, outputs, inputs, dt, asked)
    found = [note for each in anomalies(log) for note in each.notes]
    set_fields(log, notes=(*log.notes, *found))
    return log


def read_samples(
    source: "LogSource | None",
    plant: Plant | None,
    outputs: Sequence[Column] | None,
    inputs: Sequence[Column] | None,
    dt: float | None,
    asked: LogKeywords,
) -> tuple[Log, Array]:
    """The log before any screening, and its outputs with their faults left in."""
    from .grid import on_grid
    from .signals import read_signals

    measured, driven = _names("outputs", outputs, plant), _names("inputs", inputs, plant)
    reading = Reading(asked, _wanted_period(dt, plant))
    if not measured:
        raise InputError("give a plant, or outputs: the names of the columns to read")
    if shared := measured.keys() & driven.keys():
        raise InputError(f"{shared.pop()!r} cannot be both an output and an input")
    wanted = reading.columns_of(measured | driven)
    with opened(source, list(wanted.values()), reading) as table:
        signals = read_signals(table, wanted, driven, plant)
        if signals[0].time_kind in ("rows", "count"):
            unit = "row" if signals[0].time_kind == "rows" else "step of the row counter"
            taken = f"No time column was found, so each {unit} is taken as one sampling period."
            reading.note("no_time_column", taken)
        elif plant and not reading.dt:
            unchecked = "The plant has no dt, so the log's sampling period was not compared."
            reading.note("no_plant_dt", unchecked)
        count = len(measured)
        return on_grid(signals[:count], signals[count:], reading, is_dt_asked=dt is not None)


@contextmanager
def opened(source: Any, names: Sequence[str], reading: Reading) -> Iterator["Table"]:
    """The source as a table. An input error raised meanwhile says where it is."""
    import pandas as pd

    from .table import from_file, from_frame

    # Times and values near the largest float are refused by what follows from them.
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(source, pd.DataFrame | pd.Series):
            with naming("the DataFrame"):
                yield from_frame(source, reading)
        else:
            instance("source", source, str | os.PathLike, "the path of a file, or a DataFrame")
            with naming(source):
                yield from_file(source, names, reading)
    reading.warn_of_unused()


def _names(argument: str, given: Any, plant: Plant | None) -> dict[str, str]:
    """Each signal's name, and what to look for in the table."""
    if plant is not None:
        check_plant(plant)
    own = getattr(plant, argument) if plant else ()
    names = own if given is None else column_names(argument, given)
    if plant and len(names) != len(own):
        raise InputError(f"{argument} has {len(names)} names, but the plant has {len(own)}")
    return dict(zip(own if plant else names, names, strict=True))


def _wanted_period(dt: float | None, plant: Plant | None) -> float | None:
    own = plant.dt if plant else None
    if dt is None:
        return own
    dt = positive("dt", dt)
    if own and abs(dt / own - 1) > PERIOD_TOLERANCE:
        raise InputError(f"dt is {dt:.6g} s, but the plant's is {own:.6g} s; leave it out")
    return own or dt
