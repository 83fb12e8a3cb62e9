"""The peer: the printed LMIs in plain cvxpy, with a bisection."""

import cvxpy as cp
import numpy as np

BISECTIONS = 20


def _mirrored(lower):
    sizes = [row[-1].shape[0] for row in lower]

    def block(i, j):
        if j > i:
            return block(j, i).T
        return np.zeros((sizes[i], sizes[j])) if lower[i][j] is None else lower[i][j]

    return cp.bmat([[block(i, j) for j in range(len(sizes))] for i in range(len(sizes))])


def _least_square_bound(plant, delta, gamma, lmis):
    cost = gamma[0] * plant.Q.item() + gamma[1] * plant.R.item() + gamma[2] * delta**2 / 3
    try:
        return cp.Problem(cp.Minimize(cost), [lmi >> 0 for lmi in lmis]).solve(cp.CLARABEL)
    except cp.SolverError:
        return np.inf


def theorem_1(plant, delta):
    """One solve of (9), for one sensor and one disturbance."""
    A, B, C, n = plant.A, plant.Bw, plant.C, plant.n_states
    P = [cp.Variable((n, n), symmetric=True) for _ in range(2)]
    Q, X = ([cp.Variable((n, columns)) for _ in range(2)] for columns in (n, 1))
    gamma = [cp.Variable((1, 1)) for _ in range(3)]
    lmis = [
        _mirrored([
            [Q[i] + Q[i].T - P[i]],
            [((Q[i] - X[i] @ C) @ A).T, P[j] - np.eye(n)],
            [((Q[i] - X[i] @ C) @ B).T, None, gamma[0]],
            [-X[i].T, None, None, gamma[1]],
            [-(1 - i) * X[i].T, None, None, None, gamma[2]],
        ])
        for i in range(2)
        for j in range(2)
    ]  # fmt: skip
    return _least_square_bound(plant, delta, gamma, lmis)


def theorem_2(plant, delta, mean_step):
    """One solve of (14)."""
    A, B, C, n = plant.A, plant.Bw, plant.C, plant.n_states
    P, X0, X1 = cp.Variable((n, n), symmetric=True), cp.Variable((n, 1)), cp.Variable((n, 1))
    gamma = [cp.Variable((1, 1)) for _ in range(3)]
    p1 = mean_step / (delta + mean_step)
    p0 = 1 - p1
    lmi = _mirrored([
        [p0 * P],
        [None, p1 * P],
        [p0 * ((P - X0 @ C) @ A).T, p1 * ((P - X1 @ C) @ A).T, P - np.eye(n)],
        [p0 * ((P - X0 @ C) @ B).T, p1 * ((P - X1 @ C) @ B).T, None, gamma[0]],
        [-p0 * X0.T, -p1 * X1.T, None, None, gamma[1]],
        [-p0 * X0.T, None, None, None, None, gamma[2]],
    ])  # fmt: skip
    return _least_square_bound(plant, delta, gamma, [lmi])


def bisection(square_bound, rms_max, high=4.0):
    low = 0.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if square_bound(middle) <= rms_max**2 else (low, middle)
    return low
