"""Tables that hold several series in the same column, told apart by tags in other columns."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError
from ..numerics.arrays import Array, Mask
from ..phrases import first_few
from .cells import folded, heading_of, is_number, matches, number_and_unit
from .options import RARE, SAMPLE_ROWS
from .table import HEADINGS_LISTED, Table

SEPARATOR = ":"
# Series that are interleaved differ from row to row this many times more than within themselves.
INTERLEAVED_RATIO = 3
INTERLEAVED_CHANGES = 0.4  # the share of their rows at which the tag changes
LEAST_TURNS = 20  # that show series alike in value to be taking turns
SHARED_TIMES = 0.2  # of the rows, from which a table seems to hold several series
_VALUE_NAME = re.compile(
    r"_?(var|tag|num_?|sensor[ _]?|measured[ _]?)?(value|val|wert|valeur)|state|reading|payload|v|y"
)
_TAG_NAME = re.compile(
    r"_?(entity|tag|sensor|device|node|mote|station|site|channel|topic|field|measurement|metric"
    r"|series|signal|var|variable|parameter|point|item|key|host|location|room|name|id|table)"
    r"([ _]?(id|name|no))?"
)
_REMARK_NAME = re.compile(r"quality|status|units?|unit_of_measurement|comments?|flags?|notes?")


class Selection(NamedTuple):
    column: int
    rows: Mask
    tag: str = ""  # as the table has it, perhaps with a unit; empty if all the rows are meant


def column_of(table: Table, name: str) -> int | None:
    """The column that a name means. A number is a tag, such as a sensor's, before a position."""
    column = table.find(name)
    if column is None or not name.isdecimal() or matches(table.headings, name):
        return column
    for at, heading in enumerate(table.headings):
        if _TAG_NAME.fullmatch(folded(heading.name)):
            tagged = _tagged(table, [at], name)
            if tagged and 1 < tagged.rows.sum() < table.frame[at].count():
                return None
    return column


def select(table: Table, name: str, times: Collection[int]) -> Selection:
    """The series that a name means: a column, a tag, or several of those joined by a colon."""
    if (column := column_of(table, name)) is not None:
        return Selection(column, np.ones(len(table.frame), dtype=bool))
    others = [column for column in table.frame if column not in times]
    tags = [column for column in others if _may_be_tag(table, column)]
    rows, tag = np.ones(len(table.frame), dtype=bool), ""
    for part in [name] if _tagged(table, tags, name) else name.split(SEPARATOR):
        if tagged := _tagged(table, tags, part):
            rows, tag = rows & tagged.rows, tagged.tag
            table.tag_columns.add(tagged.column)
        elif column is not None or (column := table.find(part)) is None:
            rows[:] = False
    if not rows.any():
        raise table.not_found(name, _series_hint(table, tags))
    column = _value_column(table, others, rows, name) if column is None else column
    return Selection(column, rows, tag)


def note_other_series(table: Table, selections: Collection[Selection]) -> None:
    if not all(selection.tag for selection in selections):
        return
    lines, is_other = table.frame.index, ~np.logical_or.reduce([each.rows for each in selections])
    has_value = table.frame[list({each.column for each in selections})].notna().any(axis=1)
    is_nameless = table.frame[list(table.tag_columns)].isna().all(axis=1)
    table.leave_out(lines[is_other & has_value & is_nameless], "no_name", "with no name")
    others = lines[is_other & has_value & ~is_nameless]
    table.leave_out(others, "other_series", "of other series", "Passed over")


def has_values(table: Table, name: str) -> bool:
    """Whether the name means a column that is not empty, or a tag of some rows."""
    if (column := column_of(table, name)) is not None:
        return bool(table.frame[column].notna().any())
    tags = [column for column in table.frame if _may_be_tag(table, column)]
    return any(_tagged(table, tags, part) for part in (name, *name.split(SEPARATOR)))


def refuse_mixed_series(
    table: Table,
    selection: Selection,
    rows: Mask | slice,
    name: str,
    times: Collection[int],
    seconds: Array,
    values: Array,
) -> None:
    """Refuse rows that belong to more than one series."""
    steps = np.diff(seconds)
    is_ordered = bool((steps > 0).all() or (steps < 0).all())
    is_generic = bool(_VALUE_NAME.fullmatch(folded(table.headings[selection.column].name)))
    for column in sorted(table.frame, key=lambda at: table.frame[at].dtype.kind != "O"):
        heading = folded(table.headings[column].name)
        if column in (selection.column, *times) or _REMARK_NAME.fullmatch(heading):
            continue
        cells = table.frame[column]
        if not _may_be_tag(table, column) and (is_ordered or cells.dtype.kind != "i"):
            continue
        which, tags = pd.factorize(cells[rows])
        if not 2 <= len(tags) <= len(which) / 2 or np.mean(which < 0) > RARE:
            continue
        if len({folded(_text(tag)) for tag in tags}) == 1 and selection.tag:
            continue
        which = np.where(which < 0, len(tags), which)
        is_named = bool(_TAG_NAME.fullmatch(heading))
        if (
            (is_named and (is_generic or not is_ordered))
            or (not is_ordered and _untangles(which, seconds))
            or _is_interleaved(which, values, is_named)
        ):
            is_bare = is_generic and not selection.tag and cells.dtype.kind == "O"
            example = str(tags[0]) if is_bare else f"{name}{SEPARATOR}{tags[0]}"
            raise InputError(
                f"{name!r} holds {len(tags)} series, by {table.label(column)}: "
                f"{first_few(map(repr, map(str, tags)), HEADINGS_LISTED)}. Name one, as in "
                f"{example!r:.80}, in outputs, inputs or columns."
            )
        if is_named:
            taken = f"{name!r} was taken as one series, though {table.label(column)} changes."
            table.reading.note("one_series", taken)


