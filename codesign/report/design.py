"""How a design reads when it is printed."""

import math

from ..model.design import Design, StochasticDesign
from ..model.estimators import GainScheduledObserver
from ..model.promise import Promise
from ..numerics.digits import listed, rounded_down, rounded_up
from .tables import Table, labelled, tables


def promise_rows(promise: Promise) -> list[tuple[str, str]]:
    return [("Promise", promise.statement), *labelled("Assumes", promise.assumptions)]


@tables.register
def design_tables(design: Design) -> list[Table]:
    plant, estimator = design.plant, design.estimator
    rows = [("Threshold" if i == 0 else "", _threshold(design, i)) for i in range(plant.n_sensors)]
    if design.trigger.reference == "prediction":
        rows.append(("Reference", "the estimator's prediction, which the sensor must be sent"))
    if isinstance(estimator, GainScheduledObserver):
        rows.append(("Gain L0", f"{listed(estimator.L0.squeeze())} (silent)"))
        rows.append(("Gain L1", f"{listed(estimator.L1.squeeze())} (received)"))
    else:
        rows.append(("Gain", f"time-varying, from {type(estimator).__name__}"))
    rows += promise_rows(design.promise)
    worst_case = "inf: nothing is certified if the assumptions on the transmissions fail."
    if math.isfinite(design.worst_case_rms):
        worst_case = (
            f"{rounded_up(design.worst_case_rms)}, wherever the output rests in its band. The "
            "noise levels and the model must still hold, with no message lost."
        )
    rows += [("worst_case_rms", worst_case), *labelled("Notes", design.notes)]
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
    unit = design.plant.units.get(name, "") if math.isfinite(delta) else ""
    text = (
        f"{name}: Delta = {format(delta, '.4f' if 0.01 <= delta < 1e5 else '.4g')} {unit}".strip()
    )
    if math.isfinite(delta):
        text += f" (to deploy, round down: {rounded_down(delta)})"
    for label, steps, unset in (
        ("at least", design.trigger.max_interval, math.inf),
        ("at most", design.trigger.min_interval, 1),
    ):
        if (interval := steps[sensor % steps.size]) != unset:
            text += f", sent {label} every {interval:.0f} steps"
    return text
