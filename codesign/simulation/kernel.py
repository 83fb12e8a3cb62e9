"""The compiled sensor, estimator and loop that batches, logs and online use all share.

Everything compiled lives in this file, because Numba's disk cache notices changes only to the
file of the function it stores. Measurements keep their operating point, so
that a tie on the threshold falls as it does on a device.
"""

import math

import numpy as np
from numba import njit

from ..numerics.arrays import Array
from .layout import (
    BAND,
    CLOCK,
    EVENT,
    GAUSSIAN,
    IGNORE,
    LAST,
    NEVER,
    PREDICTION,
    SCALED_LAST,
    SCHEDULED,
    TRUNCATED,
    Block,
    Memory,
    Receiver,
    Scheme,
    Totals,
    Trace,
    World,
)

# With the runtime off, Numba counts no references and refuses to compile an allocation.
_OPTIONS = {
    "cache": True,
    "nogil": True,
    "_nrt": False,
    "error_model": "numpy",
    "forceinline": True,
}
_compiled = njit(**_OPTIONS)
# Sums may be reordered here, which lets the n³ products use vector instructions.
_vectorised = njit(fastmath={"reassoc", "contract"}, **_OPTIONS)

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)
_NODES = (_NODES + 1) / 2


@_compiled
def _sizes(scheme: Scheme) -> tuple[int, int]:
    """The numbers of states and sensors. A tuple's length is known when compiling."""
    if len(scheme.unrolled):
        return len(scheme.unrolled), 1
    return len(scheme.A), len(scheme.C)


@_compiled
def _reference(scheme: Scheme, memory: Memory, prediction: Array, i: int) -> float:
    """μ for sensor i, from what one end of the link remembers."""
    if scheme.reference == LAST:
        return memory.last[i]
    if scheme.reference == PREDICTION:
        return prediction[i]
    value = scheme.y0[i]
    if scheme.reference == SCALED_LAST:
        for j in range(len(memory.last)):
            if memory.age[j] <= len(scheme.table):
                value += scheme.table[int(memory.age[j]) - 1, i, j] * (
                    memory.last[j] - scheme.y0[j]
                )
    return value


@_compiled
def sense(
    scheme: Scheme, sensor: Memory, y: Array, prediction: Array, chance: float, message: Array
) -> None:
    """Fill `message` with the values to send and NaN for the rest. A NaN in y is no sample."""
    _, m = _sizes(scheme)
    fires = False
    for i in range(m):
        sensor.age[i] += 1
    if scheme.rule == GAUSSIAN:
        for i in range(m):
            sensor.deviation[i] = y[i] - _reference(scheme, sensor, prediction, i)
        exponent = 0.0
        for row in range(len(scheme.root)):
            projected = 0.0
            for i in range(m):
                projected += scheme.root[row, i] * sensor.deviation[i]
            exponent += projected * projected
        # Written so that a missing sample sends the others, as silence would misinform.
        fires = not chance <= math.exp(-0.5 * exponent)
        if scheme.reference in (LAST, SCALED_LAST):
            for i in range(m):
                fires |= sensor.age[i] == NEVER
    for i in range(m):
        if scheme.rule != GAUSSIAN:
            sensor.deviation[i] = y[i] - _reference(scheme, sensor, prediction, i)
            fires = sensor.age[i] >= scheme.max_interval[i]
            if scheme.rule == BAND and sensor.age[i] >= scheme.min_interval[i]:
                distance = abs(sensor.deviation[i])
                fires |= (
                    distance > scheme.delta[i] if scheme.strict else distance >= scheme.delta[i]
                )
        message[i] = y[i] if fires else np.nan
        if not math.isnan(message[i]):
            sensor.last[i] = y[i]
            sensor.age[i] = 0


