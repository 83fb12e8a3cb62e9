"""From a log to a threshold: fit on its first part, design, and replay on the rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from ...errors import InfeasibleError, InputError, PoorLinkError
from ...identify.fitting import FitReport, Order, fit_log
from ...identify.misfit import CHANCE, full_rate_error
from ...logs.screening import (
    Screened,
    band_noise,
    smallest_step,
    without_stuck_samples,
)
from ...model.design import Design
from ...model.link import changed_link
from ...model.log import Log, output_names, outside_outages
from ...model.note import Note
from ...model.plant import Plant
from ...model.printable import Printable
from ...model.statistics import SETTLED, innovation_size
from ...numerics.arrays import Array, Mask, listed, rounded_up
from ...simulation.playback import Playback
from ...synthesis.notes import LONG_START_UP
from ..replay import (
    NOT_COVERED,
    Replay,
    replay_log,
)

FITTED_SHARE = 2 / 3
LEAST_HELD_OUT = 10  # samples of each output
WORTH_NAMING = 1.05  # another option is named only if it lowers the error by this factor
# The noise was estimated from this very log, and the verdict allows for the link.
REWORDED = {
    "noisier": NOT_COVERED,
    "delivered_at_once": "The error is for the link at its worst, and the distance for a perfect "
    "one.",
}
NOT_SHOWN = ("no_truth", "quieter", "over_budget")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HeldOutTrial(Printable):
    """A design for a fitted model, and what it did on the rows from `first_held_out` on.

    `error` estimates the RMS error of the estimated `outputs` on those rows, which `log` holds.
    `error_where_sampled` is the same for those of them that have every sample.
    """

    design: Design
    fit: FitReport
    first_held_out: int
    log: Log
    replay: Replay
    outputs: Array
    error: float
    error_where_sampled: float
    notes: tuple[str, ...]

    @property
    def holds(self) -> bool:
        return self.error <= self.design.rms_max


def held_out_trial(
    screened: Screened, order: Order | None, design_for: Callable[[Plant], Design]
) -> HeldOutTrial:
    """`design_for` must weigh the error by the plant's C, so that it is in the outputs' units."""
    # A frozen reading is easy to track, and would flatter any design.
    screened = without_stuck_samples(screened)
    first = _first_held_out(screened.log)
    training, held_out = screened.rows(slice(first)), screened.rows(slice(first, None))
    head, tail = training.log, held_out.log
    fitted = fit_log(training, order)
    plant = with_drift(fitted, first)
    try:
        design = design_for(plant)
    except InfeasibleError as error:
        if isinstance(error, PoorLinkError) or not math.isfinite(error.best_rms):
            raise
        message = _below_the_noise(plant, screened, error.best_rms)
        raise InfeasibleError(message, error.best_rms) from error

    replay = replay_log(design, held_out)
    xhat = replay.xhat
    if not design._sensor.books_link and (design.link.delay.any() or design.link.max_lost.any()):
        worst = changed_link(design.link, loss=np.sign(design.link.max_lost))
        playback = Playback(plant, design.weights, tail)
        xhat = playback.run(design.trigger, design.estimator, worst).xhat
    outputs = plant.y0 + xhat @ plant.C.T
    error_by_readings = _error_by_readings(tail.y - outputs, plant.v_rms, band_noise(screened))
    scored = outside_outages(tail)
    complete = np.isfinite(tail.y).sum(axis=1) == plant.n_sensors
    sampled = complete if complete.any() else scored
    notes = [*screened.notes, *fitted.report.notes, *_design_notes(design)]
    notes += _resolution_notes(design, head)
    notes += [
        Note(note.code, REWORDED.get(note.code, note))
        for note in replay.notes
        if note.code not in NOT_SHOWN
    ]
    return HeldOutTrial(
        design=design,
        fit=fitted.report,
        first_held_out=first,
        log=tail,
        replay=replay,
        outputs=outputs,
        error=max(_error_by_model(replay, xhat, tail, scored), error_by_readings),
        error_where_sampled=max(_error_by_model(replay, xhat, tail, sampled), error_by_readings),
        notes=tuple(notes),
    )


def with_drift(plant: Plant, rows: int) -> Plant:
    """The plant with a slowly wandering offset on each output, unless it has a mode as slow.

    No log shows that a rig will settle at the same level for ever. A design that believed so could
    ignore the sensor, and never notice a change in the weather. Each offset moves by about one
    prediction error in as many `rows` as were fitted.
    """
    if np.abs(np.linalg.eigvals(plant.A) - 1).min() < 1 / rows:
        return plant
    identity = np.eye(plant.n_sensors)
    return plant.replace(
        A=scipy.linalg.block_diag(plant.A, identity),
        Bu=np.pad(plant.Bu, ((0, plant.n_sensors), (0, 0))),
        Bw=scipy.linalg.block_diag(plant.Bw, identity),
        C=np.hstack((plant.C, identity)),
        w_rms=np.concatenate((plant.w_rms, innovation_size(plant) / math.sqrt(rows))),
        states=[*plant.states, *(f"drift of {name}" for name in plant.outputs)],
    )


def _first_held_out(log: Log) -> int:
    """The split is by samples and not by rows, so that an outage cannot empty either part."""
    taken = np.isfinite(log.y)
    counts = np.cumsum(taken.sum(axis=1))
    first = int(np.searchsorted(counts, FITTED_SHARE * counts[-1])) + 1
    for name, samples in zip(output_names(log), taken[first:].sum(axis=0), strict=True):
        if samples < LEAST_HELD_OUT:
            raise InputError(
                f"the last third of the log has {samples} usable samples of {name!r}, and checking "
                f"a design takes at least {LEAST_HELD_OUT}. Give a longer log."
            )
    return first


def _error_by_model(replay: Replay, xhat: Array, log: Log, rows: Mask) -> float:
    """√(p² + distance²) over some `rows`, with p scaled up if they are noisier than the model."""
    plant = replay.design.plant
    scale = 1.0 if replay.fits else max(1.0, float(replay.noise_ratio.max()))
    gaps = (xhat - replay.full_rate_xhat)[rows] @ plant.C.T
    own_error = full_rate_error(plant, plant.C, np.isfinite(log.y[rows]))
    return math.hypot(scale * own_error, math.sqrt(np.sum(gaps**2) / len(gaps)))


def _error_by_readings(misses: Array, v_rms: Array, held_error: Array) -> float:
    """The error that the readings themselves show, which needs no model of the dynamics.

    Two filters that share a wrong model can agree with each other and both be far off. The
    sensor's noise is taken out, with room for chance; the error of a held reading is added.
    """
    samples = np.isfinite(misses).sum(axis=0)
    noise = v_rms**2 * (1 + CHANCE * np.sqrt(2 / samples))
    squares = np.nanmean(misses**2, axis=0) + np.where(held_error > 0, held_error**2, -noise)
    return math.sqrt(np.maximum(squares, 0).sum())


def _below_the_noise(plant: Plant, screened: Screened, best_rms: float) -> str:
    # A band matters if it is the larger part of an output's noise.
    bands = screened.bands[2 * band_noise(screened) ** 2 > plant.v_rms**2]
    if bands.any():
        return (
            f"the log was made through a deadband of about {bands.max():.3g}, and cannot show what "
            f"happens inside it. The least that it supports is {rounded_up(best_rms)}. For a "
            "smaller budget, record every sample."
        )
    message = (
        f"the budget is below what this log's noise allows (v_rms = {listed(plant.v_rms)}). Even "
        f"with every sample sent, the least that can be promised is {rounded_up(best_rms)}."
    )
    if (averaged := full_rate_error(plant, plant.C)) < best_rms / WORTH_NAMING:
        message += f" If the noise is white, --noise white averages it to {rounded_up(averaged)}."
    return message


def _design_notes(design: Design) -> list[str]:
    """The drift is slow to settle, but that is worth a note only if it shows in the outputs."""
    plant = design.plant
    L = design._silent_gain
    if L is None:
        return list(design.notes)
    with np.errstate(all="ignore"):
        left = plant.C @ np.linalg.matrix_power(plant.A - L @ plant.C @ plant.A, LONG_START_UP)
    has_settled = (np.abs(left).max(axis=1) < SETTLED * np.abs(plant.C).max(axis=1)).all()
    return [note for note in design.notes if not (has_settled and note.code == "long_start_up")]


def _resolution_notes(design: Design, log: Log) -> list[str]:
    if not design.trigger.has_band or design.trigger.reference != "last":
        return []
    return [
        f"The threshold of {name!r} is below its smallest step, {step:.3g}: every change is sent."
        for name, delta, column in zip(design.plant.outputs, design.deltas, log.y.T, strict=True)
        if delta < (step := smallest_step(column))
    ]
