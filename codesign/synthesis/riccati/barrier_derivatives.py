"""The derivatives of the central filter's barrier, for relative changes of γ.

The entropy is log det(I + G⁺Σ) − log det(I + GΣ), where G⁺ = CᵀΓC and G = G⁺ − WᵀW. Σ moves with
γ as the Riccati equation dictates, so one adjoint Lyapunov equation gives the whole gradient.
"""

from functools import cached_property

import numpy as np
import scipy

from ...numerics.arrays import Array
from ...numerics.equations import doubled_powers, gramian_from_powers
from ..balanced import BalancedSystem
from .central_filter import EPSILON, CentralFilter

# The squared norm of F^(2^k) beyond which a sum changes too little to matter to a search.
TAIL = 1e-12


class BarrierDerivatives:
    """The Hessian takes a Lyapunov equation per channel, and its product with a vector two."""

    def __init__(self, system: BalancedSystem, point: CentralFilter) -> None:
        A, W, p = system.A, system.W, system.n_disturbances
        B, C = system.B / np.sqrt(point.gamma[:p]), system.C * np.sqrt(point.gamma[p:, None])
        identity, M_plus, solve = np.eye(len(A)), point.posterior, scipy.linalg.lapack.dgesv
        # E = (I + ΣG)⁻¹, M = EΣ and N = GE, each written as a correction to its G⁺ version.
        E_plus = identity - M_plus @ C.T @ C
        N_plus = C.T @ (C @ E_plus)
        worst_case_weight = W.T @ solve(np.eye(len(W)) - W @ M_plus @ W.T, W)[2]
        correction = worst_case_weight @ E_plus
        E = E_plus + M_plus @ correction
        N = N_plus - E_plus.T @ correction
        MC = M_plus @ C.T + M_plus @ (worst_case_weight @ (M_plus @ C.T))
        F = A @ E
        K = solve(point.prior + EPSILON * identity, identity)[2]

        self._p, self._powers = p, doubled_powers(F, TAIL)
        adjoint = self._adjoint(N_plus - N + K)
        # Channel i changes Σ by Xᵢ = −Σₖ Fᵏ fᵢ fᵢᵀ Fᵏᵀ, where fᵢ is row i of the forcing.
        self._forcing = forcing = np.concatenate((B, A @ MC), axis=1).T
        S, S_plus = C @ MC, C @ M_plus @ C.T
        excitation = forcing @ adjoint @ forcing.T
        self.gradient = -excitation.diagonal().copy()
        self.gradient[p:] += (S_plus - S).diagonal()

        # The Hessian has tr(left Xᵢ right Xⱼ) for each pair of the first list, leftₛ Xᵢ rightₛ
        # between channel i and sensor s for each of the second, and a part with no X in it.
        self._traces = [(N - 2 * F.T @ adjoint @ F, N), (-N_plus, N_plus), (-K, K)]
        CE, CE_plus = C @ E, C @ E_plus
        self._forms = [(CE_plus, CE_plus), (-CE, CE + 2 * forcing[p:] @ adjoint @ F)]
        self._direct = np.diag(2 * excitation.diagonal())
        self._direct[p:, p:] = S * (S + 2 * excitation[p:, p:]) - S_plus**2

    @cached_property
    def hessian(self) -> Array:
        forcing, p = self._forcing, self._p
        X = gramian_from_powers(self._powers, -forcing[:, :, None] * forcing[:, None, :])
        hessian = self._direct.copy()
        for left, right in self._traces:
            hessian += (left @ X).reshape(len(X), -1) @ (X @ right).reshape(len(X), -1).T
        mixed = self._mixed(X)
        hessian[:, p:] += mixed
        hessian[p:, :] += mixed.T
        return (hessian + hessian.T) / 2

    def hessian_times(self, direction: Array) -> Array:
        forcing, p = self._forcing, self._p
        X = gramian_from_powers(self._powers, -forcing.T * direction @ forcing)
        weight = sum(left @ X @ right for left, right in self._traces)
        weight += sum(left.T * direction[p:] @ right for left, right in self._forms)
        product = self._direct @ direction - np.sum(forcing @ self._adjoint(weight) * forcing, 1)
        product[p:] += self._mixed(X)
        return product

    def _mixed(self, X: Array) -> Array:
        return np.sum([left @ X * right for left, right in self._forms], axis=(0, -1))

    def _adjoint(self, weight: Array) -> Array:
        return gramian_from_powers([power.T for power in self._powers], weight)
