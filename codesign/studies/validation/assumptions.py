"""What a design took for granted, beside what a simulation measured."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...model.design import Design
from ...model.link import Link, make_link
from ...model.scenario import Seed
from ...model.statistics import modelled_mean_step, send_probability
from ...numerics.arrays import Array, Mask
from ...schemes.rivals import StochasticDesign
from ...simulation.result import SimulationResult
from ..trials import MonteCarlo

# A measured rate or mean step counts as the modelled one down to this part of it.
MODEL_TOLERANCE = 0.9
# The largest step of the output is taken over one run of this length.
SLEW_STEPS = 10_000


@dataclass(frozen=True)
class Assumption:
    """What a design took for granted, beside what was measured.

    `met` is None for a figure that is shown but on which the promise does not rest.
    """

    name: str
    assumed: float
    measured: float
    met: bool | None


@dataclass(frozen=True)
class _PerSensor:
    """An assumption on each sensor. It is left out where `assumed` is not finite."""

    name: str
    assumed: Array
    measured: Array
    met: Mask | None


def checked_assumptions(
    design: Design | StochasticDesign, study: MonteCarlo, result: SimulationResult, seed: Seed
) -> tuple[Assumption, ...]:
    rows: list[_PerSensor] = []
    if isinstance(design, Design):
        rests_on_slew = design.calibration is None and design._sensor.link_deviation.any()
        rows += _of_slew(design, study, seed) if rests_on_slew else _of_sensor(design, result)
    rows += _of_link(design, study.scenario.link)
    outputs = design.plant.outputs
    return tuple(
        Assumption(
            row.name if len(row.assumed) == 1 else f"{row.name}, {outputs[i]}",
            float(row.assumed[i]),
            float(row.measured[i]),
            None if row.met is None else bool(row.met[i]),
        )
        for row in rows
        for i in np.flatnonzero(np.isfinite(row.assumed))
    )


def _of_sensor(design: Design, result: SimulationResult) -> Iterator[_PerSensor]:
    sensor, deltas, deviation = design._sensor, design.deltas, result.deviation_rms
    if sensor.sends_estimate:
        deltas, deviation = np.full(1, np.linalg.norm(deltas)), deviation[:1]
    name, part, slack, is_relied_on = sensor.deviation_limit
    met = deviation <= slack * part * deltas if is_relied_on else None
    yield _PerSensor(name, part * deltas, deviation, met)
    if design.reference != "last" or not design.trigger.has_band:
        return
    step = modelled_mean_step(design.plant) if design.mean_step is None else design.mean_step
    step = np.where(np.isfinite(deltas), step, np.nan)
    rates = np.where(np.isnan(step), np.nan, send_probability(deltas, step))
    for name, assumed, measured in (
        ("Rate, modelled as Dy/(Delta + Dy)", rates, result.rates),
        ("Mean output step Dy", step, result.mean_step),
    ):
        # Sending more than the model expects does no harm.
        met = measured >= MODEL_TOLERANCE * assumed if design.method == "mean_square" else None
        yield _PerSensor(name, assumed, measured, met)


def _of_slew(design: Design, study: MonteCarlo, seed: Seed) -> Iterator[_PerSensor]:
    ends = design.trigger, design.estimator
    traces = study.experiment.run(*ends, steps=SLEW_STEPS, runs=1, seed=seed, traces=True).traces
    assert traces is not None
    slew = np.abs(np.diff(traces.y[0], axis=0)).max(axis=0)
    assumed = np.where(np.isfinite(design.deltas), design.link.max_slew, np.nan)
    yield _PerSensor("Largest output step, at most max_slew", assumed, slew, slew <= assumed)


def _of_link(design: Design | StochasticDesign, actual: Link) -> Iterator[_PerSensor]:
    def at_most(name: str, assumed: Array, measured: Array) -> _PerSensor:
        return _PerSensor(name, assumed, measured, measured <= assumed)

    def mean_burst(link: Link) -> Array:
        if link.runs is not None:
            return np.full(
                len(link.loss), np.average(range(1, len(link.runs)), weights=link.runs[1:])
            )
        with np.errstate(divide="ignore"):
            return 1 / (1 - link.loss) if link.burst is None else link.burst

    stated = design.link if isinstance(design, Design) else make_link(design.plant.n_sensors, {})
    if actual.delay.any():
        yield at_most("Delay in steps", stated.delay, actual.delay)
    if not actual.is_lossy:
        return
    if stated.is_lossy or not stated.max_lost.any():
        yield at_most("Packet loss", stated.loss, actual.loss)
    if "max_lost" in stated.faults:
        yield at_most(
            "Messages lost in a row", stated.max_lost, np.where(actual.loss > 0, actual.max_lost, 0)
        )
    if stated.is_lossy and (actual.burst is not None or actual.runs is not None):
        yield at_most("Mean burst of losses", mean_burst(stated), mean_burst(actual))
