"""From a log to a `Plant` in the log's own units, with a report on the fit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np
import scipy

from ..errors import InputError, SolverError
from ..logs.screening import (
    Screened,
    band_noise,
    smallest_step,
    without_stuck_samples,
)
from ..model.arguments import set_fields
from ..model.log import Log, output_names
from ..model.note import Note
from ..model.plant import Plant
from ..model.plant_parts import Discrete
from ..model.printable import Printable
from ..numerics.arrays import Array
from ..numerics.equations import spectral_radius
from ..numerics.threads import one_blas_thread
from ..progress import progress_bar
from .likelihood import Model, Samples, filtered, maximise, prepare
from .structures import (
    Structure,
    general,
    local_level,
    local_trend,
    set_free,
    subspace_start,
    with_another_state,
)

Order = int | Literal["level", "trend"]

TRAINING_SHARE = 0.7
# A longer log is thinned: to this many samples to compare the models, and to fit the chosen one.
MOST_COMPARED = 10_000
MOST_FITTED = 50_000
MAX_ORDER = 10
SAMPLES_PER_PARAMETER = 5
PATIENCE = 2  # orders in a row that gain nothing; an oscillation needs two states at once
# A growing mode makes a model useless over a gap, so it must lower the deviance by this much:
# five standard errors.
EVIDENCE_OF_GROWTH = 25
# A model may not buy a gain on one output by predicting another this much worse than a level does.
WORST_ERROR_RATIO = 2

FALLBACKS: dict[Order, Callable[[Samples], Structure]] = {
    "level": local_level,
    "trend": local_trend,
}


class Candidate(NamedTuple):
    """A model fitted on the training rows.

    `criterion` is its Bayesian information criterion there. `held_out` is its deviance on the
    other rows, and `error` is the RMS of each output's innovations on them.
    """

    order: Order
    model: Model
    criterion: float
    held_out: float
    error: Array


class Selection(NamedTuple):
    """`model` is the `chosen` candidate, fitted again on all the `fitted` rows.

    The candidates were fitted on the first `training_rows` of `compared`.
    """

    model: Model
    chosen: Candidate
    candidates: list[Candidate]
    compared: Samples
    training_rows: int
    fitted: Samples


def select(everything: Samples, order: Order | None, highest: int = MAX_ORDER) -> Selection:
    """Fit the model of the given order, or else the simplest one that no richer one beats."""
    samples, fitted = everything.thinned(MOST_COMPARED), everything.thinned(MOST_FITTED)
    counts = np.cumsum(samples.scored.sum(axis=1))
    rows = int(np.searchsorted(counts, TRAINING_SHARE * counts[-1]))
    if isinstance(order, int) and order > (most := _most_states(samples.head(rows))):
        raise InputError(
            f"order = {order} has too many parameters for this log, which supports at most "
            f"{most}. Leave order out, or give a longer log."
        )
    candidates = []
    with progress_bar(len(FALLBACKS) + MAX_ORDER, "model") as advance:
        for name, structure in FALLBACKS.items():
            candidates.append(_tried(name, structure(samples.head(rows)), samples, rows))
            advance(1)
        if order not in FALLBACKS:
            fallbacks = [candidate.model for candidate in candidates]
            for candidate in _state_space(samples, rows, order, fallbacks, highest):
                candidates.append(candidate)
                advance(1)
        if order is None:
            chosen = _supported(candidates)
        else:
            chosen = next(candidate for candidate in candidates if candidate.order == order)
        return Selection(_refitted(chosen, fitted), chosen, candidates, samples, rows, fitted)


def _state_space(
    samples: Samples, rows: int, wanted: Order | None, fallbacks: list[Model], highest: int
) -> Iterator[Candidate]:
    """Models of one state, two, and so on: to the order wanted, or until more stop paying."""
    training = samples.head(rows)
    last_order = wanted if isinstance(wanted, int) else min(highest, _most_states(training))
    previous: Candidate | None = None
    best_order, best_criterion = 0, math.inf
    for order in range(1, last_order + 1):
        # The likelihood has several peaks, and no one start always finds the highest.
        starts = [subspace_start(training, order)]
        starts += [set_free(model, training) for model in fallbacks if len(model.A) == order]
        if previous:
            starts.append(with_another_state(previous.model, training))
        tried = [_tried(order, start, samples, rows) for start in starts]
        candidate = min(tried, key=lambda fit: fit.criterion)
        yield (previous := candidate)
        if candidate.criterion < best_criterion:
            best_order, best_criterion = order, candidate.criterion
        # In a log with no noise, further states would only fit the rounding.
        is_exact = best_order == order and (candidate.error < samples.least_noise / 2).all()
        if wanted is None and (is_exact or order - best_order >= PATIENCE):
            return


def _tried(order: Order, structure: Structure, samples: Samples, rows: int) -> Candidate:
    training = samples.head(rows)
    model, deviance = maximise(*structure, training)
    penalty = structure.free.sum() * math.log(training.scored.sum())
    held_out = samples.scored & (np.arange(len(samples.y)) >= rows)[:, None]
    innovations = filtered(model, samples)
    with np.errstate(all="ignore"):
        error = np.sqrt(np.sum(innovations.error**2, axis=0, where=held_out) / held_out.sum(axis=0))
    return Candidate(order, model, deviance + penalty, innovations.deviance(held_out), error)


def _supported(candidates: list[Candidate]) -> Candidate:
    """A later model must predict the held-out rows better, and have earned its parameters.

    On its own, the first test would be passed by luck about every other time.
    """
    chosen = level = candidates[0]
    for candidate in candidates[1:]:
        if (candidate.error > WORST_ERROR_RATIO * level.error).any():
            continue
        if candidate.held_out < chosen.held_out and candidate.criterion < chosen.criterion:
            chosen = candidate
    return chosen


def _refitted(chosen: Candidate, samples: Samples) -> Model:
    if chosen.order in FALLBACKS:
        best = maximise(*FALLBACKS[chosen.order](samples), samples)
    else:
        best = maximise(*general(chosen.model, samples), samples)
    if best.deviance == math.inf:
        raise SolverError(f"no model of order {chosen.order} could be fitted; try another order")
    if spectral_radius(best.model.A) > 1:
        bounded = maximise(*general(best.model, samples), samples, no_growth=True)
        if bounded.deviance < best.deviance + EVIDENCE_OF_GROWTH:
            return bounded.model
    return best.model


def _most_states(training: Samples) -> int:
    """A state has a parameter for each input, and two for each output: in C and in the noise."""
    m, inputs = training.y.shape[1], training.u.shape[1]
    parameters = int(training.scored.sum()) // SAMPLES_PER_PARAMETER
    return max(0, (parameters - 2 * m - inputs) // (2 * m + inputs))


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
    notes: tuple[Note, ...]


class FittedPlant(Plant):
    """A `Plant` that carries the `report` on its fit. Copies and saved designs hold a plain one."""

    report: FitReport
    _state_origin = "a fit to a log"


@one_blas_thread()
def fit_log(screened: Screened, order: Order | None, highest: int = MAX_ORDER) -> FittedPlant:
    screened = without_stuck_samples(screened)
    log = screened.log
    selection = select(_checked_samples(screened), order, highest)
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


def _caveats(plant: Plant, selection: Selection, log: Log) -> Iterator[Note]:
    samples, order = selection.fitted, selection.chosen.order
    for name in compress(plant.inputs, ~samples.moving_inputs):
        effect = "so its effect is unknown and is taken as zero"
        yield Note("still_input", f"{name!r} never changes in the rows fitted, {effect}.")
    if order in FALLBACKS and samples.moving_inputs.any():
        yield Note("inputs_unused", f"A local {order} model makes no use of the inputs.")
    if len(samples.y) < len(log.y):
        yield Note(
            "rows_skipped",
            f"The fit used {len(samples.y):,} of the {len(log.y):,} rows, in "
            f"{samples.restart.sum():,} stretches: it skips outages, and thins a long log.",
        )
    if spectral_radius(plant.A) > 1 + 1 / len(samples.y):
        limit = "so it cannot predict far over a gap in the samples"
        yield Note("unstable_fit", f"The model is unstable, {limit}.")
