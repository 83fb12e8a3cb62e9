"""The keywords that say how to read a log, and the notes on what came of reading it."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, get_args

import numpy as np

from ..errors import InputError
from ..model.arguments import choice, instance, warn_unused
from ..model.note import Note
from ..phrases import LISTED, counted, first_few
from ..text_files import FilePath

if TYPE_CHECKING:
    import pandas as pd

LogSource: TypeAlias = "FilePath | pd.DataFrame"
Column = str | int
DecimalMark = Literal[".", ","]
DateOrder = Literal["dmy", "mdy", "ymd"]
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d"]

# Flaws in up to this share of the rows are passed over with a note. More suggest a misreading.
RARE = 0.1
MAX_ROWS = 5_000_000
SAMPLE_ROWS = 200  # by which a column is judged


class LogKeywords(TypedDict, total=False):
    """See `read_log`."""

    columns: Mapping[str, Column] | None
    units: Mapping[str, str] | None
    time: Column | Collection[Column] | None
    decimal: DecimalMark | None
    timezone: str | None
    date_order: DateOrder | None
    time_unit: TimeUnit | None
    sheet: str | None
    missing: float | Collection[float] | None
    keep_outliers: bool
    interpolate: bool


_APPLIES_TO = {
    "decimal": "numbers that are written as text",
    "timezone": "dates whose zone the log does not state",
    "date_order": "dates such as 01/02/26",
    "time_unit": "times that are plain numbers, or such as 12:30",
    "sheet": "an xlsx workbook",
    "interpolate": "a file or a DataFrame that is put on a grid",
}


class Reading:
    """One reading of a log: the keywords `asked`, the period wanted, and the notes so far.

    Where rows `are_events`, they stay off the grid, and a malformed one is counted and skipped.
    """

    def __init__(self, asked: LogKeywords, dt: float | None = None, *, are_events: bool = False):
        _check(asked)
        self.asked, self.dt, self.are_events = asked, dt, are_events
        self.notes: list[Note] = []
        self._unused = [name for name, value in asked.items() if value is not None]

    def use(self, keyword: str) -> Any:
        """A keyword's value, at the place where it takes effect."""
        self._unused = [name for name in self._unused if name != keyword]
        return self.asked.get(keyword)

    def note(self, code: str, text: str) -> None:
        if text not in self.notes:
            self.notes.append(Note(code, text))

    def warn_of_unused(self) -> None:
        for keyword in self._unused:
            if self.asked.get(keyword) is not False:
                place = _APPLIES_TO.get(keyword, "a file or a DataFrame")
                warn_unused(keyword, f"here: it applies only to {place}")

    def columns_of(self, usual: Mapping[str, str]) -> dict[str, str]:
        """What to look for in the table, for each signal, in place of the usual."""
        found = dict(usual)
        for signal, column in (self.use("columns") or {}).items():
            found[choice("signal in columns", signal, found)] = str(column)
        for signal in self.use("units") or {}:
            choice("signal in units", signal, found)
        return found


def column_names(argument: str, given: Any) -> list[str]:
    entries = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not all(isinstance(entry, str | int | np.integer) for entry in entries):
        raise InputError(f"{argument} must be names of columns, or positions; got {given!r:.60}")
    names = list(map(str, entries))
    if len(set(names)) < len(names):
        raise InputError(f"{argument} repeats a name: {given!r:.60}")
    return names


def _check(asked: Mapping[str, Any]) -> None:
    for name in asked:
        choice("keyword", name, LogKeywords.__annotations__)
    given = {name: value for name, value in asked.items() if value is not None}
    for name, target in (("columns", "column"), ("units", "unit")):
        instance(name, given.get(name, {}), Mapping, f"a mapping from a signal to its {target}")
    for unit in given.get("units", {}).values():
        instance("each of units", unit, str, "text, such as 'degF'")
    for name in ("keep_outliers", "interpolate"):
        instance(name, asked.get(name, False), bool | np.bool_, "True or False")
    kinds = {"decimal": DecimalMark, "date_order": DateOrder, "time_unit": TimeUnit}
    for name in kinds.keys() & given.keys():
        choice(name, given[name], get_args(kinds[name]))
    if "timezone" in given:
        from zoneinfo import ZoneInfo

        try:
            ZoneInfo(given["timezone"])
        except (KeyError, OSError, TypeError, ValueError):
            raise InputError(
                f"unknown timezone {given['timezone']!r:.60}; expected a name such as "
                "'Europe/Berlin' or 'UTC'"
            ) from None


def on_lines(lines: Collection[object], most: int = LISTED) -> str:
    """A DataFrame's lines are an index with the name "row"."""
    word = getattr(lines, "name", None) or "line"
    return f"{word}{'s' * (len(lines) > 1)} {first_few(lines, most)}"


def rows_on(lines: Collection[object], noun: str, remark: str, most: int = LISTED) -> str:
    """As in "2 rows with no time: lines 4, 9"."""
    return f"{counted(len(lines), noun)} {remark}: {on_lines(lines, most)}"


def refusal(lines: "pd.Index", at: Any, cause: str) -> InputError:
    return InputError(f"{on_lines(lines[[at]])}: {cause}")
