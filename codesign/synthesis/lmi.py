"""Every SDP, and the one function that calls a solver.

The compact forms are equivalent to the printed ones and a few times smaller. With the error map
F − L H, X = P L and Y ⪰ Xᵀ P⁻¹ X, the next value of the Lyapunov function is at most
Fᵀ P F − Fᵀ X H − Hᵀ Xᵀ F + Hᵀ Y H, with equality for the least Y.
"""

import threading
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..errors import InputError, SolverError
from ..model.arguments import choice
from ..numerics.arrays import Array
from ..numerics.equations import noise_factor
from ..progress import count_equation
from .balanced import BalancedSystem, Filter, SwitchedFilter, balanced_system
from .certificates.dissipation import Inequality, StorageAndSupply, patterns
from .problem import Problem
from .riccati.mixed_norm import Setting
from .route import DEFAULT_SOLVER

SETTINGS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 20_000},
}
_CVXPY = threading.Lock()  # it compiles problems through global state

# Singular values of P below this part of the largest are rounding.
RANK_TOLERANCE = 1e-13
# A factor s below this means that the budget leaves no room.
LEAST_SCALE = 1e-6
# Added to WᵀW for fixed gains. It leaves room in every mode, which no single Lyapunov function
# could add later.
EXTRA_WEIGHT = 1e-5

MAX_STOCHASTIC_STATES = 40
# Theorem 7 inverts Q and R, so it is used only if their balanced eigenvalues exceed this.
LEAST_DEFINITE = 1e-6


def solver_name(solver: object) -> str:
    """The solver's cvxpy name, if it is installed and takes SDPs."""
    if solver is None:
        return DEFAULT_SOLVER
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

    able = [
        name
        for name, interface in SOLVER_MAP_CONIC.items()
        if {cone.__name__ for cone in interface.SUPPORTED_CONSTRAINTS} & {"PSD", "SvecPSD"}
        and interface.is_installed()
    ]
    return choice("SDP solver", solver.upper() if isinstance(solver, str) else solver, able)


def solve(problem: cp.Problem, solver: str) -> None:
    """Leave a candidate in the variables. Its status proves nothing: callers check the values."""
    count_equation()
    try:
        with _CVXPY, warnings.catch_warnings():
            # Accuracy is measured afterwards, by the certificate check.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=solver, **SETTINGS.get(solver, {}))
    except cp.SolverError as error:
        raise SolverError(f"{solver} failed. Try another solver, or name none.") from error
    if any(x.value is None or not np.isfinite(x.value).all() for x in problem.variables()):
        raise SolverError(f"{solver} gave no solution ({problem.status}). Try another solver.")


def symmetric(lower: Sequence[Sequence[Any]]) -> Any:
    """The symmetric block matrix with this lower triangle. A 0 is a zero block."""
    sizes = [row[-1].shape[0] for row in lower]

    def block(i: int, j: int) -> Any:
        if j > i:
            return block(j, i).T
        return np.zeros((sizes[i], sizes[j])) if isinstance(lower[i][j], int) else lower[i][j]

    present = [i for i, size in enumerate(sizes) if size]
    return cp.bmat([[block(i, j) for j in present] for i in present])


def diagonal(gamma: Any) -> Any:
    return cp.diag(gamma) if gamma.size > 1 else cp.reshape(gamma, (1, 1), order="C")


class _AllSilent(NamedTuple):
    P: Any
    X: Any
    constraints: list[Any]


def gain_from(P: Array, X: Array) -> Array:
    return np.linalg.lstsq(P, X, rcond=RANK_TOLERANCE)[0]


def _supply(P: Any, weight: Any, gamma: Any) -> Any:
    return symmetric([[P - weight], [0, diagonal(gamma)]])


def _all_silent(system: BalancedSystem, levels: Array, gamma: Any, scale: Any) -> _AllSilent:
    """(9) for i = j = 0, with v and δ merged into one channel of size `levels`."""
    A, B, C, W = system.A, system.B, system.C, system.W
    m, n = C.shape
    P, X, Y = (
        cp.Variable((n, n), symmetric=True),
        cp.Variable((n, m)),
        cp.Variable((m, m), symmetric=True),
    )
    F = np.hstack((A, B, np.zeros((n, m))))
    H = np.hstack((C @ A, C @ B, np.diag(levels)))
    cross = F.T @ X @ H
    next_storage = F.T @ P @ F - cross - cross.T + H.T @ Y @ H
    return _AllSilent(
        P,
        X,
        [_supply(P, scale * (W.T @ W), gamma) >> next_storage, symmetric([[P], [X.T, Y]]) >> 0],
    )


