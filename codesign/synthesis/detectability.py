"""Whether the sensors see every mode that does not decay."""

import numpy as np

from ..errors import UndetectableError
from ..model.plant import Plant
from ..numerics.arrays import Array, Mask
from ..numerics.equations import short_gramian


def hidden_mode(A: Array, C: Array) -> tuple[complex, Array] | None:
    """An undetectable eigenvalue and its direction, by the Popov-Belevitch-Hautus test."""
    modes = np.linalg.eigvals(A)
    if np.abs(modes).max() < 1 - 1e-10:
        return None
    # Scale each state by how strongly the sensors see it, so that units cannot hide or fake a mode.
    strength = np.linalg.norm(C, axis=1, keepdims=True)
    C = C / np.where(strength > 0, strength, 1)
    sight = np.sqrt(np.abs(short_gramian(A.T, C.T @ C).diagonal()))
    for states, scale in ((sight == 0, np.ones(len(A))), (sight > 0, sight)):
        if not states.any():
            continue
        size = scale[states]
        block, rows = A[np.ix_(states, states)] * size[:, None] / size, C[:, states] / size
        strength = np.linalg.norm(rows, axis=1, keepdims=True)
        rows = rows / np.where(strength > 0, strength, 1)
        modes = np.linalg.eigvals(block)
        # A repeated eigenvalue is computed as a scatter, whose centre is far more accurate.
        centres = [modes[np.abs(modes - mode) < 1e-4].mean() for mode in modes]
        for mode in dict.fromkeys([*centres, *modes]):
            if abs(mode) < 1 - 1e-10 or mode.imag < 0:
                continue
            _, gaps, Vt = np.linalg.svd(np.vstack((block - mode * np.eye(len(block)), rows)))
            if gaps[-1] < 1e-11 * max(1, gaps[0]):
                direction = np.zeros(len(A))
                direction[states] = np.abs(Vt[-1])
                return complex(mode), direction
    return None


def check_detectable(plant: Plant, used: Mask | slice = slice(None)) -> None:
    if (found := hidden_mode(plant.A, plant.C[used])) is None:
        return
    mode, direction = found
    states = [
        name
        for name, part in zip(plant.states, direction, strict=True)
        if part > 0.1 * direction.max()
    ]
    value = f"{mode.real:.6g}" + (f" +/- {mode.imag:.6g}j" if mode.imag > 1e-9 else "")
    raise UndetectableError(
        f"the plant is not detectable: the mode at eigenvalue {value}, in {', '.join(states)}, "
        "does not decay and no sensor sees it. Add a sensor that does, or remove the mode.",
        mode,
    )
