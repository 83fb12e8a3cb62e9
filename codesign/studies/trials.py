"""Long-run error from independent runs, with the guards that make its interval honest."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..errors import DivergenceError, InputError, SolverError
from ..model.arguments import count
from ..model.design import Design, StochasticDesign
from ..model.estimators import Estimator, GainScheduledObserver, ModelPredictor
from ..model.plant import Plant, state_noise
from ..model.scenario import Scenario, Seed
from ..model.statistics import full_rate_kalman, loop_matrix, modelled_mean_step, silent_kalman
from ..model.triggers import ModelTrigger, Periodic, StochasticTrigger, Trigger
from ..numerics.arrays import Array, Mask
from ..numerics.equations import is_stable, noise_factor, riccati, spectral_radius
from ..numerics.observability import VisiblePart, influences, visible_part
from ..simulation.experiment import Experiment
from ..simulation.hidden_modes import deployed_plant, sensors_in_use
from ..simulation.result import SimulationResult

RUNS = 32
FIRST_STEPS = 1000
# A run must hold this many messages from each sensor, or time constants of the plant.
CYCLES = 10
# Each look at the data is this many times as long as the last.
GROWTH = 4
# A run measures this many steps for each one of burn-in.
STEPS_PER_BURN_IN = 4
# A search for a setting may use this part of the longest run.
SEARCH_SHARE = 1 / 20
# The halves of the runs differ clearly, or suspiciously, at these numbers of standard errors.
CLEAR_TREND, SUSPECT_TREND = 3.5, 2.0
# A change below this part of the mean square is none, however exactly it is known.
TREND_FLOOR = 0.005
# The default limit on one simulation, in nanoseconds of the cost model in `affordable_steps`.
TIME_ALLOWED = 1e10
# Shorter runs spend their time in Python, where threads only get in each other's way.
LEAST_THREADED_SECONDS = 0.003
# Rounding moves the pole of an integrator about this far out.
MARGINAL_RADIUS = 1 + 1e-7
# The LQR loop weighs its input this many times the input's effect, which makes it gentle.
INPUT_WEIGHT = 100
LQR_NOTE = "The plant is unstable, so it was simulated under an LQR loop through Bu: u = -K xhat."

AnyDesign = TypeVar("AnyDesign", bound=Design | StochasticDesign)


def student_quantile(tail: float, runs: int = RUNS) -> float:
    """The t quantile for the mean of the runs."""
    from scipy.special import stdtrit

    return float(stdtrit(runs - 1, 1 - tail))


@dataclass(frozen=True)
class Trial:
    """A simulation that measured `steps` steps in each run.

    `trend` is the change in the mean square error from the first half of the runs to the second,
    in standard errors. `cycle` is the steps that it takes the error to forget where it was.
    """

    result: SimulationResult
    steps: int
    trend: float
    cycle: float

    @property
    def precision(self) -> float:
        """The standard error of the RMS, as a fraction of it."""
        return self.result.rms_se / self.result.rms if self.result.rms else 0.0

    @property
    def spread(self) -> float:
        """The standard deviation of one run's RMS, as a fraction of it."""
        return self.precision * math.sqrt(self.result.runs)

    @property
    def is_long(self) -> bool:
        return self.steps >= CYCLES * self.cycle

    @property
    def is_steady(self) -> bool:
        return abs(self.trend) <= CLEAR_TREND

    @property
    def is_settled(self) -> bool:
        """Whether the runs were long and steady enough to stand for the long run."""
        return self.is_long and self.is_steady

    @property
    def may_be_falling(self) -> bool:
        """Whether a high error might be a start-up that has not ended."""
        return self.trend < -SUSPECT_TREND

    def interval(self, tail: float) -> tuple[float, float]:
        """Limits on the RMS, each wrong with probability `tail`.

        They are taken on the log of the mean square, which allows for its skew.
        """
        factor = math.exp(min(student_quantile(tail, self.result.runs) * self.precision, 700))
        return self.result.rms / factor, self.result.rms * factor


