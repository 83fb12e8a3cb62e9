"""Numbers that a probe or a logger writes in place of a reading."""

import math
from typing import Any

import numpy as np

from ..model.arguments import numbers
from ..model.note import Note
from ..numerics.arrays import Array, Mask, runs_of
from .options import RARE, Reading

_NINES = [999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 6999, 7999, 888.88, 8888]
_FULL_SCALE = [limit / scale for limit in (32767, 32768, 65535) for scale in (1, 10, 100)]
# -127, 85 and -196.6 °F are a DS18B20's, when unplugged and when just powered.
FAULT_CODES = np.array(
    [-127, 85, -196.6, 185, -99, -99.9, -99.99, -273.15, 2**31 - 1, -(2**31), 2**32 - 1]
    + [sign * code for code in _NINES + _FULL_SCALE for sign in (1, -1)]
)
OVERFLOW = 1e30  # instruments write 9.9e37, or the largest float
# A code is reached by a jump of this many typical steps, and lies as far outside the rest.
CODE_STEPS = 10
LARGEST_LEVEL = 200  # a smaller code that is often one of only two values is a setting
# Any other value may be a code if it recurs, this many typical steps from a signal that moves.
SUSPECT_STEPS = 4
LEAST_RECURRENCES = 3
LEAST_LEVELS = 5
MOST_CODES = 3  # on each side

LEAST_SAMPLES = 20  # fewer do not show what is ordinary
# An excursion is wild when it is this many ordinary steps high. For Gaussian noise, over 30 σ.
WILD_STEPS = 20
ORDINARY_STEP_PERCENTILE = 75
MOST_STEPS = 50_000  # that the percentile is taken from
LONGEST_SPIKE = 5  # samples
NEIGHBOURS = 10  # steps on each side, which show how lively the signal is at the time
# Spikes of varied heights in more of the samples than this are the signal's own pulses.
MOST_SPIKES = 0.02
MOST_LASTING = 5  # so are more spikes than this that last for over one sample
# A value that is held for longer than a spike must lie this many ranges outside the rest.
FAR_OUT = 5

# Degrees, radians, and counters of 8, 12, 16 and 32 bits.
PERIODS = (360.0, 2 * math.pi, 2.0**8, 2.0**12, 2.0**16, 2.0**32)
PERIOD_ROUNDING = 1.001  # π may be written as 3.142
LARGE_STEP_PERCENTILE = 90
LARGE_STEP_IN_PERIODS = 1 / 6
WRAP_IN_LARGE_STEPS = 3
LEAST_CHANGES = 10
REGISTERS = 2.0 ** np.array([8, 12, 16, 24, 32])  # the spans of integers
SCALES = (1, 2, 10, 100, 1000)
CLOSE_TO_THE_END = 0.01  # of such a span


def given_codes(missing: Any) -> Array:
    listed = [] if missing is None else list(missing) if isinstance(missing, set) else missing
    return numbers("missing", listed, allow_nan=True, allow_inf=True).ravel()


def named_codes(values: Array, reading: Reading) -> Mask:
    """The samples that equal a code given as `missing`, be they of single or double precision."""
    codes = given_codes(reading.use("missing"))
    if not codes.size:
        return np.zeros(values.shape, dtype=bool)
    with np.errstate(over="ignore"):
        return np.isin(values, (codes, codes.astype(np.float32)))


def doubts_about(name: str, written: Array, faults: Mask, reading: Reading) -> list[Note]:
    """Notes on the numbers, as they were written, that are kept but may be no readings."""
    if span := _unsigned_span(written):
        text = (
            f"{name!r} jumps between about 0 and {np.nanmax(written):.10g}, like a signed value "
            f"read as unsigned, whose span is {span:.10g}. If it is one, the large values stand "
            "for negative ones: mend the logger's decoding."
        )
        return [Note("unsigned", text)]
    if reading.use("keep_outliers") or not (codes := _suspected_codes(written, faults)):
        return []
    listed = ", ".join(f"{code:.10g}" for code in codes)
    text = (
        f"{name!r} is often exactly {listed}, apart from its other values, and that was kept. If "
        f"it is a logger's code, give missing=[{listed}] or --missing {listed.replace(',', '')}."
    )
    return [Note("suspected_code", text)]


