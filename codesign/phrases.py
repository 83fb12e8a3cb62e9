"""Counts and short lists, as notes and reports word them."""

from collections.abc import Collection, Iterable
from itertools import islice

LISTED = 3


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_few(items: Iterable[object], most: int = LISTED) -> str:
    items = items if isinstance(items, Collection) else list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(f"{item!s:.80}" for item in islice(items, most)) + more


def printable(text: str) -> str:
    """`text` with line breaks and terminal codes spelt out, so that a name stays in its cell."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
