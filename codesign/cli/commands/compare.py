"""`sod-codesign compare`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from typing import Any

from ...errors import InfeasibleError
from ...files.problem_file import ProblemFile, load_problem
from ...model.promise import METHODS
from ...studies.choice import RadioKeywords
from ...studies.comparison import Comparison, run_schemes
from ...studies.schemes import NEEDS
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
    schemes = options.schemes or (METHODS if options.budgets else tuple(NEEDS))
    budgets, keywords = options.budgets or problem.rms_max, study_options(problem, options)
    return finish(
        run_schemes(problem.plant, budgets, schemes, link_options(problem), keywords), options
    )


def study_options(problem: ProblemFile, options: Namespace) -> Any:
    shared = _among(problem.options, "weights", "mean_step", "costs", "seed", "max_steps")
    return {"seed": 0, **shared, **given(options, "seed"), **problem.scenario}


def link_options(problem: ProblemFile) -> Any:
    """The file's link and heartbeat. Those of a calibration are no part of a certificate."""
    if problem.options.get("method") == "calibrated":
        return {}
    return _among(problem.options, *RadioKeywords.__annotations__)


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


def _among(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}
