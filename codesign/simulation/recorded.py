"""The compiled loop run over recorded measurements."""

import numpy as np

from ..model.arguments import Array
from ..model.errors import DivergenceError
from ..model.estimators import Estimator
from ..model.plant import Plant
from ..model.scenario import Scenario
from ..model.triggers import Trigger
from . import layout
from .progress import progress_bar

BLOCK_ROWS = 4096


def run_recorded(
    plant: Plant, trigger: Trigger, estimator: Estimator, y: Array, u: Array, start: Scenario
) -> layout.Trace:
    """Run a threshold or periodic scheme over y and u as logged. NaN in y is a missing sample."""
    from .kernel import run_block

    scheme = layout.make_scheme(plant, trigger, estimator)
    world = layout.new_world(plant, Scenario())
    sensor = layout.new_memory(plant.n_sensors)
    receiver = layout.new_receiver(scheme, *layout.initial_belief(plant, start))
    totals = layout.new_totals(plant.n_states, plant.n_sensors)
    trace, off = layout.new_trace(plant, len(y)), np.zeros((0, 0))
    with progress_bar(len(y), "row") as advance:
        for first in range(0, len(y), BLOCK_ROWS):
            rows = slice(first, first + BLOCK_ROWS)
            v, known = layout.writable(y[rows]), layout.writable(u[rows] - plant.u0)
            block = layout.Block(w=off, v=v, u=known, chance=np.zeros(0), luck=off)
            part = layout.Trace._make(signal[rows] for signal in trace)
            run_block(scheme, world, sensor, receiver, block, totals, part)
            advance(len(v))
    if not np.isfinite(trace.xhat).all():
        raise DivergenceError("the estimate diverged on this log; check the model and the gains")
    return trace
