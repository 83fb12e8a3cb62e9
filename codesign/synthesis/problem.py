"""A design problem, and the same problem in coordinates that solvers can handle."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..model.plant import Plant
from ..numerics.arrays import Array, Mask
from ..numerics.equations import gramian, noise_factor, short_gramian
from ..numerics.kalman import steady_kalman
from .detectability import hidden_mode


@dataclass(frozen=True)
class Problem:
    """A plant, the error weights and, unless Δ is given, the budget."""

    plant: Plant
    W: Array
    budget: float | None = None

    @cached_property
    def noise_factor(self) -> Array:
        return noise_factor(self.plant.Q)

    @cached_property
    def B(self) -> Array:
        """The disturbance's input matrix, for channels of unit power."""
        return self.plant.Bw @ self.noise_factor

    @cached_property
    def _reach(self) -> Array:
        return _spread(self.plant.A, self.B)

    @cached_property
    def _importance(self) -> Array:
        """How much an error in each state adds to the weighted error."""
        return _root_diagonal(_spread(self.plant.A.T, self.W.T))

    @cached_property
    def error_scale(self) -> float:
        """The budget, or failing that an error that this plant's noise could cause."""
        if self.budget is not None:
            return self.budget
        if (driven := np.sum(self.W @ self._reach * self.W)) > 0:
            return float(np.sqrt(driven))
        return float(np.linalg.norm(_ratio(self.plant.v_rms, self._sensitivity))) or 1.0

    @cached_property
    def _sensitivity(self) -> Array:
        return np.linalg.norm(_ratio(self.plant.C, self._importance), axis=1)

    @cached_property
    def output_scale(self) -> Array:
        """The change in each output that goes with an error of `error_scale`."""
        C = self.plant.C
        driven = np.sqrt(np.abs(np.sum(self.W @ self._reach * self.W)))
        scale = _ratio(_root_diagonal(C @ self._reach @ C.T), driven)
        scale = np.where(scale > 1e-6 * self._sensitivity, scale, self._sensitivity)
        return np.where(
            scale > 0, scale * self.error_scale, np.where(self.plant.v_rms > 0, self.plant.v_rms, 1)
        )

    def balanced(self, used: Mask, levels: Array) -> "System":
        """Coordinates for the sensors `used`, whose measurement errors are about `levels`.

        They balance the error dynamics of a Kalman filter, which puts a certificate's P near I.
        """
        A, B, W = self.plant.A, self.B, self.W / self.error_scale
        levels = np.maximum(levels, 1e-6 * self.output_scale[used])
        C = self.plant.C[used] / levels[:, None]
        size = self._state_sizes(C)
        A, B, C, W = A * size / size[:, None], B / size[:, None], C * size, W * size
        phantom, strength = _phantom_disturbances(A, B)
        H = B @ B.T + 1e-10 * phantom @ phantom.T
        gain = steady_kalman(A, H, C, np.eye(len(C))).gain
        kept = np.eye(len(A)) - gain @ C
        T, inverse, peak = _balance(
            gramian(kept @ A, kept @ H @ kept.T + gain @ gain.T + 1e-12 * np.eye(len(A))),
            gramian((kept @ A).T, W.T @ W),
        )
        extra = np.maximum(1, np.linalg.norm(C @ T, axis=1))
        return System(
            A=inverse @ A @ T,
            B=inverse @ np.hstack((B, phantom * strength)),
            C=C @ T / extra[:, None],
            W=W @ T / peak,
            used=used,
            to_user=size[:, None] * T,
            from_user=inverse / size,
            sensor_unit=levels * extra,
            error_unit=self.error_scale * peak,
        )

    def _state_sizes(self, C: Array) -> Array:
        """The change in each state that shows above the noise in an output, or in the error."""
        seen = C / np.hypot(1, _root_diagonal(C @ self._reach @ C.T))[:, None]
        seen = np.vstack((seen, self.W / self.error_scale))
        sight = _root_diagonal(_spread(self.plant.A.T, seen.T))
        reach = _root_diagonal(self._reach)
        return np.where(sight > 0, _ratio(1, sight), np.where(reach > 0, reach, 1))


