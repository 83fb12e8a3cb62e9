"""The period that a signal's times show, and the slot of each row, despite jitter and drift."""

from typing import NamedTuple

import numpy as np

from ..model.log import PERIOD_TOLERANCE
from ..numerics.arrays import Array
from .options import RARE

CLEAR_STEP = 0.25  # periods from a whole number, within which a step leaves no doubt
CLEAR_SHARE = 0.75  # of the steps of a log that is too short to show its phase
SHORT_GAP = 3  # periods, over which the count of periods is sure
PHASE_WINDOW = 31  # rows
# The mean of the phases as unit vectors: 1 without jitter, 0.5 for ±0.3 periods, 0.16 at random.
LEAST_COHERENCE = 0.45
LEAST_ROWS_FOR_PHASE = 15
NEARLY = 0.95  # of a minute or an hour, from which a period is rounded in that unit
ROUND_PERIOD_TOLERANCE = 0.005
# The times of a log that reports on change have at least so many gaps, in this share of its steps.
LEAST_GAPS = 3
LEAST_GAP_SHARE = 0.03
LEAST_CHANGES = 20
# Its smallest changes are this share of the typical one. For noise the share is 0.09.
BAND_SHARE = 0.3
# Its changes after a long wait are no more than this many times those after a short one.
LONG_WAIT_GROWTH = 1.6


class Timing(NamedTuple):
    """`slots` count periods from the first row, and may repeat. They are None if irregular."""

    period: float
    slots: Array | None


def is_steady(seconds: Array, dt: float) -> bool:
    """Whether each step is within half a period of dt, and their mean is close to it."""
    steps, span = np.diff(seconds), seconds[-1] - seconds[0]
    if not len(steps):
        return True
    drift = abs(span - dt * len(steps)) / dt
    is_each_near = steps.min() > dt / 2 and steps.max() < 1.5 * dt
    return bool(is_each_near and drift <= 0.5 + PERIOD_TOLERANCE * len(steps))


def timing_of(seconds: Array, dt: float | None) -> Timing:
    if len(seconds) < 2 or (dt and is_steady(seconds, dt)):
        return Timing(dt or np.nan, np.arange(len(seconds), dtype=float))
    steps, rows = np.diff(seconds), np.arange(len(seconds), dtype=float)
    mean = float(steps.mean())
    # A few rows cannot show a phase, so each step need only be nearer one period than two or none.
    is_few = len(rows) < LEAST_ROWS_FOR_PHASE and np.abs(steps / np.median(steps) - 1).max() < 0.5
    if (
        np.abs(steps - mean).max() < CLEAR_STEP * mean
        or is_few
        or _stays_in_slots(seconds, rows, mean)
    ):
        return Timing(_rounded(mean, steps), rows)
    # Where most rows are missing, the period shows only in the shorter steps.
    median, low = np.percentile(steps, (50, 10), method="lower")
    for guess in (median, low, max(steps.min(), low / 10)):
        period = float(guess)
        for _ in range(2):
            single = steps[np.abs(steps - period) < period / 2]
            period = float(single.mean()) if len(single) else period
        # With so few steps, some short period fits them loosely by chance.
        is_chance = guess != median and len(steps) < LEAST_ROWS_FOR_PHASE
        if is_chance and np.abs(steps / period - np.round(steps / period)).max() > CLEAR_STEP / 2:
            continue
        if len(single) >= min(2, len(steps) - 1) and (slots := _slots(seconds, period)) is not None:
            counts = np.diff(slots)
            is_short = (counts <= SHORT_GAP) & (steps < (SHORT_GAP + 1) * period)
            if counts[is_short].any():
                period = float(steps[is_short].sum() / counts[is_short].sum())
            return Timing(_rounded(period, single), slots)
    return Timing(_round_period(float(median), digits=1), None)


