"""The sending end. Measurements keep their operating point, so a tie falls as on a device."""

import math

import numpy as np

from .compiling import inlined, keep_loops_plain
from .ledger import book, is_overdrawn, remember, rounded, weigh
from .records import (
    ADAPTIVE,
    BAND,
    COPY,
    DEAD_SHARE,
    GAP,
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
def _is_due(setting: np.void, sender: np.void, has_moved: bool) -> bool:
    """What the timers make of the rule's answer."""
    if sender["age"] >= setting["max_interval"]:
        return True
    return (has_moved or sender["repeats"] > 0) and sender["age"] >= setting["min_interval"]


@inlined
def _has_moved(scheme: Scheme, setting: np.void, sender: np.void, account: np.void) -> bool:
    """The rule of a sensor that sends its own reading. A new rule gets its branch here."""
    distance = abs(sender["deviation"])
    if scheme.rule == BAND:
        return distance > setting["delta"] if scheme.strict else distance >= setting["delta"]
    return scheme.rule == ADAPTIVE and is_overdrawn(account, scheme.cap, scheme.is_lossy)


@inlined
def _weigh_reading(scheme: Scheme, state: State, i: int, gap: float, is_plain: bool) -> None:
    account = state.accounts[i]
    if is_plain or not len(state.memory[0]):
        account["size"] = account["cost"] = gap * gap
    else:
        state.vectors[GAP, i], own = gap, (i, i + 1)
        weigh(account, scheme.odds[i], scheme.norm, state.vectors[GAP], state.memory[0], own, own)


@inlined
def send_readings(
    scheme: Scheme, state: State, chance: float, has_copy: bool, n: int, m: int, is_plain: bool
) -> None:
    """Fill the message with the values to send, and NaN for the rest. NaN in y is no sample."""
    keep_loops_plain()
    senders, has_ledger = state.senders, scheme.rule == ADAPTIVE
    age_references(scheme, senders, state.outputs, COPY if has_copy else RECEIVER, m)
    for i in range(m):
        senders[i]["deviation"] = senders[i]["y"] - senders[i]["reference"]
    all_fire = scheme.rule == GAUSSIAN and _gaussian_fires(scheme, senders, chance, m)
    for i in range(m):
        setting, sender, account = scheme.settings[i], senders[i], state.accounts[i]
        state.message[i], left = np.nan, sender["deviation"]
        if math.isnan(sender["y"]):
            continue
        if has_ledger:
            _weigh_reading(scheme, state, i, left, is_plain)
        if scheme.rule == GAUSSIAN:
            fires = all_fire
        else:
            fires = _is_due(setting, sender, _has_moved(scheme, setting, sender, account))
        if fires:
            value = sender["y"]
            if not is_plain and len(scheme.grid):
                value = rounded(scheme.grid[i], value)
            left, change = sender["y"] - value, value - sender["reference"]
            if not is_plain and len(state.memory[0]) and sender["age"] != NEVER:
                state.vectors[GAP, i], tail = change, scheme.odds.shape[1] - 1
                remember(state.memory[0], tail, setting["again"], state.vectors[GAP], (i, i + 1))
            state.message[i] = sender["last"] = value
            sender["age"], sender["repeats"] = 0, sender["repeats"] - 1
            if has_ledger:
                _weigh_reading(scheme, state, i, left, is_plain)
            if has_copy:
                for j in range(n):
                    state.x[COPY, j] += scheme.gains[SENSOR_GAIN, i, j] * change
        sender["unsent"] = account["cost"] if has_ledger else left * left
        if has_ledger:
            sender["threshold"] = math.sqrt(max(account["level"], 0.0))
            book(account, scheme.cap)


@inlined
def _weigh_estimate(scheme: Scheme, state: State, n: int) -> None:
    """One account covers all rows of the norm, or each has a row of its own."""
    keep_loops_plain()
    gap, norm, accounts = state.vectors[GAP], scheme.norm, state.accounts
    for j in range(n):
        gap[j] = state.x[NODE, j] - state.x[COPY, j]
    for index in range(len(accounts)):
        rows = (0, len(norm)) if len(accounts) == 1 else (index, index + 1)
        if len(state.memory[0]):
            weigh(accounts[index], scheme.odds[0], norm, gap, state.memory[0], rows, (0, n))
            continue
        square = 0.0
        for row in range(*rows):
            weighted = 0.0
            for j in range(n):
                weighted += norm[row, j] * gap[j]
            square += weighted * weighted
        accounts[index]["size"] = accounts[index]["cost"] = square


@inlined
def _filter_samples(scheme: Scheme, state: State, n: int, m: int) -> bool:
    """Correct the node's estimate, and say whether a probe that it needs seems dead."""
    keep_loops_plain()
    is_dead = False
    for i in range(m):
        sender, setting = state.senders[i], scheme.settings[i]
        if math.isnan(sender["y"]):
            sender["unsampled"] += setting["is_read"]
            is_dead |= sender["unsampled"] > DEAD_SHARE * setting["max_interval"]
            continue
        sender["unsampled"], innovation = 0, sender["y"] - state.outputs[NODE, i]
        for j in range(n):
            state.x[NODE, j] += scheme.gains[SENSOR_GAIN, i, j] * innovation
    return is_dead


@inlined
def _is_resting(scheme: Scheme, state: State, index: int, m: int) -> bool:
    """The account of a reading neither earns nor spends in a step without one."""
    return (
        index < m and scheme.settings[index]["is_row"] > 0 and math.isnan(state.senders[index]["y"])
    )


@inlined
def send_estimate(scheme: Scheme, state: State, n: int, m: int) -> None:
    """Fill the message with the node's estimate or with NaN, or with infinity for a dead probe."""
    keep_loops_plain()
    x, node, setting, accounts = state.x, state.senders[0], scheme.settings[0], state.accounts
    is_dead = _filter_samples(scheme, state, n, m)
    _weigh_estimate(scheme, state, n)
    has_moved, size, level = False, accounts[0]["size"], accounts[0]["level"]
    for index in range(len(accounts)):
        account = accounts[index]
        if not _is_resting(scheme, state, index, m):
            has_moved |= is_overdrawn(account, scheme.cap, scheme.is_lossy)
        if account["size"] * level > size * account["level"]:
            size, level = account["size"], account["level"]
    node["age"] += 1
    fires = _is_due(setting, node, has_moved)
    for j in range(n):
        state.message[j] = np.inf if fires else np.nan
    if fires and (has_moved or not is_dead):
        for j in range(n):
            value = rounded(scheme.grid[j], x[NODE, j]) if len(scheme.grid) else x[NODE, j]
            state.vectors[GAP, j] = value - x[COPY, j]
            state.message[j] = x[COPY, j] = value
        if len(state.memory[0]) and node["age"] != NEVER:
            tail = scheme.odds.shape[1] - 1
            remember(state.memory[0], tail, setting["again"], state.vectors[GAP], (0, n))
        node["repeats"] -= 1
        _weigh_estimate(scheme, state, n)
    unsent, age = 0.0, 0.0 if fires else node["age"]
    for index in range(len(accounts)):
        if not _is_resting(scheme, state, index, m):
            unsent += accounts[index]["cost"]
            book(accounts[index], scheme.cap)
    # Results are per sensor, so each sensor shows the node, by its row that is nearest to sending.
    for i in range(m):
        sender = state.senders[i]
        sender["age"], sender["unsent"] = age, unsent
        sender["reference"] = state.outputs[COPY, i]
        sender["deviation"], sender["threshold"] = math.sqrt(abs(size)), math.sqrt(max(level, 0.0))
