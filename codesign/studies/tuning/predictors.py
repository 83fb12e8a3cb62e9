"""Models for a sensor that predicts. Each has Bw for its gain, with C Bw = I and no other noise.

The node's estimate of an output is then its reading, so a poor model costs only messages.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from ...errors import SolverError
from ...model.plant import Plant, state_noise
from ...numerics.arrays import Array
from ...numerics.kalman import steady_kalman

# A trend keeps this part of its slope in a step, and its filter this part of the slope's error.
# With the first the smaller, the "slope" takes back some of each step, which smooths noise away.
DAMPINGS, MEMORIES = (0, 0.5, 0.8, 0.95, 1), (0, 0.5, 0.8, 0.95)
ADDED_STATES, BIAS_PACES = 2, np.geomspace(1e-4, 1, 9)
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


def from_fit(fitted: Plant, held: Plant, u: Array, u0: Array | None) -> Iterator[Plant]:
    """Kalman filters for one output's model, with a bias and the noise that they leave as states.

    The bias pushes as the strongest input or disturbance does. It lets a filter forget a wrong
    first state or operating point, and each filter takes it to move at another pace.
    """
    driven: dict[str, Any] = {"Bu": None}
    pushes, n = fitted.Bw * fitted.w_rms, fitted.n_states
    if fitted.Bu.any():
        pushes, Bu = fitted.Bu * u.std(axis=0), np.pad(fitted.Bu, ((0, ADDED_STATES), (0, 0)))
        driven = {"Bu": Bu, "inputs": fitted.inputs, "u0": fitted.u0 if u0 is None else u0}
    A, C = scipy.linalg.block_diag(fitted.A, 1, 0), np.append(fitted.C, [0, 1])[None]
    A[:n, n] = pushes[:, np.linalg.norm(pushes, axis=0).argmax()]
    states = [f"{held.outputs[0]} state {i + 1}" for i in range(len(A))]
    for pace in BIAS_PACES:
        noise = scipy.linalg.block_diag(state_noise(fitted), pace**2)
        try:
            gain = steady_kalman(A[:-1, :-1], noise, C[:, :-1], fitted.R).gain
        except SolverError:
            continue
        Bw = np.vstack((gain, 1 - C[:, :-1] @ gain))
        yield held.replace(A=A, Bw=Bw, C=C, y0=fitted.y0, states=states, **driven)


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
