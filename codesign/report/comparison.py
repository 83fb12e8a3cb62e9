"""How a comparison reads when it is printed."""

import math

import numpy as np

from ..model.triggers import Periodic, StochasticTrigger
from ..numerics.digits import listed, rounded_up
from ..studies.comparison import Comparison, Outcome
from .tables import Table, tables


@tables.register
def comparison_tables(comparison: Comparison) -> list[Table]:
    header = ("Scheme", "Setting", "Bound", "RMS", "Rate", "Verdict", "Promise", "Sensor needs")
    shown = [
        Table(
            f"rms_max = {budget:.6g}",
            [_row(o) for o in comparison.outcomes if o.rms_max == budget],
            header,
        )
        for budget in dict.fromkeys(outcome.rms_max for outcome in comparison.outcomes)
    ]
    notes = [("all", note) for note in comparison.notes]
    notes += dict.fromkeys((o.scheme, o.note) for o in comparison.outcomes if o.note)
    return [*shown, Table("Notes", notes)] if notes else shown


def _row(outcome: Outcome) -> tuple[str, ...]:
    trigger = outcome.trigger
    if trigger is None:
        return (outcome.scheme, "see the notes", "", "", "", "none", "", outcome.needs)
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
        f"{100 * outcome.rate:.3g}%" if math.isfinite(outcome.rms) else "",
        outcome.verdict.upper() if outcome.verdict == "fails" else outcome.verdict,
        outcome.promise,
        outcome.needs,
    )