@_compiled
def truncated_moments(low: float, high: float) -> tuple[float, float]:
    """Mean and variance of a standard normal cut to [low, high]."""
    sign = 1.0
    if low + high < 0:
        low, high, sign = -high, -low, -1.0
    if low < 3 and high - low > 0.25:
        mass = math.sqrt(math.pi / 2) * (math.erfc(low / 2**0.5) - math.erfc(high / 2**0.5))
        at_low, at_high = math.exp(-0.5 * low * low), math.exp(-0.5 * high * high)
        mean = (at_low - at_high) / mass
        return sign * mean, 1 + (low * at_low - high * at_high) / mass - mean * mean
    # The closed form cancels in a tail or a thin band: integrate from the near edge instead.
    width = high - low if low < 3 else min(high - low, 40 / low)
    mass = first = second = 0.0
    for node in range(len(_NODES)):
        offset = width * _NODES[node]
        density = _NODE_WEIGHTS[node] * math.exp(-offset * (low + 0.5 * offset))
        mass += density
        first += density * offset
        second += density * offset * offset
    return sign * (low + first / mass), second / mass - (first / mass) ** 2


@_compiled
def _condition(receiver: Receiver, size: int, shift: float, shrink: float) -> None:
    """Move the joint Gaussian of (x, y) along `receiver.cross`, its covariance with a reading."""
    cross = receiver.cross
    for i in range(size):
        receiver.mean[i] += shift * cross[i]
        scaled = shrink * cross[i]
        for j in range(i + 1):
            receiver.joint[i, j] -= scaled * cross[j]
            receiver.joint[j, i] = receiver.joint[i, j]


@_compiled
def _read_sensor(
    scheme: Scheme, receiver: Receiver, sensor: int, value: float, extra: float, band: float
) -> None:
    """Take one output as `value` with extra variance, or if `band` > 0 as within that of it."""
    n, m = _sizes(scheme)
    slot = n + sensor
    variance = receiver.joint[slot, slot] + extra
    # What is left of a perfectly known output is rounding, and must not be divided by.
    if variance <= 1e-14 * receiver.spread[slot]:
        return
    for i in range(n + m):
        receiver.cross[i] = receiver.joint[slot, i]
    surprise = value - receiver.mean[slot]
    if len(receiver.deviance):
        receiver.deviance[0] += math.log(variance) + surprise * surprise / variance
    if band > 0:
        deviation = math.sqrt(variance)
        mean, left = truncated_moments((surprise - band) / deviation, (surprise + band) / deviation)
        _condition(receiver, n + m, mean / deviation, (1 - left) / variance)
    else:
        _condition(receiver, n + m, surprise / variance, 1 / variance)


@_compiled
def _read_silent_band(scheme: Scheme, receiver: Receiver, i: int) -> None:
    age = receiver.memory.age[i]
    if age == NEVER or age < scheme.min_interval[i] or scheme.delta[i] == np.inf:
        return
    band = scheme.delta[i]
    if age >= scheme.max_interval[i]:
        band *= 1 + age // scheme.max_interval[i]
    value = receiver.expected[i]
    if scheme.silence == TRUNCATED:
        _read_sensor(scheme, receiver, i, value, 0.0, band)
        return
    extra = band * band / 3
    if abs(receiver.slope[i]) > scheme.least_slope[i]:
        value += math.copysign(band / 2, receiver.slope[i])
        extra /= 4
    _read_sensor(scheme, receiver, i, value, extra, 0.0)


@_compiled
def _read_gaussian_silence(scheme: Scheme, receiver: Receiver) -> None:
    """With Y = FᵀF, silence measures F y as F μ with unit variance. Y is never inverted."""
    n, m = _sizes(scheme)
    if scheme.reference in (LAST, SCALED_LAST):
        for i in range(m):
            if receiver.memory.age[i] == NEVER:
                return
    for row in range(len(scheme.root)):
        for slot in range(n + m):
            total = 0.0
            for i in range(m):
                total += scheme.root[row, i] * receiver.joint[slot, n + i]
            receiver.cross[slot] = total
        variance, surprise = 1.0, 0.0
        for i in range(m):
            variance += scheme.root[row, i] * receiver.cross[n + i]
            surprise += scheme.root[row, i] * (receiver.expected[i] - receiver.mean[n + i])
        _condition(receiver, n + m, surprise / variance, 1 / variance)


