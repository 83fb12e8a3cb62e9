"""How large the signals may grow before an observer in `float` spoils its promise."""

import math

import numpy as np

from ..model.design import Design
from ..numerics.arrays import Array
from ..numerics.digits import listed
from ..numerics.equations import gramian, spectral_radius

# Of a stored constant, its product and the sum that it joins.
ROUNDING = 3 * 2.0**-24
SHARE = 0.1


def single_precision_warning(design: Design) -> str:
    start = "The promise is for exact arithmetic, and a float keeps seven digits."
    if design.L0 is None or design.L1 is None:
        return f"{start} Use double unless Delta is at least 10^-5 of the readings."
    limits = np.minimum(*(_state_limits(design, gain) for gain in (design.L0, design.L1)))
    if not (limits > 0).all():
        return f"{start} At this operating point that can break the promise. Use double."
    return (
        f"{start} Rounding adds up to about {SHARE:.0%} of the budget to the error while the "
        f"states, counted from the operating point, stay within {listed(limits)}, and more in "
        "proportion beyond. If they can be larger, use double."
    )


def _state_limits(design: Design, gain: Array) -> Array:
    """Rounding is no white noise: it can push one way for good, and a slow pole adds that up."""
    plant, W, identity = design.plant, design.weights, np.eye(design.plant.n_states)
    loop = (identity - gain @ plant.C) @ plant.A
    if (radius := spectral_radius(loop)) >= 1:
        return np.zeros(plant.n_states)
    # By Cauchy-Schwarz, this bounds the sum over k of the error that a unit push leaves k steps on.
    decay = max(radius, 0.25)
    reach = np.sqrt(np.abs(gramian(loop.T / math.sqrt(decay), W.T @ W).diagonal()) / (1 - decay))
    by_prior = ROUNDING * reach @ np.abs(identity - gain @ plant.C)
    by_reading = ROUNDING * reach @ np.abs(gain)
    fixed = by_prior @ np.abs(plant.Bu) @ np.abs(plant.u0) + by_reading @ np.abs(plant.y0)
    # The input's push is the part of the next state that A does not give.
    per_state = by_prior @ (np.abs(plant.A) + np.abs(identity - plant.A))
    per_state += ROUNDING * reach + by_reading @ np.abs(plant.C)
    return (SHARE * design.rms_max - fixed) / np.maximum(plant.n_states * per_state, 1e-300)