class MonteCarlo:
    """Runs triggers with one estimator in one scenario. `steps` are those measured in each run."""

    def __init__(
        self,
        plant: Plant,
        W: Array,
        scenario: Scenario,
        estimator: Estimator,
        max_steps: int | None,
    ) -> None:
        self.plant, self.W, self.estimator = plant, W, estimator
        self.scenario = stabilised(plant, scenario, W)
        self.notes = () if self.scenario is scenario else (LQR_NOTE,)
        self._experiment = Experiment(plant, W, self.scenario)
        signals = (scenario.u, scenario.w, scenario.v)
        self.signal_period = max([1, *(len(s) for s in signals if isinstance(s, np.ndarray))])
        self._last_impulse = max(scenario.impulses or [0])
        self._inputs = _excitation(plant, self.scenario)
        visible = _visible(plant, plant.C, W, self.scenario.feedback)
        loop = loop_matrix(plant, self.scenario.feedback)
        self._plant_memory = max(_time_constant(F, visible, self._inputs) for F in (plant.A, loop))
        self._memories: dict[bytes, float] = {}
        self._filter_memories: dict[bytes, float] = {}
        affordable = affordable_steps(plant, estimator)
        self._step_seconds = TIME_ALLOWED / 1e9 / affordable
        total = affordable if max_steps is None else count("max_steps", max_steps)
        self.shortest = max(2 * self.signal_period, min(FIRST_STEPS, max(10, total // RUNS)))
        self.longest = max(self.shortest, total // RUNS)
        if callable(scenario.u):
            # A function may change at any step, so no short trial can stand for it.
            self.shortest = max(self.shortest, self.longest // RUNS)
        self.search_limit = max(self.shortest, int(self.longest * SEARCH_SHARE))
        # How long a high error must last, in a closed loop, not to be taken for a start-up.
        self.patience = min(self.longest, int(affordable // RUNS * SEARCH_SHARE))

    def lengths(self) -> list[int]:
        """Lengths to try in turn, each about `GROWTH` times the last."""
        looks = math.ceil(math.log(self.longest / self.shortest, GROWTH))
        return [round(steps) for steps in np.geomspace(self.shortest, self.longest, looks + 1)]

    def run(self, trigger: Trigger, steps: int, seed: Seed, runs: int = RUNS) -> Trial:
        """`runs` is a power of two. An input function always gets all `RUNS`, which share it."""
        runs = RUNS if callable(self.scenario.u) else runs
        # Both halves of a run must see the whole of a recorded signal.
        steps = 2 * self.signal_period * math.ceil(steps / (2 * self.signal_period))
        burn_in = self._last_impulse + steps // STEPS_PER_BURN_IN
        result = self._experiment.run(
            trigger,
            self.estimator,
            steps=burn_in + steps,
            runs=runs,
            seed=seed,
            burn_in=burn_in,
            stagger=steps,
            threads=1 if steps * self._step_seconds < LEAST_THREADED_SECONDS else None,
        )
        return Trial(result, steps, _trend(result), self._cycle(trigger, result.rates, steps))

    def _cycle(self, trigger: Trigger, rates: Array, steps: int) -> float:
        active = np.broadcast_to(_can_send(trigger), rates.shape)
        arrivals = rates * _delivered_share(self.scenario)
        rarest = arrivals[active].min() if active.any() else 0
        between = 1 / rarest if rarest else math.inf
        # A sensor that hardly sends even in a long run leaves the pace to the plant.
        if steps >= self.search_limit or not active.any():
            between = min(between, self._plant_memory)
        # What no message reveals forgets at its own pace, which a filter's poles show.
        if isinstance(self.estimator, GainScheduledObserver):
            silent, received = map(self._memory, (self.estimator.L0, self.estimator.L1))
            return max(between, min(silent, received / rarest if rarest else math.inf))
        if isinstance(trigger, ModelTrigger) and active.any():
            return max(between, self._memory(trigger.gain))
        return max(between, self._filter_memory(active))

    def _filter_memory(self, active: Mask) -> float:
        """The time constant of the full-rate Kalman filter on these sensors."""
        if (key := active.tobytes()) not in self._filter_memories:
            try:
                gain = silent_kalman(self.plant, np.where(active, 0, np.inf), self.W).gain
                # Its gain on a state that nothing moves is zero, but for rounding.
                is_moved = influences(self.plant.A.T, self._inputs.T)
                self._filter_memories[key] = self._memory(gain * is_moved[:, None])
            except SolverError:
                self._filter_memories[key] = math.inf
        return self._filter_memories[key]

    def _memory(self, gain: Array) -> float:
        if (key := gain.tobytes()) not in self._memories:
            A, C = self.plant.A, self.plant.C
            visible = _visible(self.plant, C[gain.any(axis=0)], self.W, self.scenario.feedback)
            inputs = np.hstack((self._inputs, gain))
            self._memories[key] = _time_constant(A - gain @ C @ A, visible, inputs)
        return self._memories[key]


def _trend(result: SimulationResult) -> float:
    batches = result._batch_squares
    middle = batches.shape[1] // 2
    change = batches[:, -middle:].mean(axis=1) - batches[:, :middle].mean(axis=1)
    if abs(change.mean()) <= TREND_FLOOR * result.rms**2:
        return 0.0
    standard_error = change.std(ddof=1) / math.sqrt(len(change))
    return float(change.mean() / max(standard_error, 1e-9 * abs(change.mean())))


def _can_send(trigger: Trigger) -> Mask:
    if isinstance(trigger, StochasticTrigger):
        return np.ones(1, dtype=bool)
    if isinstance(trigger, Periodic):
        return np.isfinite(trigger.period)
    return np.isfinite(trigger.delta) | np.isfinite(trigger.max_interval)


def _delivered_share(scenario: Scenario) -> Array | float:
    """The least part of the messages that arrives."""
    if scenario.loss is None:
        return 1.0
    if scenario.max_lost is None:
        return 1 - scenario.loss
    return np.maximum(1 - scenario.loss, 1 / (scenario.max_lost + 1))


def affordable_steps(plant: Plant, estimator: Estimator) -> int:
    """Steps that take some ten seconds of one core. A formula, so that results repeat."""
    n, m = plant.n_states, plant.n_sensors
    nanoseconds = 60.0 + 10 * (m + plant.Bw.shape[1])
    if isinstance(estimator, GainScheduledObserver):
        nanoseconds += 3 * n * (n + m)
    elif isinstance(estimator, ModelPredictor):
        nanoseconds += 5 * n * (n + m)
    else:
        nanoseconds += 12 * n * (n + m) + (n + m) ** 3 / 20
    return int(TIME_ALLOWED / nanoseconds)


def _excitation(plant: Plant, scenario: Scenario) -> Array:
    """Columns that span every way in which the scenario moves the state or its estimate."""
    is_own_noise = scenario.w is None and scenario.w_mean is None
    columns = [plant.Bw @ noise_factor(plant.Q) if is_own_noise else plant.Bw]
    if scenario.u is not None or scenario.feedback is not None:
        columns.append(plant.Bu)
    starts = (scenario.x0, scenario.xhat0, scenario.P0, *(scenario.impulses or {}).values())
    return np.column_stack([*columns, *(start for start in starts if start is not None)])


def _visible(plant: Plant, *views: Array | None) -> VisiblePart:
    """The plant without the lasting modes that none of the `views` of its state shows."""
    rows, identity = np.vstack([view for view in views if view is not None]), np.eye(plant.n_states)
    return visible_part(plant.A, rows) or VisiblePart(identity, identity)


def _time_constant(F: Array, visible: VisiblePart, inputs: Array) -> float:
    """Of the slowest mode, but for lasting ones that are hidden or that `inputs` cannot reach."""
    F, inputs = visible.reduce @ F @ visible.lift, visible.reduce @ inputs
    if F.size and not is_stable(F) and (reached := visible_part(F.T, inputs.T)) is not None:
        F = reached.reduce @ F.T @ reached.lift
    if not F.size:
        return 1.0
    return 1 / (1 - spectral_radius(F)) if is_stable(F) else math.inf


def without_unused_growth(design: AnyDesign, scenario: Scenario) -> AnyDesign:
    """No loop could hold a growing mode that only an unused sensor sees, and none need."""
    ends = design.plant, design.trigger, design.estimator
    if scenario.feedback is not None or sensors_in_use(*ends).all():
        return design
    return replace(design, plant=deployed_plant(*ends, design.weights).plant)


def stabilised(plant: Plant, scenario: Scenario, W: Array | None = None) -> Scenario:
    """The scenario, with an LQR loop if the output would otherwise run away.

    Given the weights `W`, a mode that neither they nor a sensor see may run where it likes.
    """
    loop = loop_matrix(plant, scenario.feedback)
    if is_stable(loop):
        return scenario
    weights = np.eye(plant.n_states) if W is None else W
    reduce, lift = _visible(plant, plant.C, weights, scenario.feedback)
    radius = spectral_radius(reduce @ loop @ lift) if len(reduce) else 0.0
    # One integrator only wanders, and its steps stay the same size.
    seen = plant.replace(A=lift @ reduce @ loop @ lift @ reduce)
    if radius <= MARGINAL_RADIUS and not np.isnan(modelled_mean_step(seen)).any():
        return scenario
    if scenario.feedback is not None:
        raise InputError(f"feedback does not stabilise: A - Bu K has spectral radius {radius:.6g}")
    try:
        prior = full_rate_kalman(plant, weights).prior
    except SolverError:
        prior = state_noise(plant)
    A, B, variance = reduce @ plant.A @ lift, reduce @ plant.Bu, np.diag(reduce @ prior @ reduce.T)
    Q = np.diag(1 / np.where(variance > 0, variance, 1))
    # A gentle loop, with weights that follow the units of each state and input.
    R = np.diag(INPUT_WEIGHT * np.diag(B.T @ Q @ B) + 1e-100)
    X = riccati(A.T, B / np.diag(R) @ B.T, Q) if plant.n_inputs else None
    if X is None:
        cause = "no feedback through Bu can stabilise it" if plant.n_inputs else "it has no Bu"
        raise DivergenceError(
            f"the plant cannot be simulated: it is unstable and {cause}, so its output would grow "
            "without end. Give Bu, and the feedback that holds the real plant."
        )
    return replace(scenario, feedback=np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A) @ reduce)
