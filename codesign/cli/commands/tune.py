"""`sod-codesign tune`."""

import sys
from argparse import ArgumentParser, Namespace
from typing import Any, get_args

import numpy as np

from ...api.recordings import screened_signals
from ...api.tuning import CERTIFYING, TuneMethod, tune_screened
from ...errors import InputError
from ...model.arguments import positive, warn_unused
from ...model.budgets import Noise
from ...model.link import PERFECT
from ...schemes.readings import Reference
from ...schemes.register import SENSORS
from ...studies.tuning.result import Tuning
from .. import figures
from ..log_arguments import add_log_arguments, log_keywords
from ..shared import (
    add_budget,
    add_json,
    add_link,
    budget_of,
    check_target,
    given,
    link_of,
    picked,
    print_json,
)

PURPOSE = "set a sensor from a log, with no model, and check it on rows held out"
SENSORS_DRAWN = 6
HELD_OUT_FIELDS = (
    *("samples", "messages", "distance", "clock_messages", "max_slew", "noise_ratio", "fits"),
    *("error", "holds", "rule_messages", "is_covered"),
)


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("log", metavar="LOG", help="a table of samples, such as a CSV file")
    add("--outputs", nargs="+", required=True, metavar="NAME", help="the sensors' columns")
    add("--inputs", nargs="+", metavar="NAME", help="columns that the receiver knows unsent")
    add("--sensor", choices=SENSORS, help="the design to return (default: deadband)")
    add("--range", action="append", metavar="NAME=LOW:HIGH", help="the valid readings of an output")
    add("--wrap", action="append", metavar="NAME=PERIOD", help="of an output such as an angle")
    add("--dt", type=float, metavar="SECONDS", help="the sampling period (default: the log's)")
    add("--out", metavar="DESIGN.json", help="save the design")
    add("--figure", metavar="FILE", help="draw the held-out rows, as .png, .svg or .pdf")
    add("--show-fit", action="store_true", help="also print the models that were fitted")
    add_json(parser)
    add_budget(parser, "the budget, in the outputs' own units", has_plant=False)
    add_link(parser)

    title = "a fitted model and a certificate, which any of these or --max-slew asks for"
    add = parser.add_argument_group(title).add_argument
    add(
        "--method",
        choices=get_args(TuneMethod),
        help="poly_quadratic widens a deadband by assuming that the output spreads evenly over it",
    )
    add("--noise", choices=get_args(Noise), help="what is assumed of the noise (default: any)")
    add("--reference", choices=get_args(Reference), help="what a reading is compared with")
    add("--shared-node", action="store_true", default=None, help="the sensors sit on one node")
    add("--order", metavar="N", help="a number of states, level or trend (default: chosen)")
    add_log_arguments(parser)


def run(options: Namespace) -> int:
    for limit in options.rms_max or ():
        positive("--rms-max", limit)
    check_target(options.out, options.log)
    check_target(options.figure, options.log, options.out)
    figures.check_format(options.figure)
    reading = log_keywords(options)
    keywords = {**reading, **given(options, *CERTIFYING), "link": link_of(options, PERFECT)}
    if str(options.order).isdecimal():
        keywords["order"] = int(options.order)
    ranges, wraps = _by_name("--range", options.range), _by_name("--wrap", options.wrap)
    screened = screened_signals(options.log, options.outputs, options.inputs, options.dt, reading)
    budget = budget_of(options, screened.log.dt)
    tuning = tune_screened(screened, budget, options.sensor, ranges, wraps, 0, keywords)
    if options.out:
        tuning.design.save(options.out)
    if options.figure:
        _save_figure(tuning, options.figure)
    if options.show_fit and (options.json or not tuning.fits):
        warn_unused("--show-fit", "with --json" if options.json else "as no model could be fitted")
    if options.json:
        _print_json(tuning)
    else:
        print(*(tuning.fits if options.show_fit else ()), tuning, sep="\n\n")
    if tuning.held_out.holds:
        return 0
    saved = f" {options.out} holds the failed design." if options.out else ""
    print(f"sod-codesign: {tuning.failure}{saved}", file=sys.stderr)
    return 4


def _by_name(flag: str, entries: list[str] | None) -> dict[str, Any]:
    pairs = [entry.rpartition("=") for entry in entries or ()]
    try:
        return {name: np.squeeze([*map(float, text.split(":"))]) for name, _, text in pairs}
    except ValueError:
        raise InputError(
            f"{flag} takes a name and numbers, as --range T=-40:85 or --wrap vane=360"
        ) from None


def _print_json(tuning: Tuning) -> None:
    design, plant = tuning.design, tuning.design.plant
    # Of several outputs' models, the richest.
    order = max(tuning.orders, key=lambda order: (isinstance(order, int), order))
    print_json(
        dt=plant.dt,
        sensors=plant.outputs,
        **picked(design, "deltas", "rms_max", "rms_bound", "promise", "numbers_per_message"),
        model={"order": order, "rows": tuning.first_held_out, "v_rms": plant.v_rms},
        held_out=picked(tuning.held_out, *HELD_OUT_FIELDS),
        schemes=[each._asdict() for each in tuning.schemes],
        **picked(tuning, "notes", "advice"),
    )


def _save_figure(tuning: Tuning, path: str) -> None:
    sensors = min(tuning.design.plant.n_sensors, SENSORS_DRAWN)
    figure = figures.new_figure(9, 1 + 2.5 * sensors)
    for sensor, ax in enumerate(figure.subplots(sensors, sharex=True, squeeze=False)[:, 0]):
        tuning.plot(ax, sensor=sensor).label_outer()
    figures.save(figure, path)