def least_bound(system: BalancedSystem, levels: Array, solver: str) -> Filter:
    """Remark 2: the least bound for measurement errors of size `levels`."""
    p = system.n_disturbances
    shares = cp.Variable(p + len(levels), nonneg=True)
    P, X, constraints = _all_silent(system, levels, shares, 1)
    solve(cp.Problem(cp.Minimize(cp.sum(shares)), constraints), solver)
    return Filter(
        system, gain_from(P.value, X.value), P.value, shares.value / np.r_[np.ones(p), levels**2]
    )


def largest_level(system: BalancedSystem, level: Array, budget: float, solver: str) -> Filter:
    """(18) for one sensor as a single SDP. `level` is a guess, which only sets the scale.

    The LMI is homogeneous once WᵀW has a factor s. With the sensor's γ fixed, s·budget² less the
    disturbances' shares is the square of the largest measurement error, over `level`².
    """
    p = system.n_disturbances
    shares, scale = cp.Variable(p + 1, nonneg=True), cp.Variable(nonneg=True)
    P, X, constraints = _all_silent(system, level, shares, scale)
    room = scale * budget**2 - cp.sum(shares)
    solve(cp.Problem(cp.Maximize(room), [*constraints, shares[p] == 1]), solver)
    if scale.value < LEAST_SCALE:
        raise SolverError("the single SDP found no room in the budget")
    gamma = shares.value / np.r_[np.ones(p), level**2]
    return Filter(system, gain_from(P.value, X.value), P.value / scale.value, gamma / scale.value)


class MeanSquareLmi:
    """(14), parametrised once. Sensors send independently, and each picks its own column of L.

    The gain applies to three signals: the innovation of a silent sensor and of a received one,
    and the deviation. The expectation needs only the mean and second moment of their switches.

    The gains also withstand the `extra` columns of B, whose shares are 1 and are left out.
    """

    def __init__(
        self, system: BalancedSystem, noise: Array, solver: str, extra: Array | None = None
    ) -> None:
        A, C, W = system.A, system.C, system.W
        B = system.B if extra is None else np.hstack((extra, system.B))
        (m, n), p = C.shape, B.shape[1]
        self._solver = solver
        self._mean, self._moment = cp.Parameter((3 * m, 3 * m)), cp.Parameter((3 * m, 3 * m))
        self._P, self._X = cp.Variable((n, n), symmetric=True), cp.Variable((n, 2 * m))
        self._shares = cp.Variable(system.n_disturbances + 2 * m, nonneg=True)
        fixed = np.ones(p - system.n_disturbances)
        gamma = cp.hstack((fixed, self._shares)) if fixed.size else self._shares
        P, X, Y = self._P, self._X, cp.Variable((2 * m, 2 * m), symmetric=True)
        F = np.hstack((A, B, np.zeros((n, 2 * m))))
        innovation = np.hstack((C @ A, C @ B, np.diag(noise), np.zeros((m, m))))
        H = np.vstack((innovation, innovation, np.eye(m, F.shape[1], F.shape[1] - m)))
        gains = np.eye(2 * m)[:, np.r_[: 2 * m, :m]]  # L0, L1 and L0 again
        cross = F.T @ (X @ gains @ self._mean) @ H
        next_storage = (
            F.T @ P @ F - cross - cross.T + H.T @ cp.multiply(self._moment, gains.T @ Y @ gains) @ H
        )
        constraints = [
            _supply(P, W.T @ W, gamma) >> next_storage,
            symmetric([[P], [X.T, Y]]) >> 0,
        ]
        self._problem = cp.Problem(cp.Minimize(cp.sum(self._shares)), constraints)

    def solve(self, sent: Array, deviation: Array) -> SwitchedFilter:
        # L0 vanishes as the deviation grows, so solve for a multiple of it that does not.
        shrink = 1 / np.maximum(1, deviation)
        switches = np.vstack((-np.diag(shrink), np.eye(len(sent)), -np.diag(shrink * deviation)))
        mean = np.concatenate((shrink, 0 * sent, shrink * deviation)) + switches @ sent
        self._mean.value = np.diag(mean)
        self._moment.value = np.outer(mean, mean) + switches * (sent * (1 - sent)) @ switches.T
        solve(self._problem, self._solver)
        L0, L1 = np.hsplit(gain_from(self._P.value, self._X.value), 2)
        return SwitchedFilter(L0 * shrink, L1, self._P.value, self._shares.value)


def analyse(conditions: list[Inequality], W: Array, solver: str) -> StorageAndSupply:
    """P and the least shares for gains that are already fixed."""
    n, size = conditions[0][0].shape
    P, shares = cp.Variable((n, n), symmetric=True), cp.Variable(size - n, nonneg=True)
    supply = _supply(P, W.T @ W + EXTRA_WEIGHT * np.eye(n), shares)
    constraints = [supply >> sum(M.T @ P @ M for M in maps) for maps in conditions]
    solve(cp.Problem(cp.Minimize(cp.sum(shares)), [*constraints, P >> 0]), solver)
    return StorageAndSupply(P.value, shares.value)