@_compiled
def correct(scheme: Scheme, receiver: Receiver, message: Array, sampled: Array) -> None:
    """The measurement update. NaN in `message` is silence, unless `sampled` is NaN too."""
    n, m = _sizes(scheme)
    memory = receiver.memory
    for i in range(m):
        memory.age[i] += 1
    silent = 0
    for i in range(m):
        receiver.expected[i] = _reference(scheme, memory, receiver.prediction, i)
        if not math.isnan(message[i]):
            if scheme.silence == SCHEDULED:
                for j in range(n):
                    receiver.mean[j] += scheme.L1[j, i] * (message[i] - receiver.prediction[i])
            else:
                _read_sensor(scheme, receiver, i, message[i], 0.0, 0.0)
        elif not math.isnan(sampled[i]):
            silent += 1
    if silent and scheme.silence == EVENT and scheme.rule == GAUSSIAN:
        # The sensors send together, so a part of a message means that the rest was lost.
        if silent == m:
            _read_gaussian_silence(scheme, receiver)
    elif silent and scheme.silence != IGNORE:
        for i in range(m):
            if not math.isnan(message[i]) or math.isnan(sampled[i]):
                continue
            if scheme.silence != SCHEDULED:
                if scheme.rule != CLOCK:
                    _read_silent_band(scheme, receiver, i)
            elif memory.age[i] != NEVER or scheme.reference not in (LAST, SCALED_LAST):
                surprise = receiver.expected[i] - receiver.prediction[i]
                for j in range(n):
                    receiver.mean[j] += scheme.L0[j, i] * surprise
    for i in range(m):
        if not math.isnan(message[i]):
            fitted = 0.0
            for j in range(n):
                fitted += scheme.C[i, j] * receiver.mean[j]
            receiver.slope[i] = (fitted - receiver.fitted[i]) / memory.age[i]
            receiver.fitted[i] = fitted
            memory.last[i] = message[i]
            memory.age[i] = 0


@_compiled
def _advance(scheme: Scheme, x: Array, u: Array, scratch: Array) -> None:
    n, _ = _sizes(scheme)
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += scheme.A[i, j] * x[j]
        for j in range(len(u)):
            total += scheme.Bu[i, j] * u[j]
        scratch[i] = total
    for i in range(n):
        x[i] = scratch[i]


@_compiled
def expect(scheme: Scheme, receiver: Receiver) -> None:
    """Extend the prior of x to the joint prior of (x, y)."""
    n, m = _sizes(scheme)
    joint = receiver.joint
    for i in range(m):
        total = scheme.y0[i]
        for j in range(n):
            total += scheme.C[i, j] * receiver.mean[j]
        receiver.prediction[i] = receiver.mean[n + i] = total
        if scheme.silence == SCHEDULED:
            continue
        for column in range(n + i + 1):
            total = scheme.R[i, column - n] if column >= n else 0.0
            for j in range(n):
                total += scheme.C[i, j] * joint[column, j]
            joint[n + i, column] = joint[column, n + i] = total
        receiver.spread[n + i] = joint[n + i, n + i]


@_vectorised
def predict(scheme: Scheme, receiver: Receiver, u: Array) -> None:
    """The time update."""
    n, _ = _sizes(scheme)
    A, joint, product = scheme.A, receiver.joint, receiver.product
    _advance(scheme, receiver.mean, u, receiver.cross)
    if scheme.silence != SCHEDULED:
        for i in range(n):
            for j in range(n):
                total = 0.0
                for k in range(n):
                    total += A[i, k] * joint[j, k]
                product[i, j] = total
        for i in range(n):
            for j in range(i + 1):
                total = scheme.H[i, j]
                for k in range(n):
                    total += product[i, k] * A[j, k]
                joint[i, j] = joint[j, i] = total
    expect(scheme, receiver)


