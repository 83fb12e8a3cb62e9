"""How a log compares with a known plant, and the noise levels under which it is likeliest."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, SolverError
from ..logs.screening import Screened, band_noise, without_stuck_samples
from ..model.arguments import warn
from ..model.log import LEAST_OUTAGE, Log, rows_of, stretches
from ..model.note import Note
from ..model.plant import Plant, state_noise
from ..model.scenario import Scenario
from ..model.statistics import full_rate_kalman, innovation_size, reduced_plant, weighted_rms
from ..numerics.arrays import Array, Mask, runs_of
from ..numerics.equations import short_gramian, spectral_radius
from ..numerics.threads import one_blas_thread
from ..simulation.hidden_modes import without_hidden_growth
from ..simulation.playback import NOISE_FLOOR, Playback, Run, breaks, opening_state
from .likelihood import run_filter

# The log fits if its innovations are within this factor of the size that the model predicts,
# widened by this many standard errors of their RMS.
FIT_TOLERANCE = 1.2
CHANCE = 3
LEAST_VARIANCE = 1e-200  # a model with no noise predicts none
# They count as white if no correlation over this many rows passes this, and `CHANCE`.
LAGS = 10
MOST_CORRELATION = 0.2
LEAST_FOR_OFFSET = 20
BIAS_SHARE = 0.5  # of the innovations' mean square, above which their mean is an offset


class Misfit(NamedTuple):
    """`noise_ratio` is each output's RMS innovation, over the one that the model predicts."""

    noise_ratio: Array
    is_noisier: bool
    is_quieter: bool
    is_coloured: bool


def misfit(log: Log, full_rate: Run) -> Misfit:
    samples = np.isfinite(log.y).sum(axis=0)
    scaled = (log.y - full_rate.prediction) / np.sqrt(
        np.maximum(full_rate.variance, LEAST_VARIANCE)
    )
    ratio = np.sqrt(np.nanmean(scaled**2, axis=0))
    allowed = FIT_TOLERANCE * (1 + CHANCE / np.sqrt(2 * samples))
    correlation = np.array([_largest_correlation(column) for column in scaled.T])
    return Misfit(
        noise_ratio=ratio,
        is_noisier=bool((ratio > allowed).any()),
        is_quieter=bool((ratio < 1 / allowed).any()),
        is_coloured=bool((correlation > MOST_CORRELATION + CHANCE / np.sqrt(samples)).any()),
    )


def steady_offsets(plant: Plant, log: Log, prediction: Array) -> list[Note]:
    """A note on each output that stays to one side of the full-rate filter's `prediction`."""
    notes = []
    for name, y, predicted in zip(plant.outputs, log.y.T, prediction.T, strict=True):
        innovations = (y - predicted)[np.isfinite(y)]
        if len(innovations) < LEAST_FOR_OFFSET:
            continue
        if innovations.mean() ** 2 > BIAS_SHARE * np.mean(innovations**2):
            text = (
                f"{name!r} lies steadily {'above' if innovations.mean() > 0 else 'below'} the "
                "model's prediction. Check its unit, and the operating point u0 and y0."
            )
            notes.append(Note("steady_offset", text))
    return notes


def _largest_correlation(column: Array) -> float:
    """About zero and not about the mean, since a bias is not white either."""
    values = column[np.isfinite(column)]
    if not (energy := values @ values):
        return 0.0
    return float(max(abs(values[lag:] @ values[:-lag]) for lag in range(1, LAGS + 1)) / energy)


# The covariance is followed through at most this many blocks of rows, spread over the log.
MOST_BLOCKS = 20
BLOCK_ROWS = 500


def full_rate_error(plant: Plant, W: Array, taken: Mask | None = None) -> float:
    """The RMS of ‖W (x − x̂)‖, given which samples were `taken`. Infinite if it has no bound."""
    if (reduced := reduced_plant(plant, W, np.ones(plant.n_sensors, dtype=bool))) is not None:
        plant, W = reduced.plant, reduced.W
    try:
        steady = full_rate_kalman(plant)
    except SolverError:
        return math.inf
    least = weighted_rms(W, steady.posterior)
    if taken is None or taken.all():
        return least

    blocks = np.array_split(taken, math.ceil(len(taken) / BLOCK_ROWS))
    blocks = blocks[:: math.ceil(len(blocks) / MOST_BLOCKS)]
    H, R = state_noise(plant), plant.R + np.diag(NOISE_FLOOR * innovation_size(plant) ** 2)
    P, total = steady.prior, np.zeros_like(H)
    with np.errstate(all="ignore"):
        for sensors in (rows := np.concatenate(blocks)):
            cross = plant.C[sensors] @ P
            S = cross @ plant.C[sensors].T + R[sensors][:, sensors]
            P = P - cross.T @ np.linalg.solve(S, cross)
            total += P
            P = plant.A @ (P + P.T) @ plant.A.T / 2 + H
    return max(least, weighted_rms(W, total / len(rows))) if np.isfinite(total).all() else math.inf


SAMPLES_PER_LEVEL = 10
MOST_STRETCHES = 30  # of a log that outages break up, the longest are enough
# Each level is searched as the logarithm of its ratio to the one from `_explaining_levels`.
LOG_RATIO_BOUNDS = (math.log(1e-4), 5.0)
# The likelihood can have two peaks, so the search starts from both of these, given as (w, v).
MOSTLY_IN_THE_PLANT = (-0.5, -2.0)
MOSTLY_IN_THE_SENSORS = (-3.0, -0.5)
SEARCH_OPTIONS = {"eps": 1e-6, "ftol": 1e-11, "gtol": 1e-6}


