"""Conditions that keep to the stated noise levels and are unkind in every other way."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import DivergenceError, SolverError
from ..model.design import Design, StochasticDesign
from ..model.scenario import Scenario
from ..model.statistics import silent_kalman
from ..numerics.arrays import Array
from ..numerics.digits import listed
from ..numerics.equations import is_diagonal, noise_factor
from ..simulation.batch import Experiment
from .trials import affordable_steps

PARKED = 0.99


@dataclass(frozen=True)
class StressCase:
    """One run's RMS error and rate. If the run diverged, they are infinite and NaN."""

    name: str
    rms: float
    rate: float


def stress_cases(
    design: Design | StochasticDesign, scenario: Scenario, loss: Array | None, seed: Any
) -> tuple[StressCase, ...]:
    plant = design.plant
    steps = int(np.clip(affordable_steps(plant, design.estimator) / 100, 1000, 100_000))
    gain, F = _silent_gain(design), noise_factor(plant.Q)
    kept = np.eye(plant.n_states) - gain @ plant.C
    calm = replace(scenario, w_mean=None, impulses=None)

    def run(name: str, conditions: Scenario, length: int = steps) -> StressCase:
        try:
            result = Experiment(plant, design.weights, conditions).run(
                design.trigger,
                design.estimator,
                steps=length,
                runs=1,
                seed=seed,
                burn_in=length // 4,
            )
        except DivergenceError:
            return StressCase(name, math.inf, math.nan)
        return StressCase(name, result.rms, result.rate)

    def response(frequency: float, inputs: Array) -> Any:
        """The silent filter's weighted error for sinusoids through `inputs`."""
        turn = (1 + 1e-9) * np.exp(1j * frequency) * np.eye(plant.n_states)
        return design.weights @ np.linalg.solve(turn - kept @ plant.A, inputs)

    def wave(frequency: float, length: int) -> Array:
        worst = np.linalg.svd(response(frequency, kept @ plant.Bw @ F))[2][0].conj()
        worst = worst * np.exp(-1j * np.angle(worst[np.argmax(np.abs(worst))]))
        if is_diagonal(plant.Q):  # then every channel may be at its level at once
            worst = np.exp(1j * np.angle(worst))
        channels = np.real(np.exp(1j * frequency * np.arange(length))[:, None] * worst)
        return channels * (math.sqrt(2) if 0 < frequency < math.pi else 1) @ F.T

    cases = []
    if F.size:
        cases.append(run("Biased disturbance, all of w_rms", replace(calm, w=wave(0, 1))))
        grid = np.geomspace(8 * math.pi / steps, math.pi, 120)
        poles = np.abs(np.angle(np.linalg.eigvals(plant.A)))
        grid = np.concatenate((grid, poles[poles > grid[0]]))
        peak = max(grid, key=lambda at: np.linalg.norm(response(at, kept @ plant.Bw @ F), 2))
        # The trigger is not linear, so other frequencies are tried beside the filter's peak.
        waves = [
            run(f"Worst frequency found, {at:.3g} rad/step", replace(calm, w=wave(at, steps)))
            for at in (peak, *grid[10:120:22])
        ]
        cases.append(max(waves, key=lambda case: case.rms))
    if isinstance(design, Design) and design.trigger.reference == "last":
        bands = np.where(np.isfinite(design.deltas), design.deltas, 0)
        if bands.any():
            # A still plant and one offset first sample leave y just inside the band for good.
            v = np.zeros((steps, plant.n_sensors))
            v[0] = PARKED * bands * _worst_signs(response(0, gain * bands).real)
            parked = Scenario(w=np.zeros((1, plant.Bw.shape[1])), v=v)
            cases.append(run(f"Output parked at {PARKED} Delta", parked))
    if loss is not None:
        cases.append(
            run(f"Packet loss of {listed(loss)}", replace(scenario, loss=loss), 10 * steps)
        )
    return tuple(cases)


def _silent_gain(design: Design | StochasticDesign) -> Array:
    if isinstance(design, Design) and design.L0 is not None:
        return design.L0
    deltas = design.deltas if isinstance(design, Design) else np.zeros(design.plant.n_sensors)
    try:
        return silent_kalman(design.plant, deltas).gain
    except SolverError:
        return np.zeros_like(design.plant.C.T)


def _worst_signs(effects: Array) -> Array:
    """Signs that make the columns add up, chosen one at a time."""
    total, signs = np.zeros(len(effects)), []
    for column in effects.T:
        signs.append(1.0 if total @ column >= 0 else -1.0)
        total += signs[-1] * column
    return np.array(signs)