def _may_be_tag(table: Table, column: int) -> bool:
    cells = table.frame[column]
    if _TAG_NAME.fullmatch(folded(table.headings[column].name)):
        return True
    return cells.dtype.kind == "O" and _share_of_numbers(cells) < 0.5


def _share_of_numbers(cells: pd.Series) -> float:
    sample = cells.dropna().head(SAMPLE_ROWS)
    if cells.dtype.kind != "O" or sample.empty:
        return float(cells.dtype.kind in "biuf" and not sample.empty)
    return float(np.mean([is_number(number_and_unit(str(cell))[0]) for cell in sample]))


def _tagged(table: Table, columns: list[int], tag: str) -> Selection | None:
    """The column and the rows with a tag: as written, else in any case, else without its unit."""
    for key in (str.strip, folded):
        for column in columns:
            counts = table.frame[column].value_counts(sort=False)
            alike = counts[[folded(_text(cell)) == folded(tag) for cell in counts.index]]
            is_same = np.array([key(_text(cell)) == key(tag) for cell in alike.index], dtype=bool)
            if is_same.any():
                # Another case is another series, as T and t are, unless it is a rare slip.
                spellings = alike.index[is_same | (alike <= RARE * alike.max())]
                rows = _tags(table, column, counts).isin(spellings).to_numpy()
                return Selection(column, rows, _text(spellings[0]))
    for column in columns:
        tags = list(map(_text, table.frame[column].dropna().unique()[:SAMPLE_ROWS]))
        if len(same := [each for each in tags if heading_of(each).name == tag]) == 1:
            return _tagged(table, [column], same[0])
    return None


def _tags(table: Table, column: int, counts: pd.Series) -> pd.Series:
    """A report, or a sheet's merged cells, may have each tag only on the first of its rows."""
    cells = table.frame[column]
    if counts.max() > 1 or 2 * len(counts) > len(cells) or pd.isna(cells.iloc[0]):
        return cells
    taken = f"Each tag in {table.label(column)} was taken to hold until the next."
    table.reading.note("tags_held", taken)
    return cells.ffill()


def _text(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _series_hint(table: Table, columns: list[int]) -> str:
    for column in columns:
        is_tag = _TAG_NAME.fullmatch(folded(table.headings[column].name)) or len(columns) == 1
        if is_tag and table.frame[column].dtype.kind == "O":
            tags = map(repr, table.frame[column].dropna().unique())
            return f" {table.label(column)} has the series {first_few(tags, HEADINGS_LISTED)}."
    return ""


def _value_column(table: Table, columns: list[int], rows: Mask, name: str) -> int:
    names = {column: folded(table.headings[column].name) for column in columns}
    numeric = [
        column
        for column in columns
        if not (_TAG_NAME.fullmatch(names[column]) or _REMARK_NAME.fullmatch(names[column]))
        and _share_of_numbers(table.frame[column][rows]) > 0
    ]
    named = [column for column in columns if _VALUE_NAME.fullmatch(names[column])]
    numeric = numeric or [column for column in columns if names[column] == "measurement"]
    found = [column for column in named if column in numeric] or named or numeric
    if len(found) != 1:
        example = (table.headings[found[0]].name or found[0]) if found else "COLUMN"
        raise InputError(
            f"the rows of {name!r} have {len(found)} columns of values: "
            f"{first_few(map(table.label, found), HEADINGS_LISTED)}. Name one, as in "
            f"'{name}{SEPARATOR}{example}'."
        )
    return found[0]


def _untangles(which: Array, seconds: Array) -> bool:
    """Whether the times repeat or start again, and do not among the rows of any one tag."""
    order = np.argsort(which, kind="stable")
    within = np.diff(seconds[order])[np.diff(which[order]) == 0]
    if max(np.mean(within > 0), np.mean(within < 0)) < 1 - SHARED_TIMES / 2:
        return False
    if pd.Series(seconds).duplicated().mean() > SHARED_TIMES:
        return True
    steps, changes = np.diff(seconds), np.diff(which) != 0
    back = steps * np.sign(np.median(within)) < 0
    return bool(back.any() and changes[back].all() and changes.sum() <= which.max())


def _is_interleaved(which: Array, values: Array, is_named: bool) -> bool:
    known = np.isfinite(values)
    changes = np.diff(which[known]) != 0
    if changes.sum() < max(2 * which[known].max(initial=1), RARE * len(changes)):
        return False
    takes_turns = changes.mean() > 1 - RARE and len(changes) >= LEAST_TURNS
    is_apart = changes.mean() > INTERLEAVED_CHANGES and are_apart(which, values)
    return bool(is_named or takes_turns or is_apart)


def are_apart(which: NDArray[Any], values: Array) -> bool:
    """Whether the values jump from one group of rows to another, far more than within a group."""
    which, values = which[np.isfinite(values)], values[np.isfinite(values)]
    order = np.argsort(which, kind="stable")
    within = np.abs(np.diff(values[order]))[np.diff(which[order]) == 0]
    across = np.abs(np.diff(values))[np.diff(which) != 0]
    return bool(
        len(within) and len(across) and np.median(across) > INTERLEAVED_RATIO * within.mean()
    )
