"""What a log says of the plant's starting state and of its noise levels."""

import math
import warnings

import numpy as np

from ..errors import InputError, SolverError
from ..model.log import Log
from ..model.plant import Plant, state_noise
from ..model.scenario import Scenario
from ..model.statistics import innovation_size
from ..numerics.arrays import Array
from ..numerics.equations import short_gramian
from ..numerics.threads import one_blas_thread
from ..simulation.layout import settled_prior
from ..simulation.recorded import deviance, run_full_rate
from .misfit import suspicions

OPENING_ROWS = 200
LEAST_SAMPLES = 10  # for each level to be estimated
FLOOR = math.log(1e-4)  # of a level that would explain the whole of the output's steps


def opening_state(plant: Plant, log: Log) -> Scenario:
    """The state at the first row, smoothed from the opening rows. A log rarely starts at rest."""
    n, H = plant.n_states, state_noise(plant)
    y, u = log.y[:OPENING_ROWS] - plant.y0, log.u[:OPENING_ROWS] - plant.u0
    size, settled = innovation_size(plant), settled_prior(plant)
    # A prior in the directions that noise and inputs move the state, wide enough for the outputs.
    driven = H + settled + plant.Bu @ (u.T @ u / len(u)) @ plant.Bu.T
    wide = short_gramian(plant.A, driven, 8)
    seen = np.diag(plant.C @ wide @ plant.C.T) + size**2
    wide *= 10 * max(1.0, float(np.max(np.nan_to_num(y[:n]) ** 2 / seen)))
    # Filter the state together with a frozen copy of its first value.
    mean, P, x = np.zeros(2 * n), np.kron(np.ones((2, 2)), wide), slice(n)
    R = plant.R + np.diag(1e-6 * size**2)
    for sample, applied in zip(y, u, strict=True):
        C, has = plant.C[~np.isnan(sample)], ~np.isnan(sample)
        cross = P[:, x] @ C.T
        gain = np.linalg.solve(C @ cross[x] + R[np.ix_(has, has)], cross.T).T
        mean, P = mean + gain @ (sample[has] - C @ mean[x]), P - gain @ cross.T
        mean[x] = plant.A @ mean[x] + plant.Bu @ applied
        P[x] = plant.A @ P[x]
        P[:, x] = P[:, x] @ plant.A.T
        P[x, x] += H
        P = (P + P.T) / 2
    return Scenario(xhat0=mean[n:], P0=settled)


@one_blas_thread()
def likeliest_noise(plant: Plant, log: Log) -> Plant:
    from scipy.optimize import minimize

    p, samples = plant.Bw.shape[1], int(np.isfinite(log.y).sum())
    if samples < (least := LEAST_SAMPLES * (p + plant.n_sensors)):
        raise InputError(f"the log has {samples} samples; its noise levels take at least {least}")
    scale = _explaining_levels(plant, log)

    def with_levels(logs: Array) -> Plant:
        levels = scale * np.exp(logs)
        return plant.replace(w_rms=levels[:p], v_rms=levels[p:])

    def fit(logs: Array, start: Scenario) -> tuple[float, Array]:
        found = minimize(
            lambda trial: deviance(with_levels(trial), log, start) / samples,
            logs,
            method="L-BFGS-B",
            bounds=[(FLOOR, 5)] * len(logs),
            options={"eps": 1e-6, "ftol": 1e-11, "gtol": 1e-6},
        )
        return found.fun, found.x

    # The likelihood can have two peaks: noise that is mostly in the plant, or in the sensors.
    guesses = [np.repeat(split, (p, plant.n_sensors)) for split in ((-0.5, -2.0), (-3.0, -0.5))]
    start = opening_state(with_levels(guesses[1]), log)
    _, logs = min((fit(guess, start) for guess in guesses), key=lambda found: found[0])
    start = opening_state(with_levels(logs), log)
    value, logs = fit(logs, start)
    if not math.isfinite(value):
        raise SolverError("the likelihood could not be computed; check the model against the log")
    fitted = with_levels(logs)
    full = run_full_rate(fitted, log, start)
    for note in suspicions(fitted, log, full.prediction):
        warnings.warn(f"{note} The levels found count it as noise.", stacklevel=4)
    return fitted


def _explaining_levels(plant: Plant, log: Log) -> Array:
    """The level at which each noise alone would account for the outputs' steps."""
    changes = [np.diff(column[np.isfinite(column)]) for column in log.y.T]
    steps = np.array([math.sqrt(np.mean(change**2)) if change.size else 0 for change in changes])
    if not steps.all():
        name = plant.outputs[int(np.argmin(steps))]
        raise InputError(f"{name!r} never changes in the log, which says nothing of its noise")
    C = plant.C / steps[:, None]
    effect = np.diag(plant.Bw.T @ short_gramian(plant.A.T, C.T @ C) @ plant.Bw)
    if not effect.all():
        raise InputError(
            f"disturbance {int(np.argmin(effect)) + 1} reaches no output, so the log says nothing "
            "of its level. Take that column out of Bw."
        )
    return np.concatenate((effect**-0.5, steps))
