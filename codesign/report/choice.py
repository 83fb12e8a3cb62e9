"""How the answer to "which sensor should I use?" reads when it is printed."""

import math

from ..model.budgets import Rate, as_budget
from ..schemes.register import SENSORS
from ..studies.choice import SensorChoice, objection
from ..studies.comparison import Outcome
from ..studies.schemes import CLOCK, SCHEMES, as_options, scheme_keywords
from ..studies.wrong_models import WrongModel
from .comparison import notes_table, traffic_cells, verdict_cell, with_more_figures
from .tables import Table, tables

HEADER = ("Sensor", "Noise", "Messages", "/ clock", "Numbers", "RMS", "Verdict", "Also assumes")


@tables.register
def choice_tables(found: SensorChoice) -> list[Table]:
    (clock,) = found.of(CLOCK)
    # Where the budget or the link makes two schemes one, a row shows both.
    outcomes = list({_row(o, clock)[:-1]: o for o in found.outcomes}.values())
    title = f"Sensors beside the clock, for {as_budget(clock.budget)}"
    table = Table(title, [_row(outcome, clock) for outcome in outcomes], HEADER)
    answers = [(kind.ability, _answer(found, name)) for name, kind in SENSORS.items()]
    return [
        with_more_figures(table, outcomes, HEADER.index("RMS") + 1),
        *_wrong_model_tables(outcomes),
        Table("What to use, if the sensor", answers),
        notes_table(found),
    ]


def _label(outcome: Outcome) -> tuple[str, str]:
    keywords = SCHEMES[outcome.scheme].keywords
    parts = keywords.get("sensor", "deadband"), keywords.get("method"), keywords.get("reference")
    name = ", ".join(filter(None, parts))
    if outcome.promise == "statistical":
        name = "deadband, calibrated"
    noise = keywords.get("noise", "any") if outcome.trigger is None else outcome.noise
    return ("clock", "white") if outcome.scheme == CLOCK else (name, noise)


def _row(outcome: Outcome, clock: Outcome) -> tuple[str, ...]:
    if outcome.trigger is None:
        return (*_label(outcome), "", "", "", "", "none", "see the notes")
    assumes = SCHEMES[outcome.scheme].assumes if outcome.promise == "certified" else ""
    if math.isinf(outcome.rms_max) and outcome.trigger.has_band:  # a tolerance bounds the peak
        assumes = ""
    if outcome.is_sensitive_to_rounding:
        assumes = "exactly equal ends; see the notes"
    messages, numbers = traffic_cells(outcome)
    ratio = f"{outcome.rate / clock.rate:.2f}" if clock.rate > 0 and outcome.rate >= 0 else ""
    rms = f"{outcome.rms:.4g}"
    return (*_label(outcome), messages, ratio, numbers, rms, verdict_cell(outcome), assumes)


def _wrong_model_tables(outcomes: list[Outcome]) -> list[Table]:
    def cell(trial: WrongModel) -> str:
        if math.isinf(trial.usage):
            return "diverges"
        control = "" if math.isnan(trial.control_rms) else f" ({trial.control_rms:.3g})"
        return f"{trial.usage:.3g}{control}"

    tried = [outcome for outcome in outcomes if outcome.wrong_models]
    if not tried:
        return []
    rows = [
        (*_label(each), *map(cell, each.wrong_models), objection(each) and f"no: {objection(each)}")
        for each in tried
    ]
    header = ("Sensor", "Noise", *(trial.name for trial in tried[0].wrong_models), "Advised")
    control = "" if math.isnan(tried[0].control_rms) else " (and the control error)"
    return [
        Table(
            f"With a wrong model: the error as a multiple of what is allowed{control}", rows, header
        )
    ]


def _answer(found: SensorChoice, sensor: str) -> str:
    best, robust = found.best(sensor), found.best(sensor, white=False)
    if best is None:
        return "nothing was shown to meet the budget and to survive a wrong model"
    answer = _named(best, found.plant.n_sensors)
    if robust is None or robust is best:
        return answer
    return f"{answer}; for noise of any colour, {_named(robust, found.plant.n_sensors)}"


def _named(outcome: Outcome, n_sensors: int) -> str:
    name = as_options(scheme_keywords(SCHEMES[outcome.scheme], n_sensors)) or "the default design"
    if outcome.scheme == CLOCK:
        name = f"a clock with {outcome.trigger._setting()}"
    elif outcome.promise == "statistical":
        name = "a calibrated deadband"
    is_on_error = isinstance(outcome.budget, Rate)
    return f"{name} ({f'RMS {outcome.rms:.3g}' if is_on_error else f'{100 * outcome.rate:.3g}%'})"
