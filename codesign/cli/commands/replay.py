"""`sod-codesign replay`."""

from argparse import ArgumentParser, Namespace

from ...errors import InputError
from ...files.design_reader import load_design
from ...logs import recordings
from ..shared import (
    add_json,
    add_saved_design,
    given,
    picked,
    print_json,
)

PURPOSE = "run a saved design over a recorded log"


def add_arguments(parser: ArgumentParser) -> None:
    add_saved_design(parser)
    add_json(parser)
    parser.add_argument("log", metavar="LOG.csv", help="with a column for each output and input")
    parser.add_argument(
        "--column", action="append", default=[], metavar="SIGNAL=COLUMN", help="use another column"
    )
    parser.add_argument("--time", metavar="COLUMN", help="the time column, if it is not recognised")
    parser.add_argument(
        "--decimal", choices=list(".,"), metavar="MARK", help="'.' or ',', if in doubt"
    )


def run(options: Namespace) -> int:
    pairs = [pair.partition("=") for pair in options.column]
    if not all(equals for _, equals, _ in pairs):
        raise InputError("--column takes SIGNAL=COLUMN, such as y1=Temperature")
    saved = load_design(options.design)
    columns = {signal: column for signal, _, column in pairs}
    result = recordings.replay(
        saved, options.log, columns=columns, **given(options, "time", "decimal")
    )
    if options.json:
        names = (
            "samples",
            "messages",
            "missing",
            "saving",
            "distance",
            "deviation_rms",
            "noise_ratio",
            "fits",
            "notes",
        )
        print_json(sensors=saved.plant.outputs, **picked(result, *names))
    else:
        print(result)
    return 0
