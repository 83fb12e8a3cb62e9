"""Systems of python-control and `scipy.signal`, made into a plant's matrices."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array
from ..numerics.realization import (
    Ratio,
    Realization,
    cascade_form,
    coefficient_error,
    controller_form,
    minimal_realization,
)
from .arguments import numbers, positive, warn

TRANSFER_FUNCTION = "the state-space form of a transfer function"
# The errors in the frequency response at which known poles are no longer multiplied out, and at
# which given coefficients draw a warning.
CASCADE_ERROR = 1e-5
WARNING_ERROR = 1e-2
# How nearly the modes of a sampled A must be those of `tf2ss`. Repeated ones are computed roughly.
LAYOUT_TOLERANCE = 1e-4


class ForeignSystem(NamedTuple):
    """`keywords` are those of `Plant`. `state_origin` is empty if the user chose the states."""

    keywords: dict[str, Any]
    is_continuous: bool
    state_origin: str


def read_system(system: Any, dt: float | None) -> ForeignSystem:
    has_states = all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt"))
    if has_states:
        A, B, C, D = (numbers(f"sys.{name}", getattr(system, name)) for name in "ABCD")
    else:
        A, B, C, D = _realization(system)
    if not A.size:
        raise InputError("sys is a static gain, so it has no state to estimate")
    is_continuous, dt = _timebase(system, dt)
    is_converted = not has_states
    if has_states and _has_default_states(system):
        was_sampled = not is_continuous and _was_sampled_from_tf2ss(A, C, dt)
        is_converted = was_sampled or has_tf2ss_layout(A, B, C)
    keywords: dict[str, Any] = {"A": A, "Bu": B if B.size else None, "C": C, "D": D, "dt": dt}
    for signal in ("input", "output", "state"):
        keywords[f"{signal}s"] = getattr(system, f"{signal}_labels", None) or None
    if _is(system, "control", "TransferFunction"):
        keywords["states"] = _default_states(len(A))
    return ForeignSystem(keywords, is_continuous, TRANSFER_FUNCTION if is_converted else "")


def _is(system: Any, library: str, kind: str) -> bool:
    """`isinstance` with no import: whoever holds a library's system has imported the library."""
    return isinstance(system, getattr(sys.modules.get(library), kind, ()))


def _timebase(system: Any, dt: float | None) -> tuple[bool, float | None]:
    """Whether the system is continuous, and the plant's sampling period."""
    if _is(system, "scipy.signal", "lti") or _is(system, "scipy.signal", "dlti"):
        # SciPy goes by the class. A dlti is discrete even with dt=None.
        is_continuous = _is(system, "scipy.signal", "lti")
    elif system.dt is None:
        # To python-control this means either timebase.
        raise InputError("sys has no timebase (dt=None); set it to 0 or to the sampling period")
    else:
        is_continuous = not system.dt
    if is_continuous and dt is None:
        raise InputError("sys is continuous; give dt, the sampling period in seconds")
    # In both libraries, True means discrete with no period given.
    if is_continuous or not system.dt or isinstance(system.dt, bool | np.bool_):
        return is_continuous, dt
    period = positive("sys.dt", system.dt)
    if dt is not None and not math.isclose(asked := positive("dt", dt), period):
        raise InputError(f"dt = {asked} differs from the sampling period of sys, {period}")
    return False, period


def _realization(system: Any) -> Realization:
    entries = _transfer_functions(system)
    discrete = bool(system.dt) or _is(system, "scipy.signal", "dlti")
    has_poles = _is(system, "scipy.signal", "ZerosPolesGain") and len(entries) == 1
    if has_poles and coefficient_error(system.poles, discrete=discrete) > CASCADE_ERROR:
        zeros, gain = np.ravel(system.zeros), np.ravel(system.gain).item()
        return cascade_form(zeros, system.poles, gain, discrete=discrete)
    denominators = {tuple(entry.denominator) for row in entries for entry in row}
    errors = [coefficient_error(np.roots(each), discrete=discrete) for each in denominators]
    if max(errors) > WARNING_ERROR:
        warn(
            "sys has poles so close together that the rounding of its coefficients moves them, "
            "so this may not be the model that you meant. Give it in state space, as a "
            "scipy.signal.ZerosPolesGain, or as a continuous model with dt."
        )
    if _is(system, "control", "TransferFunction") and sys.modules["control"].slycot_check():
        # Slycot chooses other states, and the user's Bw and weights may be written for those.
        try:
            converted = system.to_ss()
        except (ValueError, ArithmeticError, RuntimeError) as error:
            raise InputError(f"python-control cannot convert sys to state space: {error}") from None
        return Realization(converted.A, converted.B, converted.C, converted.D)
    if len(entries[0]) == len(denominators) == 1:
        return controller_form([row[0].numerator for row in entries], entries[0][0].denominator)
    return minimal_realization(entries, discrete=discrete)


