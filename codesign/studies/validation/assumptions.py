"""What a design took for granted, beside what a simulation measured."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...model.design import Design, StochasticDesign
from ...model.scenario import Scenario, Seed
from ...model.statistics import UNIFORM, modelled_mean_step, send_probability
from ...numerics.arrays import Array, Mask
from ...simulation.experiment import Experiment
from ...simulation.result import SimulationResult

# A measured rate or mean step counts as the modelled one down to this part of it.
MODEL_TOLERANCE = 0.9
# An adaptive sensor may spend in the measured steps what it saved in the burn-in.
ADAPTIVE_TOLERANCE = 1.02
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
    design: Design | StochasticDesign, scenario: Scenario, result: SimulationResult, seed: Seed
) -> tuple[Assumption, ...]:
    rows: list[_PerSensor] = []
    if isinstance(design, Design):
        rows += _of_sensor(design, result) if design.link.is_perfect else []
        rows += _of_slew(design, scenario, seed)
    rows += _of_link(design, scenario)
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
    deltas, deviation = design.deltas, result.deviation_rms[: len(design.deltas)]
    if design.sensor != "deadband":
        name = f"{'Gap' if design.sensor == 'model' else 'Deviation'} RMS, held to Delta"
        yield _PerSensor(name, deltas, deviation, deviation <= ADAPTIVE_TOLERANCE * deltas)
        return
    if design.method == "worst_case":
        yield _PerSensor("Deviation RMS, at most Delta", deltas, deviation, deviation <= deltas)
    else:
        met = deviation <= UNIFORM * deltas if design.assumes_even_deviation else None
        yield _PerSensor("Deviation RMS, at most Delta/sqrt(3)", UNIFORM * deltas, deviation, met)
    if design.reference != "last":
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


def _of_slew(design: Design, scenario: Scenario, seed: Seed) -> Iterator[_PerSensor]:
    if design.link.is_perfect:
        return
    traces = (
        Experiment(design.plant, design.weights, scenario)
        .run(design.trigger, design.estimator, steps=SLEW_STEPS, runs=1, seed=seed, traces=True)
        .traces
    )
    assert traces is not None
    slew = np.abs(np.diff(traces.y[0], axis=0)).max(axis=0)
    assumed = np.where(np.isfinite(design.deltas), design.link.max_slew, np.nan)
    yield _PerSensor("Largest output step, at most max_slew", assumed, slew, slew <= assumed)


def _of_link(design: Design | StochasticDesign, actual: Scenario) -> Iterator[_PerSensor]:
    def given(values: Array | None, default: float = 0) -> Array:
        return np.full(design.plant.n_sensors, default) if values is None else values

    def at_most(name: str, assumed: Array, measured: Array) -> _PerSensor:
        return _PerSensor(name, assumed, measured, measured <= assumed)

    stated = stated_scenario(design)
    if actual.delay is not None:
        yield at_most("Delay in steps", given(stated.delay), actual.delay)
    if actual.loss is None:
        return
    in_a_row = np.where(actual.loss > 0, given(actual.max_lost, math.inf), 0)
    if isinstance(design, Design) and design.link.max_lost.any():
        yield at_most("Messages lost in a row", design.link.max_lost, in_a_row)
        return
    yield at_most("Packet loss", given(stated.loss), actual.loss)
    if stated.max_lost is not None:
        yield at_most("Messages lost in a row", stated.max_lost, in_a_row)
    if stated.loss is not None and actual.burst is not None:
        with np.errstate(divide="ignore"):
            burst = 1 / (1 - stated.loss) if stated.burst is None else stated.burst
        yield at_most("Mean burst of losses", burst, actual.burst)


def stated_scenario(design: Design | StochasticDesign) -> Scenario:
    """What a design was made for: the scenario of its calibration, or its link's full delay."""
    if not isinstance(design, Design):
        return Scenario()
    if design.calibration is not None:
        return design.calibration.scenario
    return Scenario(delay=design.link.delay if design.link.delay.any() else None)
