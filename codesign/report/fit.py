"""How a fit reads when it is printed."""

import cmath
import math
from collections import Counter

import numpy as np

from ..identify.fitting import FitReport, Order
from ..model.plant import Plant
from ..numerics.arrays import listed
from .tables import Table, labelled, tables


@tables.register
def fit_tables(report: FitReport) -> list[Table]:
    plant = report.plant
    rows = [
        ("Model", model_name(report.order)),
        ("Modes", "; ".join(_modes(plant, report.rows))),
        ("Sensor noise", f"v_rms = {listed(plant.v_rms)}"),
        ("At rest", _operating_point(plant)),
        *labelled("Notes", report.notes),
    ]
    header = ("Model", *(f"Error in {name}" for name in plant.outputs), "Deviance", "")
    scores = [
        (
            model_name(score.order),
            *(f"{error:.4g}" for error in score.error),
            f"{score.deviance:+.3f}",
            "chosen" if score.order == report.order else "",
        )
        for score in report.scores
    ]
    title = f"Predicting each next sample of {report.held_out_rows:,} held-out rows"
    return [Table(f"Fit to {report.rows:,} rows", rows), Table(title, scores, header)]


def model_name(order: Order) -> str:
    if isinstance(order, str):
        return f"local {order}"
    return f"{order} state{'s' if order > 1 else ''}"


def _modes(plant: Plant, rows: int) -> list[str]:
    """Time constants and periods, the slowest first."""
    step, unit = (plant.dt, "s") if plant.dt else (1, "steps")
    modes = []
    for pole in sorted(np.linalg.eigvals(plant.A), key=abs, reverse=True):
        if pole.imag < 0:
            continue
        rate, angle = math.log(max(abs(pole), np.finfo(float).tiny)), abs(cmath.phase(pole))
        if abs(rate) * rows < 1:
            mode = "no decay within the log"
        else:
            mode = f"{'time constant' if rate < 0 else 'grows in'} {step / abs(rate):.4g} {unit}"
        modes.append(mode + (f", period {math.tau * step / angle:.4g} {unit}" if angle else ""))
    return [
        mode + (f" ({count} modes)" if count > 1 else "") for mode, count in Counter(modes).items()
    ]


def _operating_point(plant: Plant) -> str:
    pairs = zip(plant.outputs + plant.inputs, (*plant.y0, *plant.u0), strict=True)
    return ", ".join(f"{name} = {value:.5g}" for name, value in pairs)
