"""The matrices, noises and names that a plant is made from, and their checks."""

from collections.abc import Callable, KeysView, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array, frozen
from .arguments import choice, covariance, instance, levels, matrix, numbers

# A discrete plant whose poles are all this small forgets its state within two steps.
FORGETFUL_RADIUS = 0.2
# A discrete mode that grows this fast while it turns a quarter circle per step is not plausible.
EXPLOSIVE_RADIUS = 1.5
POLE_ROUNDING = 1e-6


class SignalKeywords(TypedDict, total=False):
    """The keywords of `Plant` that sampling leaves as they are."""

    D: ArrayLike | None
    v_rms: ArrayLike | None
    R: ArrayLike | None
    inputs: Sequence[str] | None
    outputs: Sequence[str] | None
    states: Sequence[str] | None
    units: Mapping[str, str] | None
    u0: ArrayLike | None
    y0: ArrayLike | None
    w_max: ArrayLike | None
    v_max: ArrayLike | None
    ranges: Mapping[str, ArrayLike] | None
    wraps: Mapping[str, float] | None


class NoiseKeywords(SignalKeywords, total=False):
    """Those keywords and the disturbance's."""

    Bw: ArrayLike | None
    w_rms: ArrayLike | None
    Q: ArrayLike | None


class PlantKeywords(NoiseKeywords, total=False):
    """Every keyword of `Plant`."""

    A: ArrayLike
    C: ArrayLike
    Bu: ArrayLike | None
    dt: float | None


class Dynamics(NamedTuple):
    A: Array
    Bu: Array
    Bw: Array


@dataclass(frozen=True)
class Discrete:
    """An A that is known to be discrete, so that `Plant` does not ask whether it is continuous."""

    A: ArrayLike

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.A, dtype)


def continuous_look(A: Array) -> str | None:
    """Why the poles of a supposedly discrete A look like those of dx/dt = A x, if they do.

    Sampling puts poles near 1, and none on the negative real axis.
    """
    poles = np.linalg.eigvals(A)
    radius = np.abs(poles).max()
    is_left = poles.real <= POLE_ROUNDING * radius
    if is_left.all() and radius > 1 + POLE_ROUNDING:
        return "it is unstable as a discrete model, but not as a continuous one"
    if is_left.all() and radius <= FORGETFUL_RADIUS and A.trace() < -POLE_ROUNDING * radius:
        return "its poles are all just left of zero, so as a discrete model it has almost no memory"
    if (np.abs(poles[is_left]) > EXPLOSIVE_RADIUS).any():
        return "as a discrete model it has a mode that grows quickly while it changes sign"
    return None


def feedthrough(D: Any, n_sensors: int, n_inputs: int) -> Array:
    given = numbers("D", 0 if D is None else D)
    if given.size <= 1 and not given.any():
        return frozen(np.zeros((n_sensors, n_inputs)))
    if not n_inputs:
        raise InputError("D is given, but the plant has no inputs; give Bu, even if it is zero")
    return matrix("D", D, n_sensors, n_inputs)


def dynamics(A: Any, Bu: Any, Bw: Any) -> Dynamics:
    given = numbers("A", A)
    A = np.atleast_2d(given)
    n = len(A)
    if A.shape != (n, n) or not n:
        raise InputError(f"A has shape {given.shape}; expected a square matrix")
    Bu = frozen(np.zeros((n, 0))) if Bu is None else matrix("Bu", Bu, rows=n)
    Bw = frozen(np.eye(n)) if Bw is None else matrix("Bw", Bw, rows=n)
    if not Bw.size:
        raise InputError("Bw has no columns; for a plant with no disturbance give w_rms=0")
    return Dynamics(A, Bu, Bw)


def noise_covariance(
    rms_name: str, rms: Any, covariance_name: str, second_moment: Any, size: int, peak: Any = None
) -> Array:
    if rms is None and second_moment is None and peak is not None:
        rms = levels(rms_name.replace("rms", "max"), peak, size) / np.sqrt(3)
    if (rms is None) == (second_moment is None):
        problem = "neither was given" if rms is None else "both were given"
        raise InputError(f"give exactly one of {rms_name} and {covariance_name}; {problem}")
    if rms is None:
        return covariance(covariance_name, second_moment, size)
    return frozen(np.diag(levels(rms_name, rms, size) ** 2))


def signal_names(argument: str, names: Any, letter: str, size: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{index + 1}" for index in range(size))
    names = [names] if isinstance(names, str) else names
    names = names.tolist() if hasattr(names, "tolist") else names
    instance(argument, names, list | tuple | KeysView, "a list of names")
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{argument} must be names that are not empty; got {names!r:.60}")
    if len(names) != size:
        raise InputError(f"{argument} has {len(names)} names; expected {size}")
    if len(set(names)) != size:
        raise InputError(f"{argument} repeats a name: {names!r:.60}")
    return tuple(map(str, names))


def per_signal(
    argument: str, given: Any, names: tuple[str, ...], read: Callable[[str, Any], Any]
) -> dict[str, Any]:
    """A mapping from some of the names to what `read` makes of each value."""
    instance(argument, given, Mapping | None, "a mapping from a signal's name to its value")
    return {
        choice(f"name in {argument}", name, names): read(
            f"the {argument.removesuffix('s')} of {name!r}", value
        )
        for name, value in (given or {}).items()
    }


def unit_text(name: str, unit: Any) -> str:
    instance(name, unit, str, "text")
    return unit


def valid_range(name: str, value: Any) -> tuple[float, float]:
    ends = numbers(name, value).ravel()
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"{name} must be a lowest and a higher value; got {value!r:.60}")
    return ends[0].item(), ends[1].item()
