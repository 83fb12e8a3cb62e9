"""`sod-codesign compare`, and what `choose` shares with it."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any

from ...api.comparing import compared
from ...errors import InfeasibleError
from ...files.problem_file import load_problem
from ...model.arguments import warn_unused
from ...model.budgets import as_budget
from ...model.promise import METHODS
from ...studies.comparison import Comparison
from ...studies.designs import among
from ...studies.schemes import SCHEMES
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
        choices=SCHEMES,
        metavar="S",
        help=f"from {', '.join(SCHEMES)} (default: all, or the first five with --budgets)",
    )


def run(options: Namespace) -> int:
    schemes = options.schemes or (METHODS if options.budgets else tuple(SCHEMES))
    return finish(comparison(options, schemes, options.budgets), options)


def comparison(
    options: Namespace, schemes: Sequence[str], budgets: Sequence[float] | None, **more: bool
) -> Comparison:
    check_target(options.figure, options.problem)
    figures.check_format(options.figure)
    problem = load_problem(options.problem)
    budget = budget_of(options, problem.plant.dt, problem.rms_max)
    if budgets and budget is not problem.rms_max:
        warn_unused(f"the budget {as_budget(budget)}", "beside --budgets")
    shared = among(problem.options, "weights", "mean_step", "costs", "seed", "max_steps")
    keywords = {"seed": 0, **shared, **given(options, "seed"), **problem.scenario}
    # The timers of a calibration are no part of a certificate.
    link = problem._link({"link": {}} if problem.options.get("method") == "calibrated" else {})
    wanted = [as_budget(each, "budgets") for each in budgets or [budget]]
    return compared(
        problem.plant, wanted, schemes, keywords, designed_for=link_of(options, link), **more
    )


def finish(result: Comparison, options: Namespace, **more_fields: Any) -> int:
    if all(outcome.trigger is None for outcome in result.outcomes):
        raise InfeasibleError(f"no scheme has a design. {result.outcomes[0].note}")
    if options.figure:
        figures.save_trade_off(result, options.figure)
    if options.json:
        print_json(**picked(result, "outcomes", "notes"), **more_fields)
    else:
        print(result)
    return 0