def _unsigned_span(values: Array) -> float | None:
    """The span of a register, if the values keep near its two ends and move at both."""
    if not 0 <= np.fmin.reduce(values) < (highest := np.fmax.reduce(values)) / 4:
        return None
    low, high = values[values < highest / 3], values[values >= highest / 3]
    if not (np.ptp(low) and 0 < np.ptp(high) < highest / 4) or wrap_period(values) in PERIODS[:2]:
        return None
    # The register may count tenths or hundredths, which the digits show.
    is_whole = [np.abs(high * scale - np.round(high * scale)).max() < 0.01 for scale in SCALES]
    for span in (*REGISTERS / SCALES[np.argmax(is_whole)], *REGISTERS):
        # A negative number counts down from the span, or up from its half if it has a sign bit.
        for sizes in (span - high, high - span / 2):
            reach = max(np.ptp(low), CLOSE_TO_THE_END * span)
            if 0 <= sizes.min() <= reach and max(sizes.max(), low.max()) < span / 4:
                return float(span)
    return None


def _suspected_codes(values: Array, faults: Mask) -> list[float]:
    """Extreme values that recur and stand apart. Zero is what a meter reads when all is off."""
    stride = len(values) // MOST_STEPS + 1
    values = values[::stride][np.isfinite(values[::stride]) & ~faults[::stride]]
    ascending, found = np.array(np.unique(values, return_counts=True)), set()
    for levels, counts in (ascending, ascending[:, ::-1]):
        for count in range(1, min(MOST_CODES, len(levels) - LEAST_LEVELS) + 1):
            codes, gap = levels[:count], abs(levels[count] - levels[count - 1])
            if (
                codes.all()
                and counts[:count].min() >= LEAST_RECURRENCES
                and gap > np.ptp(np.percentile(levels[count:], (25, 75))) / 2
                and gap > SUSPECT_STEPS * _typical_step(values[~np.isin(values, codes)])
            ):
                found.update(codes.tolist())
    return sorted(found)


def _typical_step(values: Array) -> float:
    steps = np.abs(np.diff(values))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def fault_codes(values: Array, *, is_input: bool = False) -> Mask:
    """The well-known codes, where they stand apart. An input may well be set to 85 or 999."""
    codes = FAULT_CODES[FAULT_CODES < 0] if is_input else FAULT_CODES
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    faults = (values >= OVERFLOW) | (values <= -OVERFLOW)
    suspects = np.isin(values, codes[(low <= codes) & (codes <= high)])
    if not suspects.any():
        return faults
    known = np.isfinite(values) & ~faults
    rest = values[known & ~suspects]
    if len(rest) < 2:
        return faults
    margin = CODE_STEPS * _typical_step(rest)
    for code in np.unique(values[suspects]):
        outside = max(rest.min() - code, code - rest.max())
        is_code = values == code
        # A switch between two levels shows no typical step, and an input's steps are large.
        is_level = not margin and abs(code) < LARGEST_LEVEL and is_code.mean() > RARE
        least = float(np.ptp(rest)) if code < 0 and is_input else margin
        if outside > least and (least or code < 0) and not is_level:
            faults |= is_code
    return faults


