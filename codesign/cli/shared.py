"""Arguments and printing that several commands share."""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files.design_writer import plain
from ..files.matrix_file import read_matrix
from ..files.problem_file import keyed_budget
from ..model.budgets import Budget, Rms
from ..model.link import Link, changed_link
from ..model.radio import REGIONS, LoRaWAN

LINK_FLAGS = {
    "max_slew": "the most that each output changes in one step",
    "min_interval": "the least steps between messages",
    "max_interval": "a heartbeat: the most steps between messages",
    "delay": "the steps that a message is late",
    "max_lost": "the most messages lost in a row",
}
LOSS_FLAGS = {
    "loss": "the share of messages that is lost, with no acknowledgement",
    "burst": "the mean number of messages in a run of losses",
}
BATTERY_FLAGS = {
    "battery_mah": "the battery's capacity, to print its life",
    "sleep_ma": "the node's mean current between messages",
    "transmit_ma": "its current while on air",
}
# These take several numbers, and may still be followed by the name of a file.
NUMBER_LISTS = ("--rms-max", "--within", "--loss", "--burst")


def with_lists_joined(arguments: Sequence[str]) -> list[str]:
    """The numbers after each such flag become one argument."""
    joined: list[str] = []
    for argument in arguments:
        if len(joined) > 1 and joined[-2] in NUMBER_LISTS and _is_number(argument):
            joined[-1] += f" {argument}"
        else:
            joined.append(argument)
    return joined


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return not Path(text).exists()


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split()]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_budget(parser: ArgumentParser, title: str, has_plant: bool = True) -> None:
    group = parser.add_argument_group(title)
    add = group.add_mutually_exclusive_group(required=not has_plant).add_argument
    add("--rms-max", type=numbers, metavar="X...", help="an RMS error in all, or one for each row")
    add("--within", type=numbers, metavar="X...", help="a tolerance for all rows, or for each")
    add("--per-day", type=float, metavar="N", help="the least error for so many messages a day")
    if has_plant:
        add("--rate", type=float, metavar="R", help="the same, in messages per step")
        add("--control-cost", type=float, metavar="RATIO", help="over the LQG cost at full rate")
    group.add_argument(
        "--share", type=float, metavar="S", help="of the time, for --within (default: 1)"
    )


def budget_of(options: Namespace, dt: float | None, default: Budget | float | None = None) -> Any:
    """The budget that the flags give. A control cost keeps the Q and R of the `default`."""
    names = "within", "share", "per_day", "rate", "control_cost"
    keys = given(options, *(name for name in names if hasattr(options, name)))
    if "share" in keys and "within" not in keys:
        raise InputError("--share goes with --within")
    if "control_cost" in keys:
        keys |= {name: getattr(default, name, None) for name in "QR"}
    if (limits := options.rms_max) is not None:
        return limits[0] if len(limits) == 1 else Rms(limits)
    return keyed_budget(keys, dt) if keys else default


def add_link(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the link, for each sensor or for all").add_argument
    for name, meaning in LOSS_FLAGS.items():
        add(flag(name), type=numbers, metavar="N", help=meaning)
    add(
        "--counters",
        metavar="FILE[:COLUMN]",
        help="the frame counters that arrived, in place of those two",
    )
    add("--outage", type=int, metavar="N", help="leave out their runs of more losses than this")
    for name, meaning in LINK_FLAGS.items():
        add(flag(name), type=float, nargs="+", metavar="N", help=meaning)
    add("--lorawan", type=int, metavar="SF", help="a LoRaWAN radio, at this spreading factor")
    add("--region", choices=REGIONS, help="its region (default: EU868)")
    for name, meaning in BATTERY_FLAGS.items():
        add(flag(name), type=float, metavar="X", help=meaning)


def link_of(options: Namespace, default: Link) -> Link:
    """The `default`, with what the flags change."""
    changes, radio = (
        given(options, *LOSS_FLAGS, *LINK_FLAGS),
        given(options, "region", *BATTERY_FLAGS),
    )
    if options.lorawan is not None or radio:
        if options.lorawan is None and default.radio is None:
            raise InputError(f"{flag(next(iter(radio)))} goes with --lorawan")
        kept = {} if default.radio is None else vars(default.radio)
        sf = {} if options.lorawan is None else {"sf": options.lorawan}
        changes["radio"] = LoRaWAN(**kept | radio | sf)
    if options.counters is not None:
        if changes.keys() & LOSS_FLAGS:
            raise InputError("--counters sets the loss and its runs; leave --loss and --burst out")
        counters = read_matrix(options.counters, "counters", Path())
        runs = Link.from_counters(counters, outage=options.outage).runs
        changes |= {"runs": runs, "loss": None, "burst": None}
    elif options.outage is not None:
        raise InputError("--outage goes with --counters")
    return changed_link(default, **changes)


def add_problem(parser: ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM.toml", help="the problem file")
    parser.add_argument("--seed", type=int, help="for simulations (default: the file's, or 0)")
    parser.add_argument("--figure", metavar="FILE", help="save a figure, as .png, .svg or .pdf")
    add_budget(parser, "a budget in place of the file's")
    add_link(parser)


def add_saved_design(parser: ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN.json", help="a file from design --out")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name, value in picked(options, *names).items() if value is not None}


def picked(source: object, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def print_json(**fields: Any) -> None:
    print(json.dumps(plain(fields), allow_nan=False))


def check_target(path: str | None, *others: str | None) -> None:
    """Before any long work, refuse an output that cannot be written or would replace an input."""
    if path is None:
        return
    target = Path(path).resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(
            f"cannot write {path}: {'it is a folder' if target.is_dir() else 'no such folder'}"
        )
    if target in [Path(other).resolve() for other in others if other]:
        raise InputError(f"writing {path} would replace another of this command's files")
