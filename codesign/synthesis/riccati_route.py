"""The all-silent problem as H∞ filtering: a barrier method on γ alone, in O(n³) a step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.arguments import Array
from ..model.equations import riccati
from ..model.errors import SolverError
from .barrier import Central, barrier_slopes, central_filter
from .certificate import error_map
from .problem import Filter, System
from .traffic import settled

NEWTON_STEPS = 80


class _Point(NamedTuple):
    central: Central
    gradient: Array
    hessian: Array

    @property
    def steepness(self) -> float:
        return max(-self.gradient.sum(), 1.0)


def follow_path(
    system: System, cost: Array, reprice: Callable[[Array], tuple[Array, float]], tolerance: float
) -> Filter:
    """Minimise cost·γ. `reprice(γ)` gives the next cost, and a merit that must settle.

    Newton's method minimises cost·γ/μ + barrier − spare Σ log γ for ever smaller μ. Steps are
    relative changes of γ, and the cost may move with each, so the thresholds are found on the way.
    """
    start = _feasible_start(system, cost)
    if not cost.size:
        return _with_lyapunov_matrix(system, start)
    point = _Point(start, *barrier_slopes(system, start))
    scale = point.steepness
    spare, merit = 0.1 * scale / len(cost), math.nan
    for mu in 0.3 * 0.1 ** np.arange(10):
        for _ in range(NEWTON_STEPS):
            gamma = point.central.gamma
            cost, progress = reprice(gamma)
            share = scale * cost * gamma / (mu * (cost @ gamma + 1e-12))
            slope = share + point.gradient - spare
            # Curvature as at the next centre, as primal-dual methods take it, or the step overshoots.
            curvature, axes = np.linalg.eigh(max(1, share.sum() / point.steepness) * point.hessian)
            step = -axes @ (slope @ axes / (np.maximum(curvature, 0) + spare))
            if -slope @ step < 0.05 * scale:
                break
            if (moved := _line_search(system, point, step, share, spare)) is None:
                if mu > 1e-3:
                    raise SolverError("the Riccati search stalled")
                break
            point = moved
        else:
            raise SolverError("the Riccati search did not converge")
        if mu < 0.01 and settled(progress, merit, tolerance):
            break
        merit = progress
    return _with_lyapunov_matrix(system, point.central)


def _feasible_start(system: System, cost: Array) -> Central:
    for scale in 4.0 ** np.arange(1, 30):
        # Twice a feasible γ is well inside.
        if central_filter(system, scale / cost) and (
            inside := central_filter(system, 2 * scale / cost)
        ):
            return inside
    raise SolverError("the Riccati equation has no solution for any weights tried")


def _line_search(
    system: System, point: _Point, step: Array, share: Array, spare: float
) -> _Point | None:
    """Backtrack along a curve that follows the edge of the feasible set.

    For a fixed gain that edge is nearly flat in 1/γ, so the curve is straight there, less any
    bend that the barrier's level set shows to be too much.
    """
    central, gradient, hessian = point
    along = step + gradient @ step / point.steepness
    bend = min(0, along @ hessian @ along / 2 + gradient @ along**2) / point.steepness
    descent = (share + gradient - spare) @ step
    length = min(1.0, 0.9 / max(step.max(), 1e-9), 9 / max(-step.min(), 1e-9))
    for _ in range(25):
        ratio = math.exp(max(length**2 * bend, -0.5)) / (1 - length * step)
        if (trial := central_filter(system, central.gamma * ratio)) is not None:
            change = share @ (ratio - 1) + trial.barrier - central.barrier
            if change - spare * np.log(ratio).sum() < 0.1 * length * descent:
                moved = _Point(trial, *barrier_slopes(system, trial))
                # Right against the edge the slopes are noise, and Newton's method crawls.
                if moved.steepness < 30 * point.steepness and np.isfinite(moved.hessian).all():
                    return moved
        length *= 0.4
    return None


def _with_lyapunov_matrix(system: System, central: Central) -> Filter:
    """P from the bounded-real equation of the error dynamics, which exists even if Σ is singular."""
    n, W = len(system.A), system.W
    M = error_map(system.A, system.B, system.C, central.gain, np.ones(len(system.C)))
    for slack in (1e-7, 1e-5, 1e-4, 1e-3):
        gamma = central.gamma * (1 + slack)
        if (P := riccati(M[:, :n].T, -M[:, n:] / gamma @ M[:, n:].T, W.T @ W)) is not None:
            return Filter(central.gain, P, gamma)
    raise SolverError("the gain from the Riccati equation does not meet its own bound")
