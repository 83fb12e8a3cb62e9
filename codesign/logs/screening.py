"""A log made fit for a linear model, with a word on everything that was done to it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.log import Log
from ..numerics.arrays import Array, Mask
from ..phrases import first_few
from .anomalies import Anomaly, ReportOnChange, Stuck, Wrap, anomalies


class Screened(NamedTuple):
    """`log` has its wraps undone, and `findings` say what was found and done."""

    log: Log
    anomalies: tuple[Anomaly, ...]
    findings: tuple[str, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """The reader's notes and the findings, which it may have given already."""
        return tuple(dict.fromkeys((*self.log.notes, *self.findings)))

    @property
    def hides_signal(self) -> bool:
        """Whether some rows only repeat an old reading, and so cannot vouch for a model."""
        is_held = any(isinstance(found, ReportOnChange | Stuck) for found in self.anomalies)
        return is_held or any(self.log.report_on_change)

    @property
    def bands(self) -> Array:
        """The deadband through which each output was logged, or zero."""
        bands = np.array(self.log.bands)
        for found in self.anomalies:
            if isinstance(found, ReportOnChange):
                bands[found.column] = max(found.band, bands[found.column])
        return bands


def screen(
    log: Log, names: Sequence[str], find_faults: Callable[[Array], Mask] | None = None
) -> Screened:
    """Leave out the faults in each output, undo wraps, and name what else the values show."""
    y, findings = log.y.copy(), []
    for name, column in zip(names, y.T, strict=True):
        if find_faults and (wild := np.flatnonzero(find_faults(column)).tolist()):
            others = first_few([str(row + 1) for row in wild[1:]])
            findings.append(
                f"Sample {wild[0] + 1} of {name!r} is {column[wild[0]]:g}, far from the rest, and "
                f"was left out as a fault{f', like {others}' if others else ''}. "
                "keep_outliers=True keeps such samples."
            )
            column[wild] = np.nan
    found = anomalies(replace(log, y=y), names)
    for anomaly in found:
        findings.append(anomaly.note)
        if isinstance(anomaly, Wrap):
            y[:, anomaly.column] = _unwrapped(y[:, anomaly.column], anomaly.period)
            findings.append(f"The figures here are for {anomaly.name!r} unwrapped.")
    return Screened(replace(log, y=y), tuple(found), tuple(findings))


def without_stuck_samples(screened: Screened) -> Screened:
    """For estimating noise, which a frozen reading would hide."""
    y, findings = screened.log.y.copy(), list(screened.findings)
    for found in screened.anomalies:
        if isinstance(found, Stuck):
            for span in found.spans:
                y[span.start : span.stop, found.column] = np.nan
            findings.append(f"The frozen samples of {found.name!r} were left out.")
    others = tuple(found for found in screened.anomalies if not isinstance(found, Stuck))
    return Screened(replace(screened.log, y=y), others, tuple(findings))


def band_noise(screened: Screened) -> Array:
    """The RMS error of readings that are held until the signal leaves a band, evenly spread."""
    return screened.bands / math.sqrt(3)


def _unwrapped(column: Array, period: float) -> Array:
    taken, unwrapped = np.isfinite(column), column.copy()
    unwrapped[taken] = np.unwrap(column[taken], period=period)
    return unwrapped
