"""The estimator through periods with no message, in a time that does not grow with their number."""

import math

import numpy as np

from ..numerics.arrays import Array, Mask
from ..simulation.kernel import records
from ..simulation.machine import NO_HISTORY, Machine, measured_block

RECEIVING = records.FORECAST | records.CORRECT | records.ACT | records.PREDICT
BLOCK_PERIODS = 1024
# A Kalman filter's covariance is followed this far into a silence, and then kept.
MAX_STEPPED_PERIODS = 2**16
SETTLED = 1e-14
# A sensor that predicts may need the receiver to round as it does, so this many are not skipped.
MAX_COPIED_PERIODS = 2**22
# Probes this much larger than the state leave no rounding of it in their response.
PROBE_RATIO = 2.0**26


def run_periods(
    machine: Machine, count: int, u: Array, missing: Mask, history: records.History = NO_HISTORY
) -> None:
    """Take the machine's message in each of `count` periods. `u` counts from `u0`."""
    sampled, inputs = np.empty((count, len(missing))), np.empty((count, len(u)))
    sampled[:], inputs[:] = np.where(missing, np.nan, 0), u
    machine.run(measured_block(sampled, inputs), machine.new_totals(), history, RECEIVING)


def skip_silence(machine: Machine, count: int, u: Array, missing: Mask) -> None:
    """Step until the gain is steady, after which every silent period is the same affine map."""
    stepped = 0
    least_stepped = MAX_COPIED_PERIODS if machine.scheme.reference == records.PREDICTION else 0
    while count > BLOCK_PERIODS:
        before = machine.belief.joint.copy()
        run_periods(machine, BLOCK_PERIODS, u, missing)
        count, stepped = count - BLOCK_PERIODS, stepped + BLOCK_PERIODS
        # The comparison fails for a covariance that has overflowed, which then counts as settled.
        with np.errstate(over="ignore", invalid="ignore"):
            is_changing = (np.abs(machine.belief.joint - before) > SETTLED * np.abs(before)).any()
            if stepped < least_stepped or (is_changing and stepped < MAX_STEPPED_PERIODS):
                continue
            skipped = int(min(count, _periods_alike(machine, missing)))
            machine.state.x[records.RECEIVER] += _drift(machine, skipped, u, missing)
        machine.state.listeners["age"] += skipped
        count, stepped = count - skipped, 0
    if count:
        run_periods(machine, count, u, missing)


def _periods_alike(machine: Machine, missing: Mask) -> float:
    """For how many more periods silence is read as in the last one, before a timer changes that."""
    alike = [math.inf]
    for i in np.flatnonzero(~missing):
        age, setting = machine.state.listeners["age"][i], machine.scheme.settings[i]
        if age == records.NEVER:
            continue
        if age <= len(machine.scheme.table):
            return 0
        if age < setting["min_interval"]:
            alike.append(setting["min_interval"] - age - 1)
        alike.append(setting["max_interval"] - age % setting["max_interval"] - 1)
    return min(alike)


def _drift(machine: Machine, count: int, u: Array, missing: Mask) -> Array:
    """How far `count` periods move x, by a power of the map that one period is found to be."""

    def after_one_period(start: Array) -> Array:
        probe = machine.copy()
        probe.state.x[records.RECEIVER] = start
        run_periods(probe, 1, u, missing)
        return probe.state.x[records.RECEIVER]

    x = machine.state.x[records.RECEIVER]
    n, following = len(x), after_one_period(x)
    if np.array_equal(following, x):
        return np.zeros(n)
    size = PROBE_RATIO * np.exp2(np.ceil(np.log2(np.abs([*x, *following, 1.0]).max())))
    one_period = np.eye(n + 1)
    for j, direction in enumerate(np.eye(n)):
        one_period[:n, j] = (after_one_period(x + size * direction) - following) / size
    one_period[:n, n] = following - x
    return np.linalg.matrix_power(one_period, count)[:n, n]
