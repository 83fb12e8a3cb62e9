"""Phrases that the reader's notes share."""

from collections.abc import Collection

from ..phrases import counted, first_few


def on_lines(lines: Collection[object]) -> str:
    return f"line{'s' * (len(lines) > 1)} {first_few(lines)}"


def rows_on(lines: Collection[object], noun: str, remark: str) -> str:
    """As in "2 rows with no time: lines 4, 9"."""
    return f"{counted(len(lines), noun)} {remark}: {on_lines(lines)}"
