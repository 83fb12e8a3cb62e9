"""Arguments and printing that several commands share."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files.design_writer import plain


def add_problem(parser: ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM.toml", help="the problem file")
    parser.add_argument("--seed", type=int, help="for simulations (default: the file's, or 0)")
    parser.add_argument("--figure", metavar="FILE", help="save a figure, as .png, .svg or .pdf")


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
