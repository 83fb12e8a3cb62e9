"""How a comparison reads when it is printed."""

import math

from ..model.budgets import as_budget
from ..numerics.arrays import rounded_up
from ..studies.comparison import Comparison, Outcome
from .tables import Table, tables

HEADER = (
    *("Scheme", "Setting", "Bound", "RMS", "Messages", "Numbers"),
    *("Verdict", "Promise", "Sensor needs"),
)
UNITS = "Messages are per sensor per step. Numbers are those sent per step by all sensors together."


@tables.register
def comparison_tables(comparison: Comparison) -> list[Table]:
    shown = []
    for budget in dict.fromkeys(outcome.budget for outcome in comparison.outcomes):
        outcomes = [outcome for outcome in comparison.outcomes if outcome.budget == budget]
        table = Table(str(as_budget(budget)), list(map(_row, outcomes)), HEADER)
        shown.append(with_more_figures(table, outcomes, HEADER.index("RMS") + 1))
    return [*shown, notes_table(comparison)]


def with_more_figures(table: Table, outcomes: list[Outcome], place: int) -> Table:
    """Adds the part used of a budget that is no plain RMS, and the control, at this column."""
    columns = {}
    if not isinstance(outcomes[0].budget, float):
        usages = (max((f.value / f.limit for f in o.figures), default=math.nan) for o in outcomes)
        columns["Budget used"] = ["" if math.isnan(usage) else f"{usage:.0%}" for usage in usages]
    for title, name in (("Control", "control_rms"), ("Effort", "effort_rms")):
        values = [getattr(outcome, name) for outcome in outcomes]
        if not all(map(math.isnan, values)):
            columns[title] = ["" if math.isnan(value) else f"{value:.3g}" for value in values]
    rows = [
        (*row[:place], *(cells[i] for cells in columns.values()), *row[place:])
        for i, row in enumerate(table.rows)
    ]
    return Table(table.title, rows, (*table.header[:place], *columns, *table.header[place:]))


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
    is_own = not math.isnan(outcome.threshold)
    return (
        outcome.scheme,
        f"threshold {outcome.threshold:.4g}" if is_own else trigger._setting(),
        rounded_up(outcome.rms_bound) if math.isfinite(outcome.rms_bound) else "",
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
