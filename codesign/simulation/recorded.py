"""The compiled loop run over recorded measurements."""

from typing import NamedTuple

import numpy as np

from ..errors import DivergenceError
from ..model.estimators import Estimator, IntermittentKalman, check_pairing
from ..model.log import Log
from ..model.plant import Plant
from ..model.scenario import Scenario
from ..model.triggers import Periodic, Trigger
from ..numerics.arrays import Array, Mask
from ..progress import progress_bar
from .hidden_modes import sensors_in_use, without_hidden_growth
from .kernel.records import History, Totals
from .layout import gap_weights
from .machine import NO_HISTORY, NO_ROWS, history_part, make_machine, measured_block, new_history
from .memory import writable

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
    plant: Plant, trigger: Trigger, estimator: Estimator, log: Log, start: Scenario
) -> Trace:
    """Run a scheme that draws no random numbers over a log, from `start.xhat0` and `P0`.

    Of the rest of `start`, it takes `delay`, and loses every message that `max_lost` allows.
    """
    history = new_history(plant, len(log.y))
    _run(plant, trigger, estimator, log, start, history)
    if not np.isfinite(history.xhat).all():
        raise DivergenceError("the estimate diverged on this log; check the model and the gains")
    return Trace(history.xhat, *(history.samples[name].copy() for name in Trace._fields[1:]))


def deviance(plant: Plant, log: Log, start: Scenario) -> float:
    """−2 log likelihood of the log under the plant's Gaussian noise, less a constant."""
    full_rate = Periodic(), IntermittentKalman()
    return _run(plant, *full_rate, log, start, NO_HISTORY, with_deviance=True).deviance.item()


def _run(
    plant: Plant,
    trigger: Trigger,
    estimator: Estimator,
    log: Log,
    start: Scenario,
    history: History,
    *,
    with_deviance: bool = False,
) -> Totals:
    check_pairing(trigger, estimator)
    used = sensors_in_use(plant, trigger, estimator)
    plant = without_hidden_growth(plant, used, len(log.y), gap_weights(plant, trigger)).plant
    loss = None if start.max_lost is None else np.sign(start.max_lost)
    scenario = Scenario(
        xhat0=start.xhat0, P0=start.P0, delay=start.delay, loss=loss, max_lost=start.max_lost
    )
    machine = make_machine(plant, trigger, estimator, scenario)
    totals = machine.new_totals(with_deviance=with_deviance)
    with progress_bar(len(log.y), "row") as advance:
        for first in range(0, len(log.y), BLOCK_ROWS):
            rows = slice(first, first + BLOCK_ROWS)
            block = measured_block(writable(log.y[rows]), writable(log.u[rows] - plant.u0))
            if loss is not None:
                block = block._replace(luck=np.zeros(block.v.shape))
            machine.run(block, totals, history_part(history, rows, NO_ROWS))
            advance(len(block.v))
    return totals
