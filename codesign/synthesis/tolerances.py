"""A tolerance for each row of the weights, kept always or for a share of the time.

With one gain the error is linear in the noise and the deviations. The deviations add at most their
peaks times an ℓ1 norm, and so does bounded noise. Gaussian noise adds a quantile of its RMS.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from ..errors import SolverError
from ..model.evidence import ToleranceCertificate
from ..model.plant import Plant
from ..model.plant_parts import Discrete
from ..model.statistics import SETTLED, two_sided_quantile
from ..numerics.arrays import Array, Mask, frozen
from ..numerics.balancing import ratio_or_zero
from ..numerics.equations import is_stable, noise_factor, spectral_radius
from ..numerics.kalman import steady_kalman
from ..numerics.observability import undetectable_mode
from ..numerics.peak_gains import peak_gains, row_responses, steps_to_fall
from ..schemes.estimators import GainScheduledObserver
from .allowances import WORTH_OF_A_SENSOR
from .balanced import balanced_system
from .certificates.white_check import error_variance
from .hidden_modes import visible_problem
from .problem import Problem
from .route import Answer, ErrorBound
from .rows import LARGEST_ALLOWANCE, following_gains, refuse_rows
from .start_up import MAX_LOSS
from .traffic import LEAST_PART, Traffic

NoiseBounds = tuple[Array, Array] | None

# A certificate claims this much more than was computed, so that it passes on any machine.
MARGIN = 1 + 1e-7
UNSPENT = 1e-9
# A search starts from the best Kalman gain for these parts of the outputs' scale as more noise.
# Each is tried with these variances on every balanced state, which speed up undisturbed modes.
START_NOISES = (0, 0.01, 0.03, 0.1, 0.3, 1, 3)
START_VARIANCES = (1e-4, 1e-8, 0)
# A gain may take this many steps to settle, or as long as the one that the search starts from.
SETTLING_STEPS = 1000
# A search sums responses until the slowest mode has fallen to this, or to so many steps or entries.
SEARCH_TAIL = 1e-5
SEARCH_STEPS = 2**13
SEARCH_ENTRIES = 2**19
MAX_GAINS = 400
SEARCH_TOLERANCE = 1e-6
# The log excess that stands in for that of a gain whose response overflows.
DIVERGED = 1e3


def max_tolerance_allowances(
    problem: Problem,
    tolerances: Array,
    share: float,
    traffic: Traffic,
    noise_bounds: NoiseBounds,
    *,
    keep_sensors: bool = False,
) -> Answer:
    """One observer, and the peak deviations of least traffic that keep each row's tolerance.

    `noise_bounds` is (w_max, v_max) for a share of 1, and None for white Gaussian noise.
    """
    goal = _Goal(_with_bounds(problem, noise_bounds), tolerances, share)
    m, n = problem.plant.C.shape
    silent = _Trial(np.zeros((n, m)), np.full(m, np.inf))
    needs_sensors = goal.worst_ratio(silent) > 1
    if not (needs_sensors or keep_sensors):
        return goal.answer(silent)
    best = goal.least_traffic(np.ones(m, dtype=bool), traffic) if needs_sensors else None
    if best is None:
        floor = goal.feasible_floor()
        gains = following_gains(goal.problem, floor.gain)
        widest = (goal.widest(floor._replace(gain=gain), traffic) for gain in gains)
        return goal.answer(next(filter(None, widest), floor))
    # Each sensor is left out in turn, the least busy first.
    for sensor in np.eye(m, dtype=bool)[np.argsort(traffic.per_sensor(best.allowances))]:
        to_beat = (1 + WORTH_OF_A_SENSOR) * traffic.sent_per_saved(best.allowances)
        fewer = goal.least_traffic(best.used & ~sensor, traffic)
        if fewer is not None and traffic.sent_per_saved(fewer.allowances) < to_beat:
            best = fewer
    return goal.answer(best)


def tolerance_node(
    problem: Problem, tolerances: Array, noise_bounds: NoiseBounds, *, keep_sensors: bool = False
) -> Answer:
    """The filter of a sensor that gets every sample, with the least worst ratio of its peaks."""
    goal = _Goal(_with_bounds(problem, noise_bounds), tolerances, 1.0)
    floor = goal.feasible_floor()
    gains = following_gains(goal.problem, floor.gain) if keep_sensors else [floor.gain]
    trials = (floor._replace(gain=gain) for gain in gains)
    return goal.answer(next(trial for trial in trials if goal.worst_ratio(trial) < 1))


def proves_tolerances(
    problem: Problem, claim: ErrorBound, share: float, noise_bounds: NoiseBounds
) -> bool:
    """Whether the evidence bears out its own `row_bounds`. It may have been edited in any way."""
    saved, observer = claim.certificate, claim.estimator
    if not (
        isinstance(saved, ToleranceCertificate)
        and isinstance(observer, GainScheduledObserver)
        and np.array_equal(observer.L0, observer.L1)
        and saved.from_noise.shape == saved.from_deviations.shape == (len(problem.W),)
        and (claim.allowances >= 0).all()
        and (noise_bounds is None) == (share < 1)
    ):
        return False
    trial = _Trial(observer.L0, claim.allowances)
    widths = _widths(_with_bounds(problem, noise_bounds), share, trial)
    return widths is not None and bool((widths.at(trial) <= saved.row_bounds).all())


def _with_bounds(problem: Problem, noise_bounds: NoiseBounds) -> Problem:
    """With the bounds in place of the RMS levels, so that both noises are read in one way."""
    if noise_bounds is None:
        return problem
    plant, (w_max, v_max) = problem.plant, noise_bounds
    bounded = Plant(A=Discrete(plant.A), Bw=plant.Bw, C=plant.C, w_rms=w_max, v_rms=v_max)
    return replace(problem, plant=bounded)


class _Trial(NamedTuple):
    gain: Array
    allowances: Array

    @property
    def used(self) -> Mask:
        return np.isfinite(self.allowances)


class _Widths(NamedTuple):
    """Each row's half-width from the noise, from the link, and per unit of each allowance."""

    noise: Array
    link: Array
    gains: Array

    def at(self, trial: _Trial) -> Array:
        return self.noise + self.link + self.gains @ trial.allowances[trial.used]


