"""`sod-codesign estimate`."""

import sys
from argparse import ArgumentParser, Namespace
from typing import get_args

from ...files.design_reader import load_design
from ...phrases import printable
from ...receiver.events import NanMeaning, StateTable
from ...text_files import write_atomically
from ..log_arguments import add_log_arguments, log_keywords
from ..shared import add_saved_design, check_target

PURPOSE = "run a saved design's receiver over a file of time-stamped messages"


def add_arguments(parser: ArgumentParser) -> None:
    add_saved_design(parser)
    add = parser.add_argument
    add("events", metavar="EVENTS.csv", help="rows of time, name and value, or a column per signal")
    add("--out", metavar="STATES.csv", help="a row per period (default: standard output)")
    add("--max-seconds", type=float, metavar="S", help="the heartbeat, if it is not the design's")
    add(
        "--nan",
        choices=get_args(NanMeaning),
        help="what a reading with no number means: one missing sample (the default), a gap that "
        "is held until the next reading, or no message",
    )
    add_log_arguments(parser)


def run(options: Namespace) -> int:
    check_target(options.out, options.design, options.events)
    design = load_design(options.design)
    table = StateTable(
        design,
        options.events,
        max_seconds=options.max_seconds,
        nan=options.nan,
        **log_keywords(options),
    )
    if options.out:
        write_atomically(options.out, table.text())
        print(f"Wrote {table.periods:,} periods to {printable(options.out)}.")
    else:
        sys.stdout.writelines(table.text())
    for note in table.notes:
        print(f"note: {printable(note)}", file=sys.stderr)
    return 0
