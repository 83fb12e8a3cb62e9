"""How a simulation and a validation read when they are printed."""

import math

from ..model.budgets import Rate
from ..simulation.result import SimulationResult
from ..studies.validation.report import Validation
from .tables import Table, labelled, tables


@tables.register
def simulation_tables(result: SimulationResult) -> list[Table]:
    overall = [("RMS error", f"{result.rms:.4g} +/- {result.rms_se:.2g}")]
    rate = f"{result.rate:.4g} +/- {result.rate_se:.2g}"
    if result._is_one_node:
        numbers = f"{result.numbers_per_step:.4g} ({result.numbers_per_message} in each message)"
        overall += [("Messages per step", rate), ("Numbers sent per step", numbers)]
    else:
        overall += [("Messages per sensor per step", rate)]
    overall += _control_rows(result.control_rms, result.effort_rms)
    states = zip(result.plant.states, result.rms_per_state, result.rms_per_state_se, strict=True)
    title = f"Simulation: {result.runs} x {result.steps} steps (+/- one standard error)"
    return [
        Table(title, overall),
        Table("RMS error by state", [(x, f"{rms:.4g} +/- {se:.2g}") for x, rms, se in states]),
    ]


def _control_rows(control_rms: float, effort_rms: float) -> list[tuple[str, str]]:
    if math.isnan(control_rms):
        return []
    return [
        ("Control error", f"{control_rms:.4g} RMS of the weighted state"),
        ("Control effort", f"{effort_rms:.4g} RMS of the input"),
    ]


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
        *_control_rows(validation.control_rms, validation.effort_rms),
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
