"""Problem (11) of Nguyen and Suh (2009): the longest timeouts for a given loss of accuracy."""

import math

import numpy as np

from ...errors import InfeasibleError, SolverError
from ...model.plant import Plant
from ...model.statistics import silent_kalman, weighted_rms
from ...numerics.arrays import Array
from ...numerics.root_search import largest_scale
from ..detectability import check_detectable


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
            return np.log(np.maximum(np.diag(silent_kalman(plant, widened).prior) / allowed, 1e-9))
        except SolverError:
            return np.full(len(allowed), np.inf)

    def stretched(shape: Array) -> Array:
        return shape * (largest_scale(lambda scale: excesses(scale * shape).max(), 1e-9) or 0)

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
                bounds=[(0, start[0] + 12)] * len(start),
                constraints={"type": "ineq", "fun": lambda logs: -excesses(np.exp(logs))},
                options={"eps": 1e-6},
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
