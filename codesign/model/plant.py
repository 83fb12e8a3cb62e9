"""The linear plant and its noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array
from ..numerics.sampling import sampled_noise, zero_order_hold
from .arguments import (
    by_name,
    choice,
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
from .foreign_systems import TRANSFER_FUNCTION, has_tf2ss_layout, read_system
from .plant_parts import (
    Discrete,
    NoiseKeywords,
    PlantKeywords,
    SignalKeywords,
    continuous_look,
    dynamics,
    feedthrough,
    noise_covariance,
    per_signal,
    signal_names,
    unit_text,
    valid_range,
)

RANGE_ROUNDING = 1e-14
Weights = ArrayLike | Literal["outputs"] | None


@dataclass(frozen=True, eq=False, init=False)
class Plant:
    """A discrete linear plant, with one sensor per row of C::

        x[k+1] = A x + Bu (u − u0) + Bw w
        y − y0 = C x + D (u − u0) + v

    Parameters
    ----------
    A, C : array_like
        Shaped (n, n) and (m, n). A flat list is read as the row or column that fits.
    Bw : array_like, optional
        How the disturbance w enters. The default is I.
    Bu, D : array_like, optional
        How the known input u enters the state and the output. The defaults are no input and zero.
    w_rms, v_rms : array_like, optional
        The RMS of each channel of w and of v, or one value for all.
    Q, R : array_like, optional
        The covariance of w and of v, in place of `w_rms` and `v_rms`. One that rounding has left
        slightly indefinite is raised until it is semidefinite.
    dt : float, optional
        The sampling period in seconds.
    inputs, outputs, states : sequence of str, optional
        Names. The defaults are u1, y1, x1 and so on.
    units : mapping of str to str, optional
        A unit for any of the names.
    u0, y0 : array_like, optional
        The operating point. Inputs and measurements go in and out as the rig shows them, while x
        is a deviation.
    w_max, v_max : array_like, optional
        The most that each channel of w and of v can be in size, which a tolerance that always
        holds needs. With no level given, the RMS is that of a noise spread evenly within them.
    ranges : mapping of str to (float, float), optional
        The lowest and highest valid value of any output or state. Both ends take a reading outside
        its range as missing, and a radio packs a number with a range into fewer bytes.
    wraps : mapping of str to float, optional
        The period of any output that wraps, such as 360 for a wind vane. The sensor unwraps it.

    Raises
    ------
    InputError
        If a shape, a value or a name is wrong, or a noise is given twice or not at all.

    Warns
    -----
    UserWarning
        If A looks like the matrix of a continuous model.

    Examples
    --------
    >>> plant = cs.Plant(A=[[1, 0.1], [0, 1]], Bw=[0, 1], C=[1, 0], w_rms=0.5, v_rms=0.1)
    >>> plant.n_states, plant.n_sensors, plant.Q.item()
    (2, 1, 0.25)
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
    w_max: Array | None
    v_max: Array | None
    ranges: Mapping[str, tuple[float, float]]
    wraps: Mapping[str, float]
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
        w_max: ArrayLike | None = None,
        v_max: ArrayLike | None = None,
        ranges: Mapping[str, ArrayLike] | None = None,
        wraps: Mapping[str, float] | None = None,
    ) -> None:
        is_known_discrete = isinstance(A, Discrete)
        A, Bu, Bw = dynamics(A, Bu, Bw)
        C = matrix("C", C, columns=len(A))
        if not len(C):
            raise InputError("C has no rows; expected one row per sensor")
        inputs = signal_names("inputs", inputs, "u", Bu.shape[1])
        outputs = signal_names("outputs", outputs, "y", len(C))
        w_max = None if w_max is None else levels("w_max", w_max, Bw.shape[1])
        v_max = None if v_max is None else levels("v_max", by_name(v_max, outputs), len(C))
        set_fields(
            self,
            A=A,
            Bu=Bu,
            Bw=Bw,
            C=C,
            D=feedthrough(D, len(C), Bu.shape[1]),
            Q=noise_covariance("w_rms", w_rms, "Q", Q, Bw.shape[1], w_max),
            R=noise_covariance("v_rms", by_name(v_rms, outputs), "R", R, len(C), v_max),
            w_max=w_max,
            v_max=v_max,
            dt=None if dt is None else positive("dt", dt),
            inputs=inputs,
            outputs=outputs,
            states=signal_names("states", states, "x", len(A)),
            u0=vector("u0", 0 if u0 is None else by_name(u0, inputs), Bu.shape[1]),
            y0=vector("y0", 0 if y0 is None else by_name(y0, outputs), len(C)),
        )
        set_fields(
            self,
            units=per_signal("units", units, inputs + outputs + self.states, unit_text),
            ranges=per_signal("ranges", ranges, outputs + self.states, valid_range),
            wraps=per_signal("wraps", wraps, outputs, positive),
        )
        if not is_known_discrete and (reason := continuous_look(A)):
            warn(
                f"A is taken as discrete, x[k+1] = A x, but looks continuous: {reason}. For "
                "dx/dt = A x use Plant.from_continuous, or continuous = true in a problem file."
            )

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
        **others: Unpack[SignalKeywords],
    ) -> "Plant":
        """Sample dx/dt = A x + Bu u + Bw w exactly, with u held over each period.

        Parameters
        ----------
        A, C, Bu, Bw : array_like
            The continuous model. `Bu` and `Bw` are optional, as for `Plant`.
        dt : float
            The sampling period in seconds.
        w_rms : array_like, optional
            The RMS of a w that is held like u, since white noise has no finite RMS.
        Q : array_like, optional
            The spectral density of a white w, in place of `w_rms`.
        **others
            The other keywords of `Plant`. `v_rms` or `R` describe each sample.

        Returns
        -------
        Plant
            In the same states. A density becomes a covariance `Q` per step, with `Bw` = I.

        Raises
        ------
        InputError
            As for `Plant`, or if the sampled poles are not exp(λ dt) for the continuous λ.

        Examples
        --------
        >>> plant = cs.Plant.from_continuous(A=-2, C=1, w_rms=1, v_rms=0.1, dt=0.5)
        >>> round(plant.A.item(), 4)
        0.3679
        """
        model, dt = dynamics(A, Bu, Bw), positive("dt", dt)
        if Q is not None and others.get("w_max") is not None:
            raise InputError(
                "a white w with the density Q has no w_max; give w_rms, or w_max alone"
            )
        noise = noise_covariance("w_rms", w_rms, "Q", Q, model.Bw.shape[1], others.get("w_max"))
        sampled = zero_order_hold(model.A, dt)
        Bu, Bw = sampled.hold @ model.Bu, sampled.hold @ model.Bw
        if Q is not None:
            Bw, noise = None, sampled_noise(model.A, model.Bw @ noise @ model.Bw.T, dt)
        plant = cls(A=Discrete(sampled.A), Bu=Bu, Bw=Bw, C=C, Q=noise, dt=dt, **others)
        is_converted = others.get("states") is None and any(
            has_tf2ss_layout(model.A, B, plant.C) for B in (model.Bu, model.Bw)
        )
        origin = TRANSFER_FUNCTION if is_converted else ""
        set_fields(plant, _had_density=Q is not None, _state_origin=origin)
        return plant

    @classmethod
    def from_statespace(
        cls, sys: Any, *, dt: float | None = None, **others: Unpack[NoiseKeywords]
    ) -> "Plant":
        """A plant from a python-control or `scipy.signal` system, whose B becomes `Bu`.

        Parameters
        ----------
        sys : system
            In state-space, transfer-function or zero-pole form, with any number of inputs and
            outputs. Its timebase is read as its own library defines it.
        dt : float, optional
            The sampling period in seconds. A continuous system needs it.
        **others
            The noise, `Bw`, names and operating point, as for `Plant` or for `from_continuous`.

        Returns
        -------
        Plant
            The states of a transfer function are arbitrary, so design with ``weights="outputs"``.

        Raises
        ------
        InputError
            If `sys` has no state-space form or no timebase, or `dt` is missing or contradicts it.

        Warns
        -----
        UserWarning
            If rounding a transfer function's coefficients can move its poles far.

        Examples
        --------
        >>> from scipy import signal
        >>> lead = signal.lti([2, 1], [1, 1])
        >>> cs.Plant.from_statespace(lead, dt=0.1, w_rms=1, v_rms=0.1).D.item()
        2.0
        """
        system = read_system(sys, dt)
        if repeated := sorted(others.keys() & {"A", "Bu", "C", "D"}):
            raise InputError(f"{repeated[0]} comes from sys; do not give it as well")
        build = cls.from_continuous if system.is_continuous else cls
        plant = build(**{**system.keywords, **others})
        set_fields(plant, _state_origin=system.state_origin)
        return plant

    def replace(self, **changes: Unpack[PlantKeywords]) -> "Plant":
        """A copy with some keywords of the discrete model changed. Nothing is sampled again.

        Parameters
        ----------
        **changes
            Keywords of `Plant`. A noise level replaces the covariance, and the other way round.

        Returns
        -------
        Plant

        Raises
        ------
        InputError
            As for `Plant`, or for a new `dt` or spectral density, which need sampling again.
        """
        if "Q" in changes and self._had_density:
            raise InputError(
                "this plant's Q was a spectral density, and replace would take the new one as a "
                "covariance per step. Call from_continuous with the new Q."
            )
        keywords = {field.name: getattr(self, field.name) for field in fields(self)}
        if not self.D.any():
            del keywords["D"]
        if not self.n_inputs:
            del keywords["inputs"], keywords["u0"]
        for level, second_moment in (("w_rms", "Q"), ("v_rms", "R")):
            if level in changes:
                del keywords[second_moment]
        keywords.update(changes, A=Discrete(numbers("A", changes.get("A", self.A))))
        plant = Plant(**keywords)
        if "A" not in changes and self.dt and plant.dt not in (None, self.dt):
            raise InputError(
                "replace does not sample the model again, so it cannot change dt alone. Call "
                "from_continuous with the new dt."
            )
        set_fields(plant, _had_density=self._had_density, _state_origin=self._state_origin)
        return plant

    @property
    def n_states(self) -> int:
        """The length of x."""
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        """The length of u."""
        return self.Bu.shape[1]

    @property
    def n_sensors(self) -> int:
        """The length of y."""
        return len(self.C)

    @property
    def w_rms(self) -> Array:
        """The RMS of each channel of w."""
        return np.sqrt(np.diag(self.Q))

    @property
    def v_rms(self) -> Array:
        """The RMS of each sensor's noise."""
        return np.sqrt(np.diag(self.R))


