"""Whether two copies of one observer stay together, if only one of them decides when to send."""

import numpy as np

from ..numerics.arrays import Array
from ..numerics.equations import spectral_radius

# Silences of up to 2 to this power steps are tried.
SILENCE_DOUBLINGS = 12
ROUNDING = 1e-9


def mismatch_can_grow(A: Array, C: Array, L: Array) -> bool:
    """For a sensor that compares its reading with its own copy's prediction.

    The copies' difference follows A in silence, and (I − L C) A on a message. This tries messages
    at regular intervals, from all of the sensors and from each alone.
    """
    corrections = [L @ C, *(np.outer(gain, row) for gain, row in zip(L.T, C, strict=True))]
    silence = A
    with np.errstate(all="ignore"):
        for _ in range(SILENCE_DOUBLINGS + 1):
            if not np.isfinite(silence).all():
                return True
            growth = max(spectral_radius(silence - each @ silence) for each in corrections)
            if growth > 1 + ROUNDING:
                return True
            silence = silence @ silence
    return False
