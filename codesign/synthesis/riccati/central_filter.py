"""The central H∞ filter for given weights γ, and a barrier for the set of feasible weights.

The barrier is the filter's entropy, −log det(I − W Σ Wᵀ) for its posterior Σ, plus the log det of
its prior. Both are convex in γ and grow steep at the edge of the set. The entropy alone would miss
an edge set by a slow mode, as it weighs modes by bandwidth. γ lists the disturbances, then the
sensors.

The prior is never formed: with precise sensors it is so much the larger that Σ would be lost in it.
Its log det is that of Σ + εI plus that of the innovations' covariance.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...errors import SolverError
from ...numerics.arrays import Array
from ...numerics.equations import doubled_powers, gramian, gramian_from_powers, riccati
from ..balanced import BalancedSystem, Filter
from ..certificates.dissipation import error_map
from ..start_up import Loop, sped_up

EPSILON = 1e-6
# Σ counts as semidefinite if this part of its trace, added to its diagonal, makes it definite.
ROUNDING = 1e-14
# γ is raised by these parts in turn, until the bounded-real equation has a solution.
SLACKS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)

# The squared norm of F^(2^k) beyond which a sum changes too little to matter to a search.
TAIL = 1e-12

# The bound is blind to noise in states that have no weight, but a sensor that predicts is not. So
# over a forecast of 2 to this power steps, a faster gain may add no more than the squared bound.
FORECAST_DOUBLINGS = 5


class CentralFilter(NamedTuple):
    """With every channel scaled by the root of its γ, and the worst case fed back,

        error⁺ = F error + B channels,   innovations = C error + D channels,

    for innovations of unit covariance. V is Wᵀ (I − W Σ Wᵀ)⁻¹ W.
    """

    gamma: Array
    gain: Array
    barrier: float
    posterior: Array
    V: Array
    F: Array
    B: Array
    C: Array
    D: Array
    poles: Any


def central_filter(
    system: BalancedSystem, gamma: Array, extra: Array | None = None
) -> CentralFilter | None:
    """The filter whose weighted error has gain below one, or None if there is none.

    `extra` holds more columns of B, whose weights are one.
    """
    A, W, p, lapack = system.A, system.W, system.n_disturbances, scipy.linalg.lapack
    (m, n), sensor_scale = system.C.shape, np.sqrt(gamma[p:])
    B, C = system.B / np.sqrt(gamma[:p]), system.C * sensor_scale[:, None]
    B = B if extra is None else np.hstack((extra, B))
    # First correct for what one step's channels show in the sensors. That leaves a Riccati
    # equation in the posterior whose terms are all near 1.
    Q, R = np.linalg.qr(np.vstack(((C @ B).T, np.eye(m))))
    whiten, B = np.linalg.inv(R).T, np.hstack((B, np.zeros((n, m))))
    first_gain, C = B @ Q, whiten @ C @ A
    F, B = A - first_gain @ C, B - first_gain @ Q.T
    if (Sigma := riccati(F, C.T @ C - W.T @ W, B @ B.T)) is None:
        return None
    _, is_indefinite = lapack.dpotrf(Sigma + (ROUNDING * Sigma.trace() + 1e-30) * np.eye(n))
    entropy_factor, is_too_large = lapack.dpotrf(np.eye(len(W)) - W @ Sigma @ W.T)
    if is_indefinite or is_too_large:
        return None
    V = W.T @ lapack.dpotrs(entropy_factor, W)[0]
    worst_case = np.eye(n) + Sigma @ V
    MC = worst_case @ (Sigma @ C.T)
    try:
        posterior_factor = np.linalg.cholesky(Sigma + EPSILON * np.eye(n))
        whiten_again = np.linalg.inv(np.linalg.cholesky(np.eye(m) + C @ MC))
    except np.linalg.LinAlgError:
        return None
    second_gain = F @ MC @ whiten_again.T @ whiten_again
    F, B = (F - second_gain @ C) @ worst_case, B - second_gain @ Q.T
    # Beyond the edge, rounding can let the doubling settle on a solution that does not stabilise.
    if np.abs(poles := np.linalg.eigvals(F)).max() >= 1:
        return None
    log_innovations = -_log_det(whiten) - _log_det(whiten_again)
    return CentralFilter(
        gamma=gamma,
        gain=(first_gain + second_gain) @ whiten * sensor_scale,
        barrier=2 * (_log_det(posterior_factor) + log_innovations - _log_det(entropy_factor)),
        posterior=Sigma,
        V=V,
        F=F,
        B=B,
        C=whiten_again @ C @ worst_case,
        D=whiten_again @ Q.T,
        poles=poles,
    )


def _log_det(triangular: Array) -> float:
    return float(np.log(np.abs(triangular.diagonal())).sum())


def with_storage_function(system: BalancedSystem, L: Array, gamma: Array, powers: Array) -> Filter:
    """P from the error dynamics' bounded-real equation, which works even if Σ is singular."""
    change = system.balancing(L, gamma)
    system, L = system.transformed(change), change.T_inverse @ L
    n, W = len(system.A), system.W
    M = error_map(system.A, system.B, system.C, L, np.ones(len(system.C)))
    F, inputs = M[:, :n], M[:, n:]
    for slack in SLACKS:
        raised = with_slack(gamma, powers, slack)
        if (P := riccati(F.T, -inputs / raised @ inputs.T, W.T @ W)) is not None:
            return Filter(system, L, P, raised)
    raise SolverError("the gain from the Riccati equation does not meet its own bound")


