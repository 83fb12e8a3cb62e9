"""Plain, slow versions of the papers' equations, sharing no code with the package."""

import cvxpy as cp
import numpy as np
from scipy.stats import truncnorm


def printed_bound(plant, delta, spread=3**-0.5):
    """The least bound from (9) for one sensor and one disturbance, transcribed as it stands."""
    A, B, C, n = plant.A, plant.Bw, plant.C, plant.n_states
    P = [cp.Variable((n, n), symmetric=True) for _ in range(2)]
    Q = [cp.Variable((n, n)) for _ in range(2)]
    X = [cp.Variable((n, 1)) for _ in range(2)]
    gamma = cp.Variable(3)
    constraints = []
    for i in range(2):
        kept = Q[i] - X[i] @ C
        inputs = cp.hstack([kept @ B, -X[i], -(1 - i) * X[i]])
        for j in range(2):
            rows = [
                [Q[i] + Q[i].T - P[i], kept @ A, inputs],
                [(kept @ A).T, P[j] - np.eye(n), np.zeros((n, 3))],
                [inputs.T, np.zeros((3, n)), cp.diag(gamma)],
            ]
            constraints.append(cp.bmat(rows) >> 0)
    powers = np.array([plant.Q.item(), plant.R.item(), (spread * delta) ** 2])
    return np.sqrt(cp.Problem(cp.Minimize(powers @ gamma), constraints).solve(cp.CLARABEL))


def worst_sinusoid(design, spread, frequencies=400):
    """The largest error in permanent silence from sinusoids at their levels, aligned in phase."""
    plant, L, n = design.plant, design.L0, design.plant.n_states
    kept = np.eye(n) - L @ plant.C
    levels = plant.v_rms + spread * np.where(np.isfinite(design.deltas), design.deltas, 0)
    inputs = np.hstack((kept @ plant.Bw * plant.w_rms, L * levels))
    angles = np.r_[np.linspace(0, np.pi, frequencies), np.angle(np.linalg.eigvals(kept @ plant.A))]
    worst = 0
    for angle in angles:
        G = design.weights @ np.linalg.solve(
            np.exp(1j * angle) * np.eye(n) - kept @ plant.A, inputs
        )
        phases = np.exp(1j * np.angle(np.linalg.svd(G)[2][0].conj()))
        worst = max(worst, np.linalg.norm(G @ phases))
    return worst


def send_on_delta(y, delta, strict=False, max_interval=np.inf, min_interval=1):
    """Which samples of one sensor are sent."""
    sent, last, when = np.zeros(len(y), dtype=bool), None, 0
    for k, value in enumerate(y):
        if last is not None:
            moved = abs(value - last) > delta if strict else abs(value - last) >= delta
            if not (moved and k - when >= min_interval) and k - when < max_interval:
                continue
        sent[k], last, when = True, value, k
    return sent


def kalman(plant, y, u, received, P0, silence):
    """A Kalman filter. `silence(k, i, state)` gives a silent sensor's value and extra variance."""
    A, C, H = plant.A, plant.C, plant.Bw @ plant.Q @ plant.Bw.T
    x, P, estimates = np.zeros(len(A)), P0, []
    state = {"last": np.full(len(C), np.nan), "when": np.zeros(len(C)), "fit": np.zeros(len(C))}
    state["slope"] = np.zeros(len(C))
    for k in range(len(y)):
        state["prediction"] = C @ x
        readings = [
            (y[k, i], 0) if got else silence(k, i, state) for i, got in enumerate(received[k])
        ]
        used = [i for i, reading in enumerate(readings) if reading and np.isfinite(reading[0])]
        if used:
            values, extra = np.array([readings[i] for i in used]).T
            S = C[used] @ P @ C[used].T + plant.R[np.ix_(used, used)] + np.diag(extra)
            K = P @ C[used].T @ np.linalg.inv(S)
            x, P = x + K @ (values - C[used] @ x), P - K @ C[used] @ P
        for i in np.flatnonzero(received[k]):
            if np.isfinite(state["last"][i]):
                state["slope"][i] = (C[i] @ x - state["fit"][i]) / (k - state["when"][i])
            state["last"][i], state["when"][i], state["fit"][i] = y[k, i], k, C[i] @ x
        estimates.append(x)
        x, P = A @ x + plant.Bu @ u[k], A @ P @ A.T + H
    return np.array(estimates)


def truncated_kalman(plant, y, received, P0, delta):
    """One sensor, no input: match the moments of y's prediction cut to the band."""
    A, c, H = plant.A, plant.C[0], plant.Bw @ plant.Q @ plant.Bw.T
    x, P, estimates = np.zeros(len(A)), P0, []
    for k in range(len(y)):
        S = c @ P @ c + plant.R.item()
        K, sigma = P @ c / S, np.sqrt(S)
        if received[k]:
            last, mean, variance = y[k], y[k], 0
        else:
            low, high = (last + np.array([-delta, delta]) - c @ x) / sigma
            mean, variance = truncnorm.stats(low, high, loc=c @ x, scale=sigma)
        x, P = x + K * (mean - c @ x), P - np.outer(K, K) * (S - variance)
        estimates.append(x)
        x, P = A @ x, A @ P @ A.T + H
    return np.array(estimates)


def observer(plant, y, u, received, L0, L1):
    """Equation (7) of Peñarrocha et al."""
    x, last, estimates = np.zeros(plant.n_states), np.full(plant.n_sensors, np.nan), []
    for k in range(len(y)):
        last = np.where(received[k], y[k], last)
        x = x + np.where(received[k], L1, L0) @ np.nan_to_num(last - plant.y0 - plant.C @ x)
        estimates.append(x)
        x = plant.A @ x + plant.Bu @ (u[k] - plant.u0)
    return np.array(estimates)
