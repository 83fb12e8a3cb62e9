"""How a simulation reads when it is printed."""

import math

from ..simulation.result import SimulationResult
from .tables import Table, tables


@tables.register
def simulation_tables(result: SimulationResult) -> list[Table]:
    overall = [("RMS error", f"{result.rms:.4g} +/- {result.rms_se:.2g}")]
    rate = f"{result.rate:.4g} +/- {result.rate_se:.2g}"
    if result._is_one_node:
        numbers = f"{result.numbers_per_step:.4g} ({result.numbers_per_message} in each message)"
        overall += [("Messages per step", rate), ("Numbers sent per step", numbers)]
    else:
        overall += [("Messages per sensor per step", rate)]
    overall += control_rows(result.control_rms, result.effort_rms)
    states = zip(result.plant.states, result.rms_per_state, result.rms_per_state_se, strict=True)
    title = f"Simulation: {result.runs} x {result.steps} steps (+/- one standard error)"
    return [
        Table(title, overall),
        Table("RMS error by state", [(x, f"{rms:.4g} +/- {se:.2g}") for x, rms, se in states]),
    ]


def control_rows(control_rms: float, effort_rms: float) -> list[tuple[str, str]]:
    if math.isnan(control_rms):
        return []
    return [
        ("Control error", f"{control_rms:.4g} RMS of the weighted state"),
        ("Control effort", f"{effort_rms:.4g} RMS of the input"),
    ]
