"""How a design reads when it is printed."""

import math
from collections.abc import Sequence

import numpy as np

from ..model.design import Design
from ..model.promise import Promise
from ..model.radio import FAIR_USE_SECONDS_PER_DAY, SECONDS_PER_DAY, LoRaWAN, message_grid
from ..numerics.arrays import listed, rounded_down, rounded_up
from ..schemes.rivals import StochasticDesign
from .tables import Table, labelled, tables

HOURS_PER_YEAR = 24 * 365.25
# A battery that lasts less than this many times as long as with a clock has gained next to nothing.
WORTHWHILE_LIFE = 1.1


def promise_rows(promise: Promise) -> list[tuple[str, str]]:
    return [("Promise", promise.statement), *labelled("Assumes", promise.assumptions)]


@tables.register
def design_tables(design: Design) -> list[Table]:
    rows = [("" if i else "Threshold", _threshold(design, i)) for i in range(len(design.deltas))]
    rows += [*_sensor_rows(design), *_gain_rows(design), ("Start-up", _start_up(design))]
    rows += [*promise_rows(design.promise), *_bound_rows(design), *labelled("Notes", design.notes)]
    title = f"Design for {design._goal.budget} (method {design.method}, route {design.route})"
    return [Table(title, rows), *traffic_tables(design)]


def traffic_tables(design: Design) -> list[Table]:
    """What a design for a rate or a radio sends, beside the clock."""
    plant, traffic, radio = design.plant, design.traffic, design.link.radio
    if traffic is None:
        return []
    messages = traffic.rates[0] if design.trigger.sends_estimate else traffic.rates.sum()
    if radio is None or plant.dt is None or design.trigger.grid is None:
        daily = f", or {messages * SECONDS_PER_DAY / plant.dt:.4g} a day in all" if plant.dt else ""
        return [Table("", [("Messages", f"{traffic.rates.mean():.4g} per sensor per step{daily}")])]
    # The clock puts all its readings in one frame, each packed as finely as the design's.
    grid = (
        message_grid(plant, plant.outputs) if design.trigger.sends_estimate else design.trigger.grid
    )
    senders = {"This design": (messages, design.trigger.grid), "Clock": (traffic.clock_rate, grid)}
    figures = {
        name: _radio_figures(radio, rate * SECONDS_PER_DAY / plant.dt, int(each[:, 2].sum()))
        for name, (rate, each) in senders.items()
    }
    ours, clock = figures.values()
    rows = [
        (
            label,
            *(
                "none meets the budget" if math.isnan(x) else f"{x:.4g}"
                for x in (ours[label], clock[label])
            ),
        )
        for label in ours
    ]
    airtime, life = ours["Airtime a day, s"], "Battery life, years"
    side = "OVER" if airtime > FAIR_USE_SECONDS_PER_DAY else "within"
    notes = [
        ("Fair use", f"{side} The Things Network's {FAIR_USE_SECONDS_PER_DAY} s of airtime a day")
    ]
    if life in ours and clock[life] <= ours[life] < WORTHWHILE_LIFE * clock[life]:
        notes.append(("Battery", "the sleep current dwarfs the saving, so lower that first"))
    where = "on the rows tuned on" if design.measurement else "in the design's scenario"
    title = f"On LoRaWAN {radio.region} at SF{radio.sf}, {where}"
    return [Table(title, rows, ("", *figures)), Table("", notes)]


def _radio_figures(radio: LoRaWAN, messages: float, size: int) -> dict[str, float]:
    airtime = messages * radio.airtime(size)
    figures = {
        "Messages a day": messages,
        "Bytes a day": messages * size,
        "Airtime a day, s": airtime,
    }
    if radio.battery_mah and radio.sleep_ma and radio.transmit_ma:
        current = radio.sleep_ma + radio.transmit_ma * airtime / SECONDS_PER_DAY
        figures["Battery life, years"] = radio.battery_mah / current / HOURS_PER_YEAR
    return figures


