"""The central H∞ filter for given weights γ, and a barrier for the set of feasible weights.

The barrier is the filter's entropy, −log det(I − W Σ⁺ Wᵀ), plus log det(Σ + εI). Both are convex
in γ and grow steep at the edge of the set. The entropy alone would miss an edge set by a slow
mode, since it weighs modes by bandwidth. γ lists the disturbances, then the sensors.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ...errors import SolverError
from ...numerics.arrays import Array
from ...numerics.equations import gramian, riccati
from ..balanced import BalancedSystem
from ..certificates.dissipation import error_map
from ..certificates.filter import Filter

EPSILON = 1e-6
# Σ counts as semidefinite if this part of its trace, added to its diagonal, makes it definite.
ROUNDING = 1e-14
# γ is raised by these parts in turn, until the bounded-real equation has a solution.
SLACKS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)


class CentralFilter(NamedTuple):
    """Σ is the prior, and `posterior` is Σ⁺."""

    gamma: Array
    prior: Array
    posterior: Array
    gain: Array
    barrier: float
    poles: Any


class Derivatives(NamedTuple):
    gradient: Array
    hessian: Array


def central_filter(system: BalancedSystem, gamma: Array) -> CentralFilter | None:
    """The filter whose weighted error has gain below one, or None if there is none."""
    A, B, C, W = system.A, system.B, system.C, system.W
    p, identity = B.shape[1], np.eye(len(A))
    information = C.T * gamma[p:] @ C
    prior = riccati(A, information - W.T @ W, B / gamma[:p] @ B.T)
    if (
        prior is None
        or scipy.linalg.lapack.dpotrf(prior + (ROUNDING * prior.trace() + 1e-30) * identity)[1]
    ):
        return None
    prior_factor, failed = scipy.linalg.lapack.dpotrf(prior + EPSILON * identity)
    if failed:
        return None
    posterior = scipy.linalg.lapack.dgesv(identity + prior @ information, prior)[2]
    posterior = (posterior + posterior.T) / 2
    entropy_factor, failed = scipy.linalg.lapack.dpotrf(np.eye(len(W)) - W @ posterior @ W.T)
    if failed:
        return None
    # Beyond the edge, rounding can let the doubling settle on a solution that does not stabilise.
    poles = np.linalg.eigvals(
        scipy.linalg.lapack.dgesv(identity + (information - W.T @ W) @ prior, A.T)[2]
    )
    if np.abs(poles).max() >= 1:
        return None
    gain = posterior @ C.T * gamma[p:]
    barrier = 2 * float(
        np.log(prior_factor.diagonal()).sum() - np.log(entropy_factor.diagonal()).sum()
    )
    return CentralFilter(gamma, prior, posterior, gain, barrier, poles)


def with_storage_function(system: BalancedSystem, central: CentralFilter, powers: Array) -> Filter:
    """P from the error dynamics' bounded-real equation, which works even if Σ is singular."""
    change = system.balancing(central.gain, central.gamma)
    system, L = system.transformed(change), change.T_inverse @ central.gain
    n, W = len(system.A), system.W
    M = error_map(system.A, system.B, system.C, L, np.ones(len(system.C)))
    F, inputs = M[:, :n], M[:, n:]
    for slack in SLACKS:
        gamma = with_slack(central.gamma, powers, slack)
        if (P := riccati(F.T, -inputs / gamma @ inputs.T, W.T @ W)) is not None:
            return Filter(system, L, P, gamma)
    raise SolverError("the gain from the Riccati equation does not meet its own bound")


def with_slack(gamma: Array, powers: Array, slack: float) -> Array:
    """γ raised so that powers·γ grows by the part `slack`."""
    # A channel that the gain all but cancels has a tiny γ, and needs more than its share.
    equal_shares = powers @ gamma / max(len(powers), 1) / powers
    return gamma + slack * (gamma + equal_shares) / 2


def barrier_derivatives(system: BalancedSystem, point: CentralFilter) -> Derivatives:
    """The barrier's gradient and Hessian for relative changes of γ.

    The entropy is log det(I + G⁺Σ) − log det(I + GΣ), where G⁺ = CᵀΓC and G = G⁺ − WᵀW. Σ moves
    with γ as the Riccati equation dictates, which one adjoint Lyapunov equation accounts for.
    """
    A, W, p = system.A, system.W, system.n_disturbances
    B, C = system.B / np.sqrt(point.gamma[:p]), system.C * np.sqrt(point.gamma[p:, None])
    identity, M_plus = np.eye(len(A)), point.posterior
    # E = (I + ΣG)⁻¹, M = EΣ and N = GE, each written as a correction to its G⁺ version.
    E_plus = identity - M_plus @ C.T @ C
    N_plus = C.T @ C @ E_plus
    worst_case_weight = W.T @ scipy.linalg.lapack.dgesv(np.eye(len(W)) - W @ M_plus @ W.T, W)[2]
    E = E_plus + M_plus @ worst_case_weight @ E_plus
    M = M_plus + M_plus @ worst_case_weight @ M_plus
    N = N_plus - E_plus.T @ worst_case_weight @ E_plus
    F = A @ E
    K = scipy.linalg.lapack.dgesv(point.prior + EPSILON * identity, identity)[2]
    adjoint = gramian(F.T, N_plus - N + K)
    forcing = np.concatenate((B, A @ M @ C.T), axis=1).T
    X = gramian(F, -forcing[:, :, None] * forcing[:, None, :])  # dΣ for each channel
    S, S_plus = C @ M @ C.T, C @ M_plus @ C.T
    excitation = forcing @ adjoint @ forcing.T
    gradient = -excitation.diagonal().copy()
    gradient[p:] += (S_plus - S).diagonal()

    def traces(left: Array, right: Array) -> Array:
        """tr(left Xᵢ right Xⱼ) for every pair of channels."""
        return (left @ X).reshape(len(X), -1) @ (X @ right).reshape(len(X), -1).T

    def forms(left: Array, right: Array) -> Array:
        """leftₛ Xᵢ rightₛ for every channel i and sensor s."""
        return np.sum(left @ X * right, axis=2)

    hessian = traces(N - 2 * F.T @ adjoint @ F, N) - traces(N_plus, N_plus) - traces(K, K)
    CE, CE_plus = C @ E, C @ E_plus
    mixed = forms(CE_plus, CE_plus) - forms(CE, CE + 2 * forcing[p:] @ adjoint @ F)
    hessian[:, p:] += mixed
    hessian[p:, :] += mixed.T
    hessian[p:, p:] += S * (S + 2 * excitation[p:, p:]) - S_plus**2
    hessian[:p, :p] += np.diag(2 * excitation.diagonal()[:p])
    return Derivatives(gradient, (hessian + hessian.T) / 2)
