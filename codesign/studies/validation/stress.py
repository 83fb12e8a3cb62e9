"""Conditions that keep to the stated noise levels and are unkind in every other way."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...errors import DivergenceError, SolverError
from ...model.design import Design
from ...model.link import make_link
from ...model.note import Note
from ...model.plant import Plant
from ...model.scenario import Scenario, Seed
from ...model.statistics import silent_kalman
from ...numerics.arrays import Array, listed
from ...numerics.equations import is_diagonal, noise_factor, spectral_radius
from ...schemes.rivals import StochasticDesign
from ...simulation.experiment import Experiment
from ..trials import STEPS_PER_BURN_IN, MonteCarlo, Trial

# A case takes this part of the steps that a validation may, within these limits.
SHARE, FEWEST_STEPS, MOST_STEPS = 0.01, 1000, 100_000
# Losses come only with messages, so a case with loss is this many times as long.
LOSS_FACTOR = 10
PARKED = 0.99
# The filter's peak is sought on this many frequencies, from this many cycles in a run upwards.
FREQUENCIES, FEWEST_CYCLES = 120, 4
# The trigger is not linear, so these of the frequencies are simulated beside the peak.
ALSO_SIMULATED = slice(10, None, 22)
# Keeps the frequency response finite at a pole on the unit circle.
RADIUS = 1 + 1e-9


@dataclass(frozen=True)
class StressCase:
    """One run's RMS error and rate, and the part of the budget that it used.

    If the run diverged, they are infinite, NaN and infinite.
    """

    name: str
    rms: float
    rate: float
    usage: float


def stress_cases(
    design: Design | StochasticDesign, study: MonteCarlo, loss: Array, seed: Seed
) -> tuple[StressCase, ...]:
    design = replace(design, plant=study.plant)
    plant, goal, scenario, silent = study.plant, study.goal, study.scenario, _SilentFilter(design)
    steps = int(np.clip(SHARE * study.affordable, FEWEST_STEPS, MOST_STEPS))

    def on_link(**changes: object) -> Scenario:
        return replace(scenario, link=make_link(plant.n_sensors, changes, scenario.link))

    calm = replace(scenario, w_mean=None, impulses=None)

    def run(name: str, conditions: Scenario, length: int = steps) -> StressCase:
        try:
            result = Experiment(plant, goal, conditions, True).run(
                design.trigger,
                design.estimator,
                steps=length,
                runs=1,
                seed=seed,
                burn_in=length // STEPS_PER_BURN_IN,
            )
        except DivergenceError:
            return StressCase(name, math.inf, math.nan, math.inf)
        return StressCase(name, result.rms, result.rate, Trial(goal, result, length, 0, 0).usage)

    def sinusoid(frequency: float) -> StressCase:
        name = f"Worst frequency found, {frequency:.3g} rad/step"
        return run(name, replace(calm, w=silent.worst_wave(frequency, steps)))

    cases = []
    if silent.noise_factor.size and (scenario.truth or plant).Bw.shape == plant.Bw.shape:
        biased = replace(calm, w=silent.worst_wave(0, 1))
        cases.append(run("Biased disturbance, all of w_rms", biased))
        cases.append(max(map(sinusoid, silent.frequencies(steps)), key=lambda case: case.rms))
    if isinstance(design, Design) and (parked := _parked(design, silent, steps)) is not None:
        parked = replace(parked, feedback=goal.feedback)
        where = " from its prediction" if design.reference == "prediction" else ""
        cases.append(run(f"Output parked at {PARKED} Delta{where}", parked))
    if (most_lost := _most_lost(design, scenario)).any():
        name = f"Worst pattern of loss, {listed(most_lost)} in every {listed(most_lost + 1)}"
        worst = on_link(loss=np.sign(most_lost), max_lost=most_lost, burst=None)
        cases.append(run(name, worst, LOSS_FACTOR * steps))
    if loss.any():
        lossy = on_link(loss=loss, burst=None, max_lost=None)
        cases.append(run(f"Packet loss of {listed(loss)}", lossy, LOSS_FACTOR * steps))
    return tuple(cases)


def stress_notes(design: Design | StochasticDesign) -> list[Note]:
    if not (isinstance(design, Design) and design.promise.kind == "certified"):
        return []
    if design.noise == "white":
        text = "The stress cases lie outside this promise, which is for white noise only."
    elif design._goal.is_hard:
        text = (
            "The stress cases keep to w_rms and not to w_max, so they may lie outside the promise."
        )
    elif design._sensor.link_deviation.any():
        text = "The stress cases do not keep to max_slew, so they may lie outside the promise."
    elif design._sensor.may_run_into_debt:
        text = "The stress cases may move faster than the link can follow, outside the promise."
    else:
        return []
    return [Note("stress_outside", text)]


class _SilentFilter:
    """The design's filter as a linear system, while nothing is sent."""

    def __init__(self, design: Design | StochasticDesign) -> None:
        plant = design.plant
        self.gain, self.noise_factor = _silent_gain(design), noise_factor(plant.Q)
        correction = np.eye(plant.n_states) - self.gain @ plant.C
        self._plant, self._W = plant, design._goal.W
        self._F, self._disturbance = correction @ plant.A, correction @ plant.Bw @ self.noise_factor

    def response(self, frequency: float, inputs: Array) -> Array:
        """The weighted error, as phasors, for sinusoids that enter through `inputs`."""
        z = RADIUS * np.exp(1j * frequency)
        return self._W @ np.linalg.solve(z * np.eye(len(self._F)) - self._F, inputs)

    def frequencies(self, steps: int) -> list[float]:
        """Those worth simulating: the peak of the response to w, and a spread of others."""
        grid = np.geomspace(2 * math.pi * FEWEST_CYCLES / steps, math.pi, FREQUENCIES)
        poles = np.abs(np.angle(np.linalg.eigvals(self._plant.A)))
        peak = max(
            (*grid, *poles[poles > grid[0]]),
            key=lambda frequency: np.linalg.norm(self.response(frequency, self._disturbance), 2),
        )
        return [peak, *grid[ALSO_SIMULATED]]

    def worst_wave(self, frequency: float, steps: int) -> Array:
        """A sinusoidal w at the stated levels, in the direction that the filter passes best."""
        phasors = np.linalg.svd(self.response(frequency, self._disturbance))[2][0].conj()
        phasors = phasors * np.exp(-1j * np.angle(phasors[np.argmax(np.abs(phasors))]))
        if is_diagonal(self._plant.Q):  # then every channel may be at its level at once
            phasors = np.exp(1j * np.angle(phasors))
        channels = np.real(np.exp(1j * frequency * np.arange(steps))[:, None] * phasors)
        amplitude = math.sqrt(2) if 0 < frequency < math.pi else 1
        return amplitude * channels @ self.noise_factor.T


