"""Plants that the tests share."""

import numpy as np
from scipy.linalg import expm

from codesign import Plant

PAPER = Plant(
    A=[[0.613, 0.233], [0.274, 0.835]],
    Bw=[[0.232], [0.398]],
    Bu=[[0.232], [0.398]],
    C=[[0.1207, 0.4426]],
    w_rms=0.1,
    v_rms=0.01,
)
TWO_SENSORS = Plant(
    A=[[0.9, 0.1, 0.0], [0.0, 0.8, 0.1], [0.05, 0.0, 0.85]],
    Bu=[[1.0], [0.0], [0.5]],
    C=[[1.0, 0.0, 0.0], [0.0, 0.3, 1.0]],
    w_rms=[0.1, 0.02, 0.08],
    v_rms=[0.02, 0.01],
)
HARD_KINDS = (
    "generic",
    "singular A",
    "integrator",
    "lightly damped",
    "slowly sampled",
    "no sensor noise",
    "no disturbance",
    "undisturbed integrator",
)


def random_plant(seed, n=3, m=1, p=1, radius=0.95):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    return Plant(
        A=A * radius / np.abs(np.linalg.eigvals(A)).max(),
        Bw=rng.standard_normal((n, p)),
        Bu=rng.standard_normal((n, 1)),
        C=rng.standard_normal((m, n)),
        w_rms=0.1,
        v_rms=0.02,
    )


def hard_plant(kind, seed, m=1):
    """A badly scaled plant of this kind, and weights of low rank."""
    rng = np.random.default_rng([seed, HARD_KINDS.index(kind)])
    n = int(rng.integers(2, 6))
    plant = random_plant(rng, n, m, int(rng.integers(1, 3)), rng.uniform(0.8, 1.1))
    A, Bw = plant.A.copy(), plant.Bw.copy()
    if kind == "singular A":
        A[:, 0] = 0
    if "integrator" in kind:
        A *= 0.8
        A[0] = np.eye(n)[0]
        Bw[0] *= kind == "integrator"
    if kind == "lightly damped":
        A *= 0.8
        A[:2] = 0
        A[:2, :2] = 0.999 * np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    if kind == "slowly sampled":
        A = 0.99 * np.eye(n) + 0.01 * A
    if kind == "no disturbance":
        A *= 1.3
    size = 10 ** rng.uniform(-4, 4, n)
    plant = Plant(
        A=A * size[:, None] / size,
        Bw=Bw * size[:, None],
        C=plant.C / size,
        w_rms=0 if kind == "no disturbance" else 0.1,
        v_rms=0 if kind == "no sensor noise" else 0.02,
    )
    return plant, rng.standard_normal((int(rng.integers(1, n + 1)), n)) / size


def chain(n, measured, disturbed):
    """Heat diffusing along a rod, whose far end a sensor sees late and faintly."""
    A = expm(0.1 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2.02 * np.eye(n)))
    return Plant(A=A, Bw=np.eye(n)[:, disturbed], C=np.eye(n)[measured], w_rms=0.05, v_rms=0.005)
