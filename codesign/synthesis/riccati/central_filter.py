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
    """Σ is the prior, and `posterior` is Σ⁺."""

    gamma: Array
    prior: Array
    posterior: Array
    gain: Array
    barrier: float
    poles: Any


def central_filter(
    system: BalancedSystem, gamma: Array, extra_noise: Array | float = 0.0
) -> CentralFilter | None:
    """The filter whose weighted error has gain below one, or None if there is none.

    `extra_noise` is the covariance of one more disturbance, whose weight is one.
    """
    A, B, C, W = system.A, system.B, system.C, system.W
    p, identity = B.shape[1], np.eye(len(A))
    information = C.T * gamma[p:] @ C
    prior = riccati(A, information - W.T @ W, B / gamma[:p] @ B.T + extra_noise)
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
