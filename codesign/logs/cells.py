"""What one cell of a table says: a unit, a heading or a number.

A general library of units would take C for the coulomb and F for the farad, and know no "Deg C".
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.arrays import Array, Mask
from .options import refusal

DAY = 86400


class Unit(NamedTuple):
    """A value in this unit is `value * scale + offset` in the quantity's base unit."""

    quantity: str
    scale: float = 1
    offset: float = 0


_PREFIXES = {"n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6}
_WITH_PREFIXES = {
    "V": Unit("voltage"),
    "A": Unit("current"),
    "W": Unit("power"),
    "Wh": Unit("energy", 3600),
    "J": Unit("energy"),
    "Pa": Unit("pressure"),
    "bar": Unit("pressure", 1e5),
    "m": Unit("length"),
    "g": Unit("mass"),
    "l": Unit("volume"),
    "L": Unit("volume"),
    "N": Unit("force"),
    "Nm": Unit("torque"),
    "Hz": Unit("frequency"),
    "Ω": Unit("resistance"),
    "m/s": Unit("speed"),
    "l/s": Unit("flow"),
    "l/min": Unit("flow", 1 / 60),
    "l/h": Unit("flow", 1 / 3600),
}
_SPELLINGS = {
    "c celsius centigrade": Unit("temperature"),
    "f fahrenheit": Unit("temperature", 5 / 9, -160 / 9),
    "k kelvin": Unit("temperature", 1, -273.15),
    "% %rh rh% percent pct": Unit("share"),
    "ppm": Unit("share", 1e-4),
    "ppb": Unit("share", 1e-7),
    "volt volts vdc": Unit("voltage"),
    "amp amps ampere amperes": Unit("current"),
    "watt watts": Unit("power"),
    "ohm ohms": Unit("resistance"),
    "psi": Unit("pressure", 6894.757293168),
    "inhg": Unit("pressure", 3386.389),
    "mmhg": Unit("pressure", 133.322387415),
    "inh2o inwc": Unit("pressure", 0.0254 * 9806.65),
    "mmh2o": Unit("pressure", 9.80665),
    "atm": Unit("pressure", 101325),
    "meter meters metre metres": Unit("length"),
    "inch inches": Unit("length", 0.0254),
    "ft feet": Unit("length", 0.3048),
    "lb lbs": Unit("mass", 453.59237),
    "m3": Unit("volume", 1000),
    "m3/s": Unit("flow", 1000),
    "m3/h": Unit("flow", 1000 / 3600),
    "km/h kph": Unit("speed", 1 / 3.6),
    "mph": Unit("speed", 0.44704),
    "kt knots": Unit("speed", 1852 / 3600),
    "rpm": Unit("frequency", 1 / 60),
    "° deg degree degrees": Unit("angle", math.pi / 180),
    "rad radians": Unit("angle"),
    "ns nanoseconds": Unit("time", 1e-9),
    "us μs usec micros microseconds": Unit("time", 1e-6),
    "ms msec millis milliseconds": Unit("time", 1e-3),
    "s sec secs second seconds": Unit("time"),
    "min mins minute minutes": Unit("time", 60),
    "h hr hrs hour hours": Unit("time", 3600),
    "d day days": Unit("time", DAY),
}
_EXACT = _WITH_PREFIXES | {
    prefix + symbol: Unit(unit.quantity, factor * unit.scale)
    for symbol, unit in _WITH_PREFIXES.items()
    for prefix, factor in _PREFIXES.items()
}
# Case may be ignored except where it tells milli from mega.
_ANY_CASE = {
    symbol.casefold(): unit for symbol, unit in _EXACT.items() if symbol[0] not in "mM"
} | {name: unit for names, unit in _SPELLINGS.items() for name in names.split()}


def _plain(text: str) -> str:
    text = re.sub(r"[\s^]", "", unicodedata.normalize("NFKC", text.replace("º", "°")))
    return re.sub(r"(?i)^(?:Â?°|deg(?:rees?)?[._]?|[*?\ufffdo])(?=[cfk])", "", text)


def known_unit(text: str) -> Unit | None:
    return _EXACT.get(_plain(text)) or _ANY_CASE.get(_plain(text).casefold())


def seconds_in(text: str) -> float | None:
    unit = known_unit(text)
    return unit.scale if unit and unit.quantity == "time" else None


def converted(values: Array, source: str, target: str) -> Array | None:
    """The values in the target unit, uncopied if it is the same, or None if there is no telling."""
    have, want = known_unit(source), known_unit(target)
    if have is None or want is None:
        first, second = _plain(source), _plain(target)
        is_milli_and_mega = {first[:1], second[:1]} == {"m", "M"} and first[1:] == second[1:]
        if first.casefold() == second.casefold() and not is_milli_and_mega:
            return values
        if have or want:
            return None
        # An unknown unit may still take a prefix, as VA does in kVA.
        have, want = _prefixed(first, second), _prefixed(second, first)
    if have.quantity != want.quantity:
        return None
    return (
        values if have == want else (values * have.scale + have.offset - want.offset) / want.scale
    )


def _prefixed(text: str, other: str) -> Unit:
    has_prefix = len(text) > 2 and text[0] in _PREFIXES and text[1:] in (other, other[1:])
    return Unit(text[1:], _PREFIXES[text[0]]) if has_prefix else Unit(text)


def is_multiplier(text: str) -> bool:
    """Whether a number's suffix may change its size, as in 1.4k."""
    return text in (*_PREFIXES, "G") or known_unit(text) is not None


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
    flaws: pd.Series  # likewise, what is wrong with a cell that is neither a number nor a word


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
        return Numbers(values, np.isnan(values), nothing, nothing, nothing)
    which, distinct = pd.factorize(cells.astype(object).fillna(""))
    texts = [str(cell).strip() for cell in distinct]
    parts = [number_and_unit(text) for text in texts]

    written = [number for number, _ in parts if number]
    mark = decimal or next(marks_shown(written), None) or likely or usual_mark(written, delimiter)
    values, flaws = np.full(len(texts), np.nan), [""] * len(texts)
    for index, (number, _) in enumerate(parts):
        if not number and _WORD.fullmatch(texts[index]):
            continue
        if mark is None and _EITHER_MARK.fullmatch(number):
            doubt = "may have a decimal mark or a thousands mark. Give decimal as '.' or ','."
            at = np.argmax(which == index)
            raise refusal(cells.index, at, f"{texts[index]!r:.40} in {name} {doubt}")
        if _NUMBER[mark or "."].fullmatch(number):
            values[index] = float(number.translate(_PLAIN[mark or "."]))
        if not math.isfinite(values[index]):
            source = repr(decimal) if decimal else "of the rows above"
            has_other_mark = math.isnan(values[index]) and is_number(number)
            cause = f"does not use the decimal mark {source}" * has_other_mark
            flaws[index] = f"{texts[index]!r:.40} in {name} {cause or 'is not a finite number'}"

    def by_line(each: Sequence[str] | np.ndarray) -> pd.Series:
        is_filled = np.array(list(map(bool, each)), dtype=bool)[which]
        chosen = np.array(each, dtype=object)[which[is_filled]]
        return pd.Series(chosen, cells.index[is_filled], dtype=object)

    is_word = np.isnan(values) & ~np.array(list(map(bool, flaws)), dtype=bool)
    return Numbers(
        np.where(np.isfinite(values), values, np.nan)[which],
        (np.array(texts, dtype=object) == "")[which],
        by_line(np.where(is_word, np.array(texts, dtype=object), "")),
        by_line([unit for _, unit in parts]),
        by_line(flaws),
    )
