"""The keywords that say how to read a log, for every function that takes one."""

from collections.abc import Mapping
from typing import Literal, TypedDict

Column = str | int
DecimalMark = Literal[".", ","]
DateOrder = Literal["dmy", "mdy", "ymd"]
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d"]


class LogKeywords(TypedDict, total=False):
    """See `read_log`."""

    columns: Mapping[str, Column] | None
    time: Column | None
    decimal: DecimalMark | None
    timezone: str | None
    date_order: DateOrder | None
    time_unit: TimeUnit | None
    sheet: str | None
    keep_outliers: bool
