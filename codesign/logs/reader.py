"""Logs as people save them. Nothing doubtful is read without a word."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import InputError
from ..files.cells import MISSING, is_comment, is_number, number_columns, rows
from ..files.text import FilePath, read_text, reading
from ..model.arguments import choice, instance
from ..model.log import Log
from ..model.plant import Plant, check_plant
from ..numerics.arrays import Array
from .header import HEADER_LINES, Header, find_header, folded, name_and_unit, same_unit
from .options import Column, DateOrder, DecimalMark, TimeUnit
from .times import SECONDS_IN, check_regular, stamp_readings

MAX_ROWS = 5_000_000
TIME = "the time column"


def read_log(
    source: FilePath | None = None,
    plant: Plant | None = None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    dt: float | None = None,
    columns: Mapping[str, Column] | None = None,
    time: Column | None = None,
    decimal: DecimalMark | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
    time_unit: TimeUnit | None = None,
    sheet: str | None = None,
    keep_outliers: bool = False,
    path: FilePath | None = None,
) -> Log:
    """Read outputs and inputs from a CSV file, finding the columns by name."""
    path = source or path or ""
    if plant is None:
        m, k = len(outputs or ()), len(inputs or ())
        plant = Plant(
            A=0,
            C=np.ones((m, 1)),
            Bu=np.ones((1, k)) if k else None,
            w_rms=1,
            v_rms=1,
            dt=dt,
            outputs=outputs,
            inputs=inputs,
        )
    check_plant(plant)
    names = {name: name for name in plant.outputs + plant.inputs}
    instance("columns", columns, Mapping | None, "a mapping from a signal to its column")
    for name, column in (columns or {}).items():
        names[choice("signal in columns", name, names)] = str(column)
    if decimal is not None:
        choice("decimal", decimal, ".,")
    with reading(path):
        text = read_text(path)
        if text.count("\n") > MAX_ROWS + HEADER_LINES:
            raise InputError(f"the log is over the limit of {MAX_ROWS:,} rows; split it")
        if not text.strip():
            raise InputError("the file is empty")
        top = text.split("\n", HEADER_LINES + 3)
        header = find_header(top[: HEADER_LINES + 3], list(names.values()))
        where = {name: header.column(column) for name, column in names.items()}
        if len(set(where.values())) < len(set(names.values())):
            raise InputError(
                f"line {header.line}: two signals differ only in case, and share a column"
            )
        clock = header.time_columns(where) if time is None else [header.column(str(time))]
        body = "\n".join(top[header.line :])
        del text, top
        lines, cells, units = _table(body, header, [*where.values(), *clock], bool(clock))
        for name, index in where.items():
            unit = units.get(index) or name_and_unit(header.cells[index])[1]
            expected = plant.units.get(name, unit) if names[name] == name else unit
            if unit and not same_unit(unit, expected):
                raise InputError(
                    f"line {header.line}: {name!r} is in {unit!r}, but the plant has {expected!r}. "
                    "Convert it, or if they are the same give its full heading in columns."
                )
        wanted = {repr(name): cells[index] for name, index in where.items()}
        if clock and is_number(cells[clock[-1]][0]):
            wanted[TIME] = cells[clock[-1]]
        values = number_columns(wanted, lines, header.delimiter, decimal)
        notes: list[str] = []
        if TIME in values:
            if (blank := np.isnan(values[TIME])).any():
                raise InputError(f"line {lines[int(np.argmax(blank))]}: the time is missing")
            scale = SECONDS_IN.get(units.get(clock[-1], ""), header.seconds_per_unit(clock[-1]))
            order = _regular_order([scale * values[TIME]], lines, plant.dt)
        elif clock:
            is_split = len(clock) > 1 and len(cells[clock[-1]][0].strip()) < 16
            parts = (cells[index] for index in (clock if is_split else clock[-1:]))
            stamps = list(map(" ".join, zip(*parts, strict=True)))
            order = _regular_order(list(stamp_readings(stamps, lines)), lines, plant.dt)
        else:
            order = slice(None)
            notes.append("No time column was found, so each row is taken as one sampling period.")
        if clock and plant.dt is None:
            notes.append("The plant has no dt, so the log's sampling period was not compared.")
        y = np.column_stack([values[repr(name)][order] for name in plant.outputs])
        u = [_held(name, values[repr(name)][order], lines[order], notes) for name in plant.inputs]
        return Log(
            y,
            np.column_stack(u) if u else None,
            notes,
            dt=plant.dt,
            outputs=plant.outputs,
            inputs=plant.inputs,
            units=plant.units,
        )


def _table(
    body: str, header: Header, wanted: list[int], has_time: bool
) -> tuple[list[int], dict[int, list[str]], dict[int, str]]:
    """Each data row's line, the cells of the columns `wanted`, and any row of units."""
    lines: list[int] = []
    cells: dict[int, list[str]] = {index: [] for index in wanted}
    units: dict[int, str] = {}
    width, needed, doubtful = len(header.cells), max(wanted) + 1, 0
    for line, row in rows(body, header.delimiter, header.line + 1):
        if not "".join(row).strip():
            # With no time to go by, empty cells may be a blank row or a row of missing samples.
            if lines and not has_time and (len(row) > 1 or width == 1):
                if width > 1 or row != [""]:
                    doubtful = doubtful or line
                    continue
            else:
                continue
        elif row == header.cells or is_comment(row):
            continue
        if doubtful:
            raise InputError(
                f"line {doubtful} is empty, and may be a blank row or a missing sample. Delete it, "
                "write NaN in it, or add a time column."
            )
        if len(row) != width and (len(row) < needed or "".join(row[width:]).strip()):
            hint = "; decimal commas need quotes or another delimiter" * (len(row) > width)
            raise InputError(f"line {line} has {len(row)} cells, but the header has {width}{hint}")
        if not lines and not units and _is_units([row[index] for index in wanted], has_time):
            units = {
                index: folded(row[index]).strip("([]) -") or "%" * ("%" in row[index])
                for index in wanted
            }
            continue
        lines.append(line)
        for index, column in cells.items():
            column.append(row[index])
    if not lines:
        raise InputError(f"there are no rows below the header on line {header.line}")
    return lines, cells, units


def _is_units(cells: Sequence[str], has_time: bool) -> bool:
    """Whether a first row holds units. With no time to go by, it might hold missing samples."""
    if any(is_number(cell) or cell.strip("([ ")[:1].isdigit() for cell in cells):
        return False
    return has_time or sum(cell.strip().casefold() not in MISSING for cell in cells) > 1


def _regular_order(readings: list[Array], lines: list[int], dt: float | None) -> slice:
    """The order of the rows in time. Only steps matter, so any regular reading will do."""
    failures = []
    for seconds, direction in itertools.product(readings, (1, -1)):
        if direction == 1 or (np.diff(seconds) < 0).all():
            order = slice(None, None, direction)
            try:
                check_regular(seconds[order], lines[order], dt)
            except InputError as error:
                failures.append(error)
            else:
                return order
    raise failures[0]


def _held(name: str, values: Array, lines: Sequence[int], notes: list[str]) -> Array:
    """An input with each empty cell holding the value before it."""
    empty = np.isnan(values)
    if empty[0]:
        raise InputError(
            f"line {lines[0]}: the input {name!r} is empty, with no earlier value to hold"
        )
    if empty.any():
        first = lines[int(np.argmax(empty))]
        notes.append(
            f"{name} is empty in {empty.sum()} rows, from line {first}; its last value was held."
        )
    return values[np.maximum.accumulate(np.where(empty, 0, np.arange(len(values))))]
