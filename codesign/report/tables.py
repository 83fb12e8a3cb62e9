"""Results as text and as HTML, from one description."""

import html
import textwrap
from collections.abc import Sequence
from functools import singledispatch
from typing import NamedTuple

from ..phrases import printable

WIDTH = 100


class Table(NamedTuple):
    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()


def as_text(table: Table) -> str:
    rows = [list(map(printable, row)) for row in (table.header, *table.rows) if row]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    lines = [printable(table.title)] if table.title else []
    for *cells, last in rows:
        left = "  " + "".join(map(str.ljust, cells, widths))
        pieces = textwrap.wrap(last, max(45, WIDTH - len(left)), break_on_hyphens=False) or [""]
        lines += [left + pieces[0], *(" " * len(left) + piece for piece in pieces[1:])]
    return "\n".join(line.rstrip() for line in lines)


def as_html(table: Table) -> str:
    def escaped(text: str) -> str:
        # Jupyter would typeset what stands between two dollar signs in one element.
        return html.escape(printable(text)).replace("$", "<span>$</span>")

    def row(tag: str, cells: Sequence[str]) -> str:
        inner = "".join(f'<{tag} style="text-align:left">{escaped(c)}</{tag}>' for c in cells)
        return f"<tr>{inner}</tr>" if cells else ""

    body = row("th", table.header) + "".join(row("td", cells) for cells in table.rows)
    return f"<p><strong>{escaped(table.title)}</strong></p><table>{body}</table>"


@singledispatch
def tables(result: object) -> list[Table]:
    """The tables that show a result. Each kind of result registers its own."""
    raise TypeError(f"no report is registered for {type(result).__name__}")


def labelled(label: str, lines: tuple[str, ...]) -> list[tuple[str, str]]:
    return [("" if index else label, f"- {line}") for index, line in enumerate(lines)]
