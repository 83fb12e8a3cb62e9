"""The loosest trigger that passes simulation: search on shared noise, confirm on fresh noise."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DivergenceError, InfeasibleError, InputError, SolverError
from ..model.arguments import choice, positive_levels, probability, seed_sequence
from ..model.design import Design
from ..model.estimators import Estimator, EventKalman, check_pairing
from ..model.evidence import Calibration
from ..model.plant import Plant
from ..model.scenario import ScenarioKeywords, make_scenario
from ..model.statistics import innovation_size
from ..model.triggers import Reference, SendOnDelta, Trigger
from ..numerics.arrays import Array
from ..numerics.threads import one_blas_thread
from ..synthesis.detectability import check_detectable
from ..synthesis.thresholds import LOCAL, NO_SENSOR, widest_design
from .trials import RUNS, MonteCarlo, Trial, student_quantile


class TriggerKeywords(TypedDict, total=False):
    """The options of `SendOnDelta` that a calibration keeps while it moves the threshold."""

    strict: bool
    max_interval: ArrayLike | None
    min_interval: ArrayLike | None
    reference: Reference


class SimulationKeywords(ScenarioKeywords, total=False):
    """The keywords that only `method="calibrated"` takes."""

    confidence: float
    estimator: Estimator | None
    max_steps: int | None
    strict: bool


class CalibrationKeywords(SimulationKeywords, TriggerKeywords, total=False):
    """Every keyword of a calibration. `design_max_delta` describes them."""


TRIGGER_KEYWORDS = tuple(TriggerKeywords.__annotations__)
CALIBRATION_KEYWORDS = tuple(CalibrationKeywords.__annotations__)
# The relative standard errors aimed at: of the search for a shape, and of the final figure.
COARSE, FINE = 0.01, 0.002
ATTEMPTS = 6
GRID = 2**0.25
SMALLEST, LARGEST = 1e-6, 1e9

# A trigger for each positive scale. A larger one sends less, 0 the most and infinity the least.
Family = Callable[[float], Trigger]


class Confirmed(NamedTuple):
    scale: float
    trial: Trial
    upper: float


@dataclass
class Calibrator:
    study: MonteCarlo
    budget: float
    confidence: float
    seed: Any

    def __post_init__(self) -> None:
        self._shared, self._fresh = seed_sequence(self.seed).spawn(1)[0].spawn(2)
        self.steps = self.study.shortest

    def measure(self, trigger: Trigger, steps: int | None = None) -> Trial | None:
        """A trial on the shared noise, or None if it diverged."""
        try:
            return self.study.run(trigger, steps or self.steps, self._shared)
        except DivergenceError:
            return None

    def _rms(self, trigger: Trigger, steps: int | None = None) -> float:
        trial = self.measure(trigger, steps)
        return math.inf if trial is None else trial.result.rms

    def locate(self, family: Family) -> float:
        """The top of a grid of scales that meets the budget, on runs made long enough for it.

        The error need not be monotone, so the grid goes on until it is far above the budget.
        """
        if self._needs_no_sensor(family):
            return math.inf
        scale = 1.0
        while True:
            scale = self._scan(family, scale or 1.0)
            trial = self.measure(family(scale))
            is_enough = trial is None or (trial.is_settled and trial.precision <= 2 * COARSE)
            if is_enough or self.steps >= self.study.search_limit:
                return scale
            self.steps = min(4 * self.steps, self.study.search_limit)

    def _needs_no_sensor(self, family: Family) -> bool:
        for steps in self.study.lengths():
            trial = self.measure(family(math.inf), steps)
            if trial is None or trial.interval(0.01)[0] > self.budget:
                return False
            if trial.is_settled and trial.interval(1e-6)[1] <= self.budget:
                return True
        return False

    def _scan(self, family: Family, scale: float) -> float:
        # With a timeout the error levels off, and a wider band is silence by another name.
        silent = self.measure(family(math.inf))
        limit = (math.inf,) * 2 if silent is None else (silent.result.rms, silent.result.rate)

        def usage(scale: float) -> float:
            """The part of the budget used. Silence has been judged already, on longer runs."""
            trial = self.measure(family(scale))
            if trial is None or trial.result.rate * trial.steps < 0.1:
                return math.inf
            if np.allclose((trial.result.rms, trial.result.rate), limit, rtol=1e-3, atol=0):
                return math.inf
            return trial.result.rms / self.budget

        misses = 0
        while misses < 2 and scale < LARGEST:
            misses = misses + 1 if usage(scale) > 1.5 else 0
            scale *= 2
        scale /= 2
        while scale > SMALLEST:
            if (used := usage(scale)) <= 1:
                return scale
            scale /= 2 if used > 2.5 or scale < 1e-2 else GRID
        return 0.0

    def refine(
        self, family: Family, scale: float, target: float, steps: int, tolerance: float
    ) -> float:
        """The scale near this one at which the shared noise gives an RMS just under `target`."""
        passed, failed, stride = 0.0, math.inf, 1.0
        while SMALLEST < scale < LARGEST and failed > passed * (1 + 2 * tolerance):
            gap = math.log(max(self._rms(family(scale), steps), 1e-300) / target)
            passed, failed = (scale, failed) if gap <= 0 else (passed, scale)
            if -2 * tolerance <= gap <= 0 or (failed == math.inf and stride > 50):
                break
            # The error is about proportional to the scale; where it is flatter, stride out.
            scale *= math.exp(np.clip(-stride * (gap + tolerance), -1.5, 0.4))
            stride *= 2
            if passed and failed < math.inf:
                ends = np.geomspace(passed, failed, 5)
                scale, stride = float(np.clip(scale, ends[1], ends[3])), 1.0
        return passed

    def confirm(self, family: Family, scale: float) -> Confirmed:
        """Back off from `scale` until fresh noise confirms it.

        Attempt k may be wrong with probability (1 − confidence)/2^k, which sums to the risk stated.
        """
        study, budget, steps = self.study, self.budget, self.steps
        pilot = self.measure(family(scale))
        precision = 1.0 if pilot is None else pilot.precision
        steps = int(np.clip(steps * (precision / FINE) ** 2, steps, max(steps, study.longest // 8)))
        precision *= math.sqrt(self.steps / steps)
        for attempt in range(1, ATTEMPTS + 1):
            tail = (1 - self.confidence) / 2**attempt
            margin = (student_quantile(tail) + 1 + attempt) * precision + 1e-4 * 4**attempt
            if 0 < scale < math.inf:
                target = budget * math.exp(-margin)
                scale = self.refine(family, scale, target, steps, max(margin / 8, 5e-4))
            try:
                trial = study.run(family(scale), steps, self._fresh.spawn(1)[0])
            except DivergenceError:
                if not scale:
                    raise InfeasibleError(
                        "the estimate diverges even with every sample sent"
                    ) from None
                scale /= 2
                continue
            low, upper = trial.interval(tail)
            if trial.is_settled and upper <= budget:
                return Confirmed(scale, trial, upper)
            if not scale and low > budget and trial.drift >= 0:
                raise InfeasibleError(
                    f"rms_max = {budget:.6g} is too tight: sending all that the trigger can, the "
                    f"simulated error is {trial.result.rms:.4g}. Raise rms_max above that.",
                    trial.result.rms,
                )
            precision = trial.precision
            if not trial.is_settled or not 0 < scale < math.inf:
                steps = min(4 * steps, study.longest)
        raise SolverError(
            "calibration could not confirm a threshold: the runs were too short for the plant's "
            "slowest cycle, or the budget is too close to the limit. Raise max_steps or rms_max."
        )


@one_blas_thread()
def calibrated_design(
    plant: Plant,
    W: Array,
    budget: float,
    *,
    mean_step: Any = None,
    costs: Any = None,
    seed: Any = None,
    confidence: Any = 0.95,
    estimator: Any = None,
    max_steps: Any = None,
    **keywords: Any,
) -> Design:
    for name in keywords:
        choice("keyword", name, CALIBRATION_KEYWORDS)
    options = {name: keywords.pop(name) for name in TRIGGER_KEYWORDS if name in keywords}
    estimator = EventKalman() if estimator is None else estimator
    check_pairing(SendOnDelta(0, **options), estimator)
    confidence = probability("confidence", confidence, above=0.5)
    prices = positive_levels("costs", 1 if costs is None else costs, plant.n_sensors)
    if mean_step is not None:
        positive_levels("mean_step", mean_step, plant.n_sensors)
    check_detectable(plant)
    study = MonteCarlo(plant, W, make_scenario(plant, keywords), estimator, max_steps)
    calibrator = Calibrator(study, budget, confidence, seed)

    def family(shape: Array) -> Callable[[float], SendOnDelta]:
        return lambda scale: SendOnDelta(
            scale * shape if scale else np.zeros(len(shape)), **options
        )

    shape = innovation_size(plant)
    scale = calibrator.locate(family(shape))
    if plant.n_sensors > 1 and 0 < scale < math.inf:
        starts = [scale * shape]
        for method in ("poly_quadratic", "kalman"):
            with suppress(InfeasibleError, SolverError, InputError):
                deltas = widest_design(
                    plant, W, budget, method, mean_step=mean_step, costs=costs
                ).deltas
                if np.isfinite(deltas).any():
                    deltas = np.maximum(deltas, 1e-2 * shape)
                    starts.append(deltas * calibrator.locate(family(deltas)))
        usable = [start for start in starts if start.all() and np.isfinite(start).any()]
        shape, scale = _cheapest_shape(calibrator, family, usable, prices), 1.0
    scale, trial, upper = calibrator.confirm(family(shape), scale)
    notes = [NO_SENSOR] if scale == math.inf and "max_interval" not in options else []
    if plant.n_sensors > 1 and not notes:
        notes.append(LOCAL)
    if scale < math.inf and upper < 0.9 * budget:
        notes.append("Over a tenth of the budget is unused. A larger max_steps may win it back.")
    result = trial.result
    return Design(
        plant=plant,
        rms_max=budget,
        weights=W,
        method="calibrated",
        route="simulation",
        trigger=family(shape)(scale),
        estimator=estimator,
        rms_bound=upper,
        calibration=Calibration(
            confidence, study.scenario, result.rms, result.rate, RUNS * trial.steps
        ),
        notes=(*study.notes, *notes),
    )


def _cheapest_shape(
    calibrator: Calibrator,
    family: Callable[[Array], Family],
    starts: Sequence[Array],
    prices: Array,
) -> Array:
    """Move one threshold at a time, keeping the error at the budget, while the traffic falls."""

    def priced(shape: Array) -> tuple[float, Array]:
        scale = calibrator.refine(family(shape), 1.0, calibrator.budget, calibrator.steps, 0.003)
        trial = calibrator.measure(family(shape)(scale)) if scale else None
        if trial is None or not trial.is_settled:
            return math.inf, shape
        return float(prices @ trial.result.rates), scale * shape

    traffic, best = min(map(priced, starts), key=lambda option: option[0])
    # Each move costs about six trials, and all of them together about two of the longest.
    moves = max(2 * len(best), calibrator.study.longest // calibrator.steps // 3)
    for factor in (math.inf, 2, 0.5, 2, 0.5, 1.3, 1 / 1.3):
        for sensor in np.eye(len(best), dtype=bool)[np.isfinite(best)]:
            if np.isfinite(best).sum() > 1 and moves > 0:
                moves -= 1
                cost, moved = priced(np.where(sensor, factor * best, best))
                if cost < 0.995 * traffic:
                    traffic, best = cost, moved
    return best