def reports_on_change(seconds: Array, values: Array, period: float, is_stated: bool) -> bool:
    """Whether rows are often left out, and it is for want of a change and not by chance."""
    known = np.isfinite(values)
    steps, changes = np.diff(seconds[known]), np.abs(np.diff(values[known]))
    is_long = steps > 1.5 * period
    if is_long.sum() < max(LEAST_GAPS, LEAST_GAP_SHARE * len(steps)):
        return False
    if is_stated or len(steps) < LEAST_CHANGES or is_long.all():
        return is_stated
    # The longest steps may be heartbeats, which come without a change.
    is_news = steps < (1 - PERIOD_TOLERANCE) * steps.max()
    if not (is_long & is_news).any():
        return False
    smallest, typical = np.percentile(changes[is_news], (5, 50))
    growth_limit = LONG_WAIT_GROWTH * np.median(changes[~is_long])
    return bool(
        smallest > BAND_SHARE * typical and np.median(changes[is_long & is_news]) < growth_limit
    )


def _stays_in_slots(seconds: Array, rows: Array, period: float) -> bool:
    """Whether jitter, however large from step to step, never takes a row out of its own slot."""
    offsets = (seconds - seconds[0]) / period - rows
    # A dropped row also shifts the offsets by less than a slot, but once and for all.
    is_jitter = np.diff(offsets).std() > np.ptp(offsets) / 3
    return bool(len(rows) >= LEAST_ROWS_FOR_PHASE and np.ptp(offsets) < 1 and is_jitter)


def _slots(seconds: Array, period: float) -> Array | None:
    cycles = (seconds - seconds[0]) / period
    steps = np.diff(cycles)
    counts = np.round(steps)
    # After a long gap the phase is anyone's guess.
    is_clear = (np.abs(steps - counts) < CLEAR_STEP) & (counts > 0) | (steps > PHASE_WINDOW)
    if is_clear.all() or (len(steps) < LEAST_ROWS_FOR_PHASE and is_clear.mean() >= CLEAR_SHARE):
        return np.append(0, np.cumsum(counts))
    if len(steps) < LEAST_ROWS_FOR_PHASE:
        return None
    # Jitter does not add up, so each row is judged by the phase of its neighbours.
    window = np.ones(min(PHASE_WINDOW, len(steps)))
    phase = np.convolve(np.exp(2j * np.pi * cycles), window, "same")
    coherence = np.abs(phase) / np.convolve(np.ones(len(cycles)), window, "same")
    if coherence.mean() < LEAST_COHERENCE:
        # A logger that sleeps between samples has no phase to keep: its errors add up.
        is_sleeping = is_clear.mean() > 1 - 2 * RARE and np.mean(counts == 1) > 0.5
        return np.append(0, np.cumsum(counts)) if is_sleeping else None
    slots = np.maximum.accumulate(np.round(cycles - np.unwrap(np.angle(phase)) / (2 * np.pi)))
    for row in np.flatnonzero(np.diff(slots) == 0):
        if row and slots[row] - slots[row - 1] > 1:
            slots[row] -= 1
        elif row + 2 < len(slots) and slots[row + 2] - slots[row + 1] > 1:
            slots[row + 1] += 1
    return slots - slots[0] if np.mean(np.diff(slots) == 0) <= RARE else None


def _round_period(period: float, digits: int) -> float:
    unit = next((unit for unit in (3600, 60) if period >= NEARLY * unit), 1)
    return unit * float(f"{period / unit:.{digits}g}")


def _rounded(period: float, steps: Array) -> float:
    """A round period, if the jitter allows that it is the one that the logger was set to."""
    spread = float(steps.std()) if len(steps) else 0
    slack = max(
        min(spread, ROUND_PERIOD_TOLERANCE * period), 2 * spread / max(len(steps), 1), 1e-6 * period
    )
    options = (_round_period(period, 1), float(f"{period:.2g}"), _round_period(period, 2))
    return next((each for each in options if abs(each - period) <= slack), float(f"{period:.7g}"))
