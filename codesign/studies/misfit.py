"""Signs that a log misses its model for a reason other than noise."""

import numpy as np

from ..model.log import Log
from ..model.plant import Plant
from ..numerics.arrays import Array

# In spreads of the middle 90% of a column.
FAR_OUT = 20


def suspicions(plant: Plant, log: Log, prediction: Array) -> list[str]:
    """`prediction` is the full-rate filter's, of each output."""
    notes = []
    for name, y, expected in zip(plant.outputs, log.y.T, prediction.T, strict=True):
        low, middle, high = np.nanpercentile(y, (5, 50, 95))
        worst, surprise = int(np.nanargmax(np.abs(y - middle))), (y - expected)[np.isfinite(y)]
        if abs(y[worst] - middle) > FAR_OUT * (high - low) > 0:
            notes.append(
                f"Sample {worst + 1} of {name!r} is {y[worst]:g}, far from the rest. If that is a "
                "fault code, leave such cells empty."
            )
        elif len(surprise) >= 20 and surprise.mean() ** 2 > 0.5 * np.mean(surprise**2):
            notes.append(
                f"{name!r} lies steadily {'above' if surprise.mean() > 0 else 'below'} the "
                "model's prediction. Check its unit, and the operating point u0 and y0."
            )
    return notes
