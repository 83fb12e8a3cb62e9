"""Modes that neither decay nor show in an output, and the rest of a system without them."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from .arrays import Array, Mask
from .balancing import root_diagonal
from .equations import STABLE_RADIUS, short_gramian

# Eigenvalues this near each other may be one repeated eigenvalue, scattered by rounding.
CLUSTER_RADIUS = 1e-4
# A cluster whose centre is this near 1 may be a chain of integrators.
CENTRE_ERROR = 1e-7
# The least singular value of [A − λI; C], relative to the largest, that counts as full rank.
RANK_TOLERANCE = 1e-11
# Below this the eigenvalue's own error may be all that shows, so it is refined, up to so often.
NEARLY_HIDDEN = 1e-7
REFINEMENTS = 8
# An eigenvector whose error is far below what C shows of it needs no rank test. This is how far.
PLAINLY_SEEN = 1e-8
# Singular values below this part of the largest leave a real mode with a single direction.
REAL_TOLERANCE = 1e-6
# Entries of a mode's shape below this are rounding.
SHAPE_ROUNDING = 1e-13


class Mode(NamedTuple):
    """`shape` is the eigenvector with each state times its `scale`, so it is free of units."""

    eigenvalue: complex
    shape: Any
    scale: Array


class VisiblePart(NamedTuple):
    """z = `reduce` x follows dynamics of its own, and `reduce` `lift` = I."""

    reduce: Array
    lift: Array


def undetectable_mode(A: Array, C: Array) -> Mode | None:
    """A mode that neither decays nor shows in C x, by the Popov-Belevitch-Hautus test."""
    if np.abs(np.linalg.eigvals(A)).max() < STABLE_RADIUS:
        return None
    # Scale each state by how strongly the sensors see it, so that units cannot hide or fake a mode.
    # Signs are left out: paths that cancel would leave huge entries, which swamp the rank test.
    C = _unit_rows(C)
    observability = root_diagonal(short_gramian(np.abs(A).T, np.abs(C).T @ np.abs(C)))
    scale = np.where(observability > 0, observability, 1)
    for states in (observability == 0, observability > 0):
        if not states.any():
            continue
        size = scale[states]
        block = A[np.ix_(states, states)] * size[:, None] / size
        rows = _unit_rows(C[:, states] / size)
        for eigenvalue in _doubtful_eigenvalues(block, rows):
            if (hidden := _hidden_near(eigenvalue, block, rows)) is not None:
                shape = np.zeros(len(A), dtype=complex)
                shape[states] = hidden[1]
                return Mode(hidden[0], shape, scale)
    return None


def _hidden_near(eigenvalue: Any, A: Array, C: Array) -> tuple[complex, Any] | None:
    """The eigenvalue and its eigenvector, if C does not see it and it does not decay."""
    for _ in range(REFINEMENTS):
        pencil = np.vstack((A - eigenvalue * np.eye(len(A)), C))
        _, singular_values, Vt = np.linalg.svd(pencil, full_matrices=False)
        least, vector = singular_values[-1] / max(1, singular_values[0]), Vt[-1].conj()
        if least < RANK_TOLERANCE:
            return complex(eigenvalue), vector
        # Beside other poles an eigenvalue is computed roughly. If C sees those, this is sharper.
        eigenvalue = Vt[-1] @ A @ vector
        if least > NEARLY_HIDDEN or abs(eigenvalue) < STABLE_RADIUS:
            break
    return None


def influences(A: Array, C: Array) -> Mask:
    """The states from which some chain of non-zero entries leads to an output."""
    found = np.count_nonzero(C, axis=0) > 0
    while (more := found | A[found].any(axis=0)).sum() > found.sum():
        found = more
    return found


def visible_part(A: Array, C: Array) -> VisiblePart | None:
    """The system without its undetectable modes, or None if it has none."""
    if undetectable_mode(A, C) is None:
        return None
    reduce = np.eye(len(A))[influences(A, C)]
    lift = reduce.T
    while len(reduce) and (mode := undetectable_mode(reduce @ A @ lift, C @ lift)) is not None:
        hidden = scipy.linalg.orth(np.array([mode.shape.real, mode.shape.imag]).T, REAL_TOLERANCE)
        hidden[np.abs(hidden) < SHAPE_ROUNDING] = 0
        # States are eliminated, not rotated, so that an exact zero of C does not become rounding.
        order = scipy.linalg.qr(hidden.T, pivoting=True)[-1]
        dropped, kept = order[: hidden.shape[1]], np.sort(order[hidden.shape[1] :])
        mix = hidden[kept] @ np.linalg.inv(hidden[dropped])
        mix *= mode.scale[dropped] / mode.scale[kept, None]
        reduce, lift = reduce[kept] - mix @ reduce[dropped], lift[:, kept]
    return VisiblePart(reduce, lift)


def _doubtful_eigenvalues(A: Array, C: Array) -> list[Any]:
    """Those that do not decay and that C may not see, one of each conjugate pair."""
    eigenvalues, left, right = scipy.linalg.eig(A, left=True)
    distances = np.abs(eigenvalues - eigenvalues[:, None])
    # A repeated eigenvalue is computed as a scatter, whose centre is far more accurate.
    centres = [eigenvalues[row < CLUSTER_RADIUS].mean() for row in distances]
    # Rounding moves an eigenvector towards each other one, by that one's condition over the gap.
    np.fill_diagonal(distances, np.inf)
    with np.errstate(all="ignore"):
        conditions = 1 / np.abs(np.sum(left.conj() * right, axis=0))
        sensitivity = np.linalg.norm(A) * np.sum(conditions / distances, axis=1)
        is_seen = np.linalg.norm(C @ right, axis=0) > PLAINLY_SEEN * (1 + sensitivity)
    doubtful = np.array(centres)[~is_seen]
    integrator = [1.0] if (np.abs(doubtful - 1) < CENTRE_ERROR).any() else []
    distinct = dict.fromkeys([*doubtful, *eigenvalues[~is_seen], *integrator])
    return [value for value in distinct if abs(value) >= STABLE_RADIUS and value.imag >= 0]


def _unit_rows(C: Array) -> Array:
    norms = np.linalg.norm(C, axis=1, keepdims=True)
    return C / np.where(norms > 0, norms, 1)