def with_slack(gamma: Array, powers: Array, slack: float) -> Array:
    """γ raised so that powers·γ grows by the part `slack`."""
    # A channel that the gain all but cancels has a tiny γ, and needs more than its share.
    equal_shares = powers @ gamma / max(len(powers), 1) / powers
    return gamma + slack * (gamma + equal_shares) / 2


class BarrierDerivatives:
    """For relative changes d of γ.

    They move Σ by X = F X Fᵀ − B diag(d) Bᵀ, so one adjoint Lyapunov equation gives the gradient.
    To second order the gain moves too, by U = F X Cᵀ − B diag(d) Dᵀ, which lowers Σ. The
    innovations' covariance moves by G = C X Cᵀ − D diag(d) Dᵀ, and by each sensor's own scaling.
    The Hessian takes a Lyapunov equation per channel, and its product with a vector two.
    """

    def __init__(self, point: CentralFilter) -> None:
        F, B, C, D, V = point.F, point.B, point.C, point.D, point.V
        K = np.linalg.inv(point.posterior + EPSILON * np.eye(len(F)))
        self._point, self._powers = point, doubled_powers(F, TAIL)
        self._Y = self._adjoint(K + V + C.T @ C)
        excitation = np.sum(B * (self._Y @ B), axis=0) + np.sum(D**2, axis=0)
        is_sensor = np.arange(len(excitation)) >= len(excitation) - len(C)
        self.gradient = is_sensor - excitation
        self._diagonal = 2 * excitation - is_sensor
        # The Hessian has tr(left Xᵢ right Xⱼ) for each of these pairs.
        self._traces = [(V + 2 * (F.T @ self._Y @ F + C.T @ C), V), (-K, K)]

    @cached_property
    def hessian(self) -> Array:
        F, B, C, D = self._point.F, self._point.B, self._point.C, self._point.D
        X = gramian_from_powers(self._powers, -_outer_products(B, B))
        XC = X @ C.T
        U, G = F @ XC - _outer_products(B, D), C @ XC - _outer_products(D, D)
        hessian = np.diag(self._diagonal) - 2 * _inner_products(self._Y @ U, U)
        hessian -= _inner_products(G, G)
        for left, right in self._traces:
            hessian += _inner_products(left @ X, X @ right)
        return (hessian + hessian.T) / 2

    def hessian_times(self, direction: Array) -> Array:
        F, B, C, D = self._point.F, self._point.B, self._point.C, self._point.D
        X = gramian_from_powers(self._powers, -B * direction @ B.T)
        YU = self._Y @ (F @ (X @ C.T) - B * direction @ D.T)
        G = C @ X @ C.T - D * direction @ D.T
        weight = sum(left @ X @ right for left, right in self._traces)
        weight -= (2 * F.T @ YU + C.T @ G) @ C
        through_B = np.sum(B * (2 * YU @ D - self._adjoint(weight) @ B), axis=0)
        return through_B + np.sum(D * (G @ D), axis=0) + self._diagonal * direction

    def _adjoint(self, weight: Array) -> Array:
        return gramian_from_powers([power.T for power in self._powers], weight)


def _outer_products(first: Array, second: Array) -> Array:
    """A stack: of each column of one matrix with the same column of another."""
    return first.T[:, :, None] * second.T[:, None, :]


def _inner_products(first: Array, second: Array) -> Array:
    """Of each matrix in one stack with each in another."""
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T


def faster_filter(found: Filter, powers: Array, slack_per_loss: float) -> Filter | None:
    """One that settles sooner, or None. Each part of loss allows γ `slack_per_loss` more."""
    system, L, _, gamma = found

    def redesign(extra: Array, loss: float) -> CentralFilter | None:
        trial = central_filter(system, with_slack(gamma, powers, loss * slack_per_loss), extra)
        if trial is None or forecast_noise(trial.gain) > forecast_noise(L) + powers @ gamma:
            return None
        return trial

    def forecast_noise(gain: Array) -> float:
        """The mean square that white noise in the sensors leaves in a weighted forecast."""
        forecast = gramian(system.A.T, system.W.T @ system.W, FORECAST_DOUBLINGS)
        noise = gain * powers[system.n_disturbances :] @ gain.T
        error = gramian(system.error_dynamics(gain), noise)
        return float(np.vdot(forecast, error)) / 2**FORECAST_DOUBLINGS

    # 1/γ plays the part of a sensor's noise variance. The weighted error limits the noise too.
    innovations = np.sqrt(gamma[system.n_disturbances :, None]) * system.C @ system.A
    loop = Loop(system.error_dynamics(L), np.vstack((innovations, system.W)))
    with suppress(SolverError, np.linalg.LinAlgError):
        faster = sped_up(loop, redesign, lambda central: system.error_dynamics(central.gain))
        return faster and with_storage_function(system, faster.gain, faster.gamma, powers)
    return None
