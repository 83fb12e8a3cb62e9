"""How a validation reads when it is printed."""

import math

from ..studies.validation.report import Validation
from .tables import Table, labelled, tables


@tables.register
def validation_tables(validation: Validation) -> list[Table]:
    def between(value: float, interval: tuple[float, float]) -> str:
        return f"{value:.4g} ({interval[0]:.4g} to {interval[1]:.4g})"

    rows = [
        (
            "RMS error",
            f"{between(validation.rms, validation.rms_interval)}, budget {validation.rms_max:.6g}",
        ),
        ("Messages", f"{between(validation.rate, validation.rate_interval)} per sensor per step"),
        *_numbers(validation),
        ("Clock", _clock(validation.clock_rate)),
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
            "within budget" if case.rms <= validation.rms_max else "OVER BUDGET",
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


def _clock(rate: float) -> str:
    if math.isnan(rate):
        return "no periodic sampling meets this budget here"
    if not rate:
        return "0: the model alone meets this budget here"
    return f"{rate:.4g} per sensor per step: period {1 / rate:.0f} meets the same budget"
