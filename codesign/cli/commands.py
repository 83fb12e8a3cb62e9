"""What each command does. Each returns its exit status."""

import json
import sys
from argparse import Namespace
from importlib import resources
from pathlib import Path
from typing import Any

from ..io import recordings
from ..io.c_export import export_c
from ..io.design_file import load_design
from ..io.device_export import export_settings
from ..io.problem_file import load_problem
from ..model.errors import DivergenceError, InfeasibleError, InputError
from ..model.record import plain, write_atomically
from ..studies.comparison import NEEDS, trade_off
from ..studies.validation import validate
from . import figures


def init(options: Namespace) -> int:
    if Path(options.path).exists():
        raise InputError(f"{options.path} already exists; give another name")
    write_atomically(
        options.path, resources.files("codesign.io").joinpath("starter.toml").read_text("utf-8")
    )
    print(f"Wrote {options.path}. Next: sod-codesign design {options.path}")
    return 0


def design(options: Namespace) -> int:
    _check_target(options.out, options.problem)
    _check_target(options.figure, options.problem, options.out)
    figures.check_format(options.figure)
    problem = load_problem(options.problem)
    changes = {"seed": problem.options.get("seed", 0)}
    changes |= _given(options, "seed", "method", "rms_max", "mean_step", "search", "solver")
    found = problem.design(**changes)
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
        names = (
            "method",
            "route",
            "deltas",
            "L0",
            "L1",
            "rms_max",
            "rms_bound",
            "worst_case_rms",
            "promise",
        )
        _print_json(
            sensors=found.plant.outputs,
            **_picked(found, *names),
            notes=[*found.notes, *filter(None, [skipped])],
            validation=report and {"holds": report.holds, **plain(report)},
        )
    elif report or skipped:
        print(f"\n{report or skipped}")
    if report is not None and report.verdict == "fails":
        saved = f" {options.out} holds the failed design." if options.out else ""
        print(
            f"sod-codesign: the design failed its validation. {report.notes[-1]}{saved}",
            file=sys.stderr,
        )
        return 4
    return 0


def compare(options: Namespace) -> int:
    _check_target(options.figure, options.problem)
    figures.check_format(options.figure)
    problem = load_problem(options.problem)
    shared = ("weights", "mean_step", "costs", "seed", "max_steps")
    keywords: dict[str, Any] = {"seed": 0} | {
        key: problem.options[key] for key in shared if key in problem.options
    }
    keywords |= {} if options.budgets else {"schemes": list(NEEDS)}
    keywords |= _given(options, "seed", "schemes")
    result = trade_off(
        problem.plant, options.budgets or problem.rms_max, **keywords, **problem.scenario
    )
    if all(outcome.trigger is None for outcome in result.outcomes):
        raise InfeasibleError(f"no scheme has a design. {result.outcomes[0].note}")
    if options.figure:
        figures.save_trade_off(result, options.figure)
    if options.json:
        _print_json(**_picked(result, "outcomes", "notes"))
    else:
        print(result)
    return 0


def replay(options: Namespace) -> int:
    pairs = [pair.partition("=") for pair in options.column]
    if not all(equals for _, equals, _ in pairs):
        raise InputError("--column takes SIGNAL=COLUMN, such as y1=Temperature")
    saved = load_design(options.design)
    columns = {signal: column for signal, _, column in pairs}
    result = recordings.replay(
        saved, options.log, columns=columns, **_given(options, "time", "decimal")
    )
    if options.json:
        names = (
            "samples",
            "messages",
            "missing",
            "saving",
            "distance",
            "deviation_rms",
            "noise_ratio",
            "fits",
            "notes",
        )
        _print_json(sensors=saved.plant.outputs, **_picked(result, *names))
    else:
        print(result)
    return 0


def export(options: Namespace) -> int:
    _check_target(options.out, options.design)
    for_c = _given(options, "precision", "name")
    for_device = _given(options, "resolution", "min_seconds", "max_seconds")
    for name in for_device if options.to == "c" else for_c:
        raise InputError(f"--{name.replace('_', '-')} does not apply to --to {options.to}")
    saved = load_design(options.design)
    result = (
        export_c(saved, **for_c)
        if options.to == "c"
        else export_settings(saved, options.to, **for_device)
    )
    if options.out:
        result.save(options.out)
    else:
        print(result.text, end="")
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name, value in _picked(options, *names).items() if value is not None}


def _picked(source: object, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _print_json(**fields: Any) -> None:
    print(json.dumps(plain(fields), allow_nan=False))


def _check_target(path: str | None, *others: str | None) -> None:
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
