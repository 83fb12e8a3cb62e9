"""`sod-codesign choose`."""

from argparse import ArgumentParser, Namespace

from ...schemes.register import SENSORS
from ...studies.choice import CANDIDATES, SensorChoice
from ..shared import add_json, add_problem
from .compare import comparison, finish

PURPOSE = "which sensor should I use? Each kind's traffic and assumptions, beside a clock"


def add_arguments(parser: ArgumentParser) -> None:
    add_problem(parser)
    add_json(parser)


def run(options: Namespace) -> int:
    found = SensorChoice(**vars(comparison(options, CANDIDATES, None, tries_wrong_models=True)))
    best = {sensor: getattr(found.best(sensor), "scheme", None) for sensor in SENSORS}
    return finish(found, options, best=best)
