"""Numbers that a probe or a logger writes in place of a reading."""

import numpy as np

from ..numerics.arrays import Array, Mask
from .anomalies import wrap_period
from .options import RARE
from .outliers import wild_samples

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
    steps = np.abs(np.diff(rest))
    margin = CODE_STEPS * float(np.median(steps[steps > 0])) if steps.any() else 0.0
    for code in np.unique(values[suspects]):
        outside = max(rest.min() - code, code - rest.max())
        is_code = values == code
        # A switch between two levels shows no typical step, and an input's steps are large.
        is_level = not steps.any() and abs(code) < LARGEST_LEVEL and is_code.mean() > RARE
        least = float(np.ptp(rest)) if code < 0 and is_input else margin
        if outside > least and (least or code < 0) and not is_level:
            faults |= is_code
    return faults


def wild_readings(values: Array) -> Mask:
    """The wild samples of an output, among which an angle's wraps are not."""
    wild = wild_samples(values)
    if wild.any() and (period := wrap_period(values)):
        known = np.isfinite(values)
        wild[known] = wild_samples(np.unwrap(values[known], period=period))
    return wild


def outliers(values: Array) -> Mask:
    """The fault codes and other wild samples of an output."""
    faults = fault_codes(values)
    return faults | wild_readings(np.where(faults, np.nan, values))
