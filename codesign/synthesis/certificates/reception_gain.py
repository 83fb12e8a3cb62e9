"""The freedom that the all-silent certificate leaves in L1."""

import numpy as np
import scipy

from ...numerics.arrays import Array
from ...numerics.equations import gramian
from ..problem import Filter, System
from .dissipation import error_map


def reception_gain(system: System, found: Filter, noise: float, deviation: float) -> Array:
    """For one sensor, the L1 of least expected error on reception for which (9) still holds.

    A received sample has no deviation, so P and γ admit a whole ellipsoid of gains, L0 among
    them. The expected error grows with the distance from the Kalman gain for the error that
    builds up in silence, so L1 is the point of the ellipsoid nearest to that gain.
    """
    A, B, C, W, (L0, P, gamma) = system.A, system.B, system.C, system.W, found
    n = len(A)
    silent = error_map(A, B, C, L0, np.array([np.hypot(noise, deviation)]))
    prior = A @ gramian(silent[:, :n], silent[:, n:] @ silent[:, n:].T) @ A.T + B @ B.T
    surprise = (C @ prior @ C.T).item() + noise**2
    if deviation == 0 or surprise <= 0:
        return L0
    kalman = prior @ C.T / surprise

    root = np.linalg.cholesky(P).T
    spent = scipy.linalg.solve_triangular(np.linalg.cholesky(P - W.T @ W), A.T, lower=True)
    worst = spent.T @ spent + B / gamma[:-1] @ B.T
    spread = (C @ worst @ C.T).item() + noise / (gamma[-1] * (noise + deviation)) + 1e-300
    centre = worst @ C.T / spread
    slack = np.eye(n) - root @ (worst - spread * centre @ centre.T) @ root.T
    sizes, axes = np.linalg.eigh(slack / spread)
    sizes, target = np.maximum(sizes, 1e-30), axes.T @ root @ (kalman - centre).ravel()
    # Each multiplier gives the nearest point of one level set. Take the outermost that is inside.
    points = target * sizes / (sizes + np.exp(np.arange(-70, 70, 0.05))[:, None])
    nearest = points[np.argmax(np.sum(points**2 / sizes, axis=1) <= 0.98)]
    L1 = centre + scipy.linalg.solve_triangular(root, axes @ nearest)[:, None]
    return min(L0, L1, key=lambda L: float(np.linalg.norm(root @ (L - kalman))))
