"""Logs as tools and people save them. Nothing doubtful is read without a word."""

import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model.arguments import instance, positive, set_fields
from ..model.log import PERIOD_TOLERANCE, Log
from ..model.plant import Plant, check_plant
from ..text_files import reading
from .anomalies import anomalies
from .options import Column, DateOrder, DecimalMark, LogSource, Options, TimeUnit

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
    time: Column | None = None,
    decimal: DecimalMark | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
    time_unit: TimeUnit | None = None,
    sheet: str | None = None,
    keep_outliers: bool = False,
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
        The unit in which the table has a signal, whatever its heading says.
    time : str or int, optional
        The time column, or "none" to take each row as one period.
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
    keep_outliers : bool, default False
        Keep the samples that look like fault codes.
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
    from .grid import on_grid
    from .signals import read_signals

    if source is not None and path is not None:
        raise InputError("path is another name for source; give only one")
    source = path if source is None else source
    options = Options(
        columns, units, time, decimal, timezone, date_order, time_unit, sheet, keep_outliers
    )
    measured, driven = _names("outputs", outputs, plant), _names("inputs", inputs, plant)
    if not measured:
        raise InputError("give a plant, or outputs: the names of the columns to read")
    if shared := measured.keys() & driven.keys():
        raise InputError(f"{shared.pop()!r} cannot be both an output and an input")
    wanted = options.columns_of(measured | driven)
    period = _wanted_period(dt, plant)
    with opened(source, list(wanted.values()), options) as table:
        signals = read_signals(table, wanted, driven, plant.units if plant else {}, options, period)
        if signals[0].time_kind in ("rows", "count"):
            unit = "row" if signals[0].time_kind == "rows" else "step of the row counter"
            table.notes.append(
                f"No time column was found, so each {unit} is taken as one sampling period."
            )
        elif plant and not period:
            table.notes.append(
                "The plant has no dt, so the log's sampling period was not compared."
            )
        log = on_grid(
            signals[: len(measured)],
            signals[len(measured) :],
            period,
            table.notes,
            is_dt_asked=dt is not None,
        )
    found = [anomaly.note for anomaly in anomalies(log)]
    set_fields(
        log,
        notes=(*(in_words_of(source, note) for note in log.notes), *found),
        doubts=tuple(in_words_of(source, note) for note in log.doubts),
    )
    return log


@contextmanager
def opened(source: Any, names: Sequence[str], options: Options) -> Iterator["Table"]:
    """The source as a table. An input error raised meanwhile says where it is."""
    from .table import from_file, from_frame

    # Times and values near the largest float are refused by what follows from them.
    with np.errstate(over="ignore", invalid="ignore"):
        if _is_frame(source):
            try:
                yield from_frame(source)
            except InputError as error:
                raise InputError(f"the DataFrame: {in_words_of(source, str(error))}") from None
        else:
            instance("source", source, str | os.PathLike, "the path of a file, or a DataFrame")
            with reading(source):
                yield from_file(source, names, options)


def in_words_of(source: object, message: str) -> str:
    """A DataFrame has rows, counted from 0, where a file has lines."""
    return re.sub(r"\bline(?=s? \d)", "row", message) if _is_frame(source) else message


def _is_frame(source: object) -> bool:
    pandas = sys.modules["pandas"]
    return isinstance(source, pandas.DataFrame | pandas.Series)


def _names(argument: str, given: Any, plant: Plant | None) -> dict[str, str]:
    """Each signal's name, and what to look for in the table."""
    if plant is not None:
        check_plant(plant)
    own = getattr(plant, argument) if plant else ()
    if given is None:
        return {name: name for name in own}
    entries = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not all(isinstance(entry, str | int | np.integer) for entry in entries):
        raise InputError(f"{argument} must be names of columns, or positions; got {given!r:.60}")
    names = list(map(str, entries))
    if len(set(names)) < len(names):
        raise InputError(f"{argument} repeats a name: {given!r:.60}")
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
