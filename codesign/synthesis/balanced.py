"""A problem in coordinates that solvers can handle, whatever the user's units."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from ..model.plant import Plant
from ..model.plant_parts import Discrete
from ..numerics.arrays import Array, Mask
from ..numerics.balancing import Balancing, balance, ratio_or_zero, root_diagonal
from ..numerics.equations import gramian
from ..numerics.kalman import steady_kalman
from ..numerics.observability import undetectable_mode
from ..numerics.sampling import balancing_scale
from .problem import Problem, diffusion_gramian

# No measurement error is taken as less than this part of its output's scale.
LEAST_LEVEL = 1e-6
# Added to a controllability Gramian, so that a state which nothing excites still has a size.
LEAST_VARIANCE = 1e-12
# A fictitious disturbance: its variance when choosing coordinates, its size on a mode on the unit
# circle, and what each unit of a mode's growth per step adds to that size.
FICTITIOUS_VARIANCE = 1e-10
FICTITIOUS_SIZE = 1e-9
FICTITIOUS_SIZE_PER_GROWTH = 1e-5


@dataclass(frozen=True)
class BalancedSystem:
    """The problem on the sensors `used`, with states, outputs and error all near unit size.

    The user's state is `to_user` times this one's, and likewise for the two units. B may end in
    fictitious disturbances, which a certificate leaves out.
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

    @property
    def n_disturbances(self) -> int:
        return self.B.shape[1]

    def error_dynamics(self, L: Array) -> Array:
        """(I − L C) A."""
        return (np.eye(len(L)) - L @ self.C) @ self.A

    def user_gain(self, L: Array) -> Array:
        gain = np.zeros((len(self.to_user), len(self.used)))
        gain[:, self.used] = self.to_user @ L / self.sensor_unit
        return gain

    def own_gain(self, gain: Array) -> Array:
        return self.from_user @ gain[:, self.used] * self.sensor_unit

    def user_root(self, P: Array) -> Array:
        """The factor of the Lyapunov matrix P in the user's units."""
        return self.error_unit * np.linalg.cholesky(P).T @ self.from_user

    def balancing(self, L: Array, gamma: Array) -> Balancing:
        """The change of state that balances the error dynamics of L, with inputs weighed by γ."""
        kept, F = np.eye(len(L)) - L @ self.C, self.error_dynamics(L)
        inputs = np.hstack((kept @ self.B, L)) / np.sqrt(gamma)
        return balance(
            gramian(F, inputs @ inputs.T + LEAST_VARIANCE * np.eye(len(L))),
            gramian(F.T, self.W.T @ self.W),
        )

    def transformed(self, change: Balancing) -> "BalancedSystem":
        return replace(
            self,
            A=change.T_inverse @ self.A @ change.T,
            B=change.T_inverse @ self.B,
            C=self.C @ change.T,
            W=self.W @ change.T,
            to_user=self.to_user @ change.T,
            from_user=change.T_inverse @ self.from_user,
        )

    def for_all_sensors(self, values: Array, unused: float) -> Array:
        """Values of the used sensors, spread over all of the plant's."""
        full = np.full(len(self.used), float(unused))
        full[self.used] = values
        return full


