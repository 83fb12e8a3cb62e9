"""The flags that say how to read a log, for every command that takes one."""

from argparse import ArgumentParser, Namespace
from typing import cast, get_args

from ..errors import InputError
from ..logs.options import DateOrder, DecimalMark, LogKeywords, TimeUnit
from .shared import given


def add_log_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the log, where it leaves a doubt").add_argument
    add(
        "--column",
        action="append",
        default=[],
        metavar="SIGNAL=COLUMN",
        help="use another column: a name, or a position from 0",
    )
    add(
        "--units",
        action="append",
        default=[],
        metavar="SIGNAL=UNIT",
        help="the unit in which the log has a signal, whatever its heading says",
    )
    add("--time", metavar="COLUMN", help="the time column")
    add("--time-unit", choices=get_args(TimeUnit), help="of a time column that holds numbers")
    add("--timezone", metavar="ZONE", help="of local times, such as Europe/Berlin")
    add("--date-order", choices=get_args(DateOrder), help="of day, month and year in 01/02/26")
    add("--decimal", choices=get_args(DecimalMark), metavar="MARK", help="'.' or ','")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add(
        "--keep-outliers",
        action="store_true",
        default=None,
        help="keep samples that look like fault codes",
    )


def log_keywords(options: Namespace) -> LogKeywords:
    """The keywords of `read_log` for the flags that were given."""
    mappings = {"columns": ("--column", options.column), "units": ("--units", options.units)}
    keywords = given(options, *(LogKeywords.__annotations__.keys() - mappings.keys()))
    for keyword, (flag, entries) in mappings.items():
        pairs = [entry.partition("=") for entry in entries]
        if not all(equals for _, equals, _ in pairs):
            example = "COLUMN, such as y1=Temperature" if flag == "--column" else "UNIT"
            raise InputError(f"{flag} takes SIGNAL={example}")
        if pairs:
            keywords[keyword] = {signal: value for signal, _, value in pairs}
    return cast(LogKeywords, keywords)
