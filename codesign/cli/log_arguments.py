"""The flags that say how to read a log, for every command that takes one."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, cast, get_args

from ..errors import InputError
from ..logs.options import DateOrder, DecimalMark, LogKeywords, TimeUnit
from .shared import given


class LogParser(ArgumentParser):
    """Lets `--missing` and `--time` take several words, and still be followed by a file's name.

    With `nargs="+"` they would swallow that name, and argparse would take -1e30 for a flag.
    """

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        words: list[str] = []
        for word in args or ():
            with suppress(ValueError):
                if words and words[-1].partition("=")[0] == "--missing":
                    word = f"--missing={float(word)}"
                    words = words[:-1] if words[-1] == "--missing" else words
            words.append(word)
        # As many words as no positional argument takes are further columns of the time.
        spare = len(super().parse_known_args(words)[1]) if "--time" in words else 0
        for at in range(words.index("--time") + 2, len(words))[:spare] if spare else ():
            if words[at].startswith("-"):
                break
            words[at] = f"--time={words[at]}"
        return super().parse_known_args(words, namespace)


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
    add("--time", action="append", metavar="COLUMN...", help="the time's column or columns")
    add("--time-unit", choices=get_args(TimeUnit), help="of a time column that holds numbers")
    add("--timezone", metavar="ZONE", help="of local times, such as Europe/Berlin")
    add("--date-order", choices=get_args(DateOrder), help="of day, month and year in 01/02/26")
    add("--decimal", choices=get_args(DecimalMark), metavar="MARK", help="'.' or ','")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add(
        "--missing",
        action="append",
        type=float,
        metavar="CODE...",
        help="numbers that the logger writes where it has no reading",
    )
    add("--keep-outliers", action="store_true", help="keep samples that look like fault codes")
    add("--interpolate", action="store_true", help="join a compressed archive's points by lines")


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
