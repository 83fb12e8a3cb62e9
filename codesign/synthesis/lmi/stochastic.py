"""The SDPs that shape Y for several sensors."""

from typing import Any

import cvxpy as cp
import numpy as np

from ...errors import InputError
from ...numerics.arrays import Array
from ...numerics.equations import noise_factor
from ..balanced import BalancedSystem, balanced_system
from ..problem import Problem
from .solving import solve, solver_name, symmetric

MAX_STATES = 40
# Theorem 7 inverts Q and R, so it is used only if their balanced eigenvalues exceed this.
LEAST_DEFINITE = 1e-6


def least_weight(
    problem: Problem, P_max: Array | None, Pi: Array, levels: Array, solver: str | None
) -> Array:
    """The Y of least tr(`Pi` Y). `levels` is a guess at Y^(-1/2), which only sets the scale."""
    plant, n, m = problem.plant, problem.plant.n_states, problem.plant.n_sensors
    if n > MAX_STATES:
        raise InputError(
            f"the SDP for several sensors takes up to {MAX_STATES} states, and the plant has {n}. "
            "Use design_for_rate(), or design_max_delta()."
        )
    system = balanced_system(problem, np.ones(m, dtype=bool), np.hypot(plant.v_rms, levels))
    units = np.outer(system.sensor_unit, system.sensor_unit)
    Y, S = cp.Variable((m, m), PSD=True), cp.Variable((n, n), symmetric=True)
    R = plant.R / units
    if P_max is None:
        T = cp.Variable((len(system.W),) * 2, symmetric=True)
        constraints = [
            _gain_form(system, R, S, Y, is_prior=False),
            symmetric([[S], [system.W, T]]) >> 0,
            cp.trace(T) <= (problem.error_scale / system.error_unit) ** 2,
        ]
    else:
        is_definite = all(
            np.linalg.eigvalsh(X)[0] > LEAST_DEFINITE for X in (system.B @ system.B.T, R)
        )
        constraints = [
            _theorem_7(system, R, S, Y)
            if is_definite
            else _gain_form(system, R, S, Y, is_prior=True),
            S >> np.linalg.inv(system.from_user @ P_max @ system.from_user.T),
        ]
    cost = Pi / units
    solve(
        cp.Problem(cp.Minimize(cp.trace(cost / cost.trace() @ Y)), constraints), solver_name(solver)
    )
    eigenvalues, axes = np.linalg.eigh(Y.value)
    return axes * np.maximum(eigenvalues, 0) @ axes.T / units


def _theorem_7(system: BalancedSystem, R: Array, S: Any, Y: Any) -> Any:
    """Theorem 7 of Han et al. (2015). S is the inverse of a bound on the prior covariance."""
    A, C = system.A, system.C
    Q_inverse, R_inverse = np.linalg.inv(system.B @ system.B.T), np.linalg.inv(R)
    return symmetric([
        [S + A.T @ Q_inverse @ A + C.T @ R_inverse @ C],
        [Q_inverse @ A, Q_inverse - S],
        [R_inverse @ C, 0, Y + R_inverse],
    ]) >> 0  # fmt: skip


def _gain_form(system: BalancedSystem, R: Array, S: Any, Y: Any, *, is_prior: bool) -> Any:
    """S⁻¹ bounds the error covariance of the gain S⁻¹ Z under measurement noise R + Y⁻¹."""
    A, B, C, V = system.A, system.B, system.C, noise_factor(R)
    Z = cp.Variable(C.T.shape)
    SF, S_kept = (S @ A - Z @ C, S) if is_prior else ((S - Z @ C) @ A, S - Z @ C)
    return symmetric([
        [S],
        [SF.T, S],
        [(S_kept @ B).T if B.size else 0, 0, np.eye(B.shape[1])],
        [(Z @ V).T if V.size else 0, 0, 0, np.eye(V.shape[1])],
        [Z.T, 0, 0, 0, Y],
    ]) >> 0  # fmt: skip
