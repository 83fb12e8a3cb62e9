"""Rows of a CSV text, and its cells as numbers."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array

MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"))
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '’\xa0\u202f][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_PLAIN = {
    mark: str.maketrans(mark + "dD", ".ee", other + " '’\xa0\u202f")
    for mark, other in _OTHER_MARK.items()
}


def rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line that it starts on. A delimiter of " " is any run of spaces."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for row in reader:
            # An unclosed quote swallows the rows after it without any error.
            if first_line + reader.line_num - line > 1 and (
                max(cell.count(delimiter) * ("\n" in cell) for cell in row) >= max(2, len(row) - 1)
                or row[-1].endswith("\n")
            ):
                raise csv.Error("a quote is opened and not closed")
            yield line, row
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {line} is not valid CSV: {error}") from None


def is_comment(row: Sequence[str]) -> bool:
    """A spreadsheet's #VALUE! or #N/A is no comment, but a cell that must not go unseen."""
    return row[0].startswith(("#", "%")) and not re.fullmatch(r"#[A-Z/0]+[!?]?|##+", row[0].strip())


def tidy(cell: str) -> str:
    return cell.strip().replace("\u2212", "-")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(tidy(cell)) for pattern in _NUMBER.values())


def number_columns(
    columns: Mapping[str, Sequence[str]], lines: Sequence[int], delimiter: str, decimal: str | None
) -> dict[str, Array]:
    """Each column as numbers, with NaN for an empty cell.

    A cell such as 1,234 is read only if its column, the other columns or the delimiter show which
    mark is the decimal one.
    """
    readings = {name: _readings(name, cells, lines, decimal) for name, cells in columns.items()}
    shown = {mark for found in readings.values() if len(found) == 1 for mark in found}
    values = {}
    for name, found in readings.items():
        mark = next(iter(found))
        if len(found) > 1 and not np.array_equal(found["."], found[","], equal_nan=True):
            differs = np.isfinite(found["."]) & (found["."] != found[","])
            first, usual = int(np.argmax(differs)), "," if delimiter == ";" else "."
            is_usual = differs.sum() == np.isfinite(found["."]).sum() or delimiter == ","
            if len(shown) == 1:
                mark = next(iter(shown))
            elif is_usual and usual in columns[name][first]:
                mark = usual
            else:
                raise InputError(
                    f"line {lines[first]}: {columns[name][first]!r} in {name} may have a decimal "
                    "mark or a thousands mark. Give decimal as '.' or ','."
                )
        values[name] = found[mark]
    return values


def _readings(
    name: str, cells: Sequence[str], lines: Sequence[int], decimal: str | None
) -> dict[str, Array]:
    """The column under each decimal mark that explains all of it."""
    readings, furthest = {}, 0
    for mark in decimal or ".,":
        values = _as_numbers(cells, mark)
        readable = int(np.argmax(np.isinf(values))) if np.isinf(values).any() else len(values)
        furthest = max(furthest, readable)
        if readable == len(cells):
            readings[mark] = values
    if not readings:
        cell = cells[furthest]
        cause = "is not a finite number"
        if is_number(cell) and "e" not in cell.casefold():
            cause = (
                f"does not use the decimal mark {repr(decimal) if decimal else 'of the rows above'}"
            )
        raise InputError(f"line {lines[furthest]}: {cell!r:.40} in {name} {cause}")
    return readings


def _as_numbers(cells: Sequence[str], mark: str) -> Array:
    """The cells up to the first that is not a number under this decimal mark."""
    joined = "\t".join(cells)
    if re.fullmatch(f"[-+0-9eE{mark}\t]*", joined) and joined.count("\t") < len(cells):
        with suppress(ValueError):  # the usual case, and many times faster
            return np.array(
                [float(cell or "nan") for cell in joined.replace(mark, ".").split("\t")]
            )
    values = []
    for cell in map(tidy, cells):
        if _NUMBER[mark].fullmatch(cell):
            values.append(float(cell.translate(_PLAIN[mark])))
        elif cell.casefold() in MISSING:
            values.append(np.nan)
        else:
            break
    return np.array(values)
