"""A column's heading as a name and a unit, and the columns that a name may mean."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .units import known_unit

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
# "Temp, °F", "Temp in °F", "Temp / °F", "temp_degF"
_LAST_WORD = re.compile(r"(.+?)(\s*[,/]\s*|\s+(?:in|-)\s+|[\s_-]+|(?=°))((?i:deg\w* )?[^\s_,]+)")
# After a mere space or underscore these are more often a phase, a probe's letter or a statistic.
NOT_UNITS_UNLESS_MARKED = re.compile(r"(?i)[a-z]|min|day|hour|second|us|meter|ft|amp|rad|deg|ul")


class Heading(NamedTuple):
    text: str
    name: str
    unit: str
    # The same column's cells in the header's other lines, from the top, joined to `text`.
    long_text: str = ""


def folded(cell: str) -> str:
    plain = unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(plain.casefold().split()).lstrip("#% ")


def heading_of(cell: str) -> Heading:
    text = " ".join(cell.split())
    name = _BRACKETS.sub("", text).strip(" ,") or text
    # A colon marks a remark, such as a serial number.
    bracketed = [part.strip() for part in _BRACKETS.findall(text) if ":" not in part]
    unit = next(filter(known_unit, bracketed), "")
    if not unit and (match := _LAST_WORD.fullmatch(name)) and known_unit(match[3]):
        is_marked = match[2] not in ("", "-") and bool(match[2].strip(" _"))
        if is_marked or not NOT_UNITS_UNLESS_MARKED.fullmatch(match[3]):
            name, unit = match[1], match[3]
    words = [word for part in bracketed for word in re.split(r", *|^in ", part)]
    unit = unit or next(filter(known_unit, words), "")
    unit = unit or (bracketed[-1] if bracketed and name != text else "")
    return Heading(text, name, "" if unit == "-" else unit)


def matches(headings: Sequence[Heading], name: str) -> list[int]:
    """The columns with this name: as written, else in any case, else without unit or remark."""
    keys: list[tuple[Callable[[Heading], str], str]] = [
        (lambda heading: heading.text, " ".join(name.split())),
        (lambda heading: folded(heading.text), folded(name)),
        (lambda heading: heading.name, name.strip()),
        (lambda heading: folded(heading.long_text), folded(name)),
        (lambda heading: folded(heading.name), folded(name)),
        (lambda heading: folded(_BRACKETS.sub("", heading.text)), folded(name)),
        (lambda heading: folded(heading.text.partition(",")[0]), folded(name)),
    ]
    for key, wanted in keys:
        found = [index for index, heading in enumerate(headings) if key(heading) == wanted]
        if found and wanted:
            return found
    return []
