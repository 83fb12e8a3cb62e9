"""State-space forms of transfer functions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .arrays import Array
from .sampling import balancing_scale

# Tried in turn, until a reduction keeps the frequency response to RESPONSE_TOLERANCE.
RANK_TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12)
RESPONSE_TOLERANCE = 1e-6
# Responses are compared beside each pole, at this multiple of its distance from zero frequency.
# The distance counts as at least SLOWEST_CORNER of the largest, since repeated poles scatter.
PROBE_OFFSET = 0.31 + 0.43j
SLOWEST_CORNER = 1e-3
# A polynomial is judged this far outside the edge of stability, where an integrator is finite.
EDGE_MARGIN = 1e-3


class Realization(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


class Ratio(NamedTuple):
    """A proper transfer function, as coefficients from the highest power down."""

    numerator: Array
    denominator: Array


def controller_form(numerators: Sequence[Array], denominator: Array) -> Realization:
    """One input and an output per numerator, in the states of `scipy.signal.tf2ss`.

    That function drops leading coefficients below 1e-14, which changes a model in small units.
    """
    n = len(denominator) - 1
    top = np.array([np.pad(row, (n + 1 - len(row), 0)) for row in numerators]) / denominator[0]
    feedback = denominator[1:] / denominator[0]
    A = np.eye(n, k=-1)
    A[:1] = -feedback
    return Realization(A, np.eye(n, 1), top[:, 1:] - top[:, :1] * feedback, top[:, :1])


def coefficient_error(poles: ArrayLike, *, discrete: bool) -> float:
    """The relative error in a frequency response, from rounding its denominator's coefficients."""
    roots = np.asarray(poles, dtype=complex)
    if discrete:
        points = (np.maximum(1, np.abs(roots)) + EDGE_MARGIN) * np.exp(1j * np.angle(roots))
    else:
        roots = roots[roots != 0]
        points = np.maximum(0, roots.real) + EDGE_MARGIN * np.abs(roots) + 1j * roots.imag
    with np.errstate(all="ignore"):
        cancellation = (np.abs(points[:, None]) + np.abs(roots)) / np.abs(points[:, None] - roots)
        return float(np.finfo(float).eps * cancellation.prod(axis=1).max(initial=1))


def cascade_form(zeros: ArrayLike, poles: ArrayLike, gain: float, *, discrete: bool) -> Realization:
    """Second-order sections in series, which keep poles that one polynomial would lose."""
    sections = scipy.signal.zpk2sos(zeros, poles, 1, pairing="minimal", analog=not discrete)
    share = abs(gain) ** (1 / len(sections))
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.sign([[gain]])
    for section in sections:
        top, bottom = (np.trim_zeros(part, "f") for part in np.split(section, 2))
        last = controller_form([share * top], bottom)
        A = np.block([[A, np.zeros((len(A), len(last.A)))], [last.B @ C, last.A]])
        B, C, D = np.vstack((B, last.B @ D)), np.hstack((last.D @ C, last.C)), last.D @ D
    return Realization(A, B, C, D)


def minimal_realization(entries: Sequence[Sequence[Ratio]], *, discrete: bool) -> Realization:
    """A matrix of transfer functions, with each pole that entries share kept only as needed.

    Left in, a second copy of an integrator would be a mode that no sensor can see.
    """
    full = _side_by_side(entries)
    if not len(full.A):
        return full
    for tolerance in RANK_TOLERANCES:
        observable = _dual(_controllable_part(_dual(full), tolerance))
        reduced = _controllable_part(observable, tolerance)
        if _same_response(full, reduced, discrete):
            return reduced
    return full


def _side_by_side(entries: Sequence[Sequence[Ratio]]) -> Realization:
    """A balanced controller form for each input and each of its distinct denominators."""
    inputs = np.eye(len(entries[0]))
    blocks = []
    for column, selector in zip(zip(*entries, strict=True), inputs, strict=True):
        for shared in dict.fromkeys(tuple(entry.denominator) for entry in column):
            numerators = [
                entry.numerator if tuple(entry.denominator) == shared else np.zeros(1)
                for entry in column
            ]
            A, B, C, D = _balanced(controller_form(numerators, np.array(shared)))
            blocks.append(Realization(A, B * selector, C, D * selector))
    return Realization(
        scipy.linalg.block_diag(*(block.A for block in blocks)),
        np.vstack([block.B for block in blocks]),
        np.hstack([block.C for block in blocks]),
        np.sum([block.D for block in blocks], axis=0),
    )


def _balanced(system: Realization) -> Realization:
    A, B, C, D = system
    if not C.any():
        return Realization(A[:0, :0], B[:0], C[:, :0], D)
    scale = balancing_scale(A)
    scale *= np.sqrt(np.linalg.norm(B / scale[:, None]) / np.linalg.norm(C * scale))
    return Realization(A * scale / scale[:, None], B / scale[:, None], C * scale, D)


def _dual(system: Realization) -> Realization:
    return Realization(system.A.T, system.C.T, system.B.T, system.D.T)


def _controllable_part(system: Realization, tolerance: float) -> Realization:
    """The system on an orthonormal basis of the Krylov space of A and B (Arnoldi's method)."""
    A, B, C, D = system
    n = len(A)
    # A shift leaves the space alone, and takes the identity out of a quickly sampled A.
    shifted = A - np.eye(n) * A.trace() / max(n, 1)
    shifted /= np.linalg.norm(shifted) or 1.0
    basis = np.zeros((n, 0))
    candidates = [column / np.linalg.norm(column) for column in B.T if column.any()]
    while candidates:
        direction = candidates.pop(0)
        for _ in range(2):  # the second pass removes the rounding of the first
            direction = direction - basis @ (basis.T @ direction)
        if (size := np.linalg.norm(direction)) > tolerance:
            basis = np.column_stack((basis, direction / size))
            candidates.append(shifted @ basis[:, -1])
    if basis.shape[1] == n:
        return system
    return Realization(basis.T @ A @ basis, basis.T @ B, C @ basis, D)


def _same_response(full: Realization, reduced: Realization, discrete: bool) -> bool:
    poles = np.linalg.eigvals(full.A)
    corners = np.abs(poles - 1 if discrete else poles)
    slowest = SLOWEST_CORNER * (1.0 if discrete else corners.max() or 1.0)
    for point in poles + PROBE_OFFSET * np.maximum(corners, slowest):
        wanted, found = (
            C @ np.linalg.solve(point * np.eye(len(A)) - A, B) for A, B, C, _ in (full, reduced)
        )
        # Each entry is judged beside its own row and column, since their units differ.
        size = np.minimum.outer(np.abs(wanted).max(axis=1), np.abs(wanted).max(axis=0))
        if (np.abs(found - wanted) > RESPONSE_TOLERANCE * size).any():
            return False
    return True
