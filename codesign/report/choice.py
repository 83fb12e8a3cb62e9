"""How the answer to "which sensor should I use?" reads when it is printed."""

import math

from ..model.sensors.register import SensorName
from ..model.triggers import Periodic
from ..studies.choice import SensorChoice
from ..studies.comparison import Outcome
from ..studies.schemes import as_options, scheme_keywords
from .comparison import notes_table, traffic_cells, verdict_cell
from .tables import Table, tables

HEADER = ("Sensor", "Noise", "Messages", "/ clock", "Numbers", "RMS", "Verdict", "Also assumes")
ABILITIES: dict[SensorName, str] = {
    "deadband": "has only a fixed deadband",
    "adaptive": "can run a few lines of code",
    "model": "can run the model, and knows u",
}


@tables.register
def choice_tables(found: SensorChoice) -> list[Table]:
    (clock,) = found.of("periodic")
    rows = [_row(outcome, clock, found.plant.n_sensors) for outcome in found.outcomes]
    answers = [(ability, _answer(found, sensor)) for sensor, ability in ABILITIES.items()]
    return [
        Table(f"Sensors beside the clock, for rms_max = {clock.rms_max:.6g}", rows, HEADER),
        Table("What to use, if the sensor", answers),
        notes_table(found),
    ]


def _row(outcome: Outcome, clock: Outcome, n_sensors: int) -> tuple[str, ...]:
    keywords = scheme_keywords(outcome.scheme, n_sensors)
    sensor, noise = str(keywords.get("sensor", "deadband")), keywords.get("noise", "any")
    assumes = "one node that knows u" if n_sensors > 1 else "a sensor that knows u"
    if outcome.scheme == "periodic":
        sensor, noise, assumes = "clock", "white", ""
    elif outcome.scheme == "worst_case":
        sensor, assumes = "deadband, worst_case", ""
    elif "reference" in keywords:
        sensor += ", prediction"
    elif sensor != "model":
        assumes = "an evenly spread deviation" if sensor == "deadband" else ""
    if outcome.trigger is None:
        return (sensor, noise, "", "", "", "", "none", "see the notes")
    if outcome.is_sensitive_to_rounding:
        assumes = "exactly equal ends; see the notes"
    messages, numbers = traffic_cells(outcome)
    ratio = f"{outcome.rate / clock.rate:.2f}" if clock.rate > 0 and outcome.rate >= 0 else ""
    rms = f"{outcome.rms:.4g}"
    return (sensor, noise, messages, ratio, numbers, rms, verdict_cell(outcome), assumes)


def _answer(found: SensorChoice, sensor: SensorName) -> str:
    best, robust = found.best(sensor), found.best(sensor, white=False)
    if best is None:
        return "nothing was shown to meet the budget"
    answer = _named(best, found.plant.n_sensors)
    if robust is None or robust is best:
        return answer
    return f"{answer}; for noise of any colour, {_named(robust, found.plant.n_sensors)}"


def _named(outcome: Outcome, n_sensors: int) -> str:
    name = as_options(scheme_keywords(outcome.scheme, n_sensors)) or "the default design"
    if isinstance(outcome.trigger, Periodic):
        period = outcome.trigger.period[0]
        name = f"a clock with period {period:.0f}" if math.isfinite(period) else "no sensor at all"
    elif outcome.scheme == "worst_case":
        name = "method='worst_case'"
    return f"{name} ({100 * outcome.rate:.3g}%)"
