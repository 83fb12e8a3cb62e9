"""`sod-codesign tune`."""

import sys
from argparse import ArgumentParser, Namespace
from typing import get_args

from ...api.designing import design_max_delta
from ...api.recordings import checked_order, screened_signals
from ...model.arguments import positive
from ...model.budgets import Noise
from ...model.design import Design
from ...model.plant import Plant
from ...report.tune import FITTED_MODEL, failure, plot_held_out
from ...schemes.readings import Reference
from ...schemes.register import SENSORS
from ...studies.tuning.held_out import HeldOutTrial, held_out_trial
from .. import figures
from ..log_arguments import add_log_arguments, log_keywords
from ..shared import LINK_FLAGS, add_json, check_target, given, picked, print_json

PURPOSE = "fit a model to a log, design for it, and check the design on rows held out"
SENSORS_DRAWN = 6
HELD_OUT_FIELDS = (
    "samples",
    "messages",
    "distance",
    "clock_messages",
    "max_slew",
    "noise_ratio",
    "fits",
)


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("log", metavar="LOG", help="a table of samples, such as a CSV file")
    add("--outputs", nargs="+", required=True, metavar="NAME", help="the sensors' columns")
    add("--inputs", nargs="+", metavar="NAME", help="columns that the receiver knows unsent")
    add(
        "--rms-max",
        type=float,
        required=True,
        metavar="RMS",
        help="the budget for the error in the outputs, in their own units",
    )
    add("--out", metavar="DESIGN.json", help="save the design")
    add("--figure", metavar="FILE", help="draw the held-out rows, as .png, .svg or .pdf")
    add_json(parser)

    add = parser.add_argument_group("the design").add_argument
    add("--sensor", choices=SENSORS, help="what the sensor can run")
    add("--noise", choices=get_args(Noise), help="what is assumed of the noise (default: any)")
    add("--reference", choices=get_args(Reference), help="what a reading is compared with")
    add("--shared-node", action="store_true", default=None, help="the sensors sit on one node")
    add(
        "--method",
        choices=("worst_case", "poly_quadratic"),
        # A real output may rest anywhere in its band, and a quantised one rests on a few levels.
        default="worst_case",
        help="poly_quadratic widens a deadband by assuming that the output spreads evenly over it",
    )
    for name, meaning in LINK_FLAGS.items():
        add("--" + name.replace("_", "-"), type=float, nargs="+", metavar="N", help=meaning)

    add = parser.add_argument_group("the fit").add_argument
    add("--dt", type=float, metavar="SECONDS", help="the sampling period (default: the log's)")
    add("--order", metavar="N", help="a number of states, level or trend (default: chosen)")
    add("--show-fit", action="store_true", help="also print the models that were compared")
    add_log_arguments(parser)


def run(options: Namespace) -> int:
    budget = positive("--rms-max", options.rms_max)
    order = checked_order(int(options.order) if str(options.order).isdecimal() else options.order)
    check_target(options.out, options.log)
    check_target(options.figure, options.log, options.out)
    figures.check_format(options.figure)
    choices = given(options, "method", "sensor", "noise", "reference", "shared_node", *LINK_FLAGS)

    def design_for(plant: Plant) -> Design:
        return design_max_delta(plant, budget, weights="outputs", **choices)

    screened = screened_signals(
        options.log, options.outputs, options.inputs, options.dt, log_keywords(options)
    )
    trial = held_out_trial(screened, order, design_for)
    if options.out:
        trial.design.save(options.out)
    if options.figure:
        _save_figure(trial, options.figure)
    if options.json:
        _print_json(trial)
    else:
        print(f"{trial.fit}\n\n{trial}" if options.show_fit else trial)
    if trial.holds:
        return 0
    saved = f" {options.out} holds the failed design." if options.out else ""
    print(f"sod-codesign: {failure(trial)}{saved}", file=sys.stderr)
    return 4


def _print_json(trial: HeldOutTrial) -> None:
    design, plant = trial.design, trial.design.plant
    held_out = picked(trial.replay, *HELD_OUT_FIELDS)
    print_json(
        dt=plant.dt,
        sensors=plant.outputs,
        **picked(design, "deltas", "rms_max", "rms_bound", "promise", "numbers_per_message"),
        model={"order": trial.fit.order, "rows": trial.first_held_out, "v_rms": plant.v_rms},
        held_out={**held_out, "error": trial.error, "holds": trial.holds},
        notes=[FITTED_MODEL, *trial.notes],
        advice=trial.replay.advice and trial.replay.advice.in_flags,
    )


def _save_figure(trial: HeldOutTrial, path: str) -> None:
    sensors = min(trial.design.plant.n_sensors, SENSORS_DRAWN)
    figure = figures.new_figure(9, 1 + 2.5 * sensors)
    for sensor, ax in enumerate(figure.subplots(sensors, sharex=True, squeeze=False)[:, 0]):
        plot_held_out(trial, ax, sensor).label_outer()
    figures.save(figure, path)
