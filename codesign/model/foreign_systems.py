"""Other libraries' systems, made into a plant's matrices."""

import math
from typing import Any

import numpy as np

from ..errors import InputError
from .arguments import positive


def statespace_parts(sys: Any, dt: float | None) -> tuple[dict[str, Any], bool]:
    """A system's `Plant` keywords, and whether it is continuous."""
    is_scipy = type(sys).__module__.startswith("scipy.")
    if not hasattr(sys, "A") and hasattr(sys, "to_ss"):
        sys = sys.to_ss()
    if not all(hasattr(sys, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError(f"sys must be a python-control or scipy.signal system; got {sys!r:.60}")
    if np.any(sys.D):
        raise InputError(
            "sys has a non-zero D. A sensor's threshold acts on the whole of y, so D u cannot be "
            "dropped. Add the input's lag or the sensor's as a state, so that D = 0."
        )
    # None means continuous to SciPy, but either timebase to python-control.
    if sys.dt is None and not is_scipy:
        raise InputError("sys has no timebase (dt=None); set it to 0 or to the sampling period")
    is_continuous = not sys.dt
    if is_continuous and dt is None:
        raise InputError("sys is continuous; give dt, the sampling period in seconds")
    if not is_continuous and sys.dt is not True:
        if dt is not None and not math.isclose(positive("dt", dt), sys.dt):
            raise InputError(f"dt = {dt:g} differs from the sampling period of sys, {sys.dt:g}")
        dt = sys.dt
    parts = {"A": sys.A, "Bu": sys.B, "C": sys.C, "dt": dt}
    for signal in ("input", "output", "state"):
        parts[f"{signal}s"] = getattr(sys, f"{signal}_labels", None)
    return parts, is_continuous
