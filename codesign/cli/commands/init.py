"""`sod-codesign init`."""

from argparse import ArgumentParser, Namespace
from importlib import resources
from pathlib import Path

from ...errors import InputError
from ...text_files import write_atomically

PURPOSE = "write a commented problem file that runs as it is"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("path", nargs="?", default="problem.toml", help="default: %(default)s")


def run(options: Namespace) -> int:
    if Path(options.path).exists():
        raise InputError(f"{options.path} already exists; give another name")
    write_atomically(
        options.path, resources.files("codesign.files").joinpath("starter.toml").read_text("utf-8")
    )
    print(f"Wrote {options.path}. Next: sod-codesign design {options.path}")
    return 0
