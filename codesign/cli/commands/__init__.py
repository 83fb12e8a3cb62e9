"""A file per command, with its `PURPOSE`, `add_arguments`, and `run`, which returns the status."""

import importlib
import pkgutil

COMMANDS = {
    name: importlib.import_module(f"{__name__}.{name}")
    for _, name, _ in pkgutil.iter_modules(__path__)
}
