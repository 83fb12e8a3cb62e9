"""How a simulation reads when it is printed."""

from ..model.triggers import ModelTrigger
from ..simulation.result import SimulationResult
from .tables import Table, tables


@tables.register
def simulation_tables(result: SimulationResult) -> list[Table]:
    overall = [("RMS error", f"{result.rms:.4g} +/- {result.rms_se:.2g}")]
    rate = f"{result.rate:.4g} +/- {result.rate_se:.2g}"
    if isinstance(result.trigger, ModelTrigger):
        numbers = f"{result.numbers_per_step:.4g} ({result.numbers_per_message} in each message)"
        overall += [("Messages per step", rate), ("Numbers sent per step", numbers)]
    else:
        overall += [("Messages per sensor per step", rate)]
    states = zip(result.plant.states, result.rms_per_state, result.rms_per_state_se, strict=True)
    title = f"Simulation: {result.runs} x {result.steps} steps (+/- one standard error)"
    return [
        Table(title, overall),
        Table("RMS error by state", [(x, f"{rms:.4g} +/- {se:.2g}") for x, rms, se in states]),
    ]
