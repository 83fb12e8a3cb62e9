"""`simulate`: many steps and runs of the compiled loop."""

import itertools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DivergenceError, InputError
from ..model.arguments import count, seed_sequence, weight_matrix
from ..model.estimators import Estimator
from ..model.plant import Plant, check_plant
from ..model.scenario import Scenario, make_scenario
from ..model.triggers import Trigger
from ..numerics.arrays import Array
from ..numerics.equations import spectral_radius
from ..progress import progress_bar
from . import layout
from .result import SimulationResult, Traces, standard_error
from .signals import Signals

BATCHES = 64
MAX_TRACE_BYTES = 4e9


def simulate(
    plant: Plant,
    trigger: Trigger,
    estimator: Estimator,
    *,
    steps: int,
    runs: int = 1,
    seed: Any = None,
    u: Any = None,
    feedback: ArrayLike | None = None,
    loss: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
    burn_in: int = 0,
    traces: bool = False,
    threads: int | None = None,
    **scenario: Any,
) -> SimulationResult:
    """Simulate `runs` independent runs of `steps` steps, leaving `burn_in` out of the averages.

    The scenario is set by these keywords:

    - `u`: the known input; a constant, one row per step, or a function of an array of steps.
    - `feedback`: K, which adds −K x̂ to the input.
    - `loss`: each sensor's chance of losing a message. The sensor is not told.
    - `x0`, `xhat0`, `P0`: the state, estimate and Kalman covariance at the start.
    - `impulses`: {step: jump in the state}.
    - `w_mean`: a bias added to w.
    - `w`, `v`: noise in place of the plant's Gaussian noise; a constant, one row per step, or a
      function (rng, rows) that draws that many rows.

    A seed gives the same result on any number of `threads`. Raises `DivergenceError` if the run
    grows until its figures mean nothing.
    """
    check_plant(plant)
    conditions = make_scenario(plant, {"u": u, "feedback": feedback, "loss": loss, **scenario})
    steps, burn_in = count("steps", steps), count("burn_in", burn_in, least=0)
    if burn_in >= steps:
        raise InputError(f"burn_in = {burn_in} leaves none of the {steps} steps to measure")
    for name in ("u", "w", "v"):
        signal = getattr(conditions, name)
        if isinstance(signal, np.ndarray) and 1 < len(signal) < steps:
            raise InputError(f"{name} has {len(signal)} rows; expected one per step, {steps}")
    if max(conditions.impulses or [0]) >= steps:
        raise InputError(f"impulses has a step beyond the last one, {steps - 1}")
    experiment = Experiment(plant, weight_matrix(weights, plant.n_states), conditions)
    return experiment.run(
        trigger,
        estimator,
        steps=steps,
        runs=count("runs", runs),
        seed=seed,
        burn_in=burn_in,
        traces=traces,
        threads=None if threads is None else count("threads", threads),
    )


@dataclass(frozen=True)
class _Plan:
    """What the runs of one simulation share. `edges` bound the batches, after the burn-in."""

    scheme: layout.Scheme
    edges: list[int]
    stagger: int
    block_rows: int
    trace: layout.Trace | None
    advance: Callable[[int], object]
    cancelled: threading.Event


