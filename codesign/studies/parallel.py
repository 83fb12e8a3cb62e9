"""Independent pieces of work, run in turn or on any `concurrent.futures.Executor`."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TypeVar

from ..errors import CodesignError
from ..model.arguments import instance
from ..progress import progress_bar

Result = TypeVar("Result")


def run_all(
    tasks: Sequence[Callable[[], Result]], executor: Executor | None, unit: str
) -> list[Result | CodesignError]:
    """Each task's result in order, or the package's error that it raised."""
    instance("executor", executor, Executor | None, "an Executor, such as client.get_executor()")
    futures = [] if executor is None else [executor.submit(_attempt, task) for task in tasks]
    results: list[Result | CodesignError] = []
    try:
        with progress_bar(len(tasks), unit) as advance:
            for index, task in enumerate(tasks):
                results.append(futures[index].result() if futures else _attempt(task))
                advance(1)
    finally:
        for future in futures:
            future.cancel()
    return results


def _attempt(task: Callable[[], Result]) -> Result | CodesignError:
    try:
        return task()
    except CodesignError as error:
        return error.with_traceback(None)
