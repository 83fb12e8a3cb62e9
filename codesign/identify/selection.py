"""Which model a log supports: each is fitted on its first rows, and judged on the others."""

import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from ..errors import InputError, SolverError
from ..numerics.arrays import Array
from ..numerics.equations import spectral_radius
from ..progress import progress_bar
from .likelihood import Model, filtered, maximise
from .samples import Samples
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


def select(everything: Samples, order: Order | None) -> Selection:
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
            for candidate in _state_space(samples, rows, order, fallbacks):
                candidates.append(candidate)
                advance(1)
        if order is None:
            chosen = _supported(candidates)
        else:
            chosen = next(candidate for candidate in candidates if candidate.order == order)
        return Selection(_refitted(chosen, fitted), chosen, candidates, samples, rows, fitted)


def _state_space(
    samples: Samples, rows: int, wanted: Order | None, fallbacks: list[Model]
) -> Iterator[Candidate]:
    """Models of one state, two, and so on: to the order wanted, or until more stop paying."""
    training = samples.head(rows)
    last_order = wanted if isinstance(wanted, int) else min(MAX_ORDER, _most_states(training))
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
