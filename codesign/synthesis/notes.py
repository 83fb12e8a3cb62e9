"""What a user should know of a design, beyond its promise."""

import math

import numpy as np

from ..model.design import Design
from ..model.link import Link
from ..model.note import Note
from ..model.plant import Plant
from ..model.statistics import modelled_mean_step, reduced_plant
from ..numerics.arrays import Array, listed
from ..numerics.equations import GROWING, spectral_radius
from .route import Answer

NO_SENSOR = Note(
    "no_sensor",
    "The budget is met with no sensor at all: the plant is stable, and the model alone predicts "
    "it well enough. Delta = inf means that nothing is sent after the first sample, so a wrong "
    "model would go unnoticed. sensor='adaptive' and 'model' keep watching.",
)
LOCAL = Note(
    "local_optimum",
    "The thresholds are a local optimum of the expected traffic; a better one may exist.",
)
ROUGH = Note(
    "rough",
    "The problem is ill-conditioned, so the thresholds are safe but may not be the largest.",
)
# Gaussian steps pass this many times their mean size about once in 700.
RARE_STEP = 4
LONG_START_UP = 2000


def route_notes(answer: Answer) -> list[Note]:
    if answer.bound.is_rough:
        return [ROUGH]
    if not answer.failed:
        return []
    failed = " and ".join(answer.failed)
    return [Note("fallback", f"Computed by {answer.route}, as {failed} gave no accurate answer.")]


def threshold_notes(
    plant: Plant, thresholds: Array, is_shared: bool, on_traffic: tuple[Note, ...] = ()
) -> list[Note]:
    """On the sensors that are not needed, and on how the others share the budget."""
    if np.isinf(thresholds).all():
        return [NO_SENSOR]
    if not is_shared:
        return []
    unused = ", ".join(np.array(plant.outputs)[np.isinf(thresholds)])
    left_out = Note("unused_sensor", f"Not needed for this budget, so Delta = inf: {unused}.")
    return [*on_traffic, LOCAL, *([left_out] if unused else [])]


def start_up_notes(design: Design) -> list[Note]:
    steps = design.settling_steps
    if steps <= LONG_START_UP:
        return []
    length = f"about {steps:,} steps" if math.isfinite(steps) else "for ever"
    text = (
        f"The start-up is long: an error in the first estimate lasts {length}, and the promise "
        "is only for the time after it has settled. Start from a good estimate. If a state such "
        "as a bias can drift, give it a noise of its own, which also makes it settle sooner."
    )
    return [Note("long_start_up", text)]


def model_notes(design: Design) -> list[Note]:
    """On a long start-up, modes left out, rounding, loss, and a link that the noise denies."""
    plant, link, sensor, notes = design.plant, design.link, design._sensor, {}
    used = design.trigger._needed(plant)
    if (reduced := reduced_plant(plant, design._goal.W, used)) is not None:
        notes["hidden_mode"] = (
            "A mode that does not decay has no weight and no sensor. It is left out of the "
            "promise, and its estimate may drift without limit."
        )
    if design.is_sensitive_to_rounding:
        notes["sensitive_to_rounding"] = (
            "On this plant any difference between the sensor's prediction and the receiver's can "
            "grow without limit, even one of rounding, and no simulation shows it. Unless both "
            "ends run the same code on the same bits, use sensor='model', whose messages reset "
            "the difference, or reference='last'."
        )
    counted = plant if reduced is None else reduced.plant
    if design.trigger.gain is not None and used.any() and spectral_radius(counted.A) > GROWING:
        notes["unstable_after_loss"] = (
            "The plant is unstable, so after a lost message the receiver runs off while the sensor "
            "believes that it is right. Use a link that repeats a message until it arrives, or "
            "design a model sensor for the link's loss."
        )
        if link.is_lossy:
            notes["unstable_after_loss"] = (
                "The plant is unstable, so a rare run of losses leaves a very large error. The "
                "promise is for the mean, and the errors have heavy tails."
            )
    if not (link.is_perfect or sensor.books_link):
        steps = np.nan_to_num(modelled_mean_step(plant), nan=math.inf)
        if (used & (link.blind_steps > 0) & (link.max_slew < RARE_STEP * steps)).any():
            mean = f"by {listed(steps)} in a mean step" if steps.max() < math.inf else "ever faster"
            notes["noise_passes_slew"] = (
                f"Were the plant's noise white and Gaussian, the output would move {mean}, and "
                "often by more than max_slew. The promise covers only signals that keep within "
                "max_slew."
            )
    return [*start_up_notes(design), *(Note(*note) for note in notes.items()), *record_notes(link)]


def record_notes(link: Link) -> list[Note]:
    text = (
        "The record counts messages, at the pace of the node that made it. An outage lasts a time, "
        "so a node that sends faster loses more in a row."
    )
    return [] if link.runs is None else [Note("record_pace", text)]
