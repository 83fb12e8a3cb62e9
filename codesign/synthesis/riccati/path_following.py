"""The all-silent problem as H∞ filtering: a barrier method on γ alone, in O(n³) a step."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy

from ...errors import SolverError
from ...numerics.arrays import Array
from ..balanced import BalancedSystem
from ..traffic import NOT_STARTED, Progress
from .central_filter import BarrierDerivatives, CentralFilter, central_filter

POLES_WATCHED = 4
# A term covers a pole whose angle is within this part of the pole's bandwidth.
COVERED_BANDWIDTH = 0.5
# A frequency that moved by less than this part of itself is expected to move on, this many times.
MAX_SLIDE = 0.3
SLIDES_AHEAD = (2, 4, 8, 16)

# The Hessian is shifted by this many times its most negative eigenvalue.
ROUNDING_SHIFT = 3
# The subspace grows until the rest of the squared Newton decrement is about this part of it.
NEGLECTED_DECREMENT = 0.1
MAX_SUBSPACE = 40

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
START_SCALES = 4.0 ** np.arange(-1, 30)
FIRST_SCALE = 4
WARM_START_SCALES = (1.01, 1.1)

Point = TypeVar("Point")


class Derivatives(NamedTuple):
    gradient: Array
    hessian: Array


class FrequencyBarrier(NamedTuple):
    """−log det Φ at ω = `angle`. The rows of `channels` are the rᵢ, and `error` is e* e.

    A filter exists only if no sinusoid can make a large error while it shows little in the sensors:
    Φ(ω) = Σ γᵢ rᵢ* rᵢ − e* e ≻ 0, where rᵢ and e give channel i and the weighted state on the
    plant's solutions at ω. The entropy is the mean of −log det Φ over ω, and stays finite when one
    frequency fails. Newton's method crawls along such an edge unless that frequency has a term.
    """

    angle: float
    channels: Any
    error: Any

    def value(self, gamma: Array) -> float:
        factor = self._cholesky(gamma)
        return math.inf if factor is None else -2 * float(np.log(factor.diagonal().real).sum())

    def derivatives(self, gamma: Array) -> Derivatives | None:
        """For relative changes of γ."""
        if (factor := self._cholesky(gamma)) is None:
            return None
        whitened, _ = scipy.linalg.lapack.ztrtrs(
            factor, self.channels.conj().T * np.sqrt(gamma), trans=2
        )
        overlap = whitened.conj().T @ whitened
        return Derivatives(-overlap.diagonal().real, np.abs(overlap) ** 2)

    def _cholesky(self, gamma: Array) -> Any:
        Phi = self.channels.conj().T * gamma @ self.channels - self.error
        factor, failed = scipy.linalg.lapack.zpotrf(Phi)
        return None if failed else factor


def frequency_barrier(system: BalancedSystem, angle: float) -> FrequencyBarrier:
    n = len(system.A)
    pencil = np.hstack((np.exp(1j * angle) * np.eye(n) - system.A, -system.B))
    null_space = np.linalg.qr(pencil.conj().T, mode="complete").Q[:, n:]
    x, w = null_space[:n], null_space[n:]
    error = system.W @ x
    return FrequencyBarrier(angle, np.vstack((w, system.C @ x)), error.conj().T @ error)


def watched_terms(
    system: BalancedSystem, poles: Any, active: list[FrequencyBarrier], old: list[FrequencyBarrier]
) -> list[FrequencyBarrier]:
    """Terms for the slowest poles, one of which reaches the unit circle at such an edge.

    None is made for a pole that an `active` term covers, and an `old` one is used if it will do.
    """
    watched: list[FrequencyBarrier] = []
    for pole in sorted(poles[poles.imag >= 0], key=abs, reverse=True)[:POLES_WATCHED]:
        if not _covering(pole, active + watched):
            watched.append(_covering(pole, old) or frequency_barrier(system, abs(np.angle(pole))))
    return watched


def terms_ahead(
    system: BalancedSystem, new: FrequencyBarrier, active: list[FrequencyBarrier]
) -> list[FrequencyBarrier]:
    """If the limiting frequency has slid from an active term to a new one, terms further on.

    Without them the search would follow it along the edge, a bandwidth at a time.
    """
    slide = min((new.angle - term.angle for term in active), key=abs, default=math.inf)
    if abs(slide) > MAX_SLIDE * new.angle:
        return []
    angles = (new.angle + slides * slide for slides in SLIDES_AHEAD)
    return [frequency_barrier(system, angle) for angle in angles if 0 < angle < math.pi]


def _covering(pole: complex, terms: list[FrequencyBarrier]) -> FrequencyBarrier | None:
    angle, reach = abs(np.angle(pole)), COVERED_BANDWIDTH * (1 - abs(pole))
    return next((term for term in terms if abs(angle - term.angle) <= reach), None)


class NewtonSystem:
    """The barrier's Hessian at one point, plus `known`, which is that of the frequency terms."""

    def __init__(self, barrier: BarrierDerivatives, known: Array, is_exact: bool) -> None:
        self._barrier, self._known, self._is_exact = barrier, known, is_exact
        self._basis = self._products = np.zeros((len(known), 0))

    def step(self, slope: Array, stiffening: float, shift: float) -> Array:
        """Solve (`stiffening` Hessian + `shift` I) step = −`slope`."""
        if self._is_exact:
            return _solve(stiffening * (self._barrier.hessian + self._known), shift, slope)
        # Davidson's method, which unlike conjugate gradients keeps its basis for the next slope.
        rough = self._known + np.diag(np.abs(self._barrier.gradient))
        preconditioner = np.linalg.inv(stiffening * rough + shift * np.eye(len(slope)))
        while True:
            basis, products = self._basis, stiffening * self._products
            weights = _solve(basis.T @ products, shift, basis.T @ slope)
            step = basis @ weights
            residual = slope + products @ weights + shift * step
            direction = preconditioner @ residual
            is_accurate = residual @ direction <= NEGLECTED_DECREMENT * -(slope @ step)
            if is_accurate or len(weights) >= min(MAX_SUBSPACE, len(slope)):
                return step
            self._extend(direction)

    def _extend(self, direction: Array) -> None:
        new = np.linalg.qr(np.column_stack((self._basis, direction))).Q[:, -1]
        product = self._barrier.hessian_times(new) + self._known @ new
        self._basis = np.column_stack((self._basis, new))
        self._products = np.column_stack((self._products, product))


def _solve(hessian: Array, shift: float, slope: Array) -> Array:
    curvatures, axes = np.linalg.eigh(hessian)
    # The barrier is convex, so negative curvature measures the rounding in all of it.
    rounding = -ROUNDING_SHIFT * curvatures.min(initial=0)
    return -axes @ (slope @ axes / (curvatures + rounding + shift))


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
    if warm is None:
        start = feasible_start(partial(central_filter, system), powers, FIRST_SCALE)
    else:
        start = _raised(system, 2 * warm.gamma)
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


def feasible_start(solve: Callable[[Array], Point | None], powers: Array, first: float) -> Point:
    """At twice the first γ that has a solution, as all shares of the cost grow from `first`."""
    for scale in START_SCALES[first <= START_SCALES]:
        if solve(scale / powers) and (inside := solve(2 * scale / powers)):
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
