"""From a log to a threshold: fit on its first part, design, and replay on the rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from ..errors import InfeasibleError, InputError
from ..model.anomalies import output_names, smallest_step
from ..model.design import Design
from ..model.log import Log
from ..model.outages import rows_of
from ..model.plant import Plant
from ..model.printable import Printable
from ..model.statistics import full_rate_kalman, innovation_size, weighted_rms
from ..model.triggers import SendOnDelta
from ..numerics.arrays import Array
from ..numerics.digits import listed, rounded_up
from ..numerics.equations import spectral_radius
from .identification.fitting import FitReport, fit_log
from .identification.selection import Order
from .replay import CHANCE, NO_TRUTH, Replay, replay_log
from .screening import Screened, band_noise, without_stuck_samples

FITTED_SHARE = 2 / 3
LEAST_HELD_OUT = 10  # samples of each output
WORTH_NAMING = 1.05  # another option is named only if it lowers the error by this factor


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HeldOutTrial(Printable):
    """A design for a fitted model, and what it did on the rows from `first_held_out` on.

    `error` estimates the RMS error of the estimated `outputs` on those rows, which `log` holds.
    """

    design: Design
    fit: FitReport
    first_held_out: int
    log: Log
    replay: Replay
    outputs: Array
    error: float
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
    head, tail = rows_of(screened.log, slice(first)), rows_of(screened.log, slice(first, None))
    fitted = fit_log(Screened(head, screened.anomalies, ()), order)
    plant = with_drift(fitted, first)
    try:
        design = design_for(plant)
    except InfeasibleError as error:
        if not math.isfinite(error.best_rms):
            raise
        raise InfeasibleError(_below_the_noise(plant, error.best_rms), error.best_rms) from error

    replay = replay_log(design, Screened(tail, screened.anomalies, ()))
    outputs = plant.y0 + replay.xhat @ plant.C.T
    error_by_readings = _error_by_readings(tail.y - outputs, plant.v_rms, band_noise(screened))
    notes = [*screened.notes, *fitted.report.notes, *_resolution_notes(design, head)]
    notes += [note for note in replay.notes if note != NO_TRUTH]
    return HeldOutTrial(
        design=design,
        fit=fitted.report,
        first_held_out=first,
        log=tail,
        replay=replay,
        outputs=outputs,
        error=max(_error_by_model(replay), error_by_readings),
        notes=tuple(notes),
    )


def with_drift(plant: Plant, rows: int) -> Plant:
    """The plant with a slowly wandering offset on each output, unless it has a mode as slow.

    No log shows that a rig will settle at the same level for ever. A design that believed so could
    ignore the sensor, and never notice a change in the weather. Each offset moves by about one
    prediction error in as many `rows` as were fitted.
    """
    if spectral_radius(plant.A) > 1 - 1 / rows:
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


def _full_rate_error(plant: Plant) -> float:
    return weighted_rms(plant.C, full_rate_kalman(plant).posterior)


def _error_by_model(replay: Replay) -> float:
    """√(p² + distance²), with p scaled up if the rows are noisier than the model."""
    scale = 1.0 if replay.fits else max(1.0, float(replay.noise_ratio.max()))
    return math.hypot(scale * _full_rate_error(replay.design.plant), replay.distance)


def _error_by_readings(misses: Array, v_rms: Array, held_error: Array) -> float:
    """The error that the readings themselves show, which needs no model of the dynamics.

    Two filters that share a wrong model can agree with each other and both be far off. The
    sensor's noise is taken out, with room for chance; the error of a held reading is added.
    """
    samples = np.isfinite(misses).sum(axis=0)
    noise = v_rms**2 * (1 + CHANCE * np.sqrt(2 / samples))
    squares = np.nanmean(misses**2, axis=0) + np.where(held_error > 0, held_error**2, -noise)
    return math.sqrt(np.maximum(squares, 0).sum())


def _below_the_noise(plant: Plant, best_rms: float) -> str:
    message = (
        f"the budget is below what this log's noise allows (v_rms = {listed(plant.v_rms)}). Even "
        f"with every sample sent, the least that can be promised is {rounded_up(best_rms)}."
    )
    if (averaged := _full_rate_error(plant)) < best_rms / WORTH_NAMING:
        message += f" If the noise is white, --noise white averages it to {rounded_up(averaged)}."
    return message


def _resolution_notes(design: Design, log: Log) -> list[str]:
    if not isinstance(design.trigger, SendOnDelta) or design.trigger.reference != "last":
        return []
    return [
        f"The threshold of {name!r} is below its smallest step, {step:.3g}: every change is sent."
        for name, delta, column in zip(design.plant.outputs, design.deltas, log.y.T, strict=True)
        if delta < (step := smallest_step(column))
    ]