class Experiment:
    """A plant, an error norm and a scenario, in which to run schemes. Recorded signals repeat."""

    def __init__(self, plant: Plant, W: Array, scenario: Scenario) -> None:
        self.plant, self.W, self.scenario = plant, W, scenario
        self._belief = layout.initial_belief(plant, scenario)
        self._noise_scale = np.sqrt(np.abs(np.diag(layout.settled_prior(plant))))
        self._is_unstable = spectral_radius(plant.A) > 1

    def run(
        self,
        trigger: Trigger,
        estimator: Estimator,
        *,
        steps: int,
        runs: int,
        seed: Any,
        burn_in: int = 0,
        traces: bool = False,
        threads: int | None = None,
        stagger: int = 0,
    ) -> SimulationResult:
        """Each run starts `stagger` steps further into an input given as a function."""
        from numba import config

        plant = self.plant
        n, m = plant.n_states, plant.n_sensors
        scheme = layout.make_scheme(plant, trigger, estimator, self.scenario.feedback)
        if traces and 8 * runs * steps * (2 * n + 5 * m + plant.n_inputs) > MAX_TRACE_BYTES:
            raise InputError("these traces would take over 4 GB; ask for fewer steps or runs")
        batches = min(steps - burn_in, max(2, math.ceil(BATCHES / runs)))
        edges = [burn_in + (steps - burn_in) * index // batches for index in range(batches + 1)]
        threads = min(runs, threads or config.NUMBA_NUM_THREADS)
        seeds = seed_sequence(seed).spawn(runs)
        with progress_bar(runs * steps, "step") as advance:
            plan = _Plan(
                scheme=scheme,
                edges=edges,
                stagger=stagger,
                # Short enough to stay in the cache and to answer Ctrl-C at once.
                block_rows=int(np.clip(2e8 / (n + m) ** 3, 16, 2**14)),
                trace=layout.new_trace(plant, runs, steps) if traces else None,
                advance=advance,
                cancelled=threading.Event(),
            )
            totals, rows = layout.new_totals(n, m), []

            def one_run(run: int) -> tuple[layout.Totals, list[Array]]:
                try:
                    return self._one_run(plan, run, seeds[run])
                except BaseException:
                    plan.cancelled.set()  # or the runs ahead of this one would finish first
                    raise

            with ThreadPoolExecutor(threads) as pool:
                try:
                    each = map if threads == 1 else pool.map
                    for sums, batch_rows in each(one_run, range(runs)):
                        _accumulate(totals, sums)
                        rows.append(batch_rows)
                finally:
                    plan.cancelled.set()
        return self._result(trigger, estimator, plan, totals, np.array(rows))

    def _one_run(
        self, plan: _Plan, run: int, seed: np.random.SeedSequence
    ) -> tuple[layout.Totals, list[Array]]:
        """The run's sums, and per batch its squared error, squared error by state and rates."""
        from .kernel import expect, run_block

        plant, scheme = self.plant, plan.scheme
        n, m = plant.n_states, plant.n_sensors
        world = layout.new_world(plant, self.scenario)
        sensor, receiver = layout.new_memory(m), layout.new_receiver(scheme, *self._belief)
        expect(scheme, receiver)
        signals = Signals(plant, self.scenario, scheme, world, seed, run * plan.stagger)
        impulses = self.scenario.impulses or {}
        trace = layout.new_trace(plant, 0)
        totals, rows = layout.new_totals(n, m), []
        for batch, (start, end) in enumerate(itertools.pairwise([0, *plan.edges])):
            sums, k = layout.new_totals(n, m), start
            while k < end and not plan.cancelled.is_set():
                stop = min(end, k + plan.block_rows, *(step for step in impulses if step > k))
                if k in impulses:
                    world.x[:] += impulses[k]
                if plan.trace is not None:
                    trace = layout.Trace._make(signal[run, k:stop] for signal in plan.trace)
                run_block(scheme, world, sensor, receiver, signals.block(k, stop), sums, trace)
                self._check_growth(sums, stop - start, stop)
                plan.advance(stop - k)
                k = stop
            if batch:
                _accumulate(totals, sums)
                square = np.sum(self.W @ _mirrored(sums.error) * self.W)
                rows.append(np.hstack((square, sums.error.diagonal(), sums.sent)) / (end - start))
        return totals, rows

    def _check_growth(self, sums: layout.Totals, steps: int, now: int) -> None:
        state, error = np.sqrt(sums.state / steps), np.sqrt(sums.error.diagonal() / steps)
        is_noisy = self._noise_scale > 0
        if not (state.max() < 1e70 and error.max() < 1e70 and np.isfinite(sums.prior).all()):
            cause = "the run diverged"
        elif ((is_noisy | self._is_unstable) & (state > 1e12 * (error + self._noise_scale))).any():
            cause = "the state grew until rounding swamped the error"
        elif is_noisy.all() and (error > 1e12 * self._noise_scale).all():
            cause = "the estimate diverged"
        else:
            return
        raise DivergenceError(
            f"{cause} by step {now}. An unstable plant needs a stabilising feedback=K "
            "(u = -K xhat); if it has one, lower the threshold or the loss, or check the gains."
        )

    def _result(
        self, trigger: Trigger, estimator: Estimator, plan: _Plan, sums: layout.Totals, rows: Array
    ) -> SimulationResult:
        plant, n, runs = self.plant, self.plant.n_states, len(rows)
        mean = layout.Totals._make(
            part / (runs * (plan.edges[-1] - plan.edges[0])) for part in sums
        )
        covariance = _mirrored(mean.error)
        rms = np.sqrt(np.abs([np.sum(self.W @ covariance * self.W), *covariance.diagonal()]))
        errors = standard_error(np.dstack((rows, rows[..., n + 1 :].mean(axis=2))))
        rms_se = np.divide(errors[: n + 1], 2 * rms, out=np.zeros(n + 1), where=rms > 0)
        is_kalman = plan.scheme.silence != layout.SCHEDULED
        traces = None
        if (trace := plan.trace) is not None:
            trace.u[:] += plant.u0
            traces = Traces(
                trace.x, trace.xhat, trace.u, trace.y, trace.reference, trace.sent, trace.received
            )
        return SimulationResult(
            plant=plant,
            trigger=trigger,
            estimator=estimator,
            steps=plan.edges[-1],
            runs=runs,
            rms=float(rms[0]),
            rms_se=float(rms_se[0]),
            rms_per_state=rms[1:],
            rms_per_state_se=rms_se[1:],
            state_rms=np.sqrt(mean.state),
            rate=float(mean.sent.mean()),
            rate_se=float(errors[-1]),
            rates=mean.sent,
            rates_se=errors[n + 1 : -1],
            error_covariance=covariance,
            mean_prior=_mirrored(mean.prior) if is_kalman else None,
            mean_posterior=_mirrored(mean.posterior) if is_kalman else None,
            deviation_rms=np.sqrt(mean.deviation),
            mean_step=mean.step,
            traces=traces,
            _batch_squares=rows[..., 0],
        )


def _accumulate(totals: layout.Totals, sums: layout.Totals) -> None:
    for total, part in zip(totals, sums, strict=True):
        total += part


def _mirrored(lower: Array) -> Array:
    return lower + lower.T - np.diag(lower.diagonal())
