"""Continuous models and other libraries' systems, made into a plant's matrices."""

import math
from typing import Any

import numpy as np
import scipy

from .arguments import Array, positive
from .equations import gramian
from .errors import InputError


def held_input(A: Array, dt: float) -> tuple[Array, Array]:
    """exp(A dt), and its integral over one period, which maps a held input to the state."""
    n = len(A)
    with np.errstate(all="ignore"):
        top = scipy.linalg.expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n]
    if not np.isfinite(top).all():
        raise InputError(f"exp(A dt) overflows with dt = {dt:g}; check the units of A and dt")
    return top[:, :n], top[:, n:]


def sampled_noise(A: Array, density: Array, dt: float) -> Array:
    """∫ exp(A t) density exp(A t)ᵀ dt over one period (Van Loan, 1978)."""
    n = len(A)
    # Van Loan's matrix holds exp(−A dt), which overflows on a stiff plant: take a short step
    # and double it.
    halvings = math.ceil(math.log2(max(1.0, float(np.linalg.norm(A, 1)) * dt)))
    size = np.abs(density).max() or 1.0
    blocks = scipy.linalg.expm(
        np.block([[-A, density / size], [np.zeros((n, n)), A.T]]) * dt / 2**halvings
    )
    step = blocks[n:, n:].T
    Q = gramian(step, size * step @ blocks[:n, n:], halvings)
    return (Q + Q.T) / 2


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
