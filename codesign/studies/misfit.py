"""Signs that a log misses its model for a reason other than noise."""

import numpy as np

from ..model.log import Log
from ..model.plant import Plant
from ..numerics.arrays import Array

LEAST_SAMPLES = 20
BIAS_SHARE = 0.5  # of the innovations' mean square, above which their mean is an offset


def steady_offsets(plant: Plant, log: Log, prediction: Array) -> list[str]:
    """A note on each output that stays to one side of the full-rate filter's `prediction`."""
    notes = []
    for name, y, predicted in zip(plant.outputs, log.y.T, prediction.T, strict=True):
        innovations = (y - predicted)[np.isfinite(y)]
        if len(innovations) < LEAST_SAMPLES:
            continue
        if innovations.mean() ** 2 > BIAS_SHARE * np.mean(innovations**2):
            notes.append(
                f"{name!r} lies steadily {'above' if innovations.mean() > 0 else 'below'} the "
                "model's prediction. Check its unit, and the operating point u0 and y0."
            )
    return notes
