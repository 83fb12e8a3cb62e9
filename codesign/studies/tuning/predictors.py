"""Models for a sensor that predicts. Each has Bw for its gain, with C Bw = I and no other noise.

The node's estimate of an output is then its reading, so a poor model costs only messages.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from ...model.plant import Plant
from ...model.statistics import full_rate_kalman, innovation_size
from ...numerics.arrays import Array

# A trend keeps this part of its slope in a step, and its filter this part of the slope's error.
# With the first the smaller, the "slope" takes back some of each step, which smooths noise away.
DAMPINGS, MEMORIES = (0, 0.5, 0.8, 0.95, 1), (0, 0.5, 0.8, 0.95)
# The range of a state is this many times what the filter can reach in as many steps.
RANGE_MARGIN, RANGE_STEPS = 2, 500
INPUT_REACH = 100


def trends(held: Plant) -> Iterator[Plant]:
    """From the model that holds one output."""
    states = [*held.states, f"{held.outputs[0]} slope"]
    for damping in DAMPINGS:
        for memory in MEMORIES:
            if damping != memory:
                A, gain = np.array([[1, 1], [0, damping]]), [1, damping - memory]
                yield held.replace(A=A, Bu=None, Bw=gain, C=[1, 0], states=states)


def from_fit(fitted: Plant, held: Plant, rows: int) -> Plant:
    """The Kalman filter of one output's model, with the noise that it leaves as a last state."""
    plant = with_drift(fitted, rows)
    gain, has_inputs = full_rate_kalman(plant, plant.C).gain, plant.Bu.any()
    return held.replace(
        A=scipy.linalg.block_diag(plant.A, 0),
        Bw=np.vstack((gain, 1 - plant.C @ gain)),
        C=np.append(plant.C, 1),
        y0=plant.y0,
        states=[f"{held.outputs[0]} state {i + 1}" for i in range(plant.n_states + 1)],
        Bu=np.pad(plant.Bu, ((0, 1), (0, 0))) if has_inputs else None,
        inputs=plant.inputs if has_inputs else None,
        u0=plant.u0 if has_inputs else None,
    )


def side_by_side(parts: Sequence[Plant], held: Plant, u: Array) -> Plant:
    """One node with a model for each output of `held`. Those with inputs have the same u0."""
    driven = max(parts, key=lambda part: part.n_inputs)
    Bu = [
        part.Bu if part.n_inputs else np.zeros((part.n_states, driven.n_inputs)) for part in parts
    ]
    A, Bw, C = (scipy.linalg.block_diag(*(vars(p)[M] for p in parts)) for M in ("A", "Bw", "C"))
    ranges = dict(held.ranges)
    for part in parts:
        ranges |= {} if part.wraps else _state_ranges(part, u)
    return held.replace(
        A=A,
        Bu=np.vstack(Bu),
        Bw=Bw,
        C=C,
        y0=[part.y0.item() for part in parts],
        states=[state for part in parts for state in part.states],
        inputs=driven.inputs,
        u0=driven.u0,
        ranges=ranges,
    )


def _state_ranges(plant: Plant, u: Array) -> dict[str, tuple[float, float]]:
    """Wide enough for any readings within their range, so that a message packs into few bytes."""
    correction = np.eye(plant.n_states) - plant.Bw @ plant.C
    reading = np.abs(np.subtract(plant.ranges[plant.outputs[0]], plant.y0)).max()
    inputs = INPUT_REACH * np.abs(u[:, : plant.n_inputs] - plant.u0).max(axis=0)
    response = np.hstack((plant.Bw * reading, correction @ plant.Bu * inputs))
    reach = np.zeros(plant.n_states)
    for _ in range(RANGE_STEPS):
        reach += RANGE_MARGIN * np.abs(response).sum(axis=1)
        response = correction @ plant.A @ response
    return {name: (-top, top) for name, top in zip(plant.states, reach, strict=True) if top > 0}


def with_drift(plant: Plant, rows: int) -> Plant:
    """The plant with a slowly wandering offset on each output, unless it has a mode as slow.

    No log shows that a rig will settle at the same level for ever. A design that believed so could
    ignore the sensor, and never notice a change in the weather. Each offset moves by about one
    prediction error in as many `rows` as were fitted.
    """
    if np.abs(np.linalg.eigvals(plant.A) - 1).min() < 1 / rows:
        return plant
    identity = np.eye(plant.n_sensors)
    return plant.replace(
        A=scipy.linalg.block_diag(plant.A, identity),
        Bu=np.pad(plant.Bu, ((0, plant.n_sensors), (0, 0))),
        Bw=scipy.linalg.block_diag(plant.Bw, identity),
        C=np.hstack((plant.C, identity)),
        w_rms=np.concatenate((plant.w_rms, innovation_size(plant) / math.sqrt(rows))),
        states=[*plant.states, *(f"drift of {name}" for name in plant.outputs)],
    )
