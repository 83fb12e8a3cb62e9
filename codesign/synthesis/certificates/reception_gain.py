"""The freedom that the all-silent certificate leaves in L1."""

import numpy as np
import scipy

from ...numerics.arrays import Array
from ...numerics.equations import gramian
from .dissipation import error_map
from .filter import Filter

# L1 keeps within this level set of its ellipsoid, whose boundary is 1.
INSIDE = 0.98
LOG_MULTIPLIERS = np.arange(-70, 70, 0.05)


def reception_gain(found: Filter, noise: float, deviation: float) -> Array:
    """For one sensor, the L1 of least expected error on reception for which (9) still holds.

    A received sample has no deviation, so P and γ admit a whole ellipsoid of gains, L0 among
    them. The expected error grows with the distance from the Kalman gain for the error that
    builds up in silence, so L1 is the point of the ellipsoid nearest to that gain.
    """
    system, L0, P, gamma = found
    A, B, C, W, n = system.A, system.B, system.C, system.W, len(system.A)
    silent = error_map(A, B, C, L0, np.array([np.hypot(noise, deviation)]))
    prior = A @ gramian(silent[:, :n], silent[:, n:] @ silent[:, n:].T) @ A.T + B @ B.T
    innovation_variance = (C @ prior @ C.T).item() + noise**2
    if deviation == 0 or innovation_variance <= 0:
        return L0
    kalman_gain = prior @ C.T / innovation_variance

    # The inequality is (I − L C) Σ (I − L C)ᵀ + L Lᵀ/γv ≺ P⁻¹, with Σ as on the theory page.
    root = np.linalg.cholesky(P).T
    propagated = scipy.linalg.solve_triangular(np.linalg.cholesky(P - W.T @ W), A.T, lower=True)
    Sigma = propagated.T @ propagated + B / gamma[:-1] @ B.T
    S = (C @ Sigma @ C.T).item() + noise / (gamma[-1] * (noise + deviation)) + 1e-300
    centre = Sigma @ C.T / S
    slack = np.eye(n) - root @ (Sigma - S * centre @ centre.T) @ root.T
    squared_radii, axes = np.linalg.eigh(slack / S)
    squared_radii = np.maximum(squared_radii, 1e-30)
    target = axes.T @ root @ (kalman_gain - centre).ravel()
    # Each multiplier gives the nearest point of one level set. Take the outermost that is inside.
    points = target * squared_radii / (squared_radii + np.exp(LOG_MULTIPLIERS)[:, None])
    nearest = points[np.argmax(np.sum(points**2 / squared_radii, axis=1) <= INSIDE)]
    L1 = centre + scipy.linalg.solve_triangular(root, axes @ nearest)[:, None]
    return min(L0, L1, key=lambda L: float(np.linalg.norm(root @ (L - kalman_gain))))