def check_plant(plant: object) -> None:
    instance("plant", plant, Plant, "a Plant (see Plant.from_statespace for other systems)")


def valid_readings(plant: Plant, y: Array) -> Array:
    """With NaN for each reading that is outside its output's range. Time may come first."""
    return _within(limits_of(plant, plant.outputs, is_message=False), y) if plant.ranges else y


def valid_message(plant: Plant, names: Sequence[str], values: Array) -> Array:
    """The same for the numbers of a message, in which an angle is unwrapped."""
    return _within(limits_of(plant, names, is_message=True), values) if plant.ranges else values


def limits_of(plant: Plant, names: Sequence[str], *, is_message: bool) -> Array:
    """A row (lowest, highest) of what is valid, for each name."""
    known = {name for name in plant.ranges if not (is_message and name in plant.wraps)}
    ends = np.array([plant.ranges[name] if name in known else (-np.inf, np.inf) for name in names])
    # The top of a message's grid may round to just above its range.
    return ends + RANGE_ROUNDING * np.abs(ends).max(axis=1, keepdims=True) * [-1, 1]


def _within(limits: Array, values: Array) -> Array:
    return np.where((limits[:, 0] <= values) & (values <= limits[:, 1]), values, np.nan)


def unwrapped(plant: Plant, y: Array, previous: Array) -> Array:
    """Rows of readings, with each that wraps moved by whole periods to be nearest the one before.

    `previous` holds each output's last unwrapped reading, or NaN, and is kept up to date.
    """
    for name, period in plant.wraps.items():
        i, y = plant.outputs.index(name), y.copy()
        if (taken := np.isfinite(y[:, i])).any():
            readings = y[taken, i]
            steps = np.diff(readings, prepend=readings[0] if np.isnan(previous[i]) else previous[i])
            y[taken, i] = readings - period * np.cumsum(np.floor(steps / period + 0.5))
            previous[i] = y[taken, i][-1]
    return y


def state_noise(plant: Plant) -> Array:
    """Covariance of Bw w."""
    return plant.Bw @ plant.Q @ plant.Bw.T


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
