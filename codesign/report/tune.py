"""How a design from a log reads when it is printed, and how it is drawn."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..model.arguments import count
from ..model.budgets import Budget
from ..model.design import Design
from ..model.radio import SECONDS_PER_DAY
from ..numerics.arrays import listed, rounded_down
from ..phrases import first_few
from ..studies.tuning.model_free import TITLES
from ..studies.tuning.result import Tuning
from .design import promise_rows, traffic_tables
from .fit import model_name
from .plots import COLOURS, axes_or_new, literal, with_labels, with_unit
from .replay import traffic_rows
from .tables import Table, labelled, tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROWS_DRAWN = 3000
MOST_SECONDS = 20_000  # on an axis
SECONDS_PER_HOUR = 3600
PREDICTORS: dict[object, str] = {"level": "the last value", "trend": "a trend"}


@tables.register
def tuning_tables(tuning: Tuning) -> list[Table]:
    design, held_out, plant = tuning.design, tuning.held_out, tuning.design.plant
    period = f" at {plant.dt:.6g} s" if plant.dt else ""
    found = [
        *_threshold_rows(design),
        ("Model", f"{_model(tuning)}, from the first {tuning.first_held_out:,} rows{period}"),
        *promise_rows(design.promise),
    ]
    title, notes = (
        f"On the last {held_out.samples:,} rows, held out",
        labelled("Notes", tuning.notes),
    )
    if tuning.schemes:
        checked = [
            _scheme_table(tuning, title),
            Table("", [("Advice", tuning.advice or ""), *notes]),
        ]
    else:
        verdict = "within" if held_out.holds else "OVER"
        rows = [
            *traffic_rows(held_out, in_flags=True),
            ("Rule of thumb", f"{sum(held_out.rule_messages):,}, with the budget as its deadband"),
            (
                "Distance",
                f"{held_out.distance:.3g} RMS from the estimate that is sent every sample",
            ),
            ("Error", f"about {held_out.error:.3g} RMS, {verdict} the budget"),
        ]
        checked = [Table(title, rows + notes)]
    radio = traffic_tables(design) if design.link.radio else []
    return [Table(_headline(tuning), found), *checked, *radio]


def _headline(tuning: Tuning) -> str:
    design = tuning.design
    budget = (
        design.budget if isinstance(design.budget, Budget) else f"an RMS error of {design.budget:g}"
    )
    names = first_few([with_unit(design.plant, name) for name in design.plant.outputs])
    if not tuning.held_out.holds:
        return f"OVER BUDGET on the held-out rows: tuned for {budget} in {names}"
    if not tuning.held_out.is_covered:
        return f"NOT COVERED by the promise below, though within {budget} in {names} when held out"
    return f"Tuned for {budget} in {names}, and within it on the held-out rows"


def _model(tuning: Tuning) -> str:
    plant = tuning.design.plant
    if tuning.design.measurement is None:
        drift = " and a drift" if plant.n_states > tuning.fits[0].plant.n_states else ""
        return f"{model_name(tuning.orders[0])}{drift}, sensor noise {listed(plant.v_rms)}"
    names = (PREDICTORS.get(order) or f"a fit with {model_name(order)}" for order in tuning.orders)
    return " or ".join(dict.fromkeys(names))


def _scheme_table(tuning: Tuning, title: str) -> Table:
    """A node's message holds every output, and is counted at each."""
    plant = tuning.design.plant
    scale = SECONDS_PER_DAY / (plant.dt * tuning.held_out.samples) if plant.dt else None
    rows = [
        (
            *[name] * (plant.n_sensors > 1),
            TITLES[each.name],
            f"{each.messages[i]:,}",
            *([f"{each.messages[i] * scale:,.1f}"] if scale else []),
            f"{each.rms[i]:.3g}",
            f"{each.peak[i]:.3g}",
            ("within" if each.holds else "OVER")
            + ", this design" * (each.name == tuning.design.sensor),
        )
        for i, name in enumerate(plant.outputs)
        for each in tuning.schemes
    ]
    first = [*["Output"] * (plant.n_sensors > 1), "Scheme", "Messages", *["A day"] * bool(scale)]
    return Table(title, rows, (*first, "RMS error", "Peak error", "Budget"))


def _threshold_rows(design: Design) -> list[tuple[str, str]]:
    plant, rows = design.plant, []
    names = plant.outputs if len(design.deltas) == plant.n_sensors else ["the node"]
    for name, delta in zip(names, design.deltas, strict=True):
        setting = f"{rounded_down(delta)} {plant.units.get(name, '')}".strip()
        rows.append(f"{name}: {setting if np.isfinite(delta) else 'not needed'}")
    rule = design._sensor.describe(design.trigger, plant) or "a fixed deadband"
    return [("Sensor", rule), *(("" if i else "Threshold", row) for i, row in enumerate(rows))]


def plot_held_out(tuning: Tuning, ax: "Axes | None", sensor: int) -> "Axes":
    """One output over the first held-out rows, with the receiver's value and the messages."""
    plant, replay = tuning.design.plant, tuning.held_out
    if count("sensor", sensor, least=0) >= plant.n_sensors:
        raise InputError(f"sensor must be below {plant.n_sensors}; got {sensor}")
    ax, shown = axes_or_new(ax), np.s_[:ROWS_DRAWN, sensor]
    y, sent = tuning.readings[shown], replay.sent[shown]
    time, time_label = (tuning.first_held_out + np.arange(len(y))) * (plant.dt or 1), "Time (s)"
    if plant.dt and time[-1] > MOST_SECONDS:
        time, time_label = time / SECONDS_PER_HOUR, "Time (h)"
    label = (
        f"sent: {replay.messages[sensor]:,}, where a clock needs {replay.clock_messages[sensor]:,} "
        f"and the rule of thumb {replay.rule_messages[sensor]:,}"
    )
    ax.plot(time, y, color=COLOURS[5], lw=1, label="logged")
    ax.plot(time, tuning.outputs[shown], color=COLOURS[6], lw=0.9, label="receiver")
    ax.plot(time[sent], y[sent], "o", color=COLOURS[1], ms=3, label=label)
    name = literal(with_unit(plant, plant.outputs[sensor]))
    return with_labels(ax, time_label if plant.dt else "Row", name, columns=3)
