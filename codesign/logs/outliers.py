"""Samples that no signal could have produced, such as a probe's fault code."""

import numpy as np

from ..numerics.arrays import Array, Mask, runs_of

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


def wild_samples(column: Array) -> Mask:
    """Which samples of one output are wild. A missing sample is not.

    A wild sample is reached and left by a jump. It is part of a short spike, or of a value held
    far outside the range of the rest. A step that lasts, or a burst of activity, is the signal's.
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
