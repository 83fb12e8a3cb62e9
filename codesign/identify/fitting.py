"""From a log to a `Plant` in the log's own units, with a report on the fit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ..errors import InputError
from ..logs.anomalies import output_names, smallest_step
from ..logs.screening import Screened, band_noise, without_stuck_samples
from ..model.arguments import set_fields
from ..model.log import Log
from ..model.plant import Plant
from ..model.plant_parts import Discrete
from ..model.printable import Printable
from ..numerics.arrays import Array
from ..numerics.equations import spectral_radius
from ..numerics.threads import one_blas_thread
from .likelihood import Model
from .samples import Samples, prepare
from .selection import FALLBACKS, Order, Selection, select

LEAST_SAMPLES = 15  # of each output, beyond those that locate the state
# Outputs become states only if the change of basis that this takes is no worse conditioned.
WORST_BASIS = 1e3


class Score(NamedTuple):
    """How one model, fitted on the first rows, predicted each sample of the held-out rows.

    `error` is the RMS for each output, and `deviance` is −2 log likelihood per sample, less that
    of the chosen model.
    """

    order: Order
    error: Array
    deviance: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitReport(Printable):
    """How a plant was fitted. Print it to read it.

    Attributes
    ----------
    plant : Plant
        The result.
    order : int, "level" or "trend"
        The model chosen: a number of states, or a local level or trend for each output.
    rows, held_out_rows : int
        The rows fitted, and the number of late ones on which the models were compared.
    scores : tuple of Score
        One for each model tried.
    notes : tuple of str
        What was assumed of the log, and what it could not show.
    """

    plant: Plant
    order: Order
    rows: int
    held_out_rows: int
    scores: tuple[Score, ...]
    notes: tuple[str, ...]


class FittedPlant(Plant):
    """A `Plant` that carries the `report` on its fit. Copies and saved designs hold a plain one."""

    report: FitReport
    _state_origin = "a fit to a log"


@one_blas_thread()
def fit_log(screened: Screened, order: Order | None) -> FittedPlant:
    screened = without_stuck_samples(screened)
    log = screened.log
    selection = select(_checked_samples(screened), order)
    plant = _as_plant(selection.model, selection.fitted, log)
    report = FitReport(
        plant=plant,
        order=selection.chosen.order,
        rows=len(selection.fitted.y),
        held_out_rows=len(selection.compared.y) - selection.training_rows,
        scores=_scores(selection),
        notes=(*screened.notes, *_caveats(plant, selection, log)),
    )
    set_fields(plant, report=report)
    return plant


def _checked_samples(screened: Screened) -> Samples:
    log, names = screened.log, output_names(screened.log)
    for name, column in zip(names, log.y.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"the log has no samples of {name!r}")
        if np.nanmin(column) == np.nanmax(column):
            raise InputError(f"{name!r} never changes in the rows to be fitted, so it has no model")
    # A reading is no nearer the signal than its rounding, or than the band it was logged through.
    rounding = np.array([smallest_step(column) for column in log.y.T]) / math.sqrt(12)
    samples = prepare(log, np.maximum(rounding, band_noise(screened)))
    for name, count in zip(names, samples.scored.sum(axis=0), strict=True):
        if count < LEAST_SAMPLES:
            raise InputError(
                f"the rows to be fitted have {count} usable samples of {name!r}, and a fit takes "
                f"at least {LEAST_SAMPLES}. Give a longer log."
            )
    return samples


def _as_plant(model: Model, samples: Samples, log: Log) -> FittedPlant:
    y_scaling, u_scaling = samples.y_scaling, samples.u_scaling
    (m, n), has_inputs = model.C.shape, model.B.size > 0
    if spectral_radius(model.A) < 1 - 1 / len(samples.y):
        # Any equilibrium would do, so take the one at the inputs' means.
        at_rest = np.linalg.solve(np.eye(n) - model.A, model.B @ -model.u0)
        model = model._replace(y0=model.y0 + model.C @ at_rest, u0=np.zeros_like(model.u0))

    # Where it can be done, T makes the outputs the first states, and sizes the others like them.
    basis = np.vstack((model.C, scipy.linalg.null_space(model.C).T))
    if len(basis) == n and np.linalg.cond(basis) < WORST_BASIS:
        T, C = np.resize(y_scaling.scale, n)[:, None] * basis, np.eye(m, n)
    else:
        T, C = np.eye(n), y_scaling.scale[:, None] * model.C
    Bw = T @ model.G
    w_rms = np.linalg.norm(Bw, axis=0)
    names = (*(log.outputs or ()), *(log.inputs or ()))
    return FittedPlant(
        A=Discrete(np.linalg.solve(T.T, (T @ model.A).T).T),
        Bu=T @ model.B / u_scaling.scale if has_inputs else None,
        Bw=Bw / np.where(w_rms > 0, w_rms, 1),
        C=C,
        w_rms=w_rms,
        v_rms=y_scaling.scale * np.hypot(model.v, samples.least_noise),
        u0=u_scaling.mean + u_scaling.scale * model.u0 if has_inputs else None,
        y0=y_scaling.mean + y_scaling.scale * model.y0,
        dt=log.dt,
        outputs=log.outputs,
        inputs=log.inputs or None,
        units={name: unit for name, unit in log.units.items() if name in names},
    )


def _scores(selection: Selection) -> tuple[Score, ...]:
    samples, best = selection.compared, selection.chosen.held_out
    count = samples.scored[selection.training_rows :].sum()
    return tuple(
        Score(fit.order, samples.y_scaling.scale * fit.error, float((fit.held_out - best) / count))
        for fit in selection.candidates
    )


def _caveats(plant: Plant, selection: Selection, log: Log) -> list[str]:
    samples = selection.fitted
    notes = [
        f"{name!r} never changes in the rows fitted, so its effect is unknown and is taken as zero."
        for name, is_moving in zip(plant.inputs, samples.moving_inputs, strict=True)
        if not is_moving
    ]
    if selection.chosen.order in FALLBACKS and samples.moving_inputs.any():
        notes.append(f"A local {selection.chosen.order} model makes no use of the inputs.")
    if len(samples.y) < len(log.y):
        notes.append(
            f"The fit used {len(samples.y):,} of the {len(log.y):,} rows, in "
            f"{samples.restart.sum():,} stretches: it skips outages, and thins a long log."
        )
    if spectral_radius(plant.A) > 1 + 1 / len(samples.y):
        notes.append("The model is unstable, so it cannot predict far over a gap in the samples.")
    return notes
