"""Any result as text or HTML."""

from . import comparison, design, replay, simulation, validation  # noqa: F401 (they register)
from .tables import as_html, as_text, tables


def result_text(result: object) -> str:
    return "\n\n".join(map(as_text, tables(result)))


def result_html(result: object) -> str:
    return "".join(map(as_html, tables(result)))
