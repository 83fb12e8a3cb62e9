"""A scheme run over a log, from the state in which that begins: a rig is rarely at rest by then."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import DivergenceError
from ..model.arguments import seed_sequence
from ..model.ends import Estimator, Trigger, paired
from ..model.link import PERFECT, Link
from ..model.log import Log, outages, outside_outages, rows_of, stretches
from ..model.plant import Plant, state_noise, unwrapped, valid_readings
from ..model.scenario import Scenario, Seed
from ..model.statistics import innovation_size, settled_prior
from ..numerics.arrays import Array, Mask
from ..numerics.equations import short_gramian, spectral_radius
from ..numerics.root_search import last_passing
from ..progress import progress_bar
from ..schemes.estimators import IntermittentKalman
from ..schemes.rivals import Periodic
from .hidden_modes import without_unseen_growth
from .layout import writable
from .machine import NO_ROWS, history_part, make_machine, measured_block, new_history
from .signals import LOSS_STREAM, TRIGGER_STREAM, random_stream

BLOCK_ROWS = 4096
OPENING_ROWS = 200
LONGEST_WAIT = 5000  # rows, for a sensor that begins later than the others
PRIOR_DOUBLINGS = 8  # the prior spans what noise and inputs do in 2⁸ steps
PRIOR_MARGIN = 10  # in variance, over what the first samples need
NOISE_FLOOR = 1e-6  # of the innovation's variance, so that a perfect sensor can be divided by


class Trace(NamedTuple):
    """One row per row of the log, and but for `xhat` one column per sensor.

    `deviation` is y − `reference`, or a model trigger's gap, before the sensor decides. `variance`
    is a Kalman filter's own, of y − `prediction`.
    """

    xhat: Array
    reference: Array
    deviation: Array
    prediction: Array
    variance: Array
    sent: Mask
    received: Mask


def run_recorded(
    plant: Plant, trigger: Trigger, estimator: Estimator, log: Log, start: Scenario, seed: Seed = 0
) -> Trace:
    """Run a scheme over a log, from `start.xhat0` and `P0`, and on `start.link`."""
    trigger, estimator = paired(trigger, estimator)
    plant = without_unseen_growth(plant, trigger, estimator, len(log.y)).plant
    machine = make_machine(plant, trigger, estimator, start)
    totals, history = machine.new_totals(), new_history(plant, len(log.y))
    y = unwrapped(plant, valid_readings(plant, log.y), np.full(plant.n_sensors, np.nan))
    lots, luck = (random_stream(seed_sequence(seed), 0, s) for s in (TRIGGER_STREAM, LOSS_STREAM))
    with progress_bar(len(y), "row") as advance:
        for first in range(0, len(y), BLOCK_ROWS):
            rows = slice(first, first + BLOCK_ROWS)
            block = measured_block(writable(y[rows]), writable(log.u[rows] - plant.u0))
            if trigger.is_random:
                block = block._replace(chance=lots.random(len(block.v)))
            if start.link.is_lossy:
                block = block._replace(luck=luck.random(block.v.shape))
            machine.run(block, totals, history_part(history, rows, NO_ROWS))
            advance(len(block.v))
    if not np.isfinite(history.xhat).all():
        raise DivergenceError("the estimate diverged on this log; check the model and the gains")
    return Trace(history.xhat, *(history.samples[name].copy() for name in Trace._fields[1:]))


def opening_state(plant: Plant, log: Log) -> Scenario:
    """The state at the first row, from a fixed-point smoother over the opening rows."""
    last_to_begin = int(np.isfinite(log.y[:LONGEST_WAIT]).argmax(axis=0).max())
    rows = slice(last_to_begin + OPENING_ROWS)
    u = log.u[rows] - plant.u0
    y = log.y[rows] - plant.y0 - u @ plant.D.T
    n, H = plant.n_states, state_noise(plant)
    settled, innovation_variance = settled_prior(plant), innovation_size(plant) ** 2
    R = plant.R + np.diag(NOISE_FLOOR * innovation_variance)

    # Filter the current state together with a frozen copy of the first.
    now, first = slice(n), slice(n, None)
    mean = np.zeros(2 * n)
    P = np.kron(np.ones((2, 2)), _wide_prior(plant, y, u, settled, innovation_variance))
    for sample, applied in zip(y, u, strict=True):
        taken = ~np.isnan(sample)
        C = plant.C[taken]
        cross = P[:, now] @ C.T
        gain = np.linalg.solve(C @ cross[now] + R[np.ix_(taken, taken)], cross.T).T
        mean = mean + gain @ (sample[taken] - C @ mean[now])
        P = P - gain @ cross.T

        mean[now] = plant.A @ mean[now] + plant.Bu @ applied
        P[now] = plant.A @ P[now]
        P[:, now] = P[:, now] @ plant.A.T
        P[now, now] += H
        P = (P + P.T) / 2
    return Scenario(xhat0=mean[first], P0=settled)


def _wide_prior(
    plant: Plant, y: Array, u: Array, settled: Array, innovation_variance: Array
) -> Array:
    """A covariance along what noise and inputs move, wide enough for the first samples."""
    input_moment = u.T @ u / len(u)
    driven = state_noise(plant) + settled + plant.Bu @ input_moment @ plant.Bu.T
    prior = short_gramian(plant.A, driven, PRIOR_DOUBLINGS)
    output_variance = np.diag(plant.C @ prior @ plant.C.T) + innovation_variance
    is_early = np.isfinite(y) & (np.cumsum(np.isfinite(y), axis=0) <= plant.n_states)
    needed = np.max(np.where(is_early, y, 0) ** 2 / output_variance)
    return PRIOR_MARGIN * max(1.0, float(needed)) * prior


MOST_GROWTH = 100  # of an unstable mode over an outage, beyond which a prediction is useless
# On a short or a cyclic log, a clock may get near although a faster one does not. So this many
# periods are tried besides, evenly spread in their logarithm, as far as this many rows allow.
MOST_SCANNED = 64
MOST_SCANNED_ROWS = 2_000_000


class Run(NamedTuple):
    """The parts of a `Trace` that a replay needs, with one row per row of the log."""

    xhat: Array
    sent: Mask
    deviation: Array
    prediction: Array
    variance: Array


class Clock(NamedTuple):
    """Periodic sampling with a Kalman filter, and what it did on the log."""

    period: int
    messages: tuple[int, ...]
    distance: float


def breaks(plant: Plant, log: Log) -> list[range]:
    """The outages that the model cannot predict across, so that estimation must start afresh."""
    growth_rate = math.log(max(1.0, spectral_radius(plant.A)))
    has_moving_inputs = np.ptp(log.u, axis=0).any()

    def is_break(gap: range) -> bool:
        # Inputs that stand still for just as long were not recorded either, but held.
        is_blind = has_moving_inputs and not np.ptp(log.u[gap.start : gap.stop], axis=0).any()
        return is_blind or gap.start == 0 or growth_rate * len(gap) > math.log(MOST_GROWTH)

    return [gap for gap in outages(log) if is_break(gap)]


class Playback:
    """A plant, an error norm and a log. Every scheme starts from the same opening states."""

    def __init__(self, plant: Plant, W: Array, log: Log) -> None:
        self.plant, self.W, self.log = plant, W, log
        self.outages, self.breaks = outages(log), breaks(plant, log)
        # No scheme has anything to go on in an outage, so its rows say nothing of any of them.
        self.is_scored = outside_outages(log)
        self._rows = stretches(log, self.breaks)
        self._parts = [rows_of(log, rows) for rows in self._rows]
        self._starts = [opening_state(plant, part) for part in self._parts]
        self._clocks: dict[tuple[int, bytes, Link], Clock] = {}
        self.full_rate = self.run(Periodic(), IntermittentKalman())

    def run(
        self, trigger: Trigger, estimator: Estimator, link: Link = PERFECT, seed: Seed = 0
    ) -> Run:
        """Over a break nothing is sent, and the other signals keep their nearest values."""
        seeds = seed_sequence(seed).spawn(len(self._parts))
        traces = [
            run_recorded(self.plant, trigger, estimator, part, replace(start, link=link), stream)
            for part, start, stream in zip(self._parts, self._starts, seeds, strict=True)
        ]
        run = Run._make(np.concatenate([getattr(t, name) for t in traces]) for name in Run._fields)
        if not self.breaks:
            return run
        was_run = np.zeros(len(self.log.y), dtype=bool)
        for rows in self._rows:
            was_run[rows] = True
        nearest = np.maximum(np.cumsum(was_run) - 1, 0)
        run = Run._make(signal[nearest] for signal in run)
        return run._replace(sent=run.sent & was_run[:, None])

    def distance(self, run: Run) -> float:
        """The RMS of ‖W (x̂ − the full-rate x̂)‖, outside outages."""
        gap = (run.xhat - self.full_rate.xhat)[self.is_scored] @ self.W.T
        return math.sqrt(np.sum(gap**2) / len(gap))

    def matching_clock(self, distance: float, needed: Mask, link: Link = PERFECT) -> Clock:
        """The clock with the fewest messages that comes within `distance`.

        Where a design does without some sensors, the clock may use only the `needed` ones too.
        """
        everything = np.ones(self.plant.n_sensors, dtype=bool)
        best = self._slowest_clock(distance, everything, link)
        if not needed.all():
            fewer = self._slowest_clock(distance, needed, link)
            if fewer.distance <= distance and sum(fewer.messages) < sum(best.messages):
                return fewer
        return best

    def _slowest_clock(self, distance: float, used: Mask, link: Link) -> Clock:
        rows = len(self.log.y)
        scanned = np.geomspace(rows, 1, min(MOST_SCANNED, MOST_SCANNED_ROWS // rows)).astype(int)
        with progress_bar(2 * rows.bit_length() + len(scanned), "clock") as advance:

            def is_near(period: int) -> bool:
                advance(1)
                return self._clock(period, used, link).distance <= distance

            near = last_passing(lambda period: period < 2 * rows and is_near(period), 1)
            near = next(filter(is_near, scanned[scanned > near].tolist()), near)
        return self._clock(min(near, rows), used, link)

    def _clock(self, period: int, used: Mask, link: Link) -> Clock:
        key = min(period, len(self.log.y)), used.tobytes(), link
        if key not in self._clocks:
            periods = np.where(used, period, len(self.log.y))
            run = self.run(Periodic(periods), IntermittentKalman(), link)
            messages = tuple(run.sent.sum(axis=0).tolist())
            self._clocks[key] = Clock(key[0], messages, self.distance(run))
        return self._clocks[key]
