"""A progress bar for long work on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_counter: ContextVar[Callable[[int], object] | None] = ContextVar("counter", default=None)


@contextmanager
def progress_bar(total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yields a function that adds finished work. Nothing shows for a second, or in a file."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, unit_scale=(total or 0) > 999, delay=1, leave=False) as bar:
        yield bar.update


@contextmanager
def counting_equations() -> Iterator[None]:
    """For a search of unknown length, whose solvers call `count_equation`."""
    with progress_bar(None, " equations") as advance:
        token = _counter.set(advance)
        try:
            yield
        finally:
            _counter.reset(token)


def count_equation() -> None:
    if advance := _counter.get():
        advance(1)
