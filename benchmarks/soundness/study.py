"""Run the cases, keep their outcomes in a file, and sum them up."""

import json
import re
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np

import codesign as cs

from .budget_cases import COST, RATE, BudgetCase, draw_budget_case
from .budget_checker import check_budget
from .cases import Array, Case, draw_case
from .checker import FALSE, PROVED, UNDECIDED, Finding, check_design
from .reception import check_run

INFEASIBLE = "infeasible"
REFUSED = "refused"
WRONGLY_INFEASIBLE = "wrongly infeasible"
SOLVER_ERROR = "SolverError"
TOO_SLOW = "too slow"
STRAY = "stray exception"
FAILURES = (WRONGLY_INFEASIBLE, SOLVER_ERROR, TOO_SLOW, STRAY, FALSE, UNDECIDED)
OUTCOMES = (PROVED, INFEASIBLE, REFUSED, *FAILURES)
# The CPU seconds after which one design is given up.
TIME_LIMIT = 30.0
# A bound below this share of the error's natural unit is rounding: the plant has no noise.
NO_FLOOR = 1e-7
# The requests that have no sound answer and are drawn all the same, by a part of their message.
REFUSALS = (
    "three bytes cannot resolve",
    "on an unstable plant",
    "needs a steady Kalman filter",
    "needs a stabilising feedback",
    "the rate could not be confirmed",
)
# Where a refusal names the limits that can be met.
ADVICE = (
    r"Limits above \[(.*?)\]",
    r"(?:best for it|least error|least ratio) is ([-+.e\d]*\d)",
)


@dataclass(frozen=True)
class Record:
    """`outcome` is that of the plant's last design, or of the first that was not proved.

    `usage` is the part of its limit that the error took, if the last design was run.
    """

    seed: int
    outcome: str
    detail: str
    designs: int
    seconds: float
    tags: dict[str, str]
    usage: float | None = None

    @property
    def is_failure(self) -> bool:
        return self.outcome in FAILURES


class _OutOfTime(BaseException):
    """Not an `Exception`, so that no fallback in the design routines can catch it."""


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """Only where signals reach: in a main thread, and not on Windows."""
    if not hasattr(signal, "setitimer") or threading.current_thread() != threading.main_thread():
        yield
        return

    def give_up(*_: object) -> None:
        raise _OutOfTime

    previous = signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def run_case(seed: int) -> Record:
    """Design for the case's thresholds and, if it has one, for its budget."""
    case, start = draw_case(seed), time.process_time()
    request = partial(cs.design_observer, case.plant, case.deltas, **case.options)
    design, finding = _attempt(case, request, is_feasible=True, deltas=case.deltas)
    designs, stage = int(design is not None), "design_observer"
    if design is not None and finding.outcome == PROVED and case.budget_ratio is not None:
        has_floor = design.rms_bound > NO_FLOOR * case.error_unit
        budget = case.budget_ratio * (design.rms_bound if has_floor else case.error_unit)
        request = partial(cs.design_max_delta, case.plant, budget, **case.options)
        # The design just proved meets any budget above its bound.
        design, finding = _attempt(case, request, budget > design.rms_bound, budget=budget)
        designs, stage = designs + (design is not None), f"design_max_delta({budget!r})"
    detail = "" if finding.outcome == PROVED else f"{stage}: {finding.detail}"
    return Record(seed, finding.outcome, detail, designs, time.process_time() - start, case.tags)


def _attempt(
    case: Case,
    request: Callable[[], cs.Design],
    is_feasible: bool,
    *,
    budget: float = np.inf,
    deltas: np.ndarray | None = None,
) -> tuple[cs.Design | None, Finding]:
    if isinstance(design := _designed(request), BaseException):
        return None, _finding(design, is_feasible)
    if not design.rms_bound <= budget:
        return design, Finding(FALSE, f"the bound {design.rms_bound!r} is over the budget")
    if deltas is not None and not np.allclose(design.deltas, deltas, rtol=1e-12, atol=0):
        return design, Finding(FALSE, f"the thresholds are {design.deltas}, not {deltas}")
    return design, check_design(design, case.plant, case.W, case.options, case.basis)


