"""`sod-codesign design`."""

import sys
from argparse import ArgumentParser, Namespace
from typing import get_args

from ...api.comparing import validate
from ...errors import DivergenceError
from ...files.design_writer import plain
from ...files.problem_file import load_problem
from ...model.budgets import Noise
from ...model.link import LINK_KEYWORDS
from ...model.promise import METHODS
from ...schemes.readings import Reference
from ...schemes.register import SENSORS
from ...synthesis.allowances import SEARCHES
from ...synthesis.options import DESIGN_KEYWORDS
from .. import figures
from ..shared import (
    add_json,
    add_problem,
    budget_of,
    check_target,
    given,
    link_of,
    picked,
    print_json,
)

PURPOSE = "design for a problem file, and validate the result"
JSON_FIELDS = (
    *("method", "route", "sensor", "noise", "reference", "link", "deltas", "L0", "L1"),
    *("numbers_per_message", "settling_steps", "rms_max", "rms_bound", "worst_case_rms", "promise"),
    *("budget", "row_bounds", "feedback"),
)


def add_arguments(parser: ArgumentParser) -> None:
    add_problem(parser)
    add_json(parser)
    parser.add_argument("--method", choices=METHODS, metavar="M", help=", ".join(METHODS))
    parser.add_argument(
        "--mean-step", type=float, nargs="+", metavar="DY", help="each output's mean step"
    )
    parser.add_argument("--sensor", choices=SENSORS, help="what the sensor can do")
    parser.add_argument("--noise", choices=get_args(Noise), help="what is known of the noise")
    parser.add_argument(
        "--reference", choices=get_args(Reference), help="what a reading is compared with"
    )
    parser.add_argument(
        "--shared-node", action="store_const", const=True, help="all sensors sit on one node"
    )
    parser.add_argument("--weights", choices=["outputs"], help="count the outputs' error")
    parser.add_argument("--search", choices=SEARCHES, help="the route to the design")
    parser.add_argument("--solver", help="a cvxpy solver, such as CLARABEL or SCS")
    parser.add_argument("--out", metavar="DESIGN.json", help="save the design")
    parser.add_argument("--no-validate", action="store_true", help="skip the simulation")


def run(options: Namespace) -> int:
    check_target(options.out, options.problem)
    check_target(options.figure, options.problem, options.out)
    figures.check_format(options.figure)
    problem = load_problem(options.problem)
    changes = {"seed": problem.options.get("seed", 0)}
    changes |= given(
        options, "seed", "method", "weights", *(set(DESIGN_KEYWORDS) - set(LINK_KEYWORDS))
    )
    budget = budget_of(options, problem.plant.dt, problem.rms_max)
    found = problem.design(rms_max=budget, link=link_of(options, problem._link({})), **changes)
    if options.out:
        found.save(options.out)
    if not options.json:
        print(found, flush=True)
    report, skipped = None, None
    if not options.no_validate:
        limits = {
            key: problem.options[key]
            for key in problem.options.keys() & {"confidence", "max_steps"}
        }
        try:
            report = validate(found, seed=changes["seed"], **limits, **problem.scenario)
        except DivergenceError as error:
            skipped = f"Not validated: {error}"
    if options.figure:
        figures.save_run(found, problem.scenario, changes["seed"], options.figure)
    if options.json:
        print_json(
            sensors=found.plant.outputs,
            **picked(found, *JSON_FIELDS),
            traffic=found.traffic and picked(found.traffic, "rates", "clock_rate"),
            notes=[*found.notes, *filter(None, [skipped])],
            validation=report and {"holds": report.holds, **plain(report)},
        )
    elif report or skipped:
        print(f"\n{report or skipped}")
    if report is not None and report.verdict == "fails":
        saved = f" {options.out} holds the failed design." if options.out else ""
        remedy = next(note for note in report.notes if note.code == "failed")
        print(f"sod-codesign: the design failed its validation. {remedy}{saved}", file=sys.stderr)
        return 4
    return 0
