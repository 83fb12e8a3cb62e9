"""Problem (11) of Nguyen and Suh (2009): the longest timeouts for a given loss of accuracy."""

import math

import numpy as np

from ...errors import InfeasibleError, SolverError
from ...model.plant import Plant
from ...model.statistics import silent_kalman, weighted_rms
from ...numerics.arrays import Array
from ...numerics.root_search import largest_scale
from ..hidden_modes import check_detectable

SCALE_TOLERANCE = 1e-9
# A variance below this part of its limit counts as this, which keeps its logarithm finite.
LEAST_USAGE = 1e-9
# For the optimiser, on log timeouts: how far it may go past equal ones, and its difference step.
MAX_LOG_STRETCH = 12
DIFFERENCE_STEP = 1e-6


def longest_timeouts(plant: Plant, deltas: Array, dropouts: Array, ratio: float) -> Array:
    """Whole steps that minimise Σ 1/timeout, with diag P within `ratio` times its loss-free value.

    `dropouts` is each sensor's lost messages per step. By (9), a timeout widens its sensor's band
    to (1 + dropouts · timeout) Δ.
    """
    from scipy.optimize import minimize

    check_detectable(plant, np.isfinite(deltas))
    allowed = ratio * np.diag(silent_kalman(plant, deltas).prior) + 1e-300
    lossy = (dropouts > 0) & (deltas > 0) & np.isfinite(deltas)

    def excesses(timeouts: Array) -> Array:
        widened = deltas.copy()
        widened[lossy] *= 1 + dropouts[lossy] * timeouts
        try:
            variances = np.diag(silent_kalman(plant, widened).prior)
        except SolverError:
            return np.full(len(allowed), np.inf)
        return np.log(np.maximum(variances / allowed, LEAST_USAGE))

    def stretched(shape: Array) -> Array:
        scale = largest_scale(lambda scale: excesses(scale * shape).max(), SCALE_TOLERANCE)
        return shape * (scale or 0)

    timeouts = np.full(lossy.sum(), np.inf)
    if excesses(timeouts).max() > 0:
        if excesses(np.ones(len(timeouts))).max() > 0:
            widened = np.where(lossy, 1 + dropouts, 1) * deltas
            raise InfeasibleError(
                f"ratio = {ratio:g} is too tight for this loss, even with a timeout of one step",
                weighted_rms(np.eye(plant.n_states), silent_kalman(plant, widened).posterior),
            )
        timeouts = stretched(np.ones(len(timeouts)))
        if len(timeouts) > 1:
            start = np.log(timeouts)
            found = minimize(
                lambda logs: math.log(np.exp(-logs).sum()),
                start,
                method="SLSQP",
                bounds=[(0, start[0] + MAX_LOG_STRETCH)] * len(start),
                constraints={"type": "ineq", "fun": lambda logs: -excesses(np.exp(logs))},
                options={"eps": DIFFERENCE_STEP},
            )
            # The optimiser only proposes a shape. The Riccati equation sets its size.
            proposed = np.maximum(stretched(np.exp(found.x)), 1)
            if excesses(proposed).max() <= 0 and (1 / proposed).sum() < (1 / timeouts).sum():
                timeouts = proposed
        timeouts = np.maximum(np.floor(timeouts), 1)
        for sensor in np.eye(len(timeouts), dtype=bool):
            if excesses(without := np.where(sensor, np.inf, timeouts)).max() <= 0:
                timeouts = without
    everywhere = np.full(len(deltas), np.inf)
    everywhere[lossy] = timeouts
    return everywhere