def _bound_rows(design: Design) -> list[tuple[str, str]]:
    if design._goal.row_limits is None and design.measurement is None:
        return [("worst_case_rms", _worst_case(design))]
    if design.row_bounds is None:
        return []
    bounds = zip(design._goal.row_names, design.row_bounds, strict=True)
    return [("row_bounds", ", ".join(f"{name}: {rounded_up(bound)}" for name, bound in bounds))]


@tables.register
def stochastic_tables(design: StochasticDesign) -> list[Table]:
    rows = [("Y", listed(design.Y)), ("Reference", design.trigger.reference)]
    title = f"Stochastic trigger for rms_max = {design.rms_max:.6g}"
    return [Table(title, rows + promise_rows(design.promise))]


def threshold_names(design: Design) -> Sequence[str]:
    if not design.trigger.sends_estimate:
        return design.plant.outputs
    rows = design.plant.outputs if design.measurement else design._goal.row_names
    return [f"the gap in {name}" for name in rows or ["the estimate"]]


def _threshold(design: Design, sensor: int) -> str:
    name, delta = threshold_names(design)[sensor], design.deltas[sensor]
    unit = design.plant.units.get(name, "") if math.isfinite(delta) else ""
    text = (
        f"{name}: Delta = {format(delta, '.4f' if 0.01 <= delta < 1e5 else '.4g')} {unit}".strip()
    )
    if math.isfinite(delta):
        text += f" (to deploy, round down: {rounded_down(delta)})"
    for label, steps, unset in (
        ("at least", design.trigger.max_interval, math.inf),
        ("at most", design.trigger.min_interval, 1),
    ):
        if (interval := np.ravel(steps)[sensor % steps.size]) != unset:
            text += f", sent {label} every {interval:.0f} steps"
    return text


def _sensor_rows(design: Design) -> list[tuple[str, str]]:
    trigger, rows = design.trigger, []
    if rule := design._sensor.describe(trigger, design.plant):
        rows.append(("Sensor", rule))
    if design.reference == "prediction" and trigger.gain is None:
        rows.append(("Reference", "the estimator's prediction, which the sensor must be sent"))
    elif design.reference == "prediction":
        rows.append(("Reference", "the prediction, from the sensor's own copy of the observer"))
    return rows


def _gain_rows(design: Design) -> list[tuple[str, str]]:
    silent, received, K = design._silent_gain, design.L1, design._goal.feedback
    rows = [] if K is None else [("Feedback K", f"{listed(K.squeeze())} (u = -K xhat)")]
    if silent is None:
        return [("Gain", f"time-varying, from {type(design.estimator).__name__}"), *rows]
    if received is None:
        return [("Gain", f"{listed(silent.squeeze())} (on the sensor)"), *rows]
    return [
        ("Gain L0", f"{listed(silent.squeeze())} (silent)"),
        ("Gain L1", f"{listed(received.squeeze())} (received)"),
        *rows,
    ]


def _start_up(design: Design) -> str:
    steps, dt = design.settling_steps, design.plant.dt
    if math.isinf(steps):
        text = "some error in the first estimate never falls (settling_steps = inf)."
    else:
        seconds = "" if dt is None else f", or {steps * dt:.3g} s"
        length = "one step" if steps == 1 else f"about {steps:,} steps"
        text = f"an error in the first estimate falls to 2% in {length}{seconds} (settling_steps)."
    return text


def _worst_case(design: Design) -> str:
    if math.isinf(design.worst_case_rms):
        return "inf: nothing is certified if the assumptions on the transmissions fail."
    bound = rounded_up(design.worst_case_rms)
    if not design.assumes_even_deviation:
        return f"{bound}, the same, as the promise assumes nothing of where the output rests."
    return (
        f"{bound}, wherever the output rests in its band. The noise and the model must still be "
        "as assumed, with no message lost."
    )
