"""How a comparison reads when it is printed."""

import math

import numpy as np

from ..model.triggers import Periodic, StochasticTrigger
from ..numerics.arrays import listed, rounded_up
from ..studies.comparison import Comparison, Outcome
from .tables import Table, tables

HEADER = (
    *("Scheme", "Setting", "Bound", "RMS", "Messages", "Numbers"),
    *("Verdict", "Promise", "Sensor needs"),
)
UNITS = "Messages are per sensor per step. Numbers are those sent per step by all sensors together."


@tables.register
def comparison_tables(comparison: Comparison) -> list[Table]:
    shown = [
        Table(
            f"rms_max = {budget:.6g}",
            [_row(o) for o in comparison.outcomes if o.rms_max == budget],
            HEADER,
        )
        for budget in dict.fromkeys(outcome.rms_max for outcome in comparison.outcomes)
    ]
    return [*shown, notes_table(comparison)]


def notes_table(comparison: Comparison) -> Table:
    """Schemes with the same note share its row."""
    notes = [("all", note) for note in (UNITS, *comparison.notes)]
    for note in dict.fromkeys(outcome.note for outcome in comparison.outcomes if outcome.note):
        first, *others = dict.fromkeys(o.scheme for o in comparison.outcomes if o.note == note)
        notes.append((first, f"{note} Likewise for {', '.join(others)}." if others else note))
    return Table("Notes", notes)


def _row(outcome: Outcome) -> tuple[str, ...]:
    trigger = outcome.trigger
    if trigger is None:
        return (outcome.scheme, "see the notes", "", "", "", "", "none", "", outcome.needs)
    if isinstance(trigger, StochasticTrigger):
        setting = f"Y {listed(np.diag(trigger.Y))}"
    elif isinstance(trigger, Periodic):
        setting = f"period {trigger.period[0]:.0f}"
    else:
        setting = f"Delta {listed(trigger.delta)}"
    return (
        outcome.scheme,
        setting,
        rounded_up(outcome.rms_bound),
        f"{outcome.rms:.4g}",
        *traffic_cells(outcome),
        verdict_cell(outcome),
        outcome.promise,
        outcome.needs,
    )


def traffic_cells(outcome: Outcome) -> tuple[str, str]:
    """Messages per sensor per step, and numbers per step."""
    if not math.isfinite(outcome.rms):
        return "", ""
    return f"{100 * outcome.rate:.3g}%", f"{outcome.numbers_per_step:.3g}"


def verdict_cell(outcome: Outcome) -> str:
    return outcome.verdict.upper() if outcome.verdict == "fails" else outcome.verdict
