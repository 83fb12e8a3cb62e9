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
    keywords = given(options, *(LogKeywords.__annotations__.keys() - {"columns"}))
    pairs = [pair.partition("=") for pair in options.column]
    if not all(equals for _, equals, _ in pairs):
        raise InputError("--column takes SIGNAL=COLUMN, such as y1=Temperature")
    if pairs:
        keywords["columns"] = {signal: column for signal, _, column in pairs}
    return cast(LogKeywords, keywords)
