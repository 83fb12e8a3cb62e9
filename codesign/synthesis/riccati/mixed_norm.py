"""The mixed H2/H∞ cost of a gain, and its gradient.

z = x̂_Kalman − x̂ follows z⁺ = a − L δ, where a = F z + (K − L) ν and F = (I − L C) A. Against the
worst δ at the price δᵀ Γ δ, the mean of ‖W z‖² is the value J of a linear-quadratic game.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ...numerics.arrays import Array
from ...numerics.equations import gramian, riccati
from ..allocation.traffic import QuadraticBound
from ..balanced import BalancedSystem
from ..certificates.innovations import Innovations

# P counts as semidefinite if this part of its trace, added to its diagonal, makes it definite.
ROUNDING = 1e-12
# Every state has this weight at least, or the gain could run off in directions that have none.
LEAST_WEIGHT = 1e-10
EDGE_SLACKS = (0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


class Game(NamedTuple):
    """P solves the bounded-real equation. The worst δ is `policy` a, and `M` is Γ − Lᵀ P L."""

    L: Array
    gamma: Array
    F: Array
    P: Array
    M: Array
    policy: Array
    value: float


class Setting(NamedTuple):
    """A balanced system and its Kalman filter. `link_deviation` is in the user's units."""

    system: BalancedSystem
    kalman: Innovations
    link_deviation: Array

    def powers(self, allowances: Array) -> Array:
        """Each deviation's mean square in the system's units."""
        return ((self.link_deviation + allowances) / self.system.sensor_unit) ** 2

    def quadratic_bound(self, game: Game) -> QuadraticBound:
        unit = self.system.error_unit**2
        return QuadraticBound(
            constant=unit * (self.kalman.error_variance + game.value),
            gamma=unit * game.gamma / self.system.sensor_unit**2,
            offset=self.link_deviation,
        )


class Gradient(NamedTuple):
    """By L and by log γ. `residual_covariance` is that of what L multiplies, in the worst case."""

    L: Array
    log_gamma: Array
    residual_covariance: Array


def solve_game(setting: Setting, L: Array, gamma: Array, margin: Array | float = 0) -> Game | None:
    """None unless L stabilises, and the gain from δ to W z is below Γ.

    P meets the dissipation inequality by `margin`, which is added to WᵀW.
    """
    system, kalman = setting.system, setting.kalman
    F, lapack = system.A - L @ (system.C @ system.A), scipy.linalg.lapack
    weight = system.W.T @ system.W + LEAST_WEIGHT * np.eye(len(F)) + margin
    P = riccati(F.T, -L / gamma @ L.T, weight)
    if P is None or lapack.dpotrf(P + ROUNDING * P.trace() * np.eye(len(P)))[1]:
        return None
    PL = P @ L
    M = np.diag(gamma) - L.T @ PL
    factor, failed = lapack.dpotrf(M)
    if failed:
        return None
    policy = -lapack.dpotrs(factor, PL.T)[0]
    B = kalman.departure_input(L)
    return Game(L, gamma, F, P, M, policy, float(np.vdot(B, P @ B - PL @ (policy @ B))))


def strictly_inside(setting: Setting, game: Game, margin: float, shape: Array) -> Game | None:
    """By `margin` times `shape`, with the least rise in γ, which at the edge is far from none."""
    for slack in EDGE_SLACKS:
        gamma = game.gamma * (1 + margin + slack)
        if inside := solve_game(setting, game.L, gamma, margin * shape):
            return inside
    return None


def barrier(game: Game, padding: float) -> float:
    """log det(P + padding I) and the entropy, which both grow steep where the game has no value.

    The first also keeps slow poles away where they gain nothing.
    """
    padded = game.P + padding * np.eye(len(game.P))
    entropy = np.log(game.gamma).sum() - np.linalg.slogdet(game.M)[1]
    return float(np.linalg.slogdet(padded)[1] + entropy)


def gradient(
    setting: Setting,
    game: Game,
    value_weight: float,
    barrier_weight: float,
    padding: float,
) -> Gradient:
    """Of `value_weight` J + `barrier_weight` barrier.

    The worst δ may be held fixed when differentiating, so one Lyapunov equation gives it all. The
    barrier's gradient is that of extra noise on z and δ.
    """
    system, kalman = setting.system, setting.kalman
    L, F, P, policy, identity = game.L, game.F, game.P, game.policy, np.eye(len(game.P))
    CA, B = system.C @ system.A, kalman.departure_input(L)
    delta_noise = barrier_weight * np.linalg.inv(game.M)
    z_noise = barrier_weight * np.linalg.inv(P + padding * identity) + L @ delta_noise @ L.T
    E = identity - L @ policy  # z⁺ = E a
    EB = E @ B
    z_covariance = gramian(E @ F, value_weight * EB @ EB.T + z_noise)
    # The residual is r = C A z + ν + δ.
    r_from_z, r_from_innovation = CA + policy @ F, kalman.factor + policy @ B
    z_with_r = z_covariance @ r_from_z.T
    next_z_with_r = E @ (F @ z_with_r) + value_weight * EB @ r_from_innovation.T - L @ delta_noise
    delta_from_z, delta_from_innovation = policy @ F, policy @ B
    delta_power = (
        np.sum(delta_from_z @ z_covariance * delta_from_z, axis=1)
        + value_weight * np.sum(delta_from_innovation**2, axis=1)
        + delta_noise.diagonal()
    )
    return Gradient(
        L=-2 * P @ next_z_with_r,
        log_gamma=barrier_weight - game.gamma * delta_power,
        residual_covariance=r_from_z @ z_with_r
        + value_weight * r_from_innovation @ r_from_innovation.T
        + delta_noise,
    )
