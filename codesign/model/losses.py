"""What a link's losses mean for a sender that is not told of them."""

from typing import NamedTuple

import numpy as np

from ..errors import InfeasibleError
from ..numerics.arrays import Array
from ..numerics.equations import gramian, spectral_radius
from .link import MAX_RUN, Link, make_link
from .statistics import row_variances

# A ledger keeps at most this many messages apart, and folds the older ones together.
MOST_HELD = 64
# A sensor repeats its first sample until the chance that none has arrived is down to this. Four
# losses at 10% reach it, however they round.
UNHEARD = 1e-4 * (1 + 1e-9)
# The tail that covers a record's longest runs is sought among this many rates of decay.
DECAYS_TRIED = 64
TAIL_PART = 0.01


class Odds(NamedTuple):
    """Which of its messages the receiver holds, with a row for each sender.

    `weights[:, j]` is the chance that exactly the last j were lost. The last column is for all the
    longer runs together, whose chances fall by the factor `again` from one to the next. A sender
    starts with `repeats` messages, of which one almost surely arrives.
    """

    weights: Array
    again: Array
    repeats: Array


class Gap(NamedTuple):
    """How far a message is from the truth as it ages: `rows` s, for s⁺ = `A` s + white noise.

    `noise` is the covariance of that noise, and `start` of s when the message leaves.
    """

    A: Array
    noise: Array
    start: Array
    rows: Array


def loss_chances(link: Link) -> Array:
    """For each sensor, the chance of losing a message after 0, 1, 2, … losses in a row.

    The last column holds for any longer run too.
    """
    first, again = link.loss.copy(), link.loss.copy()
    if link.burst is not None:
        # Gilbert's two-state chain, whose stationary loss is `loss` and whose runs average `burst`.
        some = (link.loss > 0) & (link.loss < 1)
        first[some] = link.loss[some] / (link.burst[some] * (1 - link.loss[some]))
        again[some] = 1 - 1 / link.burst[some]
    chances = np.column_stack((first, again))
    if link.runs is not None:
        reached = np.cumsum(link.runs[::-1])[::-1]
        chances = np.tile(np.append(reached[1:] / reached[:-1], 0), (len(first), 1))
    limits = np.where((link.loss > 0) & (link.max_lost <= MAX_RUN), link.max_lost, np.inf)
    lengths = np.arange(max(chances.shape[1], int(limits[limits < np.inf].max(initial=0)) + 1))
    chances = chances[:, np.minimum(lengths, chances.shape[1] - 1)]
    return np.where(lengths < limits[:, None], np.minimum(chances, 1), 0)


def holding_odds(link: Link | None, senders: int, tail_share: float = 1.0) -> Odds:
    """Messages are kept apart until the older ones are geometric, and have at most `tail_share`."""
    if link is None or not link.is_lossy:
        return Odds(np.tile([1.0, 0.0], (senders, 1)), np.zeros(senders), np.ones(senders))
    chances = loss_chances(make_link(max(senders, link.loss.size), {}, link))[:senders]
    if (chances[:, -1] == 1).any():
        raise InfeasibleError("the link loses every message, so no sensor can keep a promise on it")
    again, depth = chances[:, -1], chances.shape[1] - 1
    chances = np.pad(chances, ((0, 0), (0, MOST_HELD + 1)), mode="edge")
    shares = np.cumprod(np.column_stack((np.ones(senders), chances[:, :-1])), axis=1)
    shares[:, -1] /= 1 - again
    shares /= shares.sum(axis=1, keepdims=True)
    beyond = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1]
    repeats = np.minimum((beyond > UNHEARD).sum(axis=1), MOST_HELD).astype(float)
    depth = max(depth + (not again.any()), int((beyond > tail_share).sum(axis=1).max()), 1)
    if depth <= MOST_HELD or (chances[:, MOST_HELD:] == again[:, None]).all():
        depth = min(depth, MOST_HELD)
        return Odds(np.column_stack((shares[:, :depth], beyond[:, depth])), again, repeats)
    tails, again = np.transpose([_covering_tail(row) for row in shares[:, MOST_HELD:]])
    return Odds(np.column_stack((shares[:, :MOST_HELD], tails)), again, repeats)


def unbooked_share(outside: float) -> float:
    """A ledger of chances takes its tail as outside, so that must be a small part of `outside`."""
    return 1.0 if outside == 1 else TAIL_PART * outside


def _covering_tail(shares: Array) -> tuple[float, float]:
    """The sum and the ratio of a small geometric series that is nowhere below these shares."""
    (lengths,) = np.nonzero(shares)
    if not len(lengths):
        return 0.0, 0.0
    ratios = 1 - 1 / np.geomspace(2, 2 * len(shares), DECAYS_TRIED)
    log_firsts = (np.log(shares[lengths]) - np.outer(np.log(ratios), lengths)).max(axis=1)
    best = np.argmin(log_sums := log_firsts - np.log1p(-ratios))
    return float(np.exp(log_sums[best])), float(ratios[best])


@np.errstate(all="ignore")
def held_variances(gap: Gap, weights: Array, again: float, interval: int) -> Array:
    """The variance of each row of a gap, if a message leaves every `interval` steps.

    It is shaped (messages lost, steps since the last left, rows), to go with one sender's odds.
    """
    A, noise, X = np.eye(len(gap.A)), np.zeros_like(gap.noise), gap.start
    later, added = [], []
    for _ in range(interval):
        later.append(gap.rows @ A)
        added.append(row_variances(gap.rows, noise))
        A, noise = gap.A @ A, gap.A @ noise @ gap.A.T + gap.noise
    covariances = [X]
    for _ in weights[1:]:
        covariances.append(A @ covariances[-1] @ A.T + noise)
    # The mean over the geometric tail solves a Lyapunov equation, if it exists at all.
    tail = gramian(again**0.5 * A, (1 - again) * covariances[-1] + again * noise)
    is_bounded = np.isfinite(A).all() and again * spectral_radius(A) ** 2 < 1
    covariances[-1] = tail if is_bounded else np.full_like(X, np.inf)
    rows = np.array(later)
    variances = np.array([row_variances(rows, each) + added for each in covariances])
    variances = np.where(np.isnan(variances), np.inf, np.abs(variances))
    return np.where(weights[:, None, None] > 0, variances, 0)


def delivered_share(link: Link) -> Array:
    """The least part of each sensor's messages that arrives."""
    return np.maximum(1 - link.loss, 1 / (link.max_lost + 1))
