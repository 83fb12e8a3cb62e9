"""The linear plant and its noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array, frozen
from ..numerics.sampling import held_input, sampled_noise
from .arguments import (
    choice,
    covariance,
    instance,
    levels,
    matrix,
    numbers,
    positive,
    set_fields,
    vector,
    warn,
    weight_matrix,
)
from .foreign_systems import statespace_parts

Weights = ArrayLike | Literal["outputs"] | None


@dataclass(frozen=True, eq=False, init=False)
class Plant:
    """x[k+1] = A x + Bu u + Bw w,  y = C x + D u + v, with one sensor per row of C.

    Give each noise as RMS levels (`w_rms`, `v_rms`: one per channel, or one for all) or as a
    covariance (`Q` of w, `R` of v). `Bw` defaults to I. `dt` is the sampling period in seconds.
    `inputs`, `outputs` and `states` are names, and `units` maps a name to its unit.

    With an operating point `u0`, `y0`, the equations hold for u − u0 and y − y0. Inputs and
    measurements then go in and out as the rig shows them; x stays a deviation.
    """

    A: Array
    Bu: Array
    Bw: Array
    C: Array
    Q: Array
    R: Array
    dt: float | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...]
    units: Mapping[str, str]
    u0: Array
    y0: Array
    D: Array
    # How the plant was made. These are not fields, so they are not saved.
    _had_density = False
    _state_origin = ""

    def __init__(
        self,
        *,
        A: ArrayLike,
        C: ArrayLike,
        Bw: ArrayLike | None = None,
        Bu: ArrayLike | None = None,
        D: ArrayLike | None = None,
        w_rms: ArrayLike | None = None,
        v_rms: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        dt: float | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        states: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        u0: ArrayLike | None = None,
        y0: ArrayLike | None = None,
    ) -> None:
        A, Bu, Bw = _dynamics(A, Bu, Bw)
        C = matrix("C", C, columns=len(A))
        if not len(C):
            raise InputError("C has no rows; expected one row per sensor")
        set_fields(
            self,
            A=A,
            Bu=Bu,
            Bw=Bw,
            C=C,
            D=_feedthrough(D, len(C), Bu.shape[1]),
            Q=_noise("w_rms", w_rms, "Q", Q, Bw.shape[1]),
            R=_noise("v_rms", v_rms, "R", R, len(C)),
            dt=None if dt is None else positive("dt", dt),
            inputs=_names("inputs", inputs, "u", Bu.shape[1]),
            outputs=_names("outputs", outputs, "y", len(C)),
            states=_names("states", states, "x", len(A)),
            u0=vector("u0", 0 if u0 is None else u0, Bu.shape[1]),
            y0=vector("y0", 0 if y0 is None else y0, len(C)),
        )
        set_fields(self, units=_units(units, self.inputs + self.outputs + self.states))

    @classmethod
    def from_continuous(
        cls,
        *,
        A: ArrayLike,
        C: ArrayLike,
        dt: float,
        Bu: ArrayLike | None = None,
        Bw: ArrayLike | None = None,
        w_rms: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        **others: Any,
    ) -> "Plant":
        """Sample dx/dt = A x + Bu u + Bw w exactly, with u held for `dt` seconds.

        `Q` is the spectral density of a white w. `w_rms` is instead the RMS of a w that is held
        like u, since white noise has no finite RMS. `v_rms` or `R` describe each sample.
        """
        A, Bu, Bw = _dynamics(A, Bu, Bw)
        dt = positive("dt", dt)
        noise = _noise("w_rms", w_rms, "Q", Q, Bw.shape[1])
        sampled_A, hold = held_input(A, dt)
        if Q is None:
            return cls(A=sampled_A, Bu=hold @ Bu, Bw=hold @ Bw, C=C, Q=noise, dt=dt, **others)
        noise = sampled_noise(A, Bw @ noise @ Bw.T, dt)
        plant = cls(A=sampled_A, Bu=hold @ Bu, C=C, Q=noise, dt=dt, **others)
        set_fields(plant, _had_density=True)
        return plant

    @classmethod
    def from_statespace(cls, sys: Any, *, dt: float | None = None, **others: Any) -> "Plant":
        """A plant from a python-control or `scipy.signal` system, whose B becomes `Bu`.

        A continuous system needs `dt`. The noise and `Bw` are given as for `Plant`, or as for
        `from_continuous`. A non-zero D is refused.
        """
        parts, is_continuous = statespace_parts(sys, dt)
        for name in sorted(others.keys() & {"A", "Bu", "C"}):
            raise InputError(f"{name} comes from sys; do not give it as well")
        return (cls.from_continuous if is_continuous else cls)(**{**parts, **others})

    def replace(self, **changes: Any) -> "Plant":
        """A copy with some keywords of the discrete model changed. Nothing is sampled again."""
        if "Q" in changes and self._had_density:
            raise InputError(
                "this plant's Q was a spectral density, and replace would take the new one as a "
                "covariance per step. Call from_continuous with the new Q."
            )
        keywords = {field.name: getattr(self, field.name) for field in fields(self)}
        if not self.D.any():
            del keywords["D"]
        for level, second_moment in (("w_rms", "Q"), ("v_rms", "R")):
            if level in changes:
                del keywords[second_moment]
        plant = Plant(**{**keywords, **changes})
        if "A" not in changes and self.dt and plant.dt not in (None, self.dt):
            raise InputError(
                "replace does not sample the model again, so it cannot change dt alone. Call "
                "from_continuous with the new dt."
            )
        set_fields(plant, _had_density=self._had_density, _state_origin=self._state_origin)
        return plant

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        return self.Bu.shape[1]

    @property
    def n_sensors(self) -> int:
        return len(self.C)

    @property
    def w_rms(self) -> Array:
        return np.sqrt(np.diag(self.Q))

    @property
    def v_rms(self) -> Array:
        return np.sqrt(np.diag(self.R))


def check_plant(plant: object) -> None:
    instance("plant", plant, Plant, "a Plant (see Plant.from_statespace for other systems)")


def state_noise(plant: Plant) -> Array:
    """Covariance of Bw w."""
    return plant.Bw @ plant.Q @ plant.Bw.T


def with_unchosen_states(plant: Plant, origin: str) -> Plant:
    """A copy whose states are marked as an algorithm's choice, and not the user's.

    `origin` completes "the states come from ...", as in "a fit to a log".
    """
    marked = plant.replace()
    set_fields(marked, _state_origin=origin)
    return marked


def unchosen_states_note(plant: Plant, weights: Weights) -> str | None:
    """The sentence to say if `weights`, as the user gave them, count states of no known meaning."""
    states_are_outputs = np.array_equal(plant.C, np.eye(plant.n_states))
    if not plant._state_origin or states_are_outputs or weights is not None:
        return None
    return (
        f"The error is measured on states that you did not choose: they come from "
        f"{plant._state_origin}, so their scale is arbitrary and says little about the output's "
        'error. Give weights="outputs" to measure the error of the outputs, or weights of your own.'
    )


def error_weights(plant: Plant, weights: Weights) -> Array:
    """W of the error norm ‖W (x − x̂)‖, where "outputs" means C. Warns of unchosen states."""
    if isinstance(weights, str):
        choice("weights", weights, ("outputs",))
        if not plant.C.any():
            raise InputError('weights="outputs" counts no state, since C is all zero')
        return plant.C
    if note := unchosen_states_note(plant, weights):
        warn(note)
    return weight_matrix(weights, plant.n_states)


def _feedthrough(D: Any, n_sensors: int, n_inputs: int) -> Array:
    if D is None or not numbers("D", D).any():
        return frozen(np.zeros((n_sensors, n_inputs)))
    if not n_inputs:
        raise InputError("D is not zero, but the plant has no inputs; give Bu, even if it is zero")
    return matrix("D", D, n_sensors, n_inputs)


def _dynamics(A: Any, Bu: Any, Bw: Any) -> tuple[Array, Array, Array]:
    given = numbers("A", A)
    A = np.atleast_2d(given)
    n = len(A)
    if A.shape != (n, n):
        raise InputError(f"A has shape {given.shape}; expected a square matrix")
    Bu = frozen(np.zeros((n, 0))) if Bu is None else matrix("Bu", Bu, rows=n)
    Bw = frozen(np.eye(n)) if Bw is None else matrix("Bw", Bw, rows=n)
    if not Bw.size:
        raise InputError("Bw has no columns; for a plant with no disturbance give w_rms=0")
    return A, Bu, Bw


def _noise(rms_name: str, rms: Any, covariance_name: str, second_moment: Any, size: int) -> Array:
    if (rms is None) == (second_moment is None):
        problem = "neither was given" if rms is None else "both were given"
        raise InputError(f"give exactly one of {rms_name} and {covariance_name}; {problem}")
    if rms is None:
        return covariance(covariance_name, second_moment, size)
    return frozen(np.diag(levels(rms_name, rms, size) ** 2))


def _names(argument: str, names: Any, letter: str, size: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{index + 1}" for index in range(size))
    names = [names] if isinstance(names, str) else names
    instance(argument, names, list | tuple | np.ndarray, "a list of names")
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{argument} must be names that are not empty; got {names!r:.60}")
    if len(names) != size:
        raise InputError(f"{argument} has {len(names)} names; expected {size}")
    if len(set(names)) != size:
        raise InputError(f"{argument} repeats a name: {names!r:.60}")
    return tuple(map(str, names))


def _units(units: Any, names: tuple[str, ...]) -> dict[str, str]:
    if units is None:
        return {}
    instance("units", units, Mapping, "a mapping from a signal's name to its unit")
    for name, unit in units.items():
        choice("name in units", name, names)
        instance(f"the unit of {name!r}", unit, str, "text")
    return dict(units)
