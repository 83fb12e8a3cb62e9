"""The central H∞ filter for given weights γ, and a barrier for the set of feasible weights.

The barrier is the filter's entropy, −log det(I − W Σ Wᵀ) for its posterior Σ, plus the log det of
its prior. Both are convex in γ and grow steep at the edge of the set. The entropy alone would miss
an edge set by a slow mode, as it weighs modes by bandwidth. γ lists the disturbances, then the
sensors.

The prior is never formed: with precise sensors it is so much the larger that Σ would be lost in it.
Its log det is that of Σ + εI plus that of the innovations' covariance.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ...errors import SolverError
from ...numerics.arrays import Array
from ...numerics.equations import riccati
from ..balanced import BalancedSystem
from ..certificates.dissipation import error_map
from ..certificates.filter import Filter

EPSILON = 1e-6
# Σ counts as semidefinite if this part of its trace, added to its diagonal, makes it definite.
ROUNDING = 1e-14
# γ is raised by these parts in turn, until the bounded-real equation has a solution.
SLACKS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)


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
