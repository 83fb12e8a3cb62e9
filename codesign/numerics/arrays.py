"""The package's array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]


def frozen(values: Any) -> Array:
    array = np.array(values, dtype=float, order="C")
    array.flags.writeable = False
    return array
