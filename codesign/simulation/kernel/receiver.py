"""The receiving end: what each estimator makes of a message, and of silence."""

import math

from .compiling import inlined, keep_loops_plain
from .records import (
    ADAPTIVE,
    CLOCK,
    GAUSSIAN,
    IGNORE,
    LAST,
    NEVER,
    RECEIVED_GAIN,
    RECEIVER,
    SCALED_LAST,
    SILENT_GAIN,
    TRUNCATED,
    Dynamics,
    Records,
    Scheme,
    State,
)


@inlined
def correct_observer(scheme: Scheme, state: State, n: int, m: int) -> None:
    keep_loops_plain()
    needs_last = scheme.reference == LAST or scheme.reference == SCALED_LAST
    for i in range(m):
        listener, value, gain = state.listeners[i], state.message[i], RECEIVED_GAIN
        if math.isnan(value):
            if math.isnan(state.senders[i]["y"]) or (needs_last and listener["age"] == NEVER):
                continue
            value, gain = listener["reference"], SILENT_GAIN
        innovation = value - state.outputs[RECEIVER, i]
        for j in range(n):
            state.x[RECEIVER, j] += scheme.gains[gain, i, j] * innovation


@inlined
def _add_reading(readings: Records, count: int, direction: int, extra: float, band: float) -> int:
    reading = readings[count]
    reading["direction"], reading["extra"], reading["band"] = direction, extra, band
    return count + 1


@inlined
def list_readings(scheme: Scheme, state: State, readings: Records, m: int) -> int:
    """What this step tells a Kalman filter, messages first. Returns the number of readings."""
    keep_loops_plain()
    count = silent = unheard = 0
    for i in range(m):
        listener, value = state.listeners[i], state.message[i]
        if math.isnan(value):
            value = listener["reference"]
            silent += not math.isnan(state.senders[i]["y"])
            unheard += listener["age"] == NEVER
        else:
            count = _add_reading(readings, count, i, 0.0, 0.0)
        listener["innovation"] = value - state.outputs[RECEIVER, i]
    if silent == 0 or scheme.silence == IGNORE or scheme.rule == CLOCK:
        return count
    if scheme.rule == GAUSSIAN:
        # The sensors send together, so a part of a message means that the rest was lost.
        needs_last = scheme.reference == LAST or scheme.reference == SCALED_LAST
        if silent == m and not (needs_last and unheard):
            # With Y = FᵀF, silence measures F y as F μ with unit variance. Y is never inverted.
            for row in range(min(len(scheme.norm), m)):
                count = _add_reading(readings, count, m + row, 1.0, 0.0)
        return count
    for i in range(m):
        setting, listener = scheme.settings[i], state.listeners[i]
        age, band = listener["age"], setting["delta"]
        if not math.isnan(state.message[i]) or math.isnan(state.senders[i]["y"]):
            continue
        if age == NEVER or age < setting["min_interval"] or math.isinf(band):
            continue
        if age >= setting["max_interval"]:
            band *= 1 + math.floor(age / setting["max_interval"])
        extra = band * band if scheme.rule == ADAPTIVE else band * band / 3
        if scheme.silence == TRUNCATED:
            extra = 0.0
        elif abs(listener["slope"]) > setting["min_slope"]:
            listener["innovation"] += math.copysign(band / 2, listener["slope"])
            extra /= 4
        count = _add_reading(
            readings, count, i, extra, band if scheme.silence == TRUNCATED else 0.0
        )
    return count


@inlined
def remember_messages(dynamics: Dynamics, state: State, n: int, m: int, p: int) -> None:
    """Note each value that arrived, and the slope of the fitted output since the one before."""
    keep_loops_plain()
    for i in range(m):
        if math.isnan(state.message[i]):
            continue
        listener, fitted = state.listeners[i], 0.0
        for j in range(n):
            fitted += dynamics.C[i, j] * state.x[RECEIVER, j]
        if dynamics.has_feedthrough:
            for j in range(p):
                fitted += dynamics.D[i, j] * state.u[j]
        listener["slope"] = (fitted - listener["fitted"]) / listener["age"]
        listener["fitted"] = fitted
        listener["last"] = state.message[i]
        listener["age"] = 0