def _widths(problem: Problem, share: float, trial: _Trial) -> _Widths | None:
    """The check, in the plant's own units. None if the gain proves nothing."""
    used = trial.used
    if trial.gain[:, ~used].any():
        return None
    with suppress(SolverError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        problem, _ = visible_problem(replace(problem, gain=trial.gain), used)
        assert problem.gain is not None
        plant, W, L = problem.plant, problem.W, problem.gain[:, used]
        A, C = plant.A, plant.C[used]
        F, disturbances = A - L @ (C @ A), problem.B - L @ (C @ problem.B)
        if not is_stable(F):
            return None
        if share < 1:
            inputs = np.hstack((disturbances, L @ noise_factor(plant.R[np.ix_(used, used)])))
            variances = [error_variance(A, C, row[None], L, inputs) for row in W]
            noise, gains = two_sided_quantile(share) * np.sqrt(variances), peak_gains(F, L, W)
        else:
            gains, rest = np.hsplit(peak_gains(F, np.hstack((L, disturbances)), W), [len(C)])
            noise = rest.sum(axis=1) + gains @ plant.v_rms[used]
        link = gains @ np.broadcast_to(problem.link_deviation, len(used))[used]
        return _Widths(noise, link, gains) if np.isfinite(noise + link).all() else None
    return None


@dataclass(frozen=True)
class _Goal:
    """Searches propose gains. Only `_widths` says what they are worth."""

    problem: Problem
    tolerances: Array
    share: float

    def answer(self, trial: _Trial) -> Answer:
        widths = _widths(self.problem, self.share, trial)
        assert widths is not None
        evidence = ToleranceCertificate(
            frozen(MARGIN * widths.noise), frozen(MARGIN * (widths.at(trial) - widths.noise))
        )
        bound = ErrorBound(
            allowances=trial.allowances,
            estimator=GainScheduledObserver(trial.gain, trial.gain),
            rms=math.hypot(*evidence.row_bounds),
            route="peak",
            certificate=evidence,
            worst_case_certificate=evidence,
        )
        return Answer(bound, "the peak route")

    def worst_ratio(self, trial: _Trial) -> float:
        widths = _widths(self.problem, self.share, trial)
        return math.inf if widths is None else MARGIN * (widths.at(trial) / self.tolerances).max()

    def feasible_floor(self) -> _Trial:
        def reached(trial: _Trial) -> Array:
            return self.answer(trial).bound.certificate.row_bounds

        every = np.ones(self.problem.plant.n_sensors, dtype=bool)
        if not self.worst_ratio(floor := self._floor(every)) < 1:
            refuse_rows(
                self.tolerances,
                reached(floor),
                lambda limits: reached(replace(self, tolerances=limits)._floor(every)),
            )
        return floor

    def least_traffic(self, used: Mask, traffic: Traffic) -> _Trial | None:
        """With these sensors, or None if no gain was found that leaves room."""

        def best_of(trials: list[_Trial]) -> _Trial | None:
            widest = filter(None, (self.widest(trial, traffic) for trial in trials))
            return min(widest, key=lambda t: traffic.sent_per_saved(t.allowances), default=None)

        plant = visible_problem(self.problem, used)[0].plant
        if not used.any() or undetectable_mode(plant.A, plant.C[used]) is not None:
            return None
        with suppress(SolverError, np.linalg.LinAlgError):
            search = _Search(self, used, 1.0)
            for starts in search.starts():
                if start := best_of(starts):
                    break
            if start := start or best_of([self._floor(used)]):
                return best_of([start, search.descend(start, traffic.of(used))])
        return None

    def widest(self, trial: _Trial, traffic: Traffic) -> _Trial | None:
        """The trial's gain and sensors, with allowances that spend the room, if there is any."""
        if (widths := _widths(self.problem, self.share, trial)) is None:
            return None
        rooms = self.tolerances * (1 - UNSPENT) / MARGIN - widths.noise - widths.link
        if not (rooms > 0).all():
            return None
        used, allowances = trial.used, trial.allowances.copy()
        largest = LARGEST_ALLOWANCE * self.pooled(1.0).output_scale[used]
        allowances[used] = traffic.of(used).allocate_rows(widths.gains / rooms[:, None], 0, largest)
        return trial._replace(allowances=allowances)

    def pooled(self, budget: float | None) -> Problem:
        return replace(self.problem, W=self.problem.W / self.tolerances[:, None], budget=budget)

    def _floor(self, used: Mask) -> _Trial:
        """With every sample sent, the least worst ratio to the tolerances."""
        search = _Search(self, used, None)
        start, least = None, math.inf
        for trials in filter(None, search.starts()):
            ratios = [self.worst_ratio(trial) for trial in trials]
            # A gain that settles more slowly must be clearly better.
            if min(ratios) * (1 + MAX_LOSS) < least:
                start, least = trials[int(np.argmin(ratios))], min(ratios)
            elif start is not None:
                break
        if start is None:
            raise SolverError("no stable gain was found; the plant is too ill-conditioned")
        return min(start, search.descend(start, None), key=self.worst_ratio) if least else start


class _Search:
    """Sequential quadratic programming on the gain, in balanced coordinates."""

    def __init__(self, goal: _Goal, used: Mask, budget: float | None) -> None:
        problem, reduced = visible_problem(goal.pooled(budget), used)
        self._scale, self._share = problem.output_scale[used], goal.share
        link = np.broadcast_to(problem.link_deviation, len(used))[used]
        levels = problem.plant.v_rms[used] + link + START_NOISES[3] * self._scale
        system = balanced_system(problem, used, levels)
        system = replace(
            system, B=system.B[:, : problem.B.shape[1]], W=system.W * system.error_unit
        )
        if reduced is not None:
            to_user, from_user = reduced.lift @ system.to_user, system.from_user @ reduced.reduce
            system = replace(system, to_user=to_user, from_user=from_user)
        self._system, unit = system, system.sensor_unit
        self._V = noise_factor(problem.plant.R[np.ix_(used, used)]) / unit[:, None]
        self._link = link / unit

    def starts(self) -> Iterator[list[_Trial]]:
        """Kalman gains, in groups that settle ever more slowly."""
        system = self._system
        A, H, R = system.A, system.B @ system.B.T, self._V @ self._V.T
        for variance in START_VARIANCES:
            trials = []
            for part in START_NOISES:
                extra = np.diag((part * (self._link + self._scale / system.sensor_unit)) ** 2)
                with suppress(SolverError):
                    L = steady_kalman(A, H + variance * np.eye(len(A)), system.C, R + extra).gain
                    trials.append(_Trial(system.user_gain(L), np.where(system.used, 0.0, np.inf)))
            yield trials

    def descend(self, start: _Trial, traffic: Traffic | None) -> _Trial:
        """A gain of less traffic or, with None, of a smaller worst ratio at no deviation.

        The variables are the gain, and then the log of the allowances or of that ratio.
        """
        from scipy.optimize import minimize

        system = self._system
        L0, unit = system.own_gain(start.gain), system.sensor_unit
        size = np.full(L0.shape, np.linalg.norm(L0) or 1.0)
        radius = spectral_radius(system.error_dynamics(L0))
        slowest = max(radius, SETTLED ** (1 / SETTLING_STEPS))
        if not slowest < 1:
            return start
        tried = [(math.inf, L0)]

        @lru_cache(1)
        def slack(point: bytes) -> tuple[Array, Array]:
            """The constraints, which must be positive, and their gradients."""
            if slack.cache_info().misses > MAX_GAINS:
                raise StopIteration
            x = np.frombuffer(point)
            L, rest = x[: L0.size].reshape(L0.shape) * size, x[L0.size :]
            allowances = np.zeros(len(unit)) if traffic is None else np.exp(rest) / unit
            radius, radius_slope = self._radius(L)
            ratios, by_gain, gains = self._ratios(L, allowances, min(radius, slowest))
            by_rest = gains * allowances / ratios[:, None]
            values = -np.log(ratios)
            if traffic is None:
                values, by_rest = values + rest, -np.ones((len(ratios), 1))
                merit = ratios.max()
            else:
                # With the allowances scaled until the worst row is at its tolerance.
                scale = 1 + np.min((1 - ratios) / np.maximum(gains @ allowances, LEAST_PART))
                merit = traffic.sent_per_saved(scale * np.exp(rest)) if scale > 0 else math.inf
            if radius <= (1 + slowest) / 2:
                tried.append((merit, L))
            by_gain = np.vstack((by_gain / ratios[:, None], radius_slope.ravel() / (1 - slowest)))
            slopes = np.hstack((by_gain * size.ravel(), np.vstack((by_rest, 0 * rest))))
            values = np.append(values, (slowest - radius) / (1 - slowest))
            return np.nan_to_num(values, nan=-DIVERGED, neginf=-DIVERGED), -np.nan_to_num(slopes)

        def objective(x: Array) -> tuple[float, Array]:
            rest = x[L0.size :]
            value, slope = (rest[0], np.ones(1)) if traffic is None else traffic.log_cost(rest)
            return value, np.concatenate((np.zeros(L0.size), slope))

        with suppress(StopIteration, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if traffic is None:
                rest = np.log([self._ratios(L0, 0 * unit, radius)[0].max()])
            else:
                rest = np.log(start.allowances[system.used])
            reach = -math.log(LEAST_PART)
            minimize(
                objective,
                np.concatenate(((L0 / size).ravel(), rest)),
                jac=True,
                method="SLSQP",
                bounds=[(None, None)] * L0.size + [(each - reach, each + reach) for each in rest],
                constraints={
                    "type": "ineq",
                    "fun": lambda x: slack(x.tobytes())[0],
                    "jac": lambda x: slack(x.tobytes())[1],
                },
                options={"maxiter": MAX_GAINS, "ftol": SEARCH_TOLERANCE},
            )
        return start._replace(gain=system.user_gain(min(tried, key=lambda each: each[0])[1]))

    def _radius(self, L: Array) -> tuple[float, Array]:
        """The spectral radius of the error's dynamics, and its gradient."""
        system = self._system
        poles, left, right = scipy.linalg.eig(
            system.error_dynamics(L), left=True, check_finite=False
        )
        k = np.abs(poles).argmax()
        u, v = left[:, k].conj(), right[:, k]
        turned = np.exp(-1j * np.angle(poles[k])) / (u @ v)
        return abs(poles[k]), -np.outer(turned * u, system.C @ system.A @ v).real

    def _ratios(self, L: Array, allowances: Array, radius: float) -> tuple[Array, Array, Array]:
        """Each row's half-width over its tolerance, its gradient in L, and that in the allowances.

        A change dL moves the response W Fᵏ G by −Σ W Fᵏ⁻ʲ dL rⱼ, where r is the response of the
        residual that L multiplies. So the gradient is a correlation, which the FFT gives.
        """
        system, m = self._system, len(allowances)
        A, B, C, W = system.A, system.B, system.C, system.W
        first_residual = np.hstack((np.eye(m), self._V, C @ B))
        G = np.hstack((np.zeros((len(A), m + self._V.shape[1])), B)) - L @ first_residual
        steps = len(A) + steps_to_fall(radius, SEARCH_TAIL)
        steps = min(steps, SEARCH_STEPS, len(A) + SEARCH_ENTRIES // (len(W) * G.shape[1]))
        F = system.error_dynamics(L)
        seen, residuals = row_responses(F, W, steps), row_responses(F, C @ A, steps - 1) @ G
        response = seen @ G
        # The half-width is the sum of the response times these.
        signs, gains = np.sign(response), np.abs(response[..., :m]).sum(axis=0)
        signs[..., :m] *= allowances + self._link
        if self._share < 1:
            rms = np.sqrt(np.sum(response[..., m:] ** 2, axis=(0, 2)))[:, None]
            signs[..., m:] = two_sided_quantile(self._share) * ratio_or_zero(response[..., m:], rms)
        length = scipy.fft.next_fast_len(2 * steps, real=True)
        spectra = [
            scipy.fft.rfft(each, length, axis=0)
            for each in (signs, np.concatenate((first_residual[None], residuals)))
        ]
        overlap = scipy.fft.irfft(spectra[0] @ spectra[1].conj().swapaxes(1, 2), length, axis=0)
        by_gain = -seen.transpose(1, 2, 0) @ overlap[:steps].swapaxes(0, 1)
        ratios = np.maximum(np.sum(signs * response, axis=(0, 2)), LEAST_PART)
        return ratios, by_gain.reshape(len(W), -1), gains
