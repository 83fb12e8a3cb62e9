"""Results as text and as HTML, from one description."""

import decimal
import html
import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

WIDTH = 100


class Table(NamedTuple):
    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()


class Summary:
    """A result that prints, and shows in Jupyter, as the tables it lists."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(map(as_text, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(map(as_html, self._tables()))


def listed(values: ArrayLike) -> str:
    """A number, or a short form of a vector or matrix."""
    array = np.asarray(values, dtype=float)
    if array.size == 1:
        return f"{array.item():.4g}"
    text = np.array2string(
        array, separator=", ", threshold=24, formatter={"float_kind": "{:.4g}".format}
    )
    return " ".join(text.split())


def rounded_up(bound: float) -> str:
    """A bound to four digits. It is never printed lower than it is."""
    return _rounded(bound, 4, decimal.ROUND_CEILING)


def rounded_down(threshold: float) -> str:
    """A threshold to seven digits, safe to copy into a device."""
    return _rounded(threshold, 7, decimal.ROUND_FLOOR)


def _rounded(value: float, digits: int, rounding: str) -> str:
    if math.isfinite(value):
        value = float(decimal.Context(digits, rounding).create_decimal(repr(float(value))))
    return f"{value:.{digits}g}"


def printable(text: str) -> str:
    """`text` with line breaks and terminal codes spelt out, so that a name stays in its cell."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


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