@_compiled
def _add_covariance(total: Array, joint: Array, n: int) -> None:
    for i in range(n):
        for j in range(i + 1):
            total[i, j] += joint[i, j]


@_compiled
def _tally(
    scheme: Scheme, world: World, sensor: Memory, receiver: Receiver, totals: Totals
) -> None:
    n, m = _sizes(scheme)
    x = world.x
    for i in range(n):
        error = x[i] - receiver.mean[i]
        totals.state[i] += x[i] * x[i]
        for j in range(i + 1):
            totals.error[i, j] += error * (x[j] - receiver.mean[j])
    for i in range(m):
        if sensor.age[i] == 0:
            totals.sent[i] += 1
        else:
            totals.deviation[i] += sensor.deviation[i] ** 2
        totals.step[i] += abs(world.y[i] - world.previous_y[i])
        world.previous_y[i] = world.y[i]


@_compiled
def _record(world: World, sensor: Memory, receiver: Receiver, trace: Trace, k: int) -> None:
    for i in range(len(world.x)):
        trace.x[k, i] = world.x[i]
        trace.xhat[k, i] = receiver.mean[i]
    for i in range(len(world.y)):
        trace.y[k, i] = world.y[i]
        trace.reference[k, i] = world.y[i] - sensor.deviation[i]
        trace.prediction[k, i] = receiver.prediction[i]
        trace.variance[k, i] = receiver.spread[len(world.x) + i]
        trace.sent[k, i] = sensor.age[i] == 0
        trace.received[k, i] = not math.isnan(world.message[i])
    for i in range(len(world.u)):
        trace.u[k, i] = world.u[i]


@_compiled
def run_block(
    scheme: Scheme,
    world: World,
    sensor: Memory,
    receiver: Receiver,
    block: Block,
    totals: Totals,
    trace: Trace,
) -> None:
    """Run one step per row of `block.v`. An empty array in `block` or `trace` is switched off."""
    n, m = _sizes(scheme)
    x, y, u, message = world.x, world.y, world.u, world.message
    is_log = len(block.w) == 0  # then v is the measurement, and there is no plant to advance
    for k in range(len(block.v)):
        for i in range(m):
            if is_log:
                y[i] = block.v[k, i]
                continue
            total = scheme.y0[i]
            for j in range(n):
                total += scheme.C[i, j] * x[j]
            for j in range(block.v.shape[1]):
                total += world.v_gain[i, j] * block.v[k, j]
            y[i] = total
        chance = block.chance[k] if len(block.chance) else 0.0
        sense(scheme, sensor, y, receiver.prediction, chance, message)
        if len(block.luck):
            for i in range(m):
                if block.luck[k, i] < world.loss[i]:
                    message[i] = np.nan
        if scheme.silence != SCHEDULED:
            _add_covariance(totals.prior, receiver.joint, n)
        correct(scheme, receiver, message, y)
        if scheme.silence != SCHEDULED:
            _add_covariance(totals.posterior, receiver.joint, n)
        for i in range(len(u)):
            total = block.u[k, i] if len(block.u) else 0.0
            for j in range(n):
                total -= world.feedback[i, j] * receiver.mean[j]
            u[i] = total
        _tally(scheme, world, sensor, receiver, totals)
        if len(trace.x):
            _record(world, sensor, receiver, trace, k)
        if not is_log:
            _advance(scheme, x, u, receiver.cross)
            for i in range(n):
                total = x[i] + world.drift[i]
                for j in range(block.w.shape[1]):
                    total += world.w_gain[i, j] * block.w[k, j]
                x[i] = total
        predict(scheme, receiver, u)
