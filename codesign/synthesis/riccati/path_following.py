"""The all-silent problem as H∞ filtering: a barrier method on γ alone, in O(n³) a step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array
from ..allocation.alternation import NOT_STARTED, Progress
from ..balanced import BalancedSystem
from .barrier_derivatives import BarrierDerivatives
from .central_filter import CentralFilter, central_filter
from .frequency_barrier import FrequencyBarrier, terms_ahead, watched_terms
from .newton_step import NewtonSystem

# The barrier weights μ. Each is about the relative duality gap at its centre.
DUALITY_GAPS = 0.3 * 0.1 ** np.arange(10)
# The path may end below the first gap, and a stalled line search is forgiven below the second.
FINAL_GAP = 0.01
ROUNDING_GAP = 1e-3
NEWTON_STEPS = 80
# A point is centred when its squared Newton decrement is below this part of the barrier's degree,
# and the barrier balances this part of the objective's slope.
CENTRED_DECREMENT = 0.05
CENTRED_BALANCE = 0.5
# The first centre only shows the way.
ROUGHLY_CENTRED = 0.3
# The part of the barrier's degree that goes to −Σ log γ, which keeps every γ positive.
POSITIVITY_WEIGHT = 0.1
# The whole Hessian is the quicker up to this many channels, or this many entries in their dΣ.
FEW_CHANNELS = 10
FEW_ENTRIES = 20_000
# The line search: the most that γ changes in a step, and Armijo's rule.
MAX_RATIO = 10
LEAST_RATIO = 0.09
SUFFICIENT_DECREASE = 0.1
BACKTRACK = 0.4
MAX_BACKTRACKS = 25
# Much nearer the edge than the centre lies, Newton's method only crawls. So the first few trials
# may not make the barrier this many times steeper than the objective.
MAX_STEEPNESS = 5
CAUTIOUS_TRIALS = 4
START_SCALES = 4.0 ** np.arange(1, 30)
WARM_START_SCALES = (1.01, 1.1)


class Objective(NamedTuple):
    """Minimise `powers`·γ from here on."""

    powers: Array
    progress: Progress


class Centre(NamedTuple):
    central: CentralFilter
    duality_gap: float


class WarmStart(NamedTuple):
    """A γ near the centre for this duality gap, which may lie just outside the feasible set."""

    gamma: Array
    duality_gap: float


class _Iterate(NamedTuple):
    """The derivatives are for relative changes of γ. `watched` terms are not yet in the barrier."""

    central: CentralFilter
    gradient: Array
    newton: NewtonSystem
    frequencies: list[FrequencyBarrier]
    watched: list[FrequencyBarrier]

    @property
    def steepness(self) -> float:
        return _steepness(self.gradient)


def central_path(
    system: BalancedSystem,
    powers: Array,
    objective: Callable[[Array, float], Objective],
    tolerance: float,
    warm: WarmStart | None = None,
) -> Iterator[Centre]:
    """Ever better filters for the least powers·γ. `objective(γ, μ)` may change the powers.

    Newton's method minimises powers·γ/μ + barrier − positivity Σ log γ for ever smaller μ, until
    the objective's progress has settled. Steps are relative changes of γ.
    """
    start = _feasible_start(system, powers) if warm is None else _raised(system, 2 * warm.gamma)
    if not powers.size:
        yield Centre(start, 0)
        return
    iterate = _iterate(system, start, [], [])
    degree = iterate.steepness
    positivity = POSITIVITY_WEIGHT * degree / len(powers)
    previous, duality_gaps = NOT_STARTED, DUALITY_GAPS
    if warm is not None:
        iterate = _iterate(system, _raised(system, warm.gamma), [], [])
        duality_gaps = DUALITY_GAPS[warm.duality_gap >= DUALITY_GAPS]
    for mu in duality_gaps:
        centred = (ROUGHLY_CENTRED if mu == DUALITY_GAPS[0] else CENTRED_DECREMENT) * degree
        for _ in range(NEWTON_STEPS):
            gamma = iterate.central.gamma
            powers, progress = objective(gamma, mu)
            objective_slope = degree * powers * gamma / (mu * (powers @ gamma + 1e-12))
            slope = objective_slope + iterate.gradient - positivity
            # Take the curvature at the next centre, as primal-dual methods do, or overshoot.
            stiffening = max(1, objective_slope.sum() / iterate.steepness)
            step = iterate.newton.step(slope, stiffening, positivity)
            is_balanced = slope.sum() < CENTRED_BALANCE * objective_slope.sum()
            if is_balanced and -slope @ step < centred:
                break
            if (moved := _line_search(system, iterate, step, objective_slope, positivity)) is None:
                if mu > ROUNDING_GAP:
                    raise SolverError("the Riccati search stalled")
                break
            iterate = moved
        else:
            raise SolverError("the Riccati search did not converge")
        yield Centre(iterate.central, mu)
        if mu < FINAL_GAP and progress.has_settled(previous, tolerance):
            break
        previous = progress


def _steepness(gradient: Array) -> float:
    """How fast the barrier rises as all of γ shrinks."""
    return max(-gradient.sum(), 1.0)


def _iterate(
    system: BalancedSystem,
    central: CentralFilter,
    known: list[FrequencyBarrier],
    watched: list[FrequencyBarrier],
) -> _Iterate:
    """The derivatives at `central`, with a term for each frequency that has been near its edge."""
    barrier, p = BarrierDerivatives(central), system.n_disturbances
    gradient, channels = barrier.gradient, len(central.gamma)
    hessian, frequencies = np.zeros((channels, channels)), []
    watched = watched_terms(system, central.poles, known, watched) if p else []
    terms = list(known)
    for term in watched:
        # Far from its edge a term has degree p, and only the excess over that counts.
        derivatives = term.derivatives(central.gamma)
        if derivatives and -derivatives.gradient.sum() - p > _steepness(gradient):
            terms += [term, *terms_ahead(system, term, known)]
    for term in terms:
        if (derivatives := term.derivatives(central.gamma)) is not None:
            gradient, hessian = gradient + derivatives.gradient, hessian + derivatives.hessian
            frequencies.append(term)
    is_exact = channels <= FEW_CHANNELS or channels * system.A.size <= FEW_ENTRIES
    newton = NewtonSystem(barrier, hessian, is_exact)
    return _Iterate(central, gradient, newton, frequencies, watched)


def _feasible_start(system: BalancedSystem, powers: Array) -> CentralFilter:
    for scale in START_SCALES:
        # Twice a feasible γ is well inside.
        if central_filter(system, scale / powers) and (
            inside := central_filter(system, 2 * scale / powers)
        ):
            return inside
    raise SolverError("the Riccati equation has no solution for any weights tried")


def _raised(system: BalancedSystem, gamma: Array) -> CentralFilter:
    for scale in WARM_START_SCALES:
        if inside := central_filter(system, scale * gamma):
            return inside
    raise SolverError("the Riccati equation has no solution near the warm start")


def _line_search(
    system: BalancedSystem, start: _Iterate, step: Array, objective_slope: Array, positivity: float
) -> _Iterate | None:
    """Backtrack along two curves, to follow whichever edge of the feasible set is near.

    A frequency's edge is nearly flat in γ, and the edge for a fixed gain in 1/γ.
    """

    def barrier(at: CentralFilter) -> float:
        return at.barrier + sum(term.value(at.gamma) for term in start.frequencies)

    start_barrier, outside = barrier(start.central), np.zeros(len(step))
    descent = (objective_slope + start.gradient - positivity) @ step
    steepest = max(MAX_STEEPNESS * objective_slope.sum(), start.steepness)
    largest_rise, largest_fall = max(step.max(), 1e-9), max(-step.min(), 1e-9)
    length = min(1.0, (1 - 1 / MAX_RATIO) / largest_rise, (MAX_RATIO - 1) / largest_fall)
    for backtracks in range(MAX_BACKTRACKS):
        curves = [1 / (1 - length * step), 1 + length * step]
        for ratio in reversed(curves) if start.frequencies else curves:
            gamma = start.central.gamma * ratio
            # Below a γ that has no filter, there is none either.
            if ratio.min() <= LEAST_RATIO or (gamma <= outside).all():
                continue
            if (trial := central_filter(system, gamma)) is None:
                outside = gamma
                continue
            change = objective_slope @ (ratio - 1) + barrier(trial) - start_barrier
            if (
                not change - positivity * np.log(ratio).sum()
                < SUFFICIENT_DECREASE * length * descent
            ):
                continue
            moved = _iterate(system, trial, start.frequencies, start.watched)
            is_clear = moved.steepness < steepest or backtracks >= CAUTIOUS_TRIALS
            if is_clear and np.isfinite(moved.gradient).all():
                return moved
        length *= BACKTRACK
    return None
