"""Rows of a CSV text, and what pandas leaves undecided about the numbers in its cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.arrays import Array, Mask

MISSING = frozenset(("nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"))
_OTHER_MARK = {".": ",", ",": "."}
_WIDE = "０１２３４５６７８９．－：／（）"
_GROUPING = " '’\xa0\u202f"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9][0-9]{{0,2}}(?:[{other}{_GROUPING}][0-9]{{3}})+|[0-9]+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_PLAIN = {
    mark: str.maketrans(mark + "dD", ".ee", other + _GROUPING)
    for mark, other in _OTHER_MARK.items()
}
_NUMBER_AND_UNIT = re.compile(
    r"([+-]?[.,]?[0-9](?:[0-9.,'’\s]*[0-9.,])?(?:[eEdD][+-]?[0-9]+)?)\s*"
    r"((?:[^\W\d]|[%°‰℃℉*])(?:[^\s\d,;|]| [CFK]|(?<=[mH^])[23]){0,11})?"
)
_EITHER_MARK = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WORD = re.compile(r"[^\d]*|(?:[^\W\d]|[#<>\[*]).*", re.DOTALL)


class Numbers(NamedTuple):
    """A column of cells. A word in place of a number gives NaN, and so does an empty cell."""

    values: Array
    is_blank: Mask
    words: pd.Series  # by line, of the cells that hold one
    units: pd.Series  # likewise


def plain_text(text: str) -> str:
    """Without a terminal's colour codes, and with ordinary digits for East Asian wide ones."""
    if "\x1b" in text:
        text = re.sub(r"\x1b\[[\d;]*m", "", text)
    is_wide = not text.isascii() and any(each in text for each in _WIDE)
    return text.translate(str.maketrans(_WIDE, "0123456789.-:/()")) if is_wide else text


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


# A spreadsheet's #VALUE! or #N/A is no comment, but a cell that must not go unseen.
COMMENT = r"(?!#[A-Z/0]+[!?]|#N/A|##+(?:[,;\t]|$))(?:[#%]|//)"


def is_comment(row: Sequence[str]) -> bool:
    return bool(row[0].startswith(("#", "%", "/")) and re.match(COMMENT, row[0]))


def tidy(cell: str) -> str:
    """Without spaces, a typographer's minus, or a spreadsheet's marks of text: '1 and ="1"."""
    text = cell.strip().replace("\u2212", "-").lstrip("'=").strip('"\u200b\ufeff')
    return text[0] + text[1:].lstrip() if text.startswith(("+ ", "- ")) else text


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(tidy(cell)) for pattern in _NUMBER.values())


@lru_cache(maxsize=4096)
def number_and_unit(cell: str) -> tuple[str, str]:
    """A cell such as "21.5 °C" in its parts. Any other gives no number."""
    match = _NUMBER_AND_UNIT.fullmatch(tidy(cell))
    return (match[1], match[2] or "") if match else ("", "")


def marks_shown(numbers: Iterable[str]) -> Iterator[str]:
    """The decimal mark of each number that can have only one."""
    for number in numbers:
        fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(number)]
        if len(fitting) == 1:
            yield fitting[0]


def usual_mark(numbers: Sequence[str], delimiter: str) -> str | None:
    """The delimiter's usual decimal mark, if numbers such as 1.234 may safely be taken to use it.

    A thousands mark is absent from small numbers, so it is seldom in every one.
    """
    usual = "," if delimiter == ";" else "."
    marked = [number for number in numbers if _EITHER_MARK.fullmatch(number)]
    is_throughout = delimiter == "," or len(marked) == len(numbers)
    return usual if marked and is_throughout and all(usual in each for each in marked) else None


def read_numbers(
    cells: pd.Series, name: str, delimiter: str, decimal: str | None, likely: str | None = None
) -> Numbers:
    """Read a column whose index holds its lines. `likely` is the mark that other columns show."""
    nothing = pd.Series([], dtype=object)
    if cells.dtype.kind in "biuf":
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        return Numbers(values, np.isnan(values), nothing, nothing)
    which, distinct = pd.factorize(cells.astype(object).fillna(""))
    texts = [str(cell).strip() for cell in distinct]
    parts = [number_and_unit(text) for text in texts]

    def refuse(index: int, cause: str) -> InputError:
        line = cells.index[np.argmax(which == index)]
        return InputError(f"line {line}: {texts[index]!r:.40} in {name} {cause}")

    written = [number for number, _ in parts if number]
    mark = decimal or next(marks_shown(written), None) or likely or usual_mark(written, delimiter)
    values = np.full(len(texts), np.nan)
    for index, (number, _) in enumerate(parts):
        if not number and _WORD.fullmatch(texts[index]):
            continue
        if mark is None and _EITHER_MARK.fullmatch(number):
            raise refuse(
                index, "may have a decimal mark or a thousands mark. Give decimal as '.' or ','."
            )
        if _NUMBER[mark or "."].fullmatch(number):
            values[index] = float(number.translate(_PLAIN[mark or "."]))
        elif is_number(number):
            source = repr(decimal) if decimal else "of the rows above"
            raise refuse(index, f"does not use the decimal mark {source}")
        if not np.isfinite(values[index]):
            raise refuse(index, "is not a finite number")
    words = np.where(np.isnan(values), np.array(texts, dtype=object), "")[which]
    units = np.array([unit for _, unit in parts], dtype=object)[which]
    return Numbers(
        values[which],
        np.isnan(values[which]) & (words == ""),
        pd.Series(words, cells.index, dtype=object)[words != ""],
        pd.Series(units, cells.index, dtype=object)[units != ""],
    )
