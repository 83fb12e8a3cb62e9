"""`sod-codesign replay`."""

from argparse import ArgumentParser, Namespace

from ...api import recordings
from ...files.design_reader import load_design
from ..log_arguments import add_log_arguments, log_keywords
from ..shared import add_json, add_saved_design, picked, print_json

PURPOSE = "run a saved design over a recorded log"
JSON_FIELDS = (
    "samples",
    "messages",
    "missing",
    "saving",
    "distance",
    "estimated_error",
    "clock_messages",
    "clock_period",
    "deviation_rms",
    "max_slew",
    "noise_ratio",
    "fits",
    "is_judged",
    "notes",
    "advice",
)


def add_arguments(parser: ArgumentParser) -> None:
    add_saved_design(parser)
    add_json(parser)
    parser.add_argument("log", metavar="LOG.csv", help="with a column for each output and input")
    add_log_arguments(parser)


def run(options: Namespace) -> int:
    reading = log_keywords(options)
    saved = load_design(options.design)
    result = recordings.replay(saved, options.log, **reading)
    if options.json:
        print_json(
            sensors=saved.plant.outputs,
            numbers_per_message=saved.numbers_per_message,
            **picked(result, *JSON_FIELDS),
        )
    else:
        print(result)
    return 0
