"""`sod-codesign export`."""

import sys
from argparse import ArgumentParser, Namespace

from ...devices.c_export import export_c
from ...devices.settings import DEVICES, export_settings
from ...errors import InputError
from ...files.design_reader import load_design
from ..shared import (
    add_saved_design,
    check_target,
    given,
)

PURPOSE = "write a saved design as C, or as a device's settings"


def add_arguments(parser: ArgumentParser) -> None:
    add_saved_design(parser)
    parser.add_argument("--to", choices=("c", *DEVICES), default="c", help="default: %(default)s")
    parser.add_argument("--out", metavar="FILE", help="default: standard output")
    parser.add_argument("--precision", choices=("float", "double"), help="for C (default: double)")
    parser.add_argument("--name", help="for C, the prefix of identifiers (default: sod)")
    parser.add_argument(
        "--resolution",
        type=float,
        nargs="+",
        metavar="STEP",
        help="for Zigbee, one raw count's value",
    )
    for limit in ("min", "max"):
        parser.add_argument(
            f"--{limit}-seconds",
            type=float,
            metavar="S",
            help=f"a device's {limit}imum report interval",
        )


def run(options: Namespace) -> int:
    check_target(options.out, options.design)
    for_c = given(options, "precision", "name")
    for_device = given(options, "resolution", "min_seconds", "max_seconds")
    for name in for_device if options.to == "c" else for_c:
        raise InputError(f"--{name.replace('_', '-')} does not apply to --to {options.to}")
    saved = load_design(options.design)
    result = (
        export_c(saved, **for_c)
        if options.to == "c"
        else export_settings(saved, options.to, **for_device)
    )
    if options.out:
        result.save(options.out)
    else:
        print(result.text, end="")
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0
