"""The ledger of a sensor that can run code: what silence costs, and whether it can be afforded.

`memory[0]` has a row for each column of the odds: an earlier message less the newest, run forward
to now. The last of those is the mean of all older ones, and the rows after it are their covariance.
`memory[1]` is working space. A sender has the `numbers` from one column up to another.
"""

import math

import numpy as np

from .algebra import multiply
from .compiling import called, inlined, keep_loops_plain
from .records import LEAST_LEVEL, TOLERANCE_DEBT, Array

Span = tuple[int, int]


@inlined
def is_overdrawn(account: np.void, cap: float, is_lossy: bool) -> bool:
    level, allowance = account["level"], account["allowance"]
    if is_lossy and level > -(TOLERANCE_DEBT if account["price"] > 0 else cap) * allowance:
        level = max(level, LEAST_LEVEL * allowance)
    return account["size"] > level


@inlined
def book(account: np.void, cap: float) -> None:
    allowance = account["allowance"]
    change = (allowance - account["cost"]) / account["horizon"]
    account["level"] = min(account["level"] + change, cap * allowance)


@called
def weigh(
    account: np.void, odds: Array, norm: Array, gap: Array, held: Array, rows: Span, numbers: Span
) -> None:
    """Set the account's size and cost, where `gap` is the truth less the newest message."""
    keep_loops_plain()
    size = chance = 0.0
    tail = len(odds) - 1
    for row in range(*rows):
        for lost in range(len(odds)):
            if odds[lost] == 0:
                continue
            off = 0.0
            for i in range(*numbers):
                off += norm[row, i] * (gap[i] - held[lost, i])
            size += odds[lost] * off * off
            if account["price"] > 0:
                chance += odds[lost] * (1.0 if lost == tail else _chance_outside(account, off))
        for i in range(numbers[0], numbers[1] if odds[tail] > 0 else 0):
            for j in range(*numbers):
                size += odds[tail] * norm[row, i] * held[tail + 1 + i, j] * norm[row, j]
    account["cost"] = account["price"] * chance if account["price"] > 0 else size
    # A wide gap is the likeliest to stay outside. But only the chance shows when to repeat.
    account["size"] = size if odds[0] == 1 else account["cost"]


@inlined
def _chance_outside(account: np.void, off: float) -> float:
    tolerance, spread = account["tolerance"], math.sqrt(2) * account["own_rms"]
    if spread == 0:
        return 1.0 if abs(off) > tolerance else 0.0
    return (math.erfc((tolerance - off) / spread) + math.erfc((tolerance + off) / spread)) / 2


@called
def remember(held: Array, tail: int, again: float, change: Array, numbers: Span) -> None:
    """Let each message grow older by one, as a new one leaves that is `change` from the last."""
    keep_loops_plain()
    for i in range(*numbers):
        apart = (1 - again) * (held[tail - 1, i] - held[tail, i])
        for j in range(*numbers):
            spread = held[tail + 1 + i, j] + apart * (held[tail - 1, j] - held[tail, j])
            held[tail + 1 + i, j] = again * spread
    for i in range(*numbers):
        held[tail, i] = again * held[tail, i] + (1 - again) * held[tail - 1, i] - change[i]
        for lost in range(tail - 1, 0, -1):
            held[lost, i] = held[lost - 1, i] - change[i]


@called
def run_memory_forward(memory: Array, A_T: Array) -> None:
    """Inputs move every message alike, so their differences follow A alone."""
    keep_loops_plain()
    held, product, (n, width) = memory[0], memory[1], A_T.shape
    messages = len(held) - n
    multiply(held, A_T, product, len(held), n, width, True)
    for i in range(n):
        for lost in range(messages):
            held[lost, i] = product[lost, i]
        for j in range(i):
            upper, lower = product[messages + j, i], product[messages + i, j]
            product[messages + j, i], product[messages + i, j] = lower, upper
    multiply(product[messages:], A_T, held[messages:], n, n, width, True)


@called
def rounded(grid: Array, value: float) -> float:
    """As a message holds it. A value beyond the grid is left for the codec to flag."""
    lowest, step, top = grid[0], grid[1], grid[2]
    if step == 0:
        return np.float64(np.float32(value))
    code = np.floor((value - lowest) / step + 0.5)
    return lowest + code * step if 0 <= code <= top else value
