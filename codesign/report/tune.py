"""How a design from a log reads when it is printed, and how it is drawn."""

from typing import TYPE_CHECKING

import numpy as np

from ..numerics.arrays import listed, rounded_down
from ..studies.tuning.held_out import HeldOutTrial
from .fit import model_name
from .plots import COLOURS
from .replay import traffic_rows
from .tables import Table, labelled, tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROWS_DRAWN = 3000
MOST_SECONDS = 20_000  # on an axis
SECONDS_PER_HOUR = 3600
FITTED_MODEL = (
    "The promise rests on a model fitted to this log. It holds while the rig behaves as it did "
    "there; the held-out rows are the only check of that."
)


@tables.register
def trial_tables(trial: HeldOutTrial) -> list[Table]:
    design, replay, plant = trial.design, trial.replay, trial.design.plant
    period = f" at {plant.dt:.6g} s" if plant.dt else ""
    drift = " and a drift" if plant.n_states > trial.fit.plant.n_states else ""
    model = f"{model_name(trial.fit.order)}{drift}, sensor noise {listed(plant.v_rms)}"
    found = [
        *_threshold_rows(trial),
        ("Model", f"{model}, from the first {trial.first_held_out:,} rows{period}"),
        ("Promise", design.promise.statement),
        ("", FITTED_MODEL),
        *labelled("Assumes", design.promise.assumptions),
    ]
    verdict = "within" if trial.holds else "OVER"
    checked = [
        *traffic_rows(replay, in_flags=True),
        ("Distance", f"{replay.distance:.3g} RMS from the estimate that is sent every sample"),
        ("Error", f"about {trial.error:.3g} RMS, {verdict} the budget"),
        *labelled("Notes", trial.notes),
    ]
    units = plant.units
    names = [f"{name} ({units[name]})" if units.get(name) else name for name in plant.outputs]
    return [
        Table(f"Tuned for an RMS error of {design.rms_max:g} in {', '.join(names)}", found),
        Table(f"On the last {replay.samples:,} rows, held out", checked),
    ]


def failure(trial: HeldOutTrial) -> str:
    """Why the held-out rows break the budget, and what to do about it."""
    budget = trial.design.rms_max
    message = (
        f"the held-out rows break the budget, with an error of about {trial.error:.3g} against "
        f"{budget:g}."
    )
    if trial.error_where_sampled <= budget:
        return (
            f"{message} The cause is the missing samples, over which the estimator can only "
            f"predict: in the other rows the error is about {trial.error_where_sampled:.3g}. "
            "Record every period, or raise the budget."
        )
    link = trial.design.link
    if ((link.blind_steps > 0) & (trial.replay.max_slew > link.max_slew)).any():
        slew = listed(trial.replay.max_slew)
        return f"{message} They move by up to {slew} in a step, so raise --max-slew."
    return f"{message} Fit on a log that covers how the rig behaves in them, or raise the budget."


def _threshold_rows(trial: HeldOutTrial) -> list[tuple[str, str]]:
    design, plant = trial.design, trial.design.plant
    names = ["the node"] if design.trigger.sends_estimate else plant.outputs
    rows = []
    for name, delta in zip(names, design.deltas, strict=True):
        setting = f"{rounded_down(delta)} {plant.units.get(name, '')}".strip()
        if not design.trigger.has_band:
            setting += ", the RMS to which the sensor holds what it leaves unsent"
        rows.append(f"{name}: {setting if np.isfinite(delta) else 'not needed'}")
    return [("" if index else "Threshold", row) for index, row in enumerate(rows)]


def plot_held_out(trial: HeldOutTrial, ax: "Axes", sensor: int) -> "Axes":
    """One output over the first held-out rows, with its estimate and its messages."""
    plant, replay = trial.design.plant, trial.replay
    y, sent = trial.log.y[:ROWS_DRAWN, sensor], replay.sent[:ROWS_DRAWN, sensor]
    time, time_label = (trial.first_held_out + np.arange(len(y))) * (plant.dt or 1), "Time (s)"
    if plant.dt and time[-1] > MOST_SECONDS:
        time, time_label = time / SECONDS_PER_HOUR, "Time (h)"
    label = (
        f"sent: {replay.messages[sensor]:,}, where a clock needs {replay.clock_messages[sensor]:,}"
    )
    ax.plot(time, y, color=COLOURS[5], lw=1, label="logged")
    ax.plot(time, trial.outputs[:ROWS_DRAWN, sensor], color=COLOURS[6], lw=0.9, label="estimated")
    ax.plot(time[sent], y[sent], "o", color=COLOURS[1], ms=4, label=label)
    name, unit = plant.outputs[sensor], plant.units.get(plant.outputs[sensor])
    ax.set_ylabel(f"{name} ({unit})" if unit else name, parse_math=False)
    ax.set_xlabel(time_label if plant.dt else "Row")
    ax.grid(alpha=0.25)
    ax.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return ax