def wild_samples(column: Array, *, may_wrap: bool = True) -> Mask:
    """Which samples of one output are wild. A missing sample is not.

    A wild sample is reached and left by a jump. It is part of a short spike, or of a value held
    far outside the range of the rest. A step that lasts, a burst of activity and an angle's wrap
    are the signal's own.
    """
    rows = np.flatnonzero(np.isfinite(column))
    values, wild = column[rows], np.zeros(len(column), dtype=bool)
    steps = np.abs(np.diff(values))
    if len(values) < LEAST_SAMPLES or not steps.any():
        return wild
    changes = steps[steps > 0]
    if len(changes) > MOST_STEPS:
        # Not at a stride, which could fall in step with a cycle.
        changes = changes[np.random.default_rng(0).integers(len(changes), size=MOST_STEPS)]
    least_jump = WILD_STEPS * np.percentile(changes, ORDINARY_STEP_PERCENTILE)
    if steps.max() > least_jump:
        wild[rows] = _spikes(values, steps, least_jump) | _held_codes(values, steps, least_jump)
    if wild.any() and may_wrap and (period := wrap_period(column)):
        return wild_samples(unwrapped(column, period), may_wrap=False)
    return wild


def _spikes(values: Array, steps: Array, least_jump: float) -> Mask:
    from scipy.ndimage import median_filter

    height = np.abs(values - median_filter(values, 2 * LONGEST_SPIKE + 1, mode="mirror"))
    spikes = np.zeros(len(values), dtype=bool)
    for first, end in runs_of(height > least_jump):
        before, after = steps[max(first - NEIGHBOURS, 0) : first], steps[end - 1 :][:NEIGHBOURS]
        # A side counts if it begins with a jump, and is calm beyond it.
        sides = [side for side in (before[::-1], after) if len(side)]
        lowest = height[first:end].min()
        spikes[first:end] = all(
            side[0] > lowest / 2
            and (len(side) < NEIGHBOURS or WILD_STEPS * np.median(side) < lowest)
            for side in sides
        )
    lasting = sum(end - first > 1 for first, end in runs_of(spikes))
    if lasting > MOST_LASTING or spikes.sum() > max(LONGEST_SPIKE, MOST_SPIKES * len(values)):
        # Only a value that recurs exactly is still a code.
        _, which, counts = np.unique(values[spikes], return_inverse=True, return_counts=True)
        spikes[spikes] = counts[which] > len(which) / LONGEST_SPIKE
    return spikes


def _held_codes(values: Array, steps: Array, least_jump: float) -> Mask:
    starts = np.concatenate(([0], np.flatnonzero(steps > least_jump) + 1))
    is_flat = np.minimum.reduceat(values, starts) == np.maximum.reduceat(values, starts)
    lengths = np.diff(starts, append=len(values))
    moving = values[np.repeat(~is_flat, lengths)]
    if not len(moving):
        return np.zeros(len(values), dtype=bool)
    held = np.repeat(is_flat & (lengths > LONGEST_SPIKE), lengths)
    outside = np.maximum(moving.min() - values, values - moving.max())
    # Zero is also what a meter reads when its machine is off.
    return held & (outside > FAR_OUT * np.ptp(moving)) & (values != 0)


def wrap_period(column: Array) -> float | None:
    """The period of an output whose jumps across its range are ordinary steps once unwrapped."""
    values = column[np.isfinite(column)]
    if len(values) < LEAST_CHANGES:
        return None
    steps = np.abs(np.diff(values))
    for period in PERIODS:
        if not period / 2 < np.ptp(values) <= PERIOD_ROUNDING * period:
            continue
        jumps, ordinary = steps[steps > period / 2], steps[(steps > 0) & (steps <= period / 2)]
        if len(jumps) and len(ordinary):
            large = np.percentile(ordinary, LARGE_STEP_PERCENTILE)
            is_smooth = large < LARGE_STEP_IN_PERIODS * period
            if is_smooth and np.median(period - jumps) <= WRAP_IN_LARGE_STEPS * large:
                return period
    return None


def unwrapped(column: Array, period: float) -> Array:
    taken, result = np.isfinite(column), column.copy()
    result[taken] = np.unwrap(column[taken], period=period)
    return result