@dataclass(frozen=True)
class System:
    """The problem on some of its sensors, with states, outputs and error all near unit size.

    B may end in phantom disturbances, which a certificate leaves out.
    """

    A: Array
    B: Array
    C: Array
    W: Array
    used: Mask
    to_user: Array
    from_user: Array
    sensor_unit: Array
    error_unit: float

    def user_gain(self, L: Array) -> Array:
        gain = np.zeros((len(self.A), len(self.used)))
        gain[:, self.used] = self.to_user @ L / self.sensor_unit
        return gain

    def user_root(self, P: Array) -> Array:
        return self.error_unit * np.linalg.cholesky(P).T @ self.from_user

    def around(self, gain: Array, gamma: Array) -> tuple["System", Array]:
        """The system in states that balance this gain's error dynamics, and the gain in them."""
        kept = np.eye(len(gain)) - gain @ self.C
        inputs = np.hstack((kept @ self.B, gain)) / np.sqrt(gamma)
        T, inverse, _ = _balance(
            gramian(kept @ self.A, inputs @ inputs.T + 1e-12 * np.eye(len(gain))),
            gramian((kept @ self.A).T, self.W.T @ self.W),
        )
        moved = replace(
            self,
            A=inverse @ self.A @ T,
            B=inverse @ self.B,
            C=self.C @ T,
            W=self.W @ T,
            to_user=self.to_user @ T,
            from_user=inverse @ self.from_user,
        )
        return moved, inverse @ gain

    def for_all(self, values: Array, unused: float) -> Array:
        """Values of the used sensors, spread over all of the plant's."""
        full = np.full(len(self.used), float(unused))
        full[self.used] = values
        return full


class Filter(NamedTuple):
    """A gain, with P and γ for the all-silent inequality. γ lists disturbances, then sensors."""

    gain: Array
    P: Array
    gamma: Array


def _phantom_disturbances(A: Array, B: Array) -> tuple[Array, Array]:
    """Directions and sizes of tiny disturbances for modes that neither decay nor are disturbed.

    Without them the optimum is approached as such a mode's gain goes to zero, and never reached.
    """
    directions = np.zeros((len(A), 0))
    strengths: list[float] = []
    generic = np.random.default_rng(0)
    while len(strengths) < len(A) and (found := hidden_mode(A.T, np.hstack((B, directions)).T)):
        directions = np.column_stack((directions, generic.uniform(0.5, 1.5, len(A))))
        strengths.append(1e-9 + 1e-5 * max(0, abs(found[0]) - 1))
    return directions, np.array(strengths)


def _balance(reach: Array, sight: Array) -> tuple[Array, Array, float]:
    """T and T⁻¹ that make both Gramians the same diagonal, and the largest Hankel value.

    The Gramians are padded first, so that T stays well conditioned when they are singular.
    """
    size = _root_diagonal(reach)
    reach, sight = reach / np.outer(size, size), sight * np.outer(size, size)
    padding = 1e-6 * np.eye(len(size))
    try:
        left = np.linalg.cholesky(sight + padding * (np.diag(sight) + 1e-6 * sight.trace()))
        right = np.linalg.cholesky(reach + padding)
        U, hankel, Vt = np.linalg.svd(left.T @ right)
    except np.linalg.LinAlgError:
        raise SolverError("the plant is too ill-conditioned to balance; reduce its order") from None
    scale = np.sqrt(hankel / hankel[0])
    inverse = (left @ U / (scale * hankel[0])).T / size
    return size[:, None] * right @ Vt.T / scale, inverse, float(hankel[0])


def _spread(A: Array, B: Array) -> Array:
    """The Gramian over the n² or so steps it takes to diffuse along n states."""
    return short_gramian(A, B @ B.T, 2 * len(A).bit_length() + 2)


def _root_diagonal(X: Array) -> Array:
    return np.sqrt(np.abs(X.diagonal()))


def _ratio(top: Array | float, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)
