"""The command line's arguments."""

import argparse

from ..version import __version__
from .commands import COMMANDS
from .log_arguments import LogParser

EXIT_STATUS = (
    "Exit status: 0 success, 1 the numerics failed, 2 bad input, 3 no threshold meets the budget, "
    "4 the design failed its validation."
)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="sod-codesign",
        description="Find the largest send-on-delta thresholds that keep a remote state estimate "
        "within an error budget. Start with tune if you have a log, or init if you have a model.",
        epilog=EXIT_STATUS,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = top.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=LogParser
    )
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=command.PURPOSE,
            description=command.PURPOSE,
            epilog=EXIT_STATUS,
            allow_abbrev=False,
        )
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return top
