"""Phrases that the reader's notes share."""

from collections.abc import Collection, Iterable
from itertools import islice

LISTED = 3


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = LISTED) -> str:
    items = items if isinstance(items, Collection) else list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(f"{item!s:.80}" for item in islice(items, most)) + more


def on_lines(lines: Collection[object]) -> str:
    return f"line{'s' * (len(lines) > 1)} {listed(lines)}"


def rows_on(lines: Collection[object], noun: str, remark: str) -> str:
    """As in "2 rows with no time: lines 4, 9"."""
    return f"{counted(len(lines), noun)} {remark}: {on_lines(lines)}"
