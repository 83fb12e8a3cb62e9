"""Any result as text or HTML."""

# Each of these registers the tables of its results.
from . import choice, comparison, design, fit, replay, runs, tune  # noqa: F401
from .tables import as_html, as_text, tables


def result_text(result: object) -> str:
    return "\n\n".join(map(as_text, tables(result)))


def result_html(result: object) -> str:
    return "".join(map(as_html, tables(result)))
