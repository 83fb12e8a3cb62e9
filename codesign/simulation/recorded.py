"""The compiled loop run over recorded measurements."""

from typing import NamedTuple

import numpy as np

from ..errors import DivergenceError
from ..model.arguments import seed_sequence
from ..model.ends import Estimator, Trigger, paired
from ..model.log import Log
from ..model.plant import Plant, unwrapped, valid_readings
from ..model.scenario import Scenario, Seed
from ..numerics.arrays import Array, Mask
from ..progress import progress_bar
from .hidden_modes import without_unseen_growth
from .layout import writable
from .machine import NO_ROWS, history_part, make_machine, measured_block, new_history
from .signals import LOSS_STREAM, TRIGGER_STREAM, random_stream

BLOCK_ROWS = 4096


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
