"""Growing modes that nothing measures, weighs or feeds back, which a long run must leave out.

They have no effect on the outputs or on the weighted error, until they overflow or their rounding
errors swamp the other modes.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..model.plant import Plant
from ..numerics.arrays import Array, Mask
from ..numerics.equations import is_stable, short_gramian

# How far hidden modes may grow in a run: in states of their own, and mixed into other states.
MAX_SEPARATE_GROWTH, MAX_MIXED_GROWTH = 1e10, 1e3
# Rounding scatters a repeated eigenvalue of 1 as far in as this.
LASTING_RADIUS = 1 - 1e-4
# Singular values below this count as zero, once rows and states are scaled to one.
RANK_TOLERANCE = 1e-11


class Visible(NamedTuple):
    """A plant with the same outputs, and the states that no longer follow the original's."""

    plant: Plant
    left_out: Mask


def without_hidden_growth(plant: Plant, steps: int, *views: Array | None) -> Visible:
    """`views` are the matrices, besides C, through which the state has an effect."""
    A, left_out = plant.A.copy(), np.zeros(plant.n_states, dtype=bool)
    if is_stable(A):
        return Visible(plant, left_out)
    rows = _unit_rows(np.vstack([plant.C, *(view for view in views if view is not None)]))
    # Scaled by how strongly they are seen, states in small units cannot pass for hidden ones.
    scale = np.sqrt(np.abs(np.diag(short_gramian(A.T, rows.T @ rows))))
    separate, seen = scale == 0, scale > 0
    if _outgrows(A[np.ix_(separate, separate)], steps, MAX_SEPARATE_GROWTH):
        A[:, separate], left_out[separate] = 0, True
    if seen.any():
        scale = scale[seen]
        block = A[np.ix_(seen, seen)] * scale[:, None] / scale
        hidden = _hidden_subspace(block, _unit_rows(rows[:, seen] / scale))
        if _outgrows(hidden.T @ block @ hidden, steps, MAX_MIXED_GROWTH):
            A[np.ix_(seen, seen)] = (block - hidden @ hidden.T @ block) * scale / scale[:, None]
            left_out[seen] = np.abs(hidden).max(axis=1) > RANK_TOLERANCE
            left_out |= separate
    return Visible(plant.replace(A=A) if left_out.any() else plant, left_out)


def _hidden_subspace(A: Array, C: Array) -> Array:
    """An orthonormal basis of the modes that neither decay nor show in C x."""
    try:
        _, Z, lasting = scipy.linalg.schur(
            A, sort=lambda real, imaginary: np.hypot(real, imaginary) > LASTING_RADIUS
        )
    except np.linalg.LinAlgError:  # an eigenvalue on that circle, which reordering moved across
        return np.zeros((len(A), 0))
    basis = Z[:, :lasting]
    while basis.size:
        # Keep the directions that C does not see, and that A does not lead out of the subspace.
        leaving = (A @ basis - basis @ (basis.T @ A @ basis)) / max(1.0, np.abs(A).max())
        _, singular_values, Vt = np.linalg.svd(np.vstack((C @ basis, leaving)))
        if (singular_values < RANK_TOLERANCE).all():
            break
        basis = basis @ Vt[singular_values < RANK_TOLERANCE].T
    return basis


def _outgrows(A: Array, steps: int, limit: float) -> bool:
    with np.errstate(all="ignore"):
        return not np.abs(np.linalg.matrix_power(A, steps)).max(initial=0) <= limit


def _unit_rows(C: Array) -> Array:
    return C[C.any(axis=1)] / np.linalg.norm(C[C.any(axis=1)], axis=1, keepdims=True)
