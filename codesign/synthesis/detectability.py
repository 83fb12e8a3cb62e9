"""Whether the sensors see every mode that does not decay."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import UndetectableError
from ..model.plant import Plant
from ..numerics.arrays import Array, Mask
from ..numerics.balancing import root_diagonal
from ..numerics.equations import STABLE_RADIUS, short_gramian

# Eigenvalues this near each other may be one repeated eigenvalue, scattered by rounding.
CLUSTER_RADIUS = 1e-4
# The least singular value of [A − λI; C], relative to the largest, that counts as full rank.
RANK_TOLERANCE = 1e-11
# A state is named in the error if it has this part of the mode's largest entry.
NAMED_SHARE = 0.1


class Mode(NamedTuple):
    """`participation` is the size of each state in the mode, free of the states' units."""

    eigenvalue: complex
    participation: Array


def undetectable_mode(A: Array, C: Array) -> Mode | None:
    """A mode that neither decays nor shows in C x, by the Popov-Belevitch-Hautus test."""
    if np.abs(np.linalg.eigvals(A)).max() < STABLE_RADIUS:
        return None
    # Scale each state by how strongly the sensors see it, so that units cannot hide or fake a mode.
    C = _unit_rows(C)
    observability = root_diagonal(short_gramian(A.T, C.T @ C))
    groups = (observability == 0, np.ones(len(A))), (observability > 0, observability)
    for states, scale in groups:
        if not states.any():
            continue
        size = scale[states]
        block = A[np.ix_(states, states)] * size[:, None] / size
        rows = _unit_rows(C[:, states] / size)
        for eigenvalue in _lasting_eigenvalues(block):
            pencil = np.vstack((block - eigenvalue * np.eye(len(block)), rows))
            _, singular_values, Vt = np.linalg.svd(pencil)
            if singular_values[-1] < RANK_TOLERANCE * max(1, singular_values[0]):
                participation = np.zeros(len(A))
                participation[states] = np.abs(Vt[-1])
                return Mode(complex(eigenvalue), participation)
    return None


def check_detectable(plant: Plant, used: Mask | slice = slice(None)) -> None:
    if (mode := undetectable_mode(plant.A, plant.C[used])) is None:
        return
    is_named = mode.participation > NAMED_SHARE * mode.participation.max()
    states = ", ".join(np.array(plant.states)[is_named])
    real, imaginary = mode.eigenvalue.real, mode.eigenvalue.imag
    value = f"{real:.6g}" + (f" +/- {imaginary:.6g}j" if imaginary > 1e-9 else "")
    raise UndetectableError(
        f"the plant is not detectable: the mode at eigenvalue {value}, in {states}, "
        "does not decay and no sensor sees it. Add a sensor that does, or remove the mode.",
        mode.eigenvalue,
    )


def _lasting_eigenvalues(A: Array) -> list[Any]:
    """Those that do not decay, one of each conjugate pair."""
    eigenvalues = np.linalg.eigvals(A)
    # A repeated eigenvalue is computed as a scatter, whose centre is far more accurate.
    centres = [
        eigenvalues[np.abs(eigenvalues - value) < CLUSTER_RADIUS].mean() for value in eigenvalues
    ]
    distinct = dict.fromkeys([*centres, *eigenvalues])
    return [value for value in distinct if abs(value) >= STABLE_RADIUS and value.imag >= 0]


def _unit_rows(C: Array) -> Array:
    norms = np.linalg.norm(C, axis=1, keepdims=True)
    return C / np.where(norms > 0, norms, 1)
