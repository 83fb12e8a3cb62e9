"""`sod-codesign export`."""

import sys
from argparse import ArgumentParser, Namespace
from typing import get_args

from ...devices.c_export import Precision, export_c
from ...devices.settings import DEVICE_NAMES, export_settings
from ...devices.zigbee import KNOWN_ATTRIBUTES, OPTIONS, DataType
from ...errors import InputError
from ...files.design_reader import load_design
from ...model.arguments import warn_unused
from ..shared import add_saved_design, check_target, flag, given

PURPOSE = "write a saved design as C, a device's settings or a LoRaWAN decoder"
C_OPTIONS = ("precision", "name")
DEVICE_OPTIONS = ("min_seconds", *OPTIONS)


def add_arguments(parser: ArgumentParser) -> None:
    add_saved_design(parser)
    add = parser.add_argument
    add("--to", choices=("c", *DEVICE_NAMES), default="c", help="default: %(default)s")
    add("--out", metavar="FILE", help="default: standard output")
    add("--min-seconds", type=float, metavar="S", help="a device's minimum report interval")
    add("--max-seconds", type=float, metavar="S", help="the heartbeat, or maximum report interval")

    add = parser.add_argument_group("for C").add_argument
    add("--precision", choices=get_args(Precision), help="default: double")
    add("--name", help="the prefix of identifiers (default: sod)")

    add = parser.add_argument_group("for Zigbee, one value per sensor or one for all").add_argument
    add("--attribute", nargs="+", help=f"{', '.join(KNOWN_ATTRIBUTES)}, or CLUSTER.ATTRIBUTE")
    add("--data-type", nargs="+", metavar="TYPE", help=", ".join(get_args(DataType)))
    add("--resolution", type=float, nargs="+", metavar="STEP", help="one raw count's value")
    add("--device-id", nargs="+", metavar="ID", help="in Zigbee2MQTT (default: the output's name)")
    add("--endpoint", type=int, nargs="+", metavar="N", help="default: 1")


def run(options: Namespace) -> int:
    check_target(options.out, options.design)
    is_c = options.to == "c"
    for name in given(options, *(DEVICE_OPTIONS if is_c else C_OPTIONS)):
        if options.to != "lorawan":
            raise InputError(f"{flag(name)} does not apply to --to {options.to}")
        warn_unused(flag(name), "on a LoRaWAN decoder", "Give it to --to c")
    design = load_design(options.design)
    keywords = given(options, "max_seconds", *(C_OPTIONS if is_c else DEVICE_OPTIONS))
    export = (
        export_c(design, **keywords) if is_c else export_settings(design, options.to, **keywords)
    )
    if options.out:
        export.save(options.out)
    else:
        print(export.text, end="")
    for warning in export.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0
