"""The models that a fit tries: where each starts, and which of its entries may move."""

from typing import NamedTuple

import numpy as np
import scipy

from ..numerics.arrays import Array, Mask
from ..numerics.equations import spectral_radius
from .likelihood import Model, Samples

# The subspace method looks this many rows back and ahead, if the log has enough rows for that.
HORIZON = 20
ROWS_PER_LAG = 10
RIDGE = 1e-8  # on covariances of scaled signals, since smooth ones are nearly collinear
# A trend starts with this share of a step as the change in its slope.
SLOPE_SHARE = 0.05
# A state added to a smaller model starts with this pole, and these shares of its couplings.
ADDED_POLE = 0.9
ADDED_COUPLING = 0.1


class Structure(NamedTuple):
    start: Model
    free: Mask


def local_level(samples: Samples) -> Structure:
    """Each output is a random walk, seen through noise."""
    m = samples.y.shape[1]
    return _fixed_dynamics(samples, A=np.eye(m), C=np.eye(m), w=_step_sizes(samples) / 2)


def local_trend(samples: Samples) -> Structure:
    """Each output is a random walk with a slope that is one too. The levels come first."""
    identity, steps = np.eye(samples.y.shape[1]), _step_sizes(samples)
    A, C = np.kron([[1, 1], [0, 1]], identity), np.kron([[1, 0]], identity)
    return _fixed_dynamics(samples, A=A, C=C, w=np.concatenate((steps / 2, SLOPE_SHARE * steps)))


def subspace_start(samples: Samples, order: int) -> Structure:
    """A model whose states are the combinations of the past that best predict the future.

    This is canonical variate analysis. Missing samples are interpolated, for this start only.
    """
    y, u = _interpolated(samples.y), samples.u
    m, signals = y.shape[1], np.hstack((y, u))
    horizon = max(-(-order // m), min(HORIZON, len(y) // (ROWS_PER_LAG * signals.shape[1])))
    now = np.arange(horizon, len(y) - horizon)
    stretch = np.cumsum(samples.restart)
    is_unbroken = stretch[now - horizon] == stretch[now + horizon]
    if is_unbroken.mean() > 0.5:
        now = now[is_unbroken]

    def lagged(values: Array, lags: range) -> Array:
        return np.hstack([values[now + lag] for lag in lags])

    past, ahead = lagged(signals, range(-horizon, 0)), range(horizon)
    future, future_inputs = lagged(y, ahead), lagged(u, ahead)
    # What the coming inputs explain says nothing of the state.
    past_left, future_left = (_regress(part, future_inputs).residual for part in (past, future))
    past_white, future_white = _whitening(past_left), _whitening(future_left)
    correlations = future_white.T @ (future_left.T @ past_left) @ past_white
    to_state = past_white @ np.linalg.svd(correlations)[2][:order].T
    to_state = to_state @ _whitening(past @ to_state)
    x, following = past @ to_state, lagged(signals, range(1 - horizon, 1)) @ to_state

    dynamics, outputs = _regress(following, np.hstack((x, u[now]))), _regress(y[now], x)
    A, B = np.hsplit(dynamics.coefficients.T, [order])
    _, sizes, directions = np.linalg.svd(dynamics.residual, full_matrices=False)
    start = Model(
        A=A / max(1.0, spectral_radius(A)),
        B=B,
        C=outputs.coefficients.T,
        G=(directions.T * sizes)[:, :m] / np.sqrt(len(now)),
        v=outputs.residual.std(axis=0) / 2,
        y0=np.zeros(m),
        u0=np.zeros(u.shape[1]),
    )
    return general(start, samples)


def with_another_state(model: Model, samples: Samples) -> Structure:
    """A start near a fitted model, for when the subspace start leads to a poorer optimum."""
    n, m = len(model.A), len(model.C)
    channels = min(n + 1, m)
    G = np.pad(model.G, ((0, 1), (0, channels - model.G.shape[1])))
    G[n] = ADDED_COUPLING * _step_sizes(samples)[:channels]
    start = model._replace(
        A=scipy.linalg.block_diag(model.A, ADDED_POLE),
        B=np.pad(model.B, ((0, 1), (0, 0))),
        C=np.pad(model.C, ((0, 0), (0, 1)), constant_values=ADDED_COUPLING),
        G=G,
        v=np.maximum(np.abs(model.v), ADDED_COUPLING * _step_sizes(samples)),
    )
    return general(start, samples)


def set_free(model: Model, samples: Samples) -> Structure:
    """A start from a fitted local level or trend, with one disturbance for each output."""
    m, n = model.C.shape
    G = model.G.reshape(n, -1, m).sum(axis=1)
    v = np.maximum(np.abs(model.v), ADDED_COUPLING * _step_sizes(samples))
    return general(model._replace(G=G, v=v), samples)


def general(start: Model, samples: Samples) -> Structure:
    """Free every entry, but for the n² that a change of the states' basis could set at will."""
    n, moving = len(start.A), samples.moving_inputs
    start = start._replace(B=start.B * moving)
    free = Model._make(np.ones(part.shape) for part in start)
    free = free._replace(B=free.B * moving, u0=free.u0 * moving)
    still = Model._make(np.zeros(part.shape) for part in start)
    # How the model moves when the basis turns to I + εT, for each T with a single entry.
    tangents = [
        still._replace(A=T @ start.A - start.A @ T, B=T @ start.B, C=-start.C @ T, G=T @ start.G)
        for T in np.eye(n * n).reshape(-1, n, n)
    ]
    _, pivots = scipy.linalg.qr([tangent.flat() for tangent in tangents], mode="r", pivoting=True)
    is_free = free.flat() > 0
    is_free[pivots[: n * n]] = False
    return Structure(start, is_free)


def _fixed_dynamics(samples: Samples, *, A: Array, C: Array, w: Array) -> Structure:
    (m, n), inputs = C.shape, samples.u.shape[1]
    v = _step_sizes(samples) / 2
    start = Model(A, np.zeros((n, inputs)), C, np.diag(w), v, np.zeros(m), np.zeros(inputs))
    free = Model._make(np.zeros(part.shape) for part in start)._replace(G=np.eye(n), v=np.ones(m))
    return Structure(start, free.flat() > 0)


def _step_sizes(samples: Samples) -> Array:
    steps = np.diff(_interpolated(samples.y), axis=0)[~samples.restart[1:]]
    return np.hypot(np.sqrt(np.mean(steps**2, axis=0)), samples.least_noise)


def _interpolated(y: Array) -> Array:
    rows, filled = np.arange(len(y)), np.zeros(y.shape)
    for column, taken in enumerate(np.isfinite(y).T):
        if taken.any():
            filled[:, column] = np.interp(rows, rows[taken], y[taken, column])
    return filled


class _Regression(NamedTuple):
    coefficients: Array
    residual: Array


def _regress(target: Array, regressors: Array) -> _Regression:
    """Least squares with an intercept, which is not returned."""
    target, regressors = target - target.mean(axis=0), regressors - regressors.mean(axis=0)
    ridge = RIDGE * len(target) * np.eye(regressors.shape[1])
    coefficients = np.linalg.solve(regressors.T @ regressors + ridge, regressors.T @ target)
    return _Regression(coefficients, target - regressors @ coefficients)


def _whitening(values: Array) -> Array:
    """A matrix that gives the columns unit variance and no correlation."""
    variances, directions = np.linalg.eigh(values.T @ values / len(values))
    return directions / np.sqrt(np.abs(variances) + RIDGE)
