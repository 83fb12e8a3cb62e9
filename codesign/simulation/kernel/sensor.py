"""The sending end. Measurements keep their operating point, so a tie falls as on a device."""

import math

import numpy as np

from .compiling import inlined, keep_loops_plain
from .records import (
    ADAPTIVE,
    BAND,
    COPY,
    GAUSSIAN,
    LAST,
    NEVER,
    NODE,
    PREDICTION,
    RECEIVER,
    SCALED_LAST,
    SENSOR_GAIN,
    Array,
    Records,
    Scheme,
    State,
)


@inlined
def age_references(scheme: Scheme, ends: Records, outputs: Array, row: int, m: int) -> None:
    """Let a step pass at one end of the link, and set each μ from what that end knows."""
    keep_loops_plain()
    for i in range(m):
        ends[i]["age"] += 1
    for i in range(m):
        if scheme.reference == LAST:
            reference = ends[i]["last"]
        elif scheme.reference == PREDICTION:
            reference = outputs[row, i]
        else:
            reference = scheme.settings[i]["y0"]
        if scheme.reference == SCALED_LAST:
            for j in range(m):
                if ends[j]["age"] <= len(scheme.table):
                    scale = scheme.table[int(ends[j]["age"]) - 1, i, j]
                    reference += scale * (ends[j]["last"] - scheme.settings[j]["y0"])
        ends[i]["reference"] = reference


@inlined
def _adapted(level: float, unsent: float, setting: np.void, cap: float) -> float:
    """The next squared threshold D of an adaptive rule."""
    allowance = setting["delta"] * setting["delta"]
    return min(level + (allowance - unsent * unsent) / setting["horizon"], cap * allowance)


@inlined
def _gaussian_fires(scheme: Scheme, senders: Records, chance: float, m: int) -> bool:
    keep_loops_plain()
    exponent = 0.0
    for row in range(min(len(scheme.norm), m)):
        projected = 0.0
        for i in range(m):
            projected += scheme.norm[row, i] * senders[i]["deviation"]
        exponent += projected * projected
    # Written so that a missing sample sends the others, as silence would misinform.
    fires = not chance <= math.exp(-0.5 * exponent)
    if scheme.reference == LAST or scheme.reference == SCALED_LAST:
        for i in range(m):
            fires |= senders[i]["age"] == NEVER
    return fires


@inlined
def _threshold_fires(scheme: Scheme, setting: np.void, sender: np.void) -> bool:
    if sender["age"] >= setting["max_interval"]:
        return True
    if sender["age"] < setting["min_interval"]:
        return False
    distance = abs(sender["deviation"])
    if scheme.rule == BAND:
        return distance > setting["delta"] if scheme.strict else distance >= setting["delta"]
    return scheme.rule == ADAPTIVE and distance * distance > sender["level"]


@inlined
def send_readings(
    scheme: Scheme, state: State, chance: float, has_copy: bool, n: int, m: int
) -> None:
    """Fill the message with the values to send, and NaN for the rest. NaN in y is no sample."""
    keep_loops_plain()
    senders = state.senders
    age_references(scheme, senders, state.outputs, COPY if has_copy else RECEIVER, m)
    for i in range(m):
        senders[i]["deviation"] = senders[i]["y"] - senders[i]["reference"]
    all_fire = scheme.rule == GAUSSIAN and _gaussian_fires(scheme, senders, chance, m)
    for i in range(m):
        setting, sender = scheme.settings[i], senders[i]
        state.message[i] = np.nan
        if math.isnan(sender["y"]):
            continue
        fires = all_fire if scheme.rule == GAUSSIAN else _threshold_fires(scheme, setting, sender)
        if scheme.rule == ADAPTIVE:
            unsent = 0.0 if fires else sender["deviation"]
            sender["threshold"] = math.sqrt(max(sender["level"], 0.0))
            sender["level"] = _adapted(sender["level"], unsent, setting, scheme.cap)
        if fires:
            state.message[i] = sender["last"] = sender["y"]
            sender["age"] = 0
            if has_copy:
                for j in range(n):
                    state.x[COPY, j] += scheme.gains[SENSOR_GAIN, i, j] * sender["deviation"]


@inlined
def send_estimate(scheme: Scheme, state: State, n: int, m: int) -> None:
    """Filter the samples on the node, and fill the message with its estimate or with NaN."""
    keep_loops_plain()
    x, senders, setting = state.x, state.senders, scheme.settings[0]
    for i in range(m):
        if not math.isnan(senders[i]["y"]):
            innovation = senders[i]["y"] - state.outputs[NODE, i]
            for j in range(n):
                x[NODE, j] += scheme.gains[SENSOR_GAIN, i, j] * innovation
    square = 0.0
    for row in range(len(scheme.norm)):
        weighted = 0.0
        for j in range(n):
            weighted += scheme.norm[row, j] * (x[NODE, j] - x[COPY, j])
        square += weighted * weighted
    gap, level, age = math.sqrt(square), senders[0]["level"], senders[0]["age"] + 1
    fires = age >= setting["max_interval"] or square > level
    for j in range(n):
        state.message[j] = x[NODE, j] if fires else np.nan
        if fires:
            x[COPY, j] = x[NODE, j]
    # Results are per sensor, so each sensor shows the node.
    for i in range(m):
        sender = senders[i]
        sender["age"] = 0 if fires else age
        sender["reference"] = state.outputs[COPY, i]
        sender["deviation"] = gap
        sender["threshold"] = math.sqrt(max(level, 0.0))
        sender["level"] = _adapted(level, 0.0 if fires else gap, setting, scheme.cap)