class _Theorem:
    """Theorems 1 and 2 of Peñarrocha et al. (2012), laid out as printed and parametrised once.

    The only additions are the weights WᵀW in place of I, and one γ per channel. w and v have unit
    power, so only γδ carries a level.
    """

    def __init__(self, system: BalancedSystem, noise: Array, solver: str) -> None:
        m, p = len(system.C), system.n_disturbances
        self.system, self.noise, self.solver = system, noise, solver
        self.gamma, self.power = cp.Variable(p + 2 * m, nonneg=True), cp.Parameter(m, nonneg=True)
        self.objective = cp.Minimize(cp.sum(self.gamma[:-m]) + self.power @ self.gamma[-m:])
        self.gamma_w = diagonal(self.gamma[:p]) if p else np.zeros((0, 0))
        self.gamma_v, self.gamma_delta = diagonal(self.gamma[p:-m]), diagonal(self.gamma[-m:])


class Theorem1(_Theorem):
    """(9) for all i, j. With several sensors, the all-silent inequality stands for all 4^m."""

    def __init__(self, system: BalancedSystem, noise: Array, solver: str) -> None:
        super().__init__(system, noise, solver)
        A, B, C, W, V = system.A, system.B, system.C, system.W, np.diag(noise)
        m, n = C.shape
        modes = (0, 1) if m == 1 else (0,)
        P = [cp.Variable((n, n), symmetric=True) for _ in modes]
        Q = [cp.Variable((n, n)) for _ in modes]
        X = [cp.Variable((n, m)) for _ in modes]
        constraints = [
            symmetric([
                [Q[i] + Q[i].T - P[i]],
                [((Q[i] - X[i] @ C) @ A).T, P[j] - W.T @ W],
                [((Q[i] - X[i] @ C) @ B).T if B.size else 0, 0, self.gamma_w],
                [-(X[i] @ V).T, 0, 0, self.gamma_v],
                [-(1 - i) * X[i].T, 0, 0, 0, self.gamma_delta],
            ]) >> 0
            for i in modes
            for j in modes
        ]  # fmt: skip
        self._silent = P[0], Q[0], X[0]
        self._problem = cp.Problem(self.objective, constraints)

    def solve(self, deviation: Array) -> Filter:
        """The silent mode of the solution, with γv and γδ merged."""
        self.power.value = deviation**2
        solve(self._problem, self.solver)
        P, Q, X = (variable.value for variable in self._silent)
        m, gamma = len(deviation), np.maximum(self.gamma.value, 1e-30)
        merged = 1 / (self.noise**2 / gamma[-2 * m : -m] + 1 / gamma[-m:])
        return Filter(self.system, gain_from(Q, X), P, np.concatenate((gamma[: -2 * m], merged)))


class Theorem2(_Theorem):
    """(14), with one block row per transmission pattern, each divided by the root of its p."""

    def __init__(self, system: BalancedSystem, noise: Array, solver: str) -> None:
        super().__init__(system, noise, solver)
        A, B, C, W, V = system.A, system.B, system.C, system.W, np.diag(noise)
        m, n = C.shape
        self._patterns = list(patterns(m))
        self._root_p = cp.Parameter(len(self._patterns), nonneg=True)
        P, X0, X1 = cp.Variable((n, n), symmetric=True), cp.Variable((n, m)), cp.Variable((n, m))
        modes = [
            (
                self._root_p[k],
                X0 @ np.diag(1 - alpha) + X1 @ np.diag(alpha),
                X0 @ np.diag(1 - alpha),
            )
            for k, alpha in enumerate(self._patterns)
        ]
        lmi = symmetric([
            *([*[0] * k, P] for k in range(len(modes))),
            [*(p * ((P - X @ C) @ A).T for p, X, _ in modes), P - W.T @ W],
            [*(p * ((P - X @ C) @ B).T if B.size else 0 for p, X, _ in modes), 0, self.gamma_w],
            [*(-p * (X @ V).T for p, X, _ in modes), 0, 0, self.gamma_v],
            [*(-p * silent.T for p, _, silent in modes), 0, 0, 0, self.gamma_delta],
        ])  # fmt: skip
        self._variables = P, X0, X1
        self._problem = cp.Problem(self.objective, [lmi >> 0])

    def solve(self, sent: Array, deviation: Array) -> SwitchedFilter:
        self.power.value = deviation**2
        self._root_p.value = np.sqrt(
            [np.where(alpha, sent, 1 - sent).prod() for alpha in self._patterns]
        )
        solve(self._problem, self.solver)
        P, X0, X1 = (variable.value for variable in self._variables)
        shares = self.gamma.value.copy()
        shares[-len(sent) :] *= deviation**2
        return SwitchedFilter(gain_from(P, X0), gain_from(P, X1), P, shares)


