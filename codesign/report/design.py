"""How a design reads when it is printed."""

import math

import numpy as np

from ..model.design import Design, StochasticDesign
from ..model.estimators import GainScheduledObserver
from ..model.promise import Promise
from ..model.triggers import ModelTrigger, SendOnDelta
from ..numerics.arrays import listed, rounded_down, rounded_up
from .tables import Table, labelled, tables


def promise_rows(promise: Promise) -> list[tuple[str, str]]:
    return [("Promise", promise.statement), *labelled("Assumes", promise.assumptions)]


@tables.register
def design_tables(design: Design) -> list[Table]:
    rows = [("" if i else "Threshold", _threshold(design, i)) for i in range(len(design.deltas))]
    rows += [*_sensor_rows(design), *_gain_rows(design), ("Start-up", _start_up(design))]
    rows += promise_rows(design.promise)
    rows += [("worst_case_rms", _worst_case(design)), *labelled("Notes", design.notes)]
    title = (
        f"Design for rms_max = {design.rms_max:.6g} (method {design.method}, route {design.route})"
    )
    return [Table(title, rows)]


@tables.register
def stochastic_tables(design: StochasticDesign) -> list[Table]:
    rows = [("Y", listed(design.Y)), ("Reference", design.trigger.reference)]
    title = f"Stochastic trigger for rms_max = {design.rms_max:.6g}"
    return [Table(title, rows + promise_rows(design.promise))]


def _threshold(design: Design, sensor: int) -> str:
    name, delta = design.plant.outputs[sensor], design.deltas[sensor]
    if isinstance(design.trigger, ModelTrigger):
        name = "the gap in the estimate"
    unit = design.plant.units.get(name, "") if math.isfinite(delta) else ""
    text = (
        f"{name}: Delta = {format(delta, '.4f' if 0.01 <= delta < 1e5 else '.4g')} {unit}".strip()
    )
    if math.isfinite(delta):
        text += f" (to deploy, round down: {rounded_down(delta)})"
    for label, steps, unset in (
        ("at least", design.trigger.max_interval, math.inf),
        ("at most", getattr(design.trigger, "min_interval", np.ones(1)), 1),
    ):
        if (interval := steps[sensor % steps.size]) != unset:
            text += f", sent {label} every {interval:.0f} steps"
    return text


def _sensor_rows(design: Design) -> list[tuple[str, str]]:
    trigger, rows = design.trigger, []
    if not isinstance(trigger, SendOnDelta):
        rule = f"{design.sensor}: holds the RMS of what it leaves unsent to Delta"
        rule += f" (horizon {listed(trigger.horizon)}, cap {trigger.cap:g})"
        if isinstance(trigger, ModelTrigger):
            rule += f". A message holds n = {design.numbers_per_message} numbers."
        rows.append(("Sensor", rule))
    if design.reference == "prediction" and trigger.gain is None:
        rows.append(("Reference", "the estimator's prediction, which the sensor must be sent"))
    elif design.reference == "prediction":
        rows.append(("Reference", "the prediction, from the sensor's own copy of the observer"))
    return rows


def _gain_rows(design: Design) -> list[tuple[str, str]]:
    trigger, estimator = design.trigger, design.estimator
    if isinstance(trigger, ModelTrigger):
        return [("Gain", f"{listed(trigger.gain.squeeze())} (on the sensor)")]
    if not isinstance(estimator, GainScheduledObserver):
        return [("Gain", f"time-varying, from {type(estimator).__name__}")]
    return [
        ("Gain L0", f"{listed(estimator.L0.squeeze())} (silent)"),
        ("Gain L1", f"{listed(estimator.L1.squeeze())} (received)"),
    ]


def _start_up(design: Design) -> str:
    steps, dt = design.settling_steps, design.plant.dt
    if math.isinf(steps):
        text = "some error in the first estimate never falls (settling_steps = inf)."
    else:
        seconds = "" if dt is None else f", or {steps * dt:.3g} s"
        length = "one step" if steps == 1 else f"about {steps:,} steps"
        text = f"an error in the first estimate falls to 2% in {length}{seconds} (settling_steps)."
    return text


def _worst_case(design: Design) -> str:
    if math.isinf(design.worst_case_rms):
        return "inf: nothing is certified if the assumptions on the transmissions fail."
    bound = rounded_up(design.worst_case_rms)
    if not design.assumes_even_deviation:
        return f"{bound}, the same, as the promise assumes nothing of where the output rests."
    return (
        f"{bound}, wherever the output rests in its band. The noise and the model must still be "
        "as assumed, with no message lost."
    )
