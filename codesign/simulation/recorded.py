"""The compiled loop run over recorded measurements."""

import numpy as np

from ..errors import DivergenceError
from ..model.estimators import Estimator, IntermittentKalman
from ..model.log import Log
from ..model.plant import Plant
from ..model.scenario import Scenario
from ..model.triggers import Periodic, Trigger
from ..numerics.arrays import Array
from ..progress import progress_bar
from . import layout

BLOCK_ROWS = 4096
_FULL_RATE = Periodic(), IntermittentKalman()


def run_recorded(
    plant: Plant, trigger: Trigger, estimator: Estimator, log: Log, start: Scenario
) -> layout.Trace:
    """Run a threshold or periodic scheme over a log."""
    trace = layout.new_trace(plant, len(log.y))
    _run(plant, layout.make_scheme(plant, trigger, estimator), log, start, trace, np.zeros(0))
    if not np.isfinite(trace.xhat).all():
        raise DivergenceError("the estimate diverged on this log; check the model and the gains")
    return trace


def run_full_rate(plant: Plant, log: Log, start: Scenario) -> layout.Trace:
    """Run the Kalman filter that is sent every sample."""
    return run_recorded(plant, *_FULL_RATE, log, start)


def deviance(plant: Plant, log: Log, start: Scenario) -> float:
    """−2 log likelihood of the log under the plant's Gaussian noise, less a constant."""
    scheme, total = layout.make_scheme(plant, *_FULL_RATE), np.zeros(1)
    _run(plant, scheme, log, start, layout.new_trace(plant, 0), total)
    return total.item()


def _run(
    plant: Plant,
    scheme: layout.Scheme,
    log: Log,
    start: Scenario,
    trace: layout.Trace,
    total: Array,
) -> None:
    from .kernel import expect, run_block

    world, sensor = layout.new_world(plant, Scenario()), layout.new_memory(plant.n_sensors)
    receiver = layout.new_receiver(scheme, *layout.initial_belief(plant, start))
    receiver, off = receiver._replace(deviance=total), np.zeros((0, 0))
    expect(scheme, receiver)
    totals = layout.new_totals(plant.n_states, plant.n_sensors)
    with progress_bar(len(log.y), "row") as advance:
        for first in range(0, len(log.y), BLOCK_ROWS):
            rows = slice(first, first + BLOCK_ROWS)
            y, u = layout.writable(log.y[rows]), layout.writable(log.u[rows] - plant.u0)
            block = layout.Block(w=off, v=y, u=u, chance=np.zeros(0), luck=off)
            part = layout.Trace._make(signal[rows] for signal in trace)
            run_block(scheme, world, sensor, receiver, block, totals, part)
            advance(len(y))
