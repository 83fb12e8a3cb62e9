"""The comment that opens a C header: the promise, and what happens when the link fails."""

import math
import textwrap

import numpy as np

from ..model.design import Design
from ..numerics.arrays import listed
from ..receiver.setup import longest_silences
from ..schemes.model_based import ModelTrigger
from .export import comment_safe

WIDTH = 96
LAST_VALUE_FAULTS = (
    "A lost message leaves the receiver with an old value, which it takes as steady until the next "
    "one arrives. A receiver that restarts runs on the model alone until then. A sensor that "
    "restarts sends at once."
)
PREDICTION_FAULTS = (
    "A lost message sets the receiver apart from the sensor's copy of it. The sensor cannot see "
    "that, and later messages need not repair it. A restart of one end does the same, so after "
    "either, call both init functions in the same period."
)
MODEL_FAULTS = (
    "A lost message, or a restart of the receiver, leaves it predicting from an old estimate, "
    "unknown to the node. The next message that arrives repairs that in full. A node that restarts "
    "sends at once, and its filter must settle again."
)


def header_comment(design: Design, heartbeats: list[float], warnings: list[str]) -> str:
    plant, promise = design.plant, design.promise
    lines = [
        f"Written by sod-codesign: a {design.method} design for rms_max = {design.rms_max:.6g}.",
        "",
        promise.statement,
        *(f"- {assumption}" for assumption in promise.assumptions),
        *(f"Note: {comment_safe(note)}" for note in design.notes),
        *(f"Warning: {warning}" for warning in warnings),
        "",
        _link_faults(design),
        _heartbeat_note(design, heartbeats),
        "",
    ]
    if plant.dt is not None:
        lines.append(f"Sampling period: {plant.dt:.9g} s")
    for letter, names in (("y", plant.outputs), ("u", plant.inputs), ("x", plant.states)):
        for index, label in enumerate(names):
            unit = f" ({plant.units[label]})" if label in plant.units else ""
            lines.append(f"{letter}[{index}]: {comment_safe(label + unit)}")
    wrapped = (piece for line in lines for piece in textwrap.wrap(line, WIDTH) or [""])
    return "/*\n" + "".join(f" * {piece}".rstrip() + "\n" for piece in wrapped) + " */"


def mismatch_warnings(design: Design) -> list[str]:
    if not design.is_sensitive_to_rounding:
        return []
    return [
        "On this plant any difference between the two ends can grow unseen, even one of rounding. "
        "Run this header at both, with the same u and -ffp-contract=off, and send every bit of "
        "each value. sensor='model' has no such need."
    ]


def _link_faults(design: Design) -> str:
    if isinstance(design.trigger, ModelTrigger):
        return MODEL_FAULTS
    return LAST_VALUE_FAULTS if design.trigger.reference == "last" else PREDICTION_FAULTS


def _heartbeat_note(design: Design, heartbeats: list[float]) -> str:
    if math.inf in heartbeats:
        return (
            "With no heartbeat, a resting plant may never send that next message, and a dead "
            "sensor looks steady. Add one with the design's max_interval, or max_seconds."
        )
    longest = longest_silences(design, np.array(heartbeats))
    return (
        f"The heartbeat sends at least every {listed(heartbeats)} periods. After more than "
        f"{listed(longest)} with no message, which allows for the link, take the sensor as missing."
    )
