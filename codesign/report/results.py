"""Any result as text or HTML."""

import importlib
import pkgutil
from pathlib import Path

from .tables import as_html, as_text, tables

# Each module of this folder registers the tables of its results.
for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    importlib.import_module(f".{module.name}", __package__)


def result_text(result: object) -> str:
    return "\n\n".join(map(as_text, tables(result)))


def result_html(result: object) -> str:
    return "".join(map(as_html, tables(result)))
