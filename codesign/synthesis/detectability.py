"""Whether the sensors see every mode that counts and does not decay."""

import numpy as np

from ..errors import UndetectableError
from ..model.plant import Plant
from ..model.statistics import reduced_plant
from ..numerics.arrays import Array, Mask
from ..numerics.observability import undetectable_mode

# A state is named in the error if it has this part of the mode's largest entry.
NAMED_SHARE = 0.1


def check_detectable(plant: Plant, used: Mask | None = None, W: Array | None = None) -> None:
    """Given the weights `W`, a mode that they do not count may stay hidden."""
    used = np.ones(plant.n_sensors, dtype=bool) if used is None else used
    if (mode := undetectable_mode(plant.A, plant.C[used])) is None:
        return
    participation = np.abs(mode.shape)
    if W is not None and (reduced := reduced_plant(plant, W, used)) is not None:
        scale = mode.scale
        if (mode := undetectable_mode(reduced.plant.A, reduced.plant.C[used])) is None:
            return
        participation = scale * np.abs(reduced.lift @ (mode.shape / mode.scale))
    states = ", ".join(np.array(plant.states)[participation > NAMED_SHARE * participation.max()])
    real, imaginary = mode.eigenvalue.real, mode.eigenvalue.imag
    value = f"{real:.6g}" + (f" +/- {imaginary:.6g}j" if imaginary > 1e-9 else "")
    raise UndetectableError(
        f"the plant is not detectable: the mode at eigenvalue {value}, in {states}, "
        "does not decay and no sensor sees it. Add a sensor that does, or remove the mode"
        f"{'' if W is None else ', or give it no weight'}.",
        mode.eigenvalue,
    )
