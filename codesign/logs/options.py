"""The keywords that say how to read a log, for every function that takes one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict, get_args

import numpy as np

from ..errors import InputError
from ..model.arguments import choice, instance
from ..text_files import FilePath

if TYPE_CHECKING:
    import pandas as pd

LogSource: TypeAlias = "FilePath | pd.DataFrame"
Column = str | int
DecimalMark = Literal[".", ","]
DateOrder = Literal["dmy", "mdy", "ymd"]
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d"]


class LogKeywords(TypedDict, total=False):
    """See `read_log`."""

    columns: Mapping[str, Column] | None
    units: Mapping[str, str] | None
    time: Column | None
    decimal: DecimalMark | None
    timezone: str | None
    date_order: DateOrder | None
    time_unit: TimeUnit | None
    sheet: str | None
    keep_outliers: bool


# Flaws in up to this share of the rows are passed over with a note. More suggest a misreading.
RARE = 0.1
MAX_ROWS = 5_000_000
SAMPLE_ROWS = 200  # by which a column is judged


@dataclass(frozen=True)
class Options:
    """`LogKeywords`, checked."""

    columns: Mapping[str, Column] | None = None
    units: Mapping[str, str] | None = None
    time: Column | None = None
    decimal: DecimalMark | None = None
    timezone: str | None = None
    date_order: DateOrder | None = None
    time_unit: TimeUnit | None = None
    sheet: str | None = None
    keep_outliers: bool = False

    def __post_init__(self) -> None:
        instance("columns", self.columns, Mapping | None, "a mapping from a signal to its column")
        instance("units", self.units, Mapping | None, "a mapping from a signal to its unit")
        for unit in (self.units or {}).values():
            instance("each of units", unit, str, "text, such as 'degF'")
        instance("time", self.time, str | int | np.integer | None, "a column's name or position")
        instance("keep_outliers", self.keep_outliers, bool | np.bool_, "True or False")
        kinds = {"decimal": DecimalMark, "date_order": DateOrder, "time_unit": TimeUnit}
        for name, kind in kinds.items():
            if getattr(self, name) is not None:
                choice(name, getattr(self, name), get_args(kind))
        if self.timezone is not None:
            from zoneinfo import ZoneInfo

            try:
                ZoneInfo(self.timezone)
            except (KeyError, OSError, TypeError, ValueError):
                raise InputError(
                    f"unknown timezone {self.timezone!r:.60}; expected a name such as "
                    "'Europe/Berlin' or 'UTC'"
                ) from None

    def columns_of(self, usual: Mapping[str, str]) -> dict[str, str]:
        """What to look for in the table, for each signal, in place of the usual."""
        found = dict(usual)
        for signal, column in (self.columns or {}).items():
            found[choice("signal in columns", signal, found)] = str(column)
        for signal in self.units or {}:
            choice("signal in units", signal, found)
        return found
