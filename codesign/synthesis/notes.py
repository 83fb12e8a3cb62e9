"""What a user should know of a design, beyond its promise."""

import math

import numpy as np

from ..model.design import Design
from ..model.plant import Plant
from ..model.statistics import modelled_mean_step, reduced_plant
from ..numerics.arrays import Array, listed
from ..numerics.equations import spectral_radius
from .fallback import Answer

NO_SENSOR = (
    "The budget is met with no sensor at all: the plant is stable, and the model alone predicts "
    "it well enough. Delta = inf means that nothing is sent after the first sample."
)
LOCAL = "The thresholds are a local optimum of the expected traffic; a better one may exist."
ROUGH = "The problem is ill-conditioned, so the thresholds are safe but may not be the largest."
# Gaussian steps pass this many times their mean size about once in 700.
RARE_STEP = 4
LONG_START_UP = 2000
# Rounding can put a repeated pole at 1 this far out.
GROWING = 1 + 1e-5


def route_notes(answer: Answer) -> list[str]:
    if answer.bound.is_rough:
        return [ROUGH]
    if not answer.failed:
        return []
    return [
        f"Computed by {answer.route}, as {' and '.join(answer.failed)} gave no accurate answer."
    ]


def unused_sensor_notes(plant: Plant, thresholds: Array) -> list[str]:
    unused = ", ".join(np.array(plant.outputs)[np.isinf(thresholds)])
    return [f"Not needed for this budget, so Delta = inf: {unused}."] if unused else []


def start_up_notes(design: Design) -> list[str]:
    steps = design.settling_steps
    if steps <= LONG_START_UP:
        return []
    length = f"about {steps:,} steps" if math.isfinite(steps) else "for ever"
    return [
        f"The start-up is long: an error in the first estimate lasts {length}, and the promise "
        "is only for the time after it has settled. Start from a good estimate. If a state such "
        "as a bias can drift, give it a noise of its own, which also makes it settle sooner."
    ]


def model_notes(design: Design) -> list[str]:
    """On a long start-up, modes left out, rounding, loss, and a link that the noise denies."""
    plant, link, notes = design.plant, design.link, start_up_notes(design)
    used = np.isfinite(np.broadcast_to(design.deltas, plant.n_sensors))
    if (reduced := reduced_plant(plant, design.weights, used)) is not None:
        notes.append(
            "A mode that does not decay has no weight and no sensor. It is left out of the "
            "promise, and its estimate may drift without limit."
        )
    if design.is_sensitive_to_rounding:
        notes.append(
            "On this plant any difference between the sensor's prediction and the receiver's can "
            "grow without limit, even one of rounding, and no simulation shows it. Unless both "
            "ends run the same code on the same bits, use sensor='model', whose messages reset "
            "the difference, or reference='last'."
        )
    is_predicted = design.sensor == "model" or design.reference == "prediction"
    counted = plant if reduced is None else reduced.plant
    if is_predicted and used.any() and spectral_radius(counted.A) > GROWING:
        notes.append(
            "The plant is unstable, so after a lost message the receiver runs off while the sensor "
            "believes that it is right. Use a link that repeats a message until it arrives."
        )
    if not link.is_perfect:
        steps = np.nan_to_num(modelled_mean_step(plant), nan=math.inf)
        if (used & (link.blind_steps > 0) & (link.max_slew < RARE_STEP * steps)).any():
            mean = f"by {listed(steps)} in a mean step" if steps.max() < math.inf else "ever faster"
            notes.append(
                f"Were the plant's noise white and Gaussian, the output would move {mean}, and "
                "often by more than max_slew. The promise covers only signals that keep within "
                "max_slew."
            )
    return notes
