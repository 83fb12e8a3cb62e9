"""The all-silent problem as H∞ filtering: a barrier method on γ alone, in O(n³) a step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array
from ...numerics.equations import riccati
from ..allocation.traffic import settled
from ..certificates.dissipation import error_map
from ..problem import Filter, System
from .central_filter import Central, barrier_slopes, central_filter
from .frequency_barrier import Frequency, frequency, uncovered

NEWTON_STEPS = 80


class _Point(NamedTuple):
    central: Central
    gradient: Array
    hessian: Array
    frequencies: list[Frequency]

    @property
    def steepness(self) -> float:
        return max(-self.gradient.sum(), 1.0)


def follow_path(
    system: System,
    cost: Array,
    reprice: Callable[[Array, float], tuple[Array, float]],
    tolerance: float,
) -> tuple[System, Filter]:
    """Minimise cost·γ. `reprice(γ, μ)` gives the next cost, and a merit that must settle.

    Newton's method minimises cost·γ/μ + barrier − spare Σ log γ for ever smaller μ. Steps are
    relative changes of γ, and the cost may move with each, so the thresholds are found on the way.
    """
    start = _feasible_start(system, cost)
    if not cost.size:
        return _with_lyapunov_matrix(system, start, cost)
    point = _point(system, start, [])
    scale = point.steepness
    spare, merit = 0.1 * scale / len(cost), math.nan
    for mu in 0.3 * 0.1 ** np.arange(10):
        for _ in range(NEWTON_STEPS):
            gamma = point.central.gamma
            cost, progress = reprice(gamma, mu)
            share = scale * cost * gamma / (mu * (cost @ gamma + 1e-12))
            slope = share + point.gradient - spare
            # Take the curvature at the next centre, as primal-dual methods do, or overshoot.
            curvature, axes = np.linalg.eigh(max(1, share.sum() / point.steepness) * point.hessian)
            # The barrier is convex, so negative curvature measures the rounding in all of it.
            step = -axes @ (slope @ axes / (curvature + 3 * max(-curvature[0], 0) + spare))
            if -slope @ step < 0.05 * scale and slope.sum() < 0.5 * share.sum():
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
    return _with_lyapunov_matrix(system, point.central, cost)


def _point(system: System, central: Central, known: list[Frequency]) -> _Point:
    """The slopes at `central`, with a term for each frequency that is or has been near its edge."""
    point = _Point(central, *barrier_slopes(system, central), [])
    p = system.B.shape[1]
    fresh = [frequency(system, angle) for angle in uncovered(central.poles, known)] if p else []
    for index, item in enumerate(known + fresh):
        if (slopes := item.slopes(central.gamma)) is None:
            continue
        if index < len(known) or -slopes[0].sum() - p > point.steepness:
            gradient, hessian = point.gradient + slopes[0], point.hessian + slopes[1]
            point = _Point(central, gradient, hessian, [*point.frequencies, item])
    return point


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
    """Backtrack along two curves, to follow whichever edge of the feasible set is near.

    A frequency's edge is nearly flat in γ, and the edge for a fixed gain in 1/γ.
    """
    central, gradient, _, known = point

    def barrier(at: Central) -> float:
        return at.barrier + sum(item.barrier(at.gamma) for item in known)

    start, descent = barrier(central), (share + gradient - spare) @ step
    length = min(1.0, 0.9 / max(step.max(), 1e-9), 9 / max(-step.min(), 1e-9))
    for cuts in range(25):
        curves = 1 / (1 - length * step), 1 + length * step
        for ratio in curves[::-1] if known else curves:
            if ratio.min() > 0.09 and (trial := central_filter(system, central.gamma * ratio)):
                change = share @ (ratio - 1) + barrier(trial) - start - spare * np.log(ratio).sum()
                if change < 0.1 * length * descent:
                    moved = _point(system, trial, known)
                    # Much nearer the edge than the centre lies, Newton's method only crawls.
                    is_clear = moved.steepness < max(5 * share.sum(), point.steepness)
                    if (is_clear or cuts > 3) and np.isfinite(moved.hessian).all():
                        return moved
        length *= 0.4
    return None


def _with_lyapunov_matrix(system: System, central: Central, cost: Array) -> tuple[System, Filter]:
    """P from the error dynamics' bounded-real equation, which works even if Σ is singular."""
    system, gain = system.around(central.gain, central.gamma)
    n, W = len(system.A), system.W
    M = error_map(system.A, system.B, system.C, gain, np.ones(len(system.C)))
    for slack in (1e-7, 1e-6, 1e-5, 1e-4, 1e-3):
        # A channel that the gain all but cancels has a tiny γ, and needs more than its share.
        gamma = (
            central.gamma
            + slack * (central.gamma + cost @ central.gamma / max(len(cost), 1) / cost) / 2
        )
        if (P := riccati(M[:, :n].T, -M[:, n:] / gamma @ M[:, n:].T, W.T @ W)) is not None:
            return system, Filter(gain, P, gamma)
    raise SolverError("the gain from the Riccati equation does not meet its own bound")
