"""`sod-codesign choose`."""

from argparse import ArgumentParser, Namespace

from ...files.problem_file import load_problem
from ...model.sensors.register import SENSORS
from ...studies.choice import choose_sensor
from .. import figures
from ..shared import add_json, add_problem, check_target
from .compare import finish, link_options, study_options

PURPOSE = "which sensor should I use? Each kind's traffic and assumptions, beside a clock"


def add_arguments(parser: ArgumentParser) -> None:
    add_problem(parser)
    add_json(parser)
    parser.add_argument(
        "--rms-max", type=float, metavar="RMS", help="a budget in place of the file's"
    )


def run(options: Namespace) -> int:
    check_target(options.figure, options.problem)
    figures.check_format(options.figure)
    problem = load_problem(options.problem)
    budget = problem.rms_max if options.rms_max is None else options.rms_max
    found = choose_sensor(
        problem.plant, budget, link=link_options(problem), **study_options(problem, options)
    )
    best = {sensor: getattr(found.best(sensor), "scheme", None) for sensor in SENSORS}
    return finish(found, options, best=best)