def _transfer_functions(system: Any) -> list[list[Ratio]]:
    """The system's entries, by output and then by input."""
    if _is(system, "control", "TransferFunction"):
        rows = zip(system.num, system.den, strict=True)
        return [list(map(_ratio, tops, bottoms)) for tops, bottoms in rows]
    if _is(system, "scipy.signal", "TransferFunction"):
        return [[_ratio(top, system.den)] for top in np.atleast_2d(system.num)]
    if _is(system, "scipy.signal", "ZerosPolesGain"):
        zeros, gains = np.atleast_2d(system.zeros), numbers("the gain of sys", system.gain)
        if gains.size not in (1, len(zeros)) or not np.isfinite([*zeros.flat, *system.poles]).all():
            raise InputError("sys must have finite zeros and poles, and a gain for each output")
        rows = zip(zeros, np.broadcast_to(gains.ravel(), len(zeros)), strict=True)
        return [[_ratio(gain * np.poly(row), np.poly(system.poles))] for row, gain in rows]
    if _is(system, "control", "FrequencyResponseData"):
        raise InputError(
            "sys is a frequency response, which has no states; fit a model to it first"
        )
    if _is(system, "control", "NonlinearIOSystem"):
        raise InputError("sys is not linear; give control.linearize(sys, x0, u0)")
    if isinstance(system, tuple):
        raise InputError(
            "sys is a tuple, which has no timebase; give scipy.signal.lti(*sys) if it is "
            "continuous, or scipy.signal.dlti(*sys[:-1], dt=sys[-1]) if it ends in its period"
        )
    raise InputError(f"sys must be a python-control or scipy.signal system; got {system!r:.60}")


def _ratio(numerator: Any, denominator: Any) -> Ratio:
    top, bottom = (
        np.trim_zeros(numbers("the coefficients of sys", np.real_if_close(part)).ravel(), "f")
        for part in (numerator, denominator)
    )
    if not bottom.size:
        raise InputError("sys has a denominator of zero")
    if len(top) > len(bottom):
        raise InputError(
            "sys is improper: it has more zeros than poles, and so no state-space form. Add the "
            "lag of the sensor or the actuator."
        )
    return Ratio(top / bottom[0], bottom / bottom[0])


def has_tf2ss_layout(A: Array, B: Array, C: Array) -> bool:
    """Whether these are the matrices of `tf2ss`, with outputs that are not simply states."""
    n = len(A) if A.ndim else 1
    has_layout = (
        np.array_equal(B, np.eye(n, 1)) and n > 1 and np.array_equal(A[1:], np.eye(n - 1, n))
    )
    return has_layout and not _picks_states(C)


def _was_sampled_from_tf2ss(A: Array, C: Array, dt: float | None) -> bool:
    """Whether each state is the derivative of the next, in the model that A was sampled from."""
    if dt is None or A.ndim != 2 or not 1 < len(A) == A.shape[1] or _picks_states(C):
        return False
    # Each mode of such a model has the shape (…, λ², λ, 1).
    poles, shapes = np.linalg.eig(A)
    with np.errstate(all="ignore"):
        misfit = np.abs(np.exp(shapes[:-1] / shapes[1:] * positive("dt", dt)) - poles)
    distances = np.abs(poles - 1)
    is_moving = distances > LAYOUT_TOLERANCE * distances.max()
    return bool(is_moving.any() and (misfit <= LAYOUT_TOLERANCE * distances)[:, is_moving].all())


def _picks_states(C: Array) -> bool:
    return bool(np.isin(C, (0, 1)).all() and (C.sum(axis=-1) == 1).all())


def _has_default_states(system: Any) -> bool:
    labels = getattr(system, "state_labels", None) or []
    return list(labels) == _default_states(len(labels))


def _default_states(n: int) -> list[str]:
    """python-control's names for states that were given none."""
    return [f"x[{index}]" for index in range(n)]
