"""How a validation reads when it is printed."""

import math

from ..model.budgets import Rate
from ..studies.validation.report import Validation
from .simulation import control_rows
from .tables import Table, labelled, tables


@tables.register
def validation_tables(validation: Validation) -> list[Table]:
    def between(value: float, interval: tuple[float, float]) -> str:
        return f"{value:.4g} ({interval[0]:.4g} to {interval[1]:.4g})"

    figures = [
        (each.name, f"{between(each.value, each.interval)}, budget {each.limit:.6g}")
        for each in validation.figures
    ]
    if all(name != "RMS error" for name, _ in figures):
        figures.append(("RMS error", between(validation.rms, validation.rms_interval)))
    rows = [
        *figures,
        *control_rows(validation.control_rms, validation.effort_rms),
        ("Messages", f"{between(validation.rate, validation.rate_interval)} per sensor per step"),
        *_numbers(validation),
        ("Clock", _clock(validation)),
        ("Evidence", f"{validation.steps:,} steps, {100 * validation.confidence:g}% confidence"),
    ]
    rows = [*(rows if validation.steps else []), *labelled("Notes", validation.notes)]
    words = {True: "met", False: "NOT MET", None: "not relied on"}
    assumptions = [
        (item.name, f"{item.assumed:.4g}", f"{item.measured:.4g}", words[item.met])
        for item in validation.assumptions
    ]
    stress = [
        (
            case.name,
            f"{case.rms:.4g}",
            f"{case.rate:.4g}" if math.isfinite(case.rms) else "",
            "within budget" if case.usage <= 1 else "OVER BUDGET",
        )
        for case in validation.stress
    ]
    shown = [
        Table(
            f"Validation: {validation.verdict if validation.holds else validation.verdict.upper()}",
            rows,
        ),
        Table("Assumptions", assumptions, ("", "Assumed", "Measured", "")),
        Table("Stress cases, apart from the verdict", stress, ("", "RMS error", "Rate", "")),
    ]
    return [table for table in shown if table.rows]


def _numbers(validation: Validation) -> list[tuple[str, str]]:
    if (size := validation.numbers_per_message) == 1:
        return []
    return [("Numbers", f"{validation.numbers_per_step:.4g} per step, as a message holds {size}")]


def _clock(validation: Validation) -> str:
    rate = validation.clock_rate
    if isinstance(validation.budget, Rate):
        return f"an RMS error of {validation.clock_rms:.4g}, at period {1 / rate:.0f}"
    if math.isnan(rate):
        return "no periodic sampling meets this budget here"
    if not rate:
        return "0: the model alone meets this budget here"
    return f"{rate:.4g} per sensor per step: period {1 / rate:.0f} meets the same budget"
