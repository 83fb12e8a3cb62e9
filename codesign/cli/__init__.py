"""The `sod-codesign` command."""

import io
import json
import os
import sys
import warnings
from collections.abc import Sequence

from ..errors import CodesignError, DivergenceError, InfeasibleError, InputError
from ..files.design_writer import plain
from .parser import parser
from .shared import with_lists_joined


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A user's names may not fit the terminal's encoding.
            stream.reconfigure(errors="backslashreplace")
    options = parser().parse_args(
        with_lists_joined(sys.argv[1:] if arguments is None else arguments)
    )
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = options.run(options)
        sys.stdout.flush()
    except CodesignError as error:
        print(f"sod-codesign: {error}", file=sys.stderr)
        if getattr(options, "json", False):
            print(
                json.dumps(
                    plain({"error": str(error), "best_rms": getattr(error, "best_rms", None)})
                )
            )
        if isinstance(error, InfeasibleError):
            return 3
        return 2 if isinstance(error, InputError | DivergenceError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"sod-codesign: warning: {message}", file=sys.stderr)
