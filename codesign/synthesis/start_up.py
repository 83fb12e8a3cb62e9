"""Trade a sliver of the threshold for a gain that settles sooner.

The least bound often puts no price on a mode that no noise excites, and leaves it all but
uncorrected. Designing for a little extra noise along the slow modes speeds them up.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy

from ..model.statistics import SETTLED, decay_steps
from ..numerics.arrays import Array
from ..numerics.equations import gramian


class Trade(NamedTuple):
    """A gain slower than `steps` may give up the part `loss` of its allowance, for a `speed_up`.

    An H∞ filter can be far faster than it was aimed to be, so the search for it starts at an aim
    that is slower by `spare_doublings`.
    """

    steps: int
    loss: float
    speed_up: float
    spare_doublings: int = 0


TRADES = (Trade(100, 2e-4, 2), Trade(2000, 3.5e-3, 4, spare_doublings=4))
# With the margins that a certificate then needs, no trade may lose more than this.
MAX_LOSS = 4.5e-3
# Eigenvalues of the slow modes' information below this part of the largest are rounding.
RANK_TOLERANCE = 1e-14
# Modes of the error up to this many times faster than the aim get noise too, lest they slow down.
NEARLY_SLOW = 2
SLOWEST_AIM = 2.0**30

Candidate = TypeVar("Candidate")


class Loop(NamedTuple):
    """The error's dynamics F, and the rows through which it shows, each against noise of size 1."""

    F: Array
    rows: Array


def is_much_slower(F: Array, other: Array) -> bool:
    steps, trade = decay_steps(F), TRADES[-1]
    return steps > max(trade.steps, trade.speed_up * decay_steps(other))


def sped_up(
    loop: Loop,
    redesign: Callable[[Array, float], Candidate | None],
    dynamics: Callable[[Candidate], Array],
    trades: Sequence[Trade] = TRADES,
) -> Candidate | None:
    """The best of the `trades`, or None if none is worth making.

    `redesign(B, loss)` is the design for extra noise through B, if it loses no more.
    """
    best, steps = None, decay_steps(loop.F)
    for trade in trades:
        if steps <= trade.steps:
            break
        to_beat = steps / trade.speed_up
        # Bisect on the aimed time constant of 2^k steps, after trying the least useful change.
        too_fast = 0
        least_useful = math.ceil(math.log2(min(to_beat / -math.log(SETTLED), SLOWEST_AIM)))
        aim = least_useful + trade.spare_doublings
        within_loss = aim + 1
        while too_fast < aim < within_loss:
            if (candidate := redesign(slow_mode_noise(loop, aim), trade.loss)) is None:
                too_fast = aim
            else:
                within_loss = aim
                if (settles := decay_steps(dynamics(candidate))) < to_beat:
                    best, steps, to_beat = candidate, settles, settles
            aim = (too_fast + within_loss) // 2
    return best


def slow_mode_noise(loop: Loop, doublings: int) -> Array:
    """A B for whose noise a filter follows every slow mode within about 2^doublings steps.

    A Kalman filter's bandwidth is the root of the noise times the information of one step.
    """
    horizon = 2.0**doublings
    radius = math.exp(-NEARLY_SLOW / horizon)
    try:
        _, Z, slow = scipy.linalg.schur(loop.F, sort=lambda x, y: math.hypot(x, y) > radius)
    except np.linalg.LinAlgError:  # reordering moved a pole across that circle
        return np.zeros((len(loop.F), 0))
    basis = Z[:, :slow]
    rows = loop.rows @ basis
    information = gramian((basis.T @ loop.F @ basis).T, rows.T @ rows, doublings)
    amounts, axes = np.linalg.eigh(information)
    is_seen = amounts > RANK_TOLERANCE * amounts.max(initial=0)
    return basis @ axes[:, is_seen] / np.sqrt(amounts[is_seen] * horizon)