def least_white_bound(setting: Setting, powers: Array, solver: str) -> tuple[Array, Array]:
    """L and γ of the mixed H2/H∞ problem: the least tr Z + Σ γ σ², for these `powers` σ²."""
    A, C, W = setting.system.A, setting.system.C, setting.system.W
    K, S_root, sigma = setting.kalman.K, setting.kalman.factor, np.diag(np.sqrt(powers))
    m, n = C.shape
    if not S_root.size:
        S_root = np.zeros((m, 1))
    P, X = cp.Variable((n, n), symmetric=True), cp.Variable((n, m))
    Z, shares = cp.Variable((S_root.shape[1],) * 2, symmetric=True), cp.Variable(m, nonneg=True)
    Gamma = diagonal(shares)
    state = symmetric([[P - W.T @ W], [0, Gamma], [P @ A - X @ C @ A, -X @ sigma, P]])
    innovation = symmetric([[Z], [0, Gamma], [(P @ K - X) @ S_root, -X @ sigma, P]])
    cost = cp.Minimize(cp.trace(Z) + cp.sum(shares))
    solve(cp.Problem(cost, [state >> 0, innovation >> 0]), solver)
    return gain_from(P.value, X.value), shares.value / powers


def least_weight(
    problem: Problem, P_max: Array | None, Pi: Array, levels: Array, solver: str | None
) -> Array:
    """A stochastic trigger's Y of least tr(`Pi` Y). `levels`, about Y^(-1/2), sets the scale."""
    plant, n, m = problem.plant, problem.plant.n_states, problem.plant.n_sensors
    if n > MAX_STOCHASTIC_STATES:
        raise InputError(
            f"the SDP for several sensors takes up to {MAX_STOCHASTIC_STATES} states, and the "
            f"plant has {n}. Use design_for_rate(), or design_max_delta()."
        )
    system = balanced_system(problem, np.ones(m, dtype=bool), np.hypot(plant.v_rms, levels))
    units = np.outer(system.sensor_unit, system.sensor_unit)
    Y, S = cp.Variable((m, m), PSD=True), cp.Variable((n, n), symmetric=True)
    R = plant.R / units
    if P_max is None:
        T = cp.Variable((len(system.W),) * 2, symmetric=True)
        constraints = [
            _gain_form(system, R, S, Y, is_prior=False),
            symmetric([[S], [system.W, T]]) >> 0,
            cp.trace(T) <= (problem.error_scale / system.error_unit) ** 2,
        ]
    else:
        is_definite = all(
            np.linalg.eigvalsh(X)[0] > LEAST_DEFINITE for X in (system.B @ system.B.T, R)
        )
        constraints = [
            _theorem_7(system, R, S, Y)
            if is_definite
            else _gain_form(system, R, S, Y, is_prior=True),
            S >> np.linalg.inv(system.from_user @ P_max @ system.from_user.T),
        ]
    cost = Pi / units
    solve(
        cp.Problem(cp.Minimize(cp.trace(cost / cost.trace() @ Y)), constraints), solver_name(solver)
    )
    eigenvalues, axes = np.linalg.eigh(Y.value)
    return axes * np.maximum(eigenvalues, 0) @ axes.T / units


def _theorem_7(system: BalancedSystem, R: Array, S: Any, Y: Any) -> Any:
    """Theorem 7 of Han et al. (2015). S is the inverse of a bound on the prior covariance."""
    A, C = system.A, system.C
    Q_inverse, R_inverse = np.linalg.inv(system.B @ system.B.T), np.linalg.inv(R)
    return symmetric([
        [S + A.T @ Q_inverse @ A + C.T @ R_inverse @ C],
        [Q_inverse @ A, Q_inverse - S],
        [R_inverse @ C, 0, Y + R_inverse],
    ]) >> 0  # fmt: skip


def _gain_form(system: BalancedSystem, R: Array, S: Any, Y: Any, *, is_prior: bool) -> Any:
    """S⁻¹ bounds the error covariance of the gain S⁻¹ Z under measurement noise R + Y⁻¹."""
    A, B, C, V = system.A, system.B, system.C, noise_factor(R)
    Z = cp.Variable(C.T.shape)
    SF, S_kept = (S @ A - Z @ C, S) if is_prior else ((S - Z @ C) @ A, S - Z @ C)
    return symmetric([
        [S],
        [SF.T, S],
        [(S_kept @ B).T if B.size else 0, 0, np.eye(B.shape[1])],
        [(Z @ V).T if V.size else 0, 0, 0, np.eye(V.shape[1])],
        [Z.T, 0, 0, 0, Y],
    ]) >> 0  # fmt: skip
