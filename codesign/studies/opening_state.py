"""The state in which a log begins. A rig is rarely at rest when its recording starts."""

import numpy as np

from ..model.log import Log
from ..model.plant import Plant, state_noise
from ..model.scenario import Scenario
from ..model.statistics import innovation_size
from ..numerics.arrays import Array
from ..numerics.equations import short_gramian
from ..simulation.layout import settled_prior

OPENING_ROWS = 200
LONGEST_WAIT = 5000  # rows, for a sensor that begins later than the others
PRIOR_DOUBLINGS = 8  # the prior spans what noise and inputs do in 2⁸ steps
PRIOR_MARGIN = 10  # in variance, over what the first samples need
NOISE_FLOOR = 1e-6  # of the innovation's variance, so that a perfect sensor can be divided by


def opening_state(plant: Plant, log: Log) -> Scenario:
    """The state at the first row, from a fixed-point smoother over the opening rows."""
    last_to_begin = int(np.isfinite(log.y[:LONGEST_WAIT]).argmax(axis=0).max())
    rows = slice(last_to_begin + OPENING_ROWS)
    u = log.u[rows] - plant.u0
    y = log.y[rows] - plant.y0 - u @ plant.D.T
    n, H = plant.n_states, state_noise(plant)
    settled, innovation_variance = settled_prior(plant), innovation_size(plant) ** 2
    R = plant.R + np.diag(NOISE_FLOOR * innovation_variance)

    # Filter the current state together with a frozen copy of the first.
    now, first = slice(n), slice(n, None)
    mean = np.zeros(2 * n)
    P = np.kron(np.ones((2, 2)), _wide_prior(plant, y, u, settled, innovation_variance))
    for sample, applied in zip(y, u, strict=True):
        taken = ~np.isnan(sample)
        C = plant.C[taken]
        cross = P[:, now] @ C.T
        gain = np.linalg.solve(C @ cross[now] + R[np.ix_(taken, taken)], cross.T).T
        mean = mean + gain @ (sample[taken] - C @ mean[now])
        P = P - gain @ cross.T

        mean[now] = plant.A @ mean[now] + plant.Bu @ applied
        P[now] = plant.A @ P[now]
        P[:, now] = P[:, now] @ plant.A.T
        P[now, now] += H
        P = (P + P.T) / 2
    return Scenario(xhat0=mean[first], P0=settled)


def _wide_prior(
    plant: Plant, y: Array, u: Array, settled: Array, innovation_variance: Array
) -> Array:
    """A covariance along what noise and inputs move, wide enough for the first samples."""
    input_moment = u.T @ u / len(u)
    driven = state_noise(plant) + settled + plant.Bu @ input_moment @ plant.Bu.T
    prior = short_gramian(plant.A, driven, PRIOR_DOUBLINGS)
    output_variance = np.diag(plant.C @ prior @ plant.C.T) + innovation_variance
    is_early = np.isfinite(y) & (np.cumsum(np.isfinite(y), axis=0) <= plant.n_states)
    needed = np.max(np.where(is_early, y, 0) ** 2 / output_variance)
    return PRIOR_MARGIN * max(1.0, float(needed)) * prior
