"""Long-run error from independent runs, with the guards that make its interval honest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import DivergenceError, InputError, SolverError
from ..model.arguments import count
from ..model.budgets import Goal
from ..model.ends import Estimator, Trigger
from ..model.losses import delivered_share, holding_odds, unbooked_share
from ..model.note import Note
from ..model.plant import Plant, state_noise
from ..model.scenario import Scenario, Seed
from ..model.statistics import full_rate_kalman, loop_matrix, modelled_mean_step, silent_kalman
from ..numerics.arrays import Array, Mask
from ..numerics.equations import gramian, is_stable, noise_factor, riccati, spectral_radius
from ..numerics.observability import VisiblePart, influences, visible_part
from ..simulation.experiment import Experiment
from ..simulation.hidden_modes import deployed_plant
from ..simulation.result import SimulationResult, standard_error

RUNS = 32
FIRST_STEPS = 1000
# A run must hold this many messages from each sensor, or time constants of the plant.
CYCLES = 10
# A mean square below this part of its later level has barely started to grow.
BARELY_STARTED = 0.01
# A push follows the noise's drift over 2 to this power of steps, to this many thresholds.
DRIFT_DOUBLINGS, PUSH = 6, 2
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
# A chain of integrators that no input can hold is made to forget over this many steps. Rounding
# moves its poles about this far out.
LEAK_STEPS, CHAIN_RADIUS = 1000, 1 + 1e-5
# What a step is taken to cost in Python. It is less than the truth, so that results stay usable.
OWN_STEP_NANOSECONDS = 8000
# And what the chance of being outside a tolerance costs, for each message that may be held.
CHANCE_NANOSECONDS = 40
# A share outside that was never seen may still be this many steps of those measured.
UNSEEN_STEPS = 3
LQR_NOTE = Note(
    "lqr_loop",
    "The plant is unstable, so it was simulated under an LQR loop through Bu: u = -K xhat.",
)
LEAK_NOTE = Note(
    "trend_fades",
    f"The plant's trend would grow without end, so it was simulated fading over {LEAK_STEPS:,} "
    "steps. A sensor that compares with its last value sends more while the trend is steeper.",
)


class Ends(NamedTuple):
    trigger: Trigger
    estimator: Estimator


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

    goal: Goal
    result: SimulationResult
    steps: int
    trend: float
    cycle: float

    @property
    def figures(self) -> Array:
        """One for each of the goal's limits."""
        return self.result._measures ** np.array(self.goal.budget._power)

    @property
    def usage(self) -> float:
        """The largest part of a limit that was used."""
        return float(np.max(self.figures / self.goal.limits))

    @cached_property
    def _precisions(self) -> Array:
        errors, means = standard_error(self.result._batch_measures), self.result._measures
        parts = np.divide(errors, means, out=np.zeros(len(means)), where=means > 0)
        return parts * self.goal.budget._power * (not self.goal.is_hard)

    @property
    def precision(self) -> float:
        """The standard error of `usage`, as a fraction of it."""
        return float(self._precisions[np.argmax(self.figures / self.goal.limits)])

    @property
    def spread(self) -> float:
        """The standard deviation of one run's `usage`, as a fraction of it."""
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
    def is_still_growing(self) -> bool:
        """Whether an unstable plant spent a part of the runs on its way out to the threshold."""
        squares = self.result._batch_squares.mean(axis=0)
        return bool(squares[0] < BARELY_STARTED * np.median(squares[len(squares) // 2 :]))

    @property
    def may_be_falling(self) -> bool:
        """Whether a high error might be a start-up that has not ended."""
        return self.trend < -SUSPECT_TREND

    def intervals(self, tail: float) -> tuple[Array, Array]:
        """Limits on the figures. That all are below the upper ones is wrong with chance `tail`.

        So is that any is above its lower one. They are taken on the log, which allows for skew.
        """
        runs, figures = self.result.runs, self.figures
        lower, upper = (
            np.exp(np.minimum(student_quantile(each, runs) * self._precisions, 700))
            for each in (tail / len(figures), tail)
        )
        is_share = self.goal.share is not None and not self.goal.is_hard
        return figures / lower, np.maximum(
            figures * upper, is_share * UNSEEN_STEPS / (runs * self.steps)
        )

    def interval(self, tail: float) -> tuple[float, float]:
        """Limits on `usage`."""
        low, high = (float(np.max(each / self.goal.limits)) for each in self.intervals(tail))
        return low, high

    def rms_interval(self, tail: float) -> tuple[float, float]:
        rms = self.result.rms
        precision = self.result.rms_se / rms if rms else 0.0
        factor = math.exp(min(student_quantile(tail, self.result.runs) * precision, 700))
        return rms / factor, rms * factor


class MonteCarlo:
    """Runs schemes like `typical` in one scenario. `steps` are those measured in each run.

    A search `is_lean`, and measures no control that its goal does not ask for.
    """

    def __init__(
        self,
        plant: Plant,
        goal: Goal,
        scenario: Scenario,
        typical: Ends,
        max_steps: int | None,
        is_lean: bool = True,
    ) -> None:
        W = goal.W
        # No loop could hold a growing mode that only an unused sensor sees, and none need.
        if (
            scenario.feedback is None
            and not typical.trigger._in_use(plant, typical.estimator).all()
        ):
            plant = deployed_plant(plant, *typical, W).plant
        plant, self.scenario, self.notes = stabilised(plant, scenario, W)
        self.plant, self.goal, self.estimator = plant, goal, typical.estimator
        self.experiment, self._is_lean = Experiment(plant, goal, self.scenario, is_lean), is_lean
        signals = (scenario.u, scenario.w, scenario.v)
        self.signal_period = max([1, *(len(s) for s in signals if isinstance(s, np.ndarray))])
        self._last_impulse = max(scenario.impulses or [0])
        self._inputs = _excitation(plant, self.scenario)
        visible = _visible(plant, plant.C, W, self.scenario.feedback)
        loop = loop_matrix(plant, self.scenario.feedback)
        self._plant_memory = max(_time_constant(F, visible, self._inputs) for F in (plant.A, loop))
        self._memories: dict[bytes, float] = {}
        self._filter_memories: dict[bytes, float] = {}
        self.affordable = affordable = affordable_steps(plant, typical)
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

    def run(self, ends: Ends, steps: int, seed: Seed, runs: int = RUNS) -> Trial:
        """`runs` is a power of two. An input function always gets all `RUNS`, which share it."""
        runs = RUNS if callable(self.scenario.u) else runs
        # Both halves of a run must see the whole of a recorded signal.
        steps = 2 * self.signal_period * math.ceil(steps / (2 * self.signal_period))
        burn_in = self._last_impulse + steps // STEPS_PER_BURN_IN
        result = self._past_the_wait(ends.trigger).run(
            *ends,
            steps=burn_in + steps,
            runs=runs,
            seed=seed,
            burn_in=burn_in,
            stagger=steps,
            threads=1 if steps * self._step_seconds < LEAST_THREADED_SECONDS else None,
        )
        return Trial(
            self.goal, result, steps, _trend(result), self._cycle(ends, result.rates, steps)
        )

    def _past_the_wait(self, trigger: Trigger) -> Experiment:
        """For a rate in a loop, with an early push across a threshold.

        A plant that does not settle may be silent until it first drifts that far, and from then
        on be in a limit cycle that sends far more.
        """
        plant, scenario = self.plant, self.scenario
        if self.goal.rate is None or scenario.feedback is None or scenario.impulses:
            return self.experiment
        if not trigger.has_threshold or trigger.sends_estimate or is_stable(plant.A):
            return self.experiment
        drifts = plant.C @ gramian(plant.A, state_noise(plant), DRIFT_DOUBLINGS)
        spreads = np.sqrt(np.abs(np.sum(drifts * plant.C, axis=1)))
        waits = np.divide(
            trigger.delta, spreads, out=np.full(len(spreads), np.inf), where=spreads > 0
        )
        if np.isinf(waits[first := waits.argmin()]):
            return self.experiment
        push = PUSH * waits[first] * drifts[first] / spreads[first]
        return Experiment(plant, self.goal, replace(scenario, impulses={1: push}), self._is_lean)

    def _cycle(self, ends: Ends, rates: Array, steps: int) -> float:
        trigger, estimator = ends
        active = np.broadcast_to(trigger._can_send(), rates.shape)
        arrivals = rates * delivered_share(self.scenario.link)
        rarest = arrivals[active].min() if active.any() else 0
        between = 1 / rarest if rarest else math.inf
        # A sensor that hardly sends even in a long run leaves the pace to the plant.
        if steps >= self.search_limit or not active.any():
            between = min(between, self._plant_memory)
        # What no message reveals forgets at its own pace, which a filter's poles show.
        if (gains := estimator._gains()) is not None:
            silent, received = map(self._memory, gains)
            return max(between, min(silent, received / rarest if rarest else math.inf))
        if trigger.sends_estimate and trigger.gain is not None and active.any():
            return max(between, self._memory(trigger.gain))
        return max(between, self._filter_memory(active))

    def _filter_memory(self, active: Mask) -> float:
        """The time constant of the full-rate Kalman filter on these sensors."""
        if (key := active.tobytes()) not in self._filter_memories:
            try:
                gain = silent_kalman(self.plant, np.where(active, 0, np.inf), self.goal.W).gain
                # Its gain on a state that nothing moves is zero, but for rounding.
                is_moved = influences(self.plant.A.T, self._inputs.T)
                self._filter_memories[key] = self._memory(gain * is_moved[:, None])
            except SolverError:
                self._filter_memories[key] = math.inf
        return self._filter_memories[key]

    def _memory(self, gain: Array) -> float:
        if (key := gain.tobytes()) not in self._memories:
            A, C = self.plant.A, self.plant.C
            visible = _visible(self.plant, C[gain.any(axis=0)], self.goal.W, self.scenario.feedback)
            inputs = np.hstack((self._inputs, gain))
            self._memories[key] = _time_constant(A - gain @ C @ A, visible, inputs)
        return self._memories[key]


def _trend(result: SimulationResult) -> float:
    batches = result._batch_squares
    middle = batches.shape[1] // 2
    change = batches[:, -middle:].mean(axis=1) - batches[:, :middle].mean(axis=1)
    if abs(change.mean()) <= TREND_FLOOR * result.rms**2:
        return 0.0
    error = change.std(ddof=1) / math.sqrt(len(change))
    return float(change.mean() / max(error, 1e-9 * abs(change.mean())))


def affordable_steps(plant: Plant, ends: Ends) -> int:
    """Steps that take some ten seconds of one core. A formula, so that results repeat."""
    n, m = plant.n_states, plant.n_sensors
    nanoseconds = 60.0 + 10 * (m + plant.Bw.shape[1])
    trigger, estimator = ends
    if trigger.own is not None or estimator.own is not None:
        nanoseconds += OWN_STEP_NANOSECONDS
    if trigger.link is not None and trigger.sends_estimate:
        accounts = trigger._accounts(plant)
        held = holding_odds(trigger.link, 1, unbooked_share(accounts.outside)).weights.size
        nanoseconds += (n + held) * n * (n + 4)
        nanoseconds += CHANCE_NANOSECONDS * held * np.isfinite(accounts.tolerance).sum()
    if estimator._gains() is not None:
        nanoseconds += 3 * n * (n + m)
    elif estimator.takes_estimate:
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


def stabilised(
    plant: Plant, scenario: Scenario, weights: Array
) -> tuple[Plant, Scenario, tuple[Note, ...]]:
    """With an LQR loop, or a trend that fades, if the output would otherwise run away.

    A mode that neither the weights nor a sensor see may run where it likes.
    """
    loop = loop_matrix(plant, scenario.feedback)
    if is_stable(loop):
        return plant, scenario, ()
    reduce, lift = _visible(plant, plant.C, weights, scenario.feedback)
    radius = spectral_radius(reduce @ loop @ lift) if len(reduce) else 0.0
    # One integrator only wanders, and its steps stay the same size.
    seen = plant.replace(A=lift @ reduce @ loop @ lift @ reduce)
    if radius <= MARGINAL_RADIUS and not np.isnan(modelled_mean_step(seen)).any():
        return plant, scenario, ()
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
    if X is None and radius <= CHAIN_RADIUS and scenario.truth is None:
        return plant.replace(A=plant.A * (1 - 1 / LEAK_STEPS)), scenario, (LEAK_NOTE,)
    if X is None:
        cause = "no feedback through Bu can stabilise it" if plant.n_inputs else "it has no Bu"
        raise DivergenceError(
            f"the plant cannot be simulated: it is unstable and {cause}, so its output would grow "
            "without end. Give Bu, and the feedback that holds the real plant."
        )
    K = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A) @ reduce
    return plant, replace(scenario, feedback=K), (LQR_NOTE,)
