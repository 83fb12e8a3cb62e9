"""Phrases that the reader's notes share."""

from collections.abc import Collection, Iterable

LISTED = 3


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = LISTED) -> str:
    texts = [f"{item!s:.80}" for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def on_lines(lines: Iterable[object]) -> str:
    numbers = list(lines)
    return f"line{'s' * (len(numbers) > 1)} {listed(numbers)}"


def rows_on(lines: Collection[object], noun: str, remark: str) -> str:
    """As in "2 rows with no time: lines 4, 9"."""
    return f"{counted(len(lines), noun)} {remark}: {on_lines(lines)}"
