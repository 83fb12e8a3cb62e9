"""Many runs of the compiled loop, in one scenario."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.arguments import seed_sequence
from ..model.budgets import Goal
from ..model.ends import Estimator, Trigger, paired
from ..model.plant import Plant
from ..model.scenario import Scenario, Seed
from ..numerics.arrays import Array, Mask
from ..numerics.threads import one_blas_thread
from ..progress import progress_bar
from .covariance import KalmanStart, in_plant_coordinates, initial_covariance
from .hidden_modes import without_unseen_growth
from .kernel import records
from .machine import NO_HISTORY, Machine, history_part, make_machine, new_history
from .result import SimulationResult, Traces, standard_error
from .signals import Signals, noise_gains
from .sums import Batch, GrowthCheck, Sums

# The stretches, over all runs, from whose scatter the standard errors come.
BATCHES = 64
MAX_TRACE_BYTES = 4e9
# A block is short enough to answer Ctrl-C at once: this many multiplications, within these rows.
BLOCK_WORK, MIN_BLOCK_ROWS, MAX_BLOCK_ROWS = 2e8, 16, 2**14


@dataclass(frozen=True)
class _Plan:
    """What the runs of one simulation share. `edges` bound the batches, after the burn-in."""

    machine: Machine
    seed: np.random.SeedSequence
    edges: list[int]
    stagger: int
    is_trigger_random: bool
    history: records.History | None
    advance: Callable[[int], object]
    cancelled: threading.Event


class _Run(NamedTuple):
    sums: Sums
    batches: list[Batch]


class Experiment:
    """A plant, a goal and a scenario, in which to run schemes. Recorded signals repeat.

    In a closed loop it measures the control too, unless it `is_lean` and the goal does not ask.
    """

    def __init__(self, plant: Plant, goal: Goal, scenario: Scenario, is_lean: bool = False) -> None:
        self.plant, self.goal, self.scenario = plant, goal, scenario
        has_control = goal.cost is not None or (scenario.feedback is not None and not is_lean)
        self._width = plant.n_states + has_control * (plant.n_states + plant.n_inputs)
        self._gains = noise_gains(plant, scenario, goal.is_hard)
        self._check_growth = GrowthCheck(plant, scenario.feedback)
        rows = BLOCK_WORK / (plant.n_states + plant.n_sensors) ** 3
        self._block_rows = int(np.clip(rows, MIN_BLOCK_ROWS, MAX_BLOCK_ROWS))

    @cached_property
    def _kalman_start(self) -> KalmanStart:
        return KalmanStart(self.plant, initial_covariance(self.plant, self.scenario))

    @one_blas_thread()
    def run(
        self,
        trigger: Trigger,
        estimator: Estimator,
        *,
        steps: int,
        runs: int,
        seed: Seed,
        burn_in: int = 0,
        traces: bool = False,
        threads: int | None = None,
        stagger: int = 0,
    ) -> SimulationResult:
        """Each run starts `stagger` steps further into an input given as a function."""
        trigger, estimator = paired(trigger, estimator)
        views = self.goal.W, self.scenario.feedback
        plant, left_out, _ = without_unseen_growth(self.plant, trigger, estimator, steps, *views)
        start = self._kalman_start if plant is self.plant and estimator.is_kalman else None
        if trigger.own is not None or estimator.own is not None:
            threads = 1
        count = min(steps - burn_in, max(2, math.ceil(BATCHES / runs)))
        with progress_bar(runs * steps, "step") as advance:
            plan = _Plan(
                machine=make_machine(plant, trigger, estimator, self.scenario, start),
                seed=seed_sequence(seed),
                edges=[burn_in + (steps - burn_in) * index // count for index in range(count + 1)],
                stagger=stagger,
                is_trigger_random=trigger.is_random,
                history=_room_for_traces(plant, runs, steps) if traces else None,
                advance=advance,
                cancelled=threading.Event(),
            )
            sums, batches = self._new_sums(plan.machine), []
            for run in self._each_run(plan, runs, threads):
                sums.add(run.sums)
                batches.append(run.batches)
        return self._result(trigger, estimator, plan, sums, batches, left_out)

    def _each_run(self, plan: _Plan, runs: int, threads: int | None) -> Iterator[_Run]:
        """The runs in order, so that their sum is the same on any number of threads."""
        from numba import config

        def one_run(run: int) -> _Run:
            try:
                return self._one_run(plan, run)
            except BaseException:
                plan.cancelled.set()  # or the runs ahead of this one would finish first
                raise

        threads = min(runs, threads or config.NUMBA_NUM_THREADS)
        if threads == 1:
            yield from map(one_run, range(runs))
            return
        with ThreadPoolExecutor(threads) as pool:
            try:
                yield from pool.map(one_run, range(runs))
            finally:
                plan.cancelled.set()

    def _one_run(self, plan: _Plan, run: int) -> _Run:
        machine, impulses = plan.machine.copy(), self.scenario.impulses or {}
        signals = Signals(
            self.plant,
            self.scenario,
            self._gains,
            plan.seed,
            run=run,
            offset=run * plan.stagger,
            is_trigger_random=plan.is_trigger_random,
        )
        errors = np.empty((min(self._block_rows, plan.edges[-1]), self._width))
        total = self._new_sums(machine)
        batches: list[Batch] = []
        for index, (k, end) in enumerate(itertools.pairwise([0, *plan.edges])):
            is_burn_in = index == 0
            sums, start = self._new_sums(machine) if is_burn_in else total, total.mark()
            while k < end:
                if plan.cancelled.is_set():
                    return _Run(total, batches)
                stop = min(end, k + self._block_rows, *(step for step in impulses if step > k))
                if k in impulses:
                    machine.state.x[records.PLANT] += impulses[k]
                error = errors[: stop - k]
                if plan.history is None:
                    history = NO_HISTORY._replace(error=error)
                else:
                    history = history_part(plan.history, (run, slice(k, stop)), error)
                machine.run(signals.block(k, stop), sums.totals, history)
                sums.add_errors(error)
                self._check_growth(sums, stop)
                plan.advance(stop - k)
                k = stop
            if not is_burn_in:
                batches.append(total.means(since=start))
        return _Run(total, batches)

    def _result(
        self,
        trigger: Trigger,
        estimator: Estimator,
        plan: _Plan,
        sums: Sums,
        batches: list[list[Batch]],
        left_out: Mask,
    ) -> SimulationResult:
        def by_batch(field: str) -> Array:
            return np.atleast_3d([[getattr(batch, field) for batch in run] for run in batches])

        def rms_error(rms: Array, squares: Array) -> Array:
            error = standard_error(squares)
            return np.divide(error, 2 * rms, out=np.zeros(len(rms)), where=rms > 0)

        def mean_covariance(total: Array) -> Array | None:
            if not estimator.is_kalman:
                return None
            return in_plant_coordinates(plan.machine.filter, total / sums.steps) * known_pairs

        moments, n = sums.error / sums.steps, self.plant.n_states
        known = np.where(left_out, np.nan, 1.0)
        known_pairs = np.outer(known, known)
        mean, tallies = sums.means(self._new_sums(plan.machine).mark()), sums.totals.tallies
        rms, rms_per_state = math.sqrt(abs(mean.weighted_square)), np.sqrt(mean.state_squares)
        squares, rates = by_batch("weighted_square"), by_batch("rates")
        is_one_node = plan.machine.scheme.is_whole
        return SimulationResult(
            plant=self.plant,
            trigger=trigger.own or trigger,
            estimator=estimator.own or estimator,
            steps=plan.edges[-1],
            runs=len(batches),
            rms=rms,
            rms_se=rms_error(np.array([rms]), squares).item(),
            rms_per_state=rms_per_state * known,
            rms_per_state_se=rms_error(rms_per_state, by_batch("state_squares")) * known,
            state_rms=np.sqrt(sums.totals.state_square / sums.steps) * known,
            rate=float(mean.rates.mean()),
            rate_se=standard_error(rates.mean(axis=2, keepdims=True)).item(),
            rates=mean.rates,
            rates_se=standard_error(rates),
            error_covariance=moments[:n, :n] * known_pairs,
            **self._control(moments[n:, n:]),
            mean_prior=mean_covariance(sums.totals.prior),
            mean_posterior=mean_covariance(sums.totals.posterior),
            deviation_rms=np.sqrt(tallies["deviation_square"] / sums.steps),
            mean_step=tallies["step_size"] / sums.steps,
            traces=None if plan.history is None else _traces(self.plant, plan.history, left_out),
            numbers_per_message=len(plan.machine.state.message) if is_one_node else 1,
            _is_one_node=is_one_node,
            _measures=mean.measures,
            _batch_measures=by_batch("measures"),
            _batch_squares=squares[..., 0],
        )

    def _control(self, moments: Array) -> dict[str, Any]:
        """From the second moments of (x, u), if they were kept."""
        if not len(moments):
            return {}
        goal, n = self.goal, self.plant.n_states
        Q = goal.W.T @ goal.W if goal.cost is None else goal.cost[:n, :n] * goal.full_rate_cost
        return {
            "control_rms": math.sqrt(abs(np.vdot(Q, moments[:n, :n]))),
            "effort_rms": math.sqrt(moments[n:, n:].trace()),
        }

    def _new_sums(self, machine: Machine) -> Sums:
        error, rows = np.zeros((self._width, self._width)), len(self.goal.W)
        return Sums(self.goal, machine.new_totals(), error, np.zeros(rows), np.zeros(rows))


def _room_for_traces(plant: Plant, runs: int, steps: int) -> records.History:
    row = 8 * (2 * plant.n_states + plant.n_inputs) + records.SAMPLE.itemsize * plant.n_sensors
    if runs * steps * row > MAX_TRACE_BYTES:
        limit = f"{MAX_TRACE_BYTES / 1e9:g} GB"
        raise InputError(f"these traces would take over {limit}; ask for fewer steps or runs")
    return new_history(plant, runs, steps)


def _traces(plant: Plant, history: records.History, left_out: Mask) -> Traces:
    history.u[:] += plant.u0
    history.x[..., left_out] = history.xhat[..., left_out] = np.nan
    names = "y", "reference", "sent", "received", "lost", "deviation", "threshold"
    return Traces(
        history.x, history.xhat, history.u, **{name: history.samples[name] for name in names}
    )