def _silent_gain(design: Design | StochasticDesign) -> Array:
    if isinstance(design, Design) and design._silent_gain is not None:
        return design._silent_gain
    deltas = design.deltas if isinstance(design, Design) else np.zeros(design.plant.n_sensors)
    try:
        return silent_kalman(design.plant, deltas, design.weights).gain
    except SolverError:
        return np.zeros_like(design.plant.C.T)


def _parked(design: Design, silent: _SilentFilter, steps: int) -> Scenario | None:
    """A still plant whose output rests just inside its band, or None if there is no such thing."""
    plant = design.plant
    if design.trigger.sends_estimate:
        return None
    # A heartbeat would bring the reference back to the output.
    can_park = np.isfinite(design.deltas) & np.isinf(design.trigger.max_interval)
    bands = np.where(can_park, design.deltas, 0)
    if not bands.any():
        return None
    offset = PARKED * bands * _worst_signs(silent.response(0, silent.gain * bands).real)
    v = np.zeros((steps, plant.n_sensors))
    if design.reference == "last":
        v[0] = offset  # the first sample is always sent, and becomes the reference
        return Scenario(w=np.zeros((1, plant.Bw.shape[1])), v=v)
    # In silence the prediction stays at zero, so here the plant itself must rest off it.
    if (rest := _equilibrium(plant, offset, silent.noise_factor)) is None:
        return None
    x, w = rest
    v[0] = -plant.C @ x
    return Scenario(x0=x, xhat0=np.zeros(plant.n_states), w=w[None], v=v)


def _equilibrium(plant: Plant, y: Array, factor: Array) -> tuple[Array, Array] | None:
    """A state and a constant w, within its levels, that hold the output at y."""
    if spectral_radius(plant.A) > RADIUS:
        return None
    n, direct = plant.n_states, np.zeros((len(y), factor.shape[1]))
    system = np.block([[plant.A - np.eye(n), plant.Bw @ factor], [plant.C, direct]])
    target = np.concatenate((np.zeros(n), y))
    solution = np.linalg.lstsq(system, target, rcond=None)[0]
    x, unit_w = solution[:n], solution[n:]
    is_solved = np.allclose(system @ solution, target, rtol=0, atol=1e-9 * np.abs(y).max())
    return (x, factor @ unit_w) if is_solved and np.linalg.norm(unit_w) <= 1 else None


def _most_lost(design: Design | StochasticDesign, scenario: Scenario) -> Array:
    """For each sensor, the longest run of losses that the scenario or the link allows."""
    for link in (scenario.link, *([design.link] if isinstance(design, Design) else [])):
        if "max_lost" in link.faults:
            return np.where(np.isfinite(link.max_lost), link.max_lost, 0)
    return np.zeros(1)


def _worst_signs(effects: Array) -> Array:
    """Signs that make the columns add up, chosen one at a time."""
    total, signs = np.zeros(len(effects)), []
    for column in effects.T:
        signs.append(1.0 if total @ column >= 0 else -1.0)
        total += signs[-1] * column
    return np.array(signs)
