"""The gain of a filter that gets every sample under white noise."""

import numpy as np

from ...errors import SolverError
from ...model.plant import state_noise
from ...model.statistics import decay_steps
from ...numerics.arrays import Array, Mask
from ...numerics.kalman import steady_kalman
from ..balanced import balanced_system
from ..problem import Problem
from ..start_up import TRADES, Loop, Trade, sped_up
from .innovations import Innovations, departure_variance

# Here a loss buys its square in speed, so a very slow gain may give up more.
NODE_TRADES = (*TRADES, Trade(10_000, 0.015, 4))


def node_gain(problem: Problem, kalman: Innovations, used: Mask) -> Array:
    """The Kalman gain, or if that is slow a faster one that departs from it by very little."""
    plant, K = problem.plant, kalman.K
    A, C, R = plant.A, plant.C[used], plant.R[np.ix_(used, used)]
    if not used.any() or decay_steps(A - K @ (C @ A)) <= TRADES[0].steps:
        return K
    # A departure takes its own size from the room that a budget leaves for a gap, and otherwise
    # adds in squares to the Kalman filter's error.
    room = 0 if problem.budget is None else problem.budget**2 - kalman.error_variance

    def redesign(extra: Array, loss: float) -> Array | None:
        B = system.to_user @ extra
        noise = state_noise(plant) + B @ B.T
        try:
            L = steady_kalman(A, noise, C, R).gain
            departure = departure_variance(A, C, problem.W, kalman, L)
        except (SolverError, np.linalg.LinAlgError):
            return None
        allowed = loss**2 * room if room > 0 else 2 * loss * kalman.error_variance
        return L if departure <= allowed else None

    spreads = np.linalg.norm(kalman.factor, axis=1)
    system = balanced_system(problem, used, spreads)
    F = system.from_user @ (A - K @ (C @ A)) @ system.to_user
    rows = np.linalg.lstsq(kalman.factor, C @ A @ system.to_user)[0]
    faster = sped_up(Loop(F, rows), redesign, lambda L: A - L @ (C @ A), NODE_TRADES)
    return K if faster is None else faster
