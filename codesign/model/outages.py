"""Long gaps in a log, and the stretches of samples between them."""

from collections.abc import Sequence

import numpy as np

from ..numerics.arrays import Mask
from .log import Log
from .outliers import runs_of

# An outage has no sample of any output for this many rows, and for this many times the usual
# distance between samples, so that a slow sensor on a fast grid is not one long series of them.
LEAST_ROWS = 20
LEAST_INTERVALS = 10


def outages(log: Log) -> list[range]:
    """The rows of each outage, in order."""
    empty = np.isfinite(log.y).sum(axis=1) == 0
    intervals = np.diff(np.flatnonzero(~empty))
    least = max(LEAST_ROWS, LEAST_INTERVALS * np.median(intervals) if len(intervals) else 0)
    return [range(first, end) for first, end in runs_of(empty) if end - first >= least]


def outside_outages(log: Log) -> Mask:
    """For each row, whether it is in no outage."""
    is_outside = np.ones(len(log.y), dtype=bool)
    for gap in outages(log):
        is_outside[gap.start : gap.stop] = False
    return is_outside


def stretches(log: Log, gaps: Sequence[range]) -> list[slice]:
    """The rows that are left between `gaps`, which are in order."""
    firsts = [0, *(gap.stop for gap in gaps)]
    ends = [*(gap.start for gap in gaps), len(log.y)]
    return [slice(first, end) for first, end in zip(firsts, ends, strict=True) if first < end]


def rows_of(log: Log, rows: slice) -> Log:
    """Some rows of a log, without its notes, which speak of the whole."""
    return Log(
        log.y[rows],
        log.u[rows],
        dt=log.dt,
        outputs=log.outputs,
        inputs=log.inputs,
        units=log.units,
        report_on_change=log.report_on_change,
        bands=log.bands,
    )
