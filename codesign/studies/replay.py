"""A design run over a recorded log."""

import math
from dataclasses import dataclass

import numpy as np

from ..model.design import Design
from ..model.log import Log
from ..model.printable import Printable
from ..model.promise import deviation_spread
from ..numerics.arrays import Array, Mask
from ..simulation.recorded import run_full_rate, run_recorded
from .misfit import suspicions
from .opening_state import opening_state

NO_TRUTH = (
    "A log has no true state, so the error cannot be measured. The distance is to the Kalman "
    "filter that is sent every sample, which has an error of its own."
)
# The log fits if its surprises are this near the model's, beyond what chance allows.
FIT_TOLERANCE = 1.2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replay(Printable):
    """What a design would have done. `samples` counts rows; the other counts are per sensor.

    `saving` is the part of the samples taken that was not sent. `distance` is the RMS of
    ‖W (`xhat` − `full_rate_xhat`)‖. `noise_ratio` is the RMS of the full-rate filter's innovations
    over what the model predicts, and `fits` says that it is near 1 for every sensor.
    """

    design: Design
    samples: int
    messages: tuple[int, ...]
    missing: tuple[int, ...]
    saving: float
    distance: float
    deviation_rms: Array
    noise_ratio: Array
    fits: bool
    sent: Mask
    xhat: Array
    full_rate_xhat: Array
    notes: tuple[str, ...]


def replay_log(design: Design, log: Log) -> Replay:
    plant, taken = design.plant, np.isfinite(log.y)
    start = opening_state(plant, log)
    sparse = run_recorded(plant, design.trigger, design.estimator, log, start)
    full = run_full_rate(plant, log, start)
    unsent = np.where(taken & ~sparse.sent, log.y - sparse.reference, 0)
    deviation = np.sqrt(np.sum(unsent**2, axis=0) / taken.sum(axis=0))
    surprise = (log.y - full.prediction) ** 2 / np.maximum(full.variance, 1e-200)
    ratio = np.sqrt(np.nanmean(surprise, axis=0))
    allowed = FIT_TOLERANCE * (1 + 3 / np.sqrt(2 * taken.sum(axis=0)))
    notes = [NO_TRUTH, *log.notes, *suspicions(plant, log, full.prediction)]
    if (ratio > allowed).any():
        notes.append(
            "The log is noisier than the model, or its dynamics differ, so the promise does not "
            "cover it. Estimate the noise from the log, and design again."
        )
    elif (ratio < 1 / allowed).any():
        notes.append("The log is quieter than the model, so a larger threshold may be possible.")
    if design.certificate is not None:
        if (deviation > deviation_spread(design.method) * design.deltas).any():
            notes.append("The deviation's RMS exceeds Delta/sqrt(3): only worst_case_rms applies.")
        if not taken.all():
            notes.append(
                "The observer only predicts over a missing sample. No certificate covers that."
            )
    messages = sparse.sent.sum(axis=0)
    gap = (sparse.xhat - full.xhat) @ design.weights.T
    return Replay(
        design=design,
        samples=len(log.y),
        messages=tuple(messages.tolist()),
        missing=tuple((~taken).sum(axis=0).tolist()),
        saving=float(1 - messages.sum() / taken.sum()),
        distance=math.sqrt(np.sum(gap**2) / len(gap)),
        deviation_rms=deviation,
        noise_ratio=ratio,
        fits=bool((np.abs(np.log(ratio + 1e-300)) <= np.log(allowed)).all()),
        sent=sparse.sent,
        xhat=sparse.xhat,
        full_rate_xhat=full.xhat,
        notes=tuple(notes),
    )
