"""The loosest trigger of a family that passes simulation: search, then confirm on fresh noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import DivergenceError, InfeasibleError, SolverError
from ...model.arguments import seed_sequence
from ...model.scenario import Seed
from ...numerics.root_search import largest_scale
from ..trials import GROWTH, RUNS, Ends, MonteCarlo, Trial, student_quantile
from .error_curve import CLEAR, LARGEST, MAX_SLOPE, MIN_SLOPE, SMALLEST, Aim, ErrorCurve, Point

# A search uses few runs, as a few long runs are less biased than many short ones of the same cost.
SCAN_RUNS, PROBE_RUNS = 8, 4
# The relative standard deviation of one run's RMS: enough to locate a scale, and to confirm it.
COARSE_SPREAD, FINE_SPREAD = 0.11, 0.012
FLAT_SLOPE = 0.4
ROUGH = Aim(tolerance=0.05, runs=PROBE_RUNS / 2)
# The slope is measured between the scale divided and multiplied by one of these.
SLOPE_SPANS = (1.3, 2.0, 3.0)
# The confirming trial may use this part of the longest run, unless it needs more to settle.
# In a closed loop it may use more, as a start-up that outlasts the burn-in costs threshold.
CONFIRMATION_SHARE, CLOSED_LOOP_SHARE = 0.11, 0.25
# The search before it takes about this many runs, or stops when it knows the log error this well.
SEARCH_RUNS, TOLERANCE = 19, 1e-3
# Headroom, in standard errors of search and confirmation together: about nine in ten then pass.
HEADROOM = 1.15
# Headroom that grows at each attempt, for an error that jumps with the threshold.
LEAST_HEADROOM, HEADROOM_GROWTH = 4e-4, 3
# Each attempt at confirmation takes this part of the risk that is left.
RISK_SHARE = 0.75
ATTEMPTS = 6

# The scan doubles the scale until the error is twice running this far over the budget, then comes
# down: by halves while the error is far over or the scale is tiny, and otherwise by the grid.
SCAN_TOP, FAR_OVER, TINY_SCALE, GRID = 1.5, 2.5, 1e-2, 2**0.25
# A tolerance that a trial never passed counts as used by this much.
LEAST_USAGE = 1e-6
# With fewer messages than this in a run, a trial shows nothing but silence.
LEAST_MESSAGES = 0.1
# The chances of wrongly ruling silence out, and of wrongly trying to confirm it.
SILENCE_OUT, SILENCE_IN = 0.01, 1e-3

# A rate is measured on this many messages. It must keep to this part of its limit by this many
# standard errors, and the search for it ends at this tolerance on the log of the scale.
RATE_MESSAGES, RATE_SPENT, RATE_ERRORS, RATE_TOLERANCE = 30_000, 0.985, 2, 4e-3
RATE_RUNS = 4
# In a loop a wider threshold may send more, so these multiples of the best are tried before a
# refusal.
RATE_NEIGHBOURS = 2 ** np.linspace(-2, 2, 9)

# A scheme for each positive scale. A larger one sends less, 0 the most and infinity the least.
Family = Callable[[float], Ends]


class Confirmed(NamedTuple):
    """A scale, the fresh trial that confirmed it, and the chance that a limit of that is wrong."""

    scale: float
    trial: Trial
    tail: float


class ScaleSearch:
    """`locate` a scale roughly, then `confirm` it. `steps` grows to what the scheme needs."""

    def __init__(
        self,
        study: MonteCarlo,
        confidence: float,
        seed: Seed,
        advance: Callable[[int], object] = lambda _: None,
    ) -> None:
        self.study, self.confidence = study, confidence
        self.steps, self._spread = study.shortest, COARSE_SPREAD
        # Of the log of the error, and of the rate, against the log of the scale.
        self.slope, self.rate_slope = 1.0, -1.0
        self._shared, self._fresh = seed_sequence(seed).spawn(1)[0].spawn(2)
        self._advance = advance

    def measure(
        self, ends: Ends, steps: int, runs: int = SCAN_RUNS, *, fresh: bool = False
    ) -> Trial | None:
        """A trial on the shared noise or on fresh noise, or None if it diverged."""
        self._advance(1)
        try:
            seed = self._fresh.spawn(1)[0] if fresh else self._shared
            return self.study.run(ends, steps, seed, runs)
        except DivergenceError:
            return None

    def locate(self, family: Family) -> float:
        """Roughly the largest scale that meets the budget, on runs made long enough for it."""
        if self._needs_no_sensor(family):
            return math.inf
        scale = self._scan(family)
        while True:
            trial = self.measure(family(scale), self.steps)
            is_enough = trial is None or (trial.is_settled and trial.spread <= COARSE_SPREAD)
            if is_enough or self.steps >= self.study.search_limit:
                break
            self.steps = min(GROWTH * self.steps, self.study.search_limit)
            if scale:
                scale = self._curve(family, self.steps).crossing(scale, ROUGH)
            else:
                scale = self._scan(family)
        self._spread = COARSE_SPREAD if trial is None else trial.spread
        if scale:
            self._measure_slopes(family, scale)
        return scale

    def confirm(self, family: Family, scale: float, effort: float = 1) -> Confirmed:
        """Refine `scale`, and back off until fresh noise confirms it.

        The attempts' chances of being wrong sum to less than 1 − confidence. Each is judged on
        noise that had no part in choosing its scale. Less `effort` means shorter runs, and so a
        wider margin at the same confidence.
        """
        share = CONFIRMATION_SHARE if self.study.scenario.feedback is None else CLOSED_LOOP_SHARE
        limit = max(self.steps, effort * share * self.study.longest)
        # Where the error is flat, the same margin on it takes more off the threshold.
        wanted = (self._spread / FINE_SPREAD) ** 2 / np.clip(self.slope, FLAT_SLOPE, 1)
        steps = int(np.clip(effort * wanted * self.steps, self.steps, limit))
        curve = self._curve(family, steps)
        for attempt in range(ATTEMPTS):
            tail = _attempt_risk(self.confidence, attempt)
            if 0 < scale < math.inf:
                scale = curve.crossing(scale, _aim(tail, attempt))
            trial = self.measure(family(scale), steps, RUNS, fresh=True)
            if trial is None and not scale:
                raise InfeasibleError("the estimate diverges even with every sample sent")
            if trial is not None:
                low, high = trial.interval(tail)
                if trial.is_settled and high <= 1:
                    return Confirmed(scale, trial, tail)
                if not scale and low > 1 and not trial.may_be_falling:
                    raise _too_tight(trial)
            is_too_short = trial is not None and (
                not trial.is_settled or (attempt > 1 and low <= 1)
            )
            if (is_too_short or scale in (0, math.inf)) and steps < self.study.longest:
                steps = min(GROWTH * steps, self.study.longest)
                curve = self._curve(family, steps)
            elif 0 < scale < math.inf:
                curve.points.append(self._point(scale, trial))
        raise SolverError(
            "calibration could not confirm a threshold: the runs were too short for the plant's "
            "slowest cycle, or the budget is too close to the limit. Raise max_steps or rms_max."
        )

    def _needs_no_sensor(self, family: Family) -> bool:
        for steps in self.study.lengths():
            trial = self.measure(family(math.inf), steps)
            if trial is None or trial.interval(SILENCE_OUT)[0] > 1:
                return False
            if trial.is_settled and trial.interval(SILENCE_IN)[1] <= 1:
                return True
        return False

    def _scan(self, family: Family) -> float:
        """The top of a grid of scales that meets the budget. The error need not be monotone."""
        # With a timeout the error levels off, and a wider band is silence by another name.
        silent = self.measure(family(math.inf), self.steps)
        limit = (math.inf,) * 2 if silent is None else (silent.result.rms, silent.result.rate)
        known: dict[float, float] = {}

        def usage(scale: float) -> float:
            """The part of the budget used. Silence has been judged already, on longer runs."""
            if (key := round(math.log2(scale), 6)) not in known:
                trial = self.measure(family(scale), self.steps)
                known[key] = math.inf
                if trial is not None and trial.result.rate * trial.steps >= LEAST_MESSAGES:
                    figures = trial.result.rms, trial.result.rate
                    if not np.allclose(figures, limit, rtol=TOLERANCE, atol=0):
                        known[key] = trial.usage
            return known[key]

        scale, misses = 1.0, 0
        while misses < 2 and scale < LARGEST:
            misses = misses + 1 if usage(scale) > SCAN_TOP else 0
            scale *= 2
        scale /= 2
        while scale > SMALLEST:
            if (used := usage(scale)) <= 1:
                return scale
            scale /= 2 if used > FAR_OVER or scale < TINY_SCALE else GRID
        return 0.0

    def _measure_slopes(self, family: Family, scale: float) -> None:
        """Central differences, widened until they stand clear of the noise."""
        for factor in SLOPE_SPANS:
            low = self.measure(family(scale / factor), self.steps)
            high = self.measure(family(scale * factor), self.steps)
            if low is None or high is None or not all((low.usage, high.usage, high.result.rate)):
                return
            if factor == SLOPE_SPANS[0]:
                self._spread = math.hypot(self._spread, low.spread, high.spread) / math.sqrt(3)
            rise, width = math.log(high.usage / low.usage), 2 * math.log(factor)
            self.slope = float(np.clip(rise / width, MIN_SLOPE, MAX_SLOPE))
            self.rate_slope = -math.log(max(1, low.result.rate / high.result.rate)) / width
            if rise > CLEAR * self._spread * math.sqrt(2 / SCAN_RUNS):
                return

    def _curve(self, family: Family, steps: int) -> ErrorCurve:
        def probe(scale: float) -> Point:
            return self._point(scale, self.measure(family(scale), steps, PROBE_RUNS, fresh=True))

        return ErrorCurve(probe, self.slope)

    def _point(self, scale: float, trial: Trial | None) -> Point:
        if trial is None:
            return Point(math.log(scale), math.inf)
        excess = math.log(max(trial.usage, LEAST_USAGE))
        return Point(math.log(scale), excess, trial.spread, trial.result.runs)


def _aim(tail: float, attempt: int) -> Aim:
    """Far enough below the budget that a trial will probably confirm it."""
    search_runs = SEARCH_RUNS + attempt * RUNS
    both = math.sqrt(1 / RUNS + 1 / search_runs)
    return Aim(
        tolerance=TOLERANCE,
        runs=search_runs,
        margin=LEAST_HEADROOM * HEADROOM_GROWTH**attempt,
        spreads=student_quantile(tail) / math.sqrt(RUNS) + HEADROOM * both,
    )


def _too_tight(trial: Trial) -> InfeasibleError:
    goal, worst = trial.goal, int(np.argmax(trial.figures / trial.goal.limits))
    label, figure = goal.labels[worst], trial.figures[worst]
    return InfeasibleError(
        f"{goal.budget} is too tight: sending all that the trigger can, the simulated error is "
        f"{figure:.4g} ({label}). Raise the budget above that.",
        trial.result.rms if goal.row_limits is None else figure,
    )


def scale_for_rate(rate_of: Callable[[float], Trial | None], per_step: float) -> float:
    """The least scale whose trial sends clearly no more than `per_step`."""
    rates: dict[float, float] = {}

    def excess(closeness: float) -> float:
        if (trial := rate_of(1 / closeness)) is None or trial.is_still_growing:
            return math.inf
        rates[closeness] = (trial.result.rate + RATE_ERRORS * trial.result.rate_se) / RATE_SPENT
        return math.log(rates[closeness] / per_step + LEAST_USAGE)

    try:
        closeness = largest_scale(excess, RATE_TOLERANCE)
    except SolverError:  # no scale sends too much
        closeness = max(rates, default=None)
    if closeness is None and rates:
        near = min(rates, key=rates.__getitem__) * RATE_NEIGHBOURS[::-1]
        closeness = next((each for each in near.tolist() if excess(each) <= 0), None)
    if closeness is None:
        raise InfeasibleError(
            f"no design sends as few as {per_step:g} messages per step here: the fewest "
            f"found is {min([1, *rates.values()]):.3g}. A heartbeat, a fast input or an "
            "unstable plant sets a least rate, so raise the budget."
        )
    return 1 / closeness


def rate_steps(study: MonteCarlo, rate: float) -> int:
    """For each of `RATE_RUNS`, which are few and long, since a ledger sends more at first."""
    longest = study.search_limit * RUNS // RATE_RUNS
    return int(np.clip(RATE_MESSAGES / RATE_RUNS / rate, study.shortest, longest))


def calibrated(search: ScaleSearch, family: Family, effort: float = 1) -> Confirmed:
    """The loosest of a family that keeps the goal, or for a rate the tightest."""
    study = search.study
    if (rate := study.goal.rate) is None:
        return search.confirm(family, search.locate(family), effort)
    steps = rate_steps(study, rate)
    scale = scale_for_rate(lambda scale: search.measure(family(scale), steps, RATE_RUNS), rate)
    for attempt in range(ATTEMPTS):
        if (trial := search.measure(family(scale), steps, RATE_RUNS, fresh=True)) is None:
            raise InfeasibleError(f"the estimate diverges at {rate:g} messages per step")
        tail = _attempt_risk(search.confidence, attempt)
        if (most := trial.interval(tail)[1]) <= 1:
            return Confirmed(scale, trial, tail)
        scale *= most
    raise SolverError("calibration could not confirm the rate. Raise max_steps.")


def _attempt_risk(confidence: float, attempt: int) -> float:
    return (1 - confidence) * RISK_SHARE * (1 - RISK_SHARE) ** attempt