class _Optimum(NamedTuple):
    deviance: float
    log_ratios: Array


@one_blas_thread()
def likeliest_noise(plant: Plant, screened: Screened) -> Plant:
    """A copy of `plant` with the `w_rms` and `v_rms` under which the log is likeliest."""
    from scipy.optimize import minimize

    screened = without_stuck_samples(screened)
    log = screened.log
    disturbances, samples = plant.Bw.shape[1], int(np.isfinite(log.y).sum())
    if samples < (least := SAMPLES_PER_LEVEL * (disturbances + plant.n_sensors)):
        raise InputError(f"the log has {samples} samples; its noise levels take at least {least}")
    scale, least_v = _explaining_levels(plant, log), band_noise(screened)
    visible = without_hidden_growth(plant, np.ones(plant.n_sensors, dtype=bool), len(log.y)).plant
    usable = _without_blind_rows(visible, log)
    parts = [rows_of(usable, rows) for rows in stretches(usable, breaks(plant, usable))]
    parts = sorted(parts, key=lambda part: len(part.y), reverse=True)[:MOST_STRETCHES]

    def with_levels(log_ratios: Array) -> Plant:
        levels = scale * np.exp(log_ratios)
        return plant.replace(w_rms=levels[:disturbances], v_rms=levels[disturbances:])

    def opening_states(log_ratios: Array) -> list[Scenario]:
        return [opening_state(with_levels(log_ratios), part) for part in parts]

    def mean_deviance(log_ratios: Array, starts: list[Scenario]) -> float:
        trial, pairs = with_levels(log_ratios), zip(parts, starts, strict=True)
        return sum(_deviance(trial, visible.A, *pair) for pair in pairs) / samples

    def search(guess: Array, starts: list[Scenario]) -> _Optimum:
        found = minimize(
            mean_deviance,
            guess,
            args=(starts,),
            method="L-BFGS-B",
            bounds=[LOG_RATIO_BOUNDS] * len(guess),
            options=SEARCH_OPTIONS,
        )
        return _Optimum(found.fun, found.x)

    in_plant = np.repeat(MOSTLY_IN_THE_PLANT, (disturbances, plant.n_sensors))
    in_sensors = np.repeat(MOSTLY_IN_THE_SENSORS, (disturbances, plant.n_sensors))
    starts = opening_states(in_sensors)
    rough = min(search(in_plant, starts), search(in_sensors, starts), key=lambda at: at.deviance)
    # The opening states depend on the levels, so take them again with better ones.
    best = search(rough.log_ratios, opening_states(rough.log_ratios))
    if not math.isfinite(best.deviance):
        raise SolverError("the likelihood could not be computed; check the model against the log")
    fitted = with_levels(best.log_ratios)
    findings = list[str](log.doubts)
    if (fitted.v_rms < least_v).any():
        fitted = fitted.replace(v_rms=np.maximum(fitted.v_rms, least_v))
        findings.append("v_rms is raised to the band over sqrt(3), the error of a held reading.")
    if findings:
        warn(" ".join(findings))
    prediction = Playback(fitted, fitted.C, log).full_rate.prediction
    for note in steady_offsets(fitted, log, prediction):
        warn(f"{note} The levels found count it as noise.")
    return fitted


def _without_blind_rows(plant: Plant, log: Log) -> Log:
    """A gap in some sensors is an outage too, if a mode that only they see grows far in it."""
    y, taken = log.y.copy(), np.isfinite(log.y)
    for column in taken.T if spectral_radius(plant.A) > 1 else ():
        for first, end in runs_of(~column):
            used = taken[first:end].sum(axis=0) > 0
            is_long = end - first >= LEAST_OUTAGE
            if is_long and without_hidden_growth(plant, used, end - first).left_out.any():
                y[first:end] = np.nan
    return replace(log, y=y)


def _deviance(plant: Plant, A: Array, log: Log, start: Scenario) -> float:
    """−2 log likelihood of one stretch, less a constant. `A` stands in for the plant's."""
    x0, P0 = np.asarray(start.xhat0), np.asarray(start.P0)
    u = log.u - plant.u0
    y = log.y - plant.y0 - u @ plant.D.T
    # The filter judges whether it is steady by the sum of P's entries, so the states must be alike.
    size = np.sqrt(np.where(np.diag(P0) > 0, np.diag(P0), 1))
    column, square = size[:, None], np.outer(size, size)
    model = A * size / column, plant.Bu / column, plant.C * size, state_noise(plant) / square
    restart = np.arange(len(y)) == 0
    found = run_filter(*model, plant.v_rms**2, x0 / size, P0 / square, y, u, restart)
    return found.deviance(np.isfinite(y))


def _explaining_levels(plant: Plant, log: Log) -> Array:
    """The level at which each noise alone would account for the outputs' steps."""
    changes = [np.diff(column[np.isfinite(column)]) for column in log.y.T]
    steps = np.array([math.sqrt(np.mean(change**2)) if change.size else 0 for change in changes])
    if not steps.all():
        name = plant.outputs[int(np.argmin(steps))]
        raise InputError(f"{name!r} never changes in the log, which says nothing of its noise")
    C = plant.C / steps[:, None]
    observability_gramian = short_gramian(plant.A.T, C.T @ C)
    effect = np.diag(plant.Bw.T @ observability_gramian @ plant.Bw)
    if not effect.all():
        raise InputError(
            f"disturbance {int(np.argmin(effect)) + 1} reaches no output, so the log says nothing "
            "of its level. Take that column out of Bw."
        )
    return np.concatenate((effect**-0.5, steps))
