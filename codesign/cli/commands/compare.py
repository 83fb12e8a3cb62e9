"""`sod-codesign compare`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ...errors import InfeasibleError
from ...files.problem_file import load_problem
from ...studies.comparison import NEEDS, trade_off
from .. import figures
from ..shared import (
    add_json,
    add_problem,
    check_target,
    given,
    picked,
    print_json,
)

PURPOSE = "compare every scheme on a problem, at one budget or several"


def add_arguments(parser: ArgumentParser) -> None:
    add_problem(parser)
    add_json(parser)
    parser.add_argument(
        "--budgets", type=float, nargs="+", metavar="RMS", help="sweep these budgets"
    )
    parser.add_argument(
        "--schemes",
        nargs="+",
        choices=NEEDS,
        metavar="S",
        help=f"from {', '.join(NEEDS)} (default: all, or the first five with --budgets)",
    )


def run(options: Namespace) -> int:
    check_target(options.figure, options.problem)
    figures.check_format(options.figure)
    problem = load_problem(options.problem)
    shared = ("weights", "mean_step", "costs", "seed", "max_steps")
    keywords: dict[str, Any] = {"seed": 0} | {
        key: problem.options[key] for key in shared if key in problem.options
    }
    keywords |= {} if options.budgets else {"schemes": list(NEEDS)}
    keywords |= given(options, "seed", "schemes")
    result = trade_off(
        problem.plant, options.budgets or problem.rms_max, **keywords, **problem.scenario
    )
    if all(outcome.trigger is None for outcome in result.outcomes):
        raise InfeasibleError(f"no scheme has a design. {result.outcomes[0].note}")
    if options.figure:
        figures.save_trade_off(result, options.figure)
    if options.json:
        print_json(**picked(result, "outcomes", "notes"))
    else:
        print(result)
    return 0