def run_budget_case(seed: int) -> Record:
    """Ask for too much, and then for a little less than the refusal says can be had."""
    case, start = draw_budget_case(seed), time.process_time()
    limits, designs, usage = case.first_limits, 0, None
    for is_second in (False, True):
        if isinstance(design := _designed(partial(case.design, limits)), BaseException):
            finding, least = _finding(design, is_second), _advice(design, case)
        else:
            designs, least = designs + 1, limits
            finding, target = check_budget(design, case, limits)
            if finding.outcome == PROVED and (is_second or case.kind == RATE):
                finding, usage = check_run(design, case, limits, target)
        if is_second or case.kind == RATE or finding.outcome in FAILURES or least is None:
            break
        limits = case.looser * least
    detail = "" if finding.outcome == PROVED else f"{case.budget(limits)}: {finding.detail}"
    seconds = time.process_time() - start
    return Record(seed, finding.outcome, detail, designs, seconds, case.tags, usage)


def _advice(error: BaseException, case: BudgetCase) -> Array | None:
    if not (isinstance(error, cs.InfeasibleError) and np.isfinite(error.best_rms)):
        return None
    for pattern in ADVICE:
        if found := re.search(pattern, str(error)):
            return np.array(found[1].split(","), dtype=float)
    return None if case.has_rows or case.kind == COST else np.array([error.best_rms])


def _designed(request: Callable[[], cs.Design]) -> cs.Design | BaseException:
    try:
        # NumPy's warnings would reach the user too, so they count as stray exceptions.
        with _time_limit(TIME_LIMIT), np.errstate(all="raise", under="ignore"):
            return request()
    except (Exception, _OutOfTime) as error:
        return error


def _finding(error: BaseException, is_feasible: bool) -> Finding:
    if isinstance(error, cs.InfeasibleError):
        return Finding(WRONGLY_INFEASIBLE if is_feasible else INFEASIBLE, str(error))
    if isinstance(error, cs.CodesignError) and any(part in str(error) for part in REFUSALS):
        return Finding(REFUSED, str(error))
    if isinstance(error, cs.SolverError):
        return Finding(SOLVER_ERROR, str(error))
    if isinstance(error, _OutOfTime):
        return Finding(TOO_SLOW, f"no answer in {TIME_LIMIT:g} CPU seconds")
    return Finding(STRAY, repr(error))


def run_study(
    seeds: Iterable[int],
    path: Path,
    executor: Executor | None = None,
    run: Callable[[int], Record] = run_case,
) -> list[Record]:
    """A record for each seed. Those already in `path` are kept, and new ones are appended to it."""
    seeds, records = list(seeds), _saved(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as file:
        for record in _as_they_come(run, [seed for seed in seeds if seed not in records], executor):
            records[record.seed] = record
            print(json.dumps(asdict(record)), file=file, flush=True)
    return [records[seed] for seed in seeds]


def _saved(path: Path) -> dict[int, Record]:
    if not path.exists():
        return {}
    with path.open("r+b") as file:
        *lines, unfinished = file.read().split(b"\n")
        records = [Record(**json.loads(line)) for line in lines]
        file.truncate(file.tell() - len(unfinished))
    return {record.seed: record for record in records}


def _as_they_come(
    run: Callable[[int], Record], seeds: list[int], executor: Executor | None
) -> Iterator[Record]:
    if executor is None:
        yield from map(run, seeds)
        return
    futures = [executor.submit(run, seed) for seed in seeds]
    try:
        yield from (future.result() for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def summary(records: list[Record]) -> str:
    """A Markdown table of the outcomes by option, and a line for each failure."""
    groups = {"all": records}
    for key, value in sorted({tag for record in records for tag in record.tags.items()}):
        groups[f"{key}: {value}"] = [record for record in records if record.tags[key] == value]
    rows = [["Option", "plants", "designs", *OUTCOMES], ["---"] + ["--:"] * (len(OUTCOMES) + 2)]
    for name, group in groups.items():
        counts = Counter(record.outcome for record in group)
        figures = (len(group), sum(record.designs for record in group), *map(counts.get, OUTCOMES))
        rows.append([name, *(f"{figure or 0:,}" for figure in figures)])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines += ["", f"{sum(record.seconds for record in records):,.0f} CPU seconds.", ""]
    lines += [f"- Seed {r.seed}, {r.outcome}: {r.detail}" for r in records if r.is_failure]
    return "\n".join(lines).rstrip()