def balanced_system(problem: Problem, used: Mask, levels: Array) -> BalancedSystem:
    """Coordinates for the sensors `used`, whose measurement errors are about `levels`.

    They balance the error dynamics of a Kalman filter, which puts a certificate's P near I.
    """
    if problem.via_schur_form:
        return _via_schur_form(problem, used, levels)
    levels = np.maximum(levels, LEAST_LEVEL * problem.output_scale[used])
    levels = np.maximum(levels, problem.least_level[used])
    C = problem.plant.C[used] / levels[:, None]
    size = _state_sizes(problem, C)
    A, B = problem.plant.A * size / size[:, None], problem.B / size[:, None]
    C, W = C * size, problem.W / problem.error_scale * size
    fictitious = _fictitious_disturbances(A, B)
    # In these coordinates a state of about 1/‖C‖ shows above the sensors' noise.
    least_size = problem.regularisation * max(np.linalg.norm(B), 1 / (np.linalg.norm(C) or 1))
    variance = max(FICTITIOUS_VARIANCE, least_size**2)
    Q = B @ B.T + variance * fictitious.directions @ fictitious.directions.T
    sizes = np.maximum(fictitious.sizes, least_size)
    L = steady_kalman(A, Q, C, np.eye(len(C))).gain
    kept = np.eye(len(A)) - L @ C
    T, T_inverse, hankel_norm = balance(
        gramian(kept @ A, kept @ Q @ kept.T + L @ L.T + LEAST_VARIANCE * np.eye(len(A))),
        gramian((kept @ A).T, W.T @ W),
    )
    output_size = np.maximum(1, np.linalg.norm(C @ T, axis=1))
    return BalancedSystem(
        A=T_inverse @ A @ T,
        B=T_inverse @ np.hstack((B, fictitious.directions * sizes)),
        C=C @ T / output_size[:, None],
        W=W @ T / hankel_norm,
        used=used,
        to_user=size[:, None] * T,
        from_user=T_inverse / size,
        sensor_unit=levels * output_size,
        error_unit=problem.error_scale * hankel_norm,
    )


def _via_schur_form(problem: Problem, used: Mask, levels: Array) -> BalancedSystem:
    plant, scale = problem.plant, balancing_scale(problem.plant.A)[:, None]
    T, U = scipy.linalg.schur(plant.A / scale * scale.T)
    to_user, from_user = scale * U, U.T / scale.T
    plant = Plant(A=Discrete(T), Bw=from_user @ plant.Bw, C=plant.C @ to_user, Q=plant.Q, R=plant.R)
    triangular = replace(problem, plant=plant, W=problem.W @ to_user, via_schur_form=False)
    system = balanced_system(triangular, used, levels)
    return replace(system, to_user=to_user @ system.to_user, from_user=system.from_user @ from_user)


def _state_sizes(problem: Problem, C: Array) -> Array:
    """The change in each state that shows above the noise in an output, or in the error."""
    Wc = problem.controllability_gramian
    outputs = C / np.hypot(1, root_diagonal(C @ Wc @ C.T))[:, None]
    outputs = np.vstack((outputs, problem.W / problem.error_scale))
    observability = root_diagonal(diffusion_gramian(problem.plant.A.T, outputs.T))
    controllability = root_diagonal(Wc)
    unobserved_size = np.where(controllability > 0, controllability, 1)
    return np.where(observability > 0, ratio_or_zero(1, observability), unobserved_size)


class _Disturbances(NamedTuple):
    directions: Array
    sizes: Array


def _fictitious_disturbances(A: Array, B: Array) -> _Disturbances:
    """Tiny disturbances that make (A, B) stabilisable.

    Without them the optimum is approached as an undisturbed mode's gain goes to zero, and never
    reached.
    """
    directions = np.zeros((len(A), 0))
    sizes: list[float] = []
    generic = np.random.default_rng(0)
    while len(sizes) < len(A):
        if (mode := undetectable_mode(A.T, np.hstack((B, directions)).T)) is None:
            break
        directions = np.column_stack((directions, generic.uniform(0.5, 1.5, len(A))))
        growth = max(0, abs(mode.eigenvalue) - 1)
        sizes.append(FICTITIOUS_SIZE + FICTITIOUS_SIZE_PER_GROWTH * growth)
    return _Disturbances(directions, np.array(sizes))


class Filter(NamedTuple):
    """L, P and γ of the all-silent inequality, in the coordinates of `system`.

    γ lists the disturbances, then the sensors.
    """

    system: BalancedSystem
    L: Array
    P: Array
    gamma: Array


class SwitchedFilter(NamedTuple):
    """Gains for silence and for reception, with P and each channel's share of the squared bound."""

    L0: Array
    L1: Array
    P: Array
    shares: Array
