"""What error is allowed. A budget and a plant make a goal, which designs and simulations take."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InfeasibleError, InputError
from ..numerics.arrays import Array, frozen, listed, rounded_up
from ..numerics.equations import is_stable, riccati
from ..phrases import first_few
from .arguments import covariance, numbers, positive, positive_levels, set_fields, vector
from .plant import Plant, state_noise
from .statistics import chance_outside, full_rate_kalman, row_variances, weighted_rms

Noise = Literal["any", "white"]
# A promise names this many rows.
ROWS_NAMED = 6


class Observed(NamedTuple):
    """Means over a stretch of a run, from which each budget takes its own figures.

    `square` is that of the weighted error. `moments` are those of the error, and then of x and u if
    the loop is closed. For each row of a goal with tolerances, `outside` is the share of steps
    beyond it, and `peaks` the largest error.
    """

    square: float
    moments: Array
    rates: Array
    outside: Array
    peaks: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal:
    """A budget on one plant: each figure of a run, named by its label, must be within its limit.

    `W` has the rows of the error that count. `rms_max` is the pooled RMS that the goal
    comes down to, unless it has `row_limits`. Those are tolerances if it has a `share`.
    `feedback` is the K that the budget is for, and `cost` weighs (x, u) in units of the
    `full_rate_cost`. A goal with a `rate` asks for the least error at that rate.
    """

    budget: "Budget"
    W: Array
    labels: tuple[str, ...]
    limits: Array
    rms_max: float = math.inf
    row_limits: Array | None = None
    row_names: tuple[str, ...] = ()
    share: float | None = None
    feedback: Array | None = None
    cost: Array | None = None
    full_rate_cost: float = math.nan
    rate: float | None = None

    @property
    def scale(self) -> float:
        """The least error that the budget could notice."""
        return self.rms_max if self.row_limits is None else float(self.row_limits.min())

    @property
    def is_hard(self) -> bool:
        """Whether the figures are peaks, and not means."""
        return self.share == 1

    def row_squares(self, moments: Array) -> Array:
        n = self.W.shape[1]
        return np.abs(row_variances(self.W, moments[:n, :n]))

    def gaussian_usage(self, variances: Array) -> float:
        """The part of the row limits that Gaussian errors use, given a row of variances a step."""
        assert self.row_limits is not None
        if self.share is None:
            return float(np.max(np.sqrt(variances.mean(axis=0)) / self.row_limits))
        return float(np.max(chance_outside(self.row_limits, variances).mean(axis=0) / self.limits))

    def too_tight(self, best: ArrayLike, why: str) -> InfeasibleError:
        """`best` is the least pooled RMS, or the least limit of each row. `why` is a clause."""
        return self.budget._too_tight(self, np.atleast_1d(best), why)


class Budget(ABC):
    """What every kind of budget must say."""

    # The noise that its promise is for, unless the user says otherwise.
    _noise: ClassVar[Noise] = "any"
    # A tight design sits on its limits, and a simulation can place it only to within this part.
    _resolution: ClassVar[float] = 0.01
    _has_own_weights: ClassVar[bool] = False
    # The figures are the means of `_measure` to this power.
    _power: ClassVar[float | tuple[float, ...]] = 0.5

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        first, *others = ((name, _number_text(value)) for name, value in self._given().items())
        named = (f"{name}={text}" for name, text in others)
        return f"{type(self).__name__}({', '.join((first[1], *named))})"

    @property
    def _value(self) -> "Budget | float":
        """As a user gives it."""
        return self

    def _given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return {name: value for name, value in values.items() if value is not None}

    def _key(self) -> str:
        return repr({name: np.asarray(value).tolist() for name, value in self._given().items()})

    @abstractmethod
    def _goal(self, plant: Plant, W: Array, rms_max: float) -> Goal:
        """`rms_max` is that of a finished design, and else infinite."""

    @abstractmethod
    def _measure(self, goal: Goal, observed: Observed) -> Array:
        """For each figure, a quantity that averages over the stretches of a run."""

    @abstractmethod
    def _claim(self, goal: Goal, rms_bound: float) -> str:
        """What a design promises, as a clause."""

    def _too_tight(self, goal: Goal, best: Array, why: str) -> InfeasibleError:
        assert goal.row_limits is not None
        row = int(np.argmax(best / goal.row_limits))
        message = f"{self} is too tight for {goal.row_names[row]}: {why}, "
        if np.isinf(best).any():
            return InfeasibleError(f"{message}its error has no bound.")
        limits = ", ".join(map(rounded_up, best))
        message += f"the best for it is {rounded_up(best[row])}, against {goal.row_limits[row]:g}."
        together = f" Limits above [{limits}] can be met together." * (len(best) > 1)
        return InfeasibleError(message + together, float(best[row]))


@dataclass(frozen=True, eq=False, repr=False)
class PooledRms(Budget):
    """What a plain number means: a limit on the RMS of ‖W (x − x̂)‖."""

    rms_max: float

    def __repr__(self) -> str:
        return f"rms_max = {self.rms_max:.6g}"

    @property
    def _value(self) -> float:
        return self.rms_max

    def _goal(self, plant: Plant, W: Array, rms_max: float) -> Goal:
        limits = frozen([self.rms_max])
        return Goal(budget=self, W=W, labels=("RMS error",), limits=limits, rms_max=self.rms_max)

    def _measure(self, goal: Goal, observed: Observed) -> Array:
        return np.array([abs(observed.square)])

    def _claim(self, goal: Goal, rms_bound: float) -> str:
        return f"the long-run RMS error is at most {rounded_up(rms_bound)}"

    def _too_tight(self, goal: Goal, best: Array, why: str) -> InfeasibleError:
        least = f"the least error is {rounded_up(best[0])}. Raise rms_max above that"
        outcome = least if best[0] < math.inf else "the error has no bound"
        return InfeasibleError(f"{self} is too tight: {why}, {outcome}.", best.item())


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Rms(Budget):
    """A limit on the long-run RMS error of each row, in its own unit.

    Parameters
    ----------
    limits : array_like
        One for each row of `weights`, which by default are the states, or one for all.

    Examples
    --------
    >>> plant = cs.Plant(A=[[1, 0.1], [0, 1]], C=[1, 0], w_rms=[0, 0.01], v_rms=0.002)
    >>> cs.design_max_delta(plant, cs.Rms([0.02, 0.1]), noise="white").promise.kind
    'certified'
    """

    limits: Array

    def __init__(self, limits: ArrayLike) -> None:
        set_fields(self, limits=positive_levels("limits", limits))

    def _goal(self, plant: Plant, W: Array, rms_max: float) -> Goal:
        W, limits, names = _rows("limits", self.limits, plant, W)
        labels = tuple(f"RMS error of {name}" for name in names)
        return Goal(
            budget=self,
            W=W,
            labels=labels,
            limits=limits,
            rms_max=float(np.linalg.norm(limits)),
            row_limits=limits,
            row_names=names,
        )

    def _measure(self, goal: Goal, observed: Observed) -> Array:
        return goal.row_squares(observed.moments)

    def _claim(self, goal: Goal, rms_bound: float) -> str:
        return f"the long-run RMS error of each row is within its limit ({_limits_text(goal)})"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Within(Budget):
    """Each row's error stays within its tolerance, for a share of the time.

    Parameters
    ----------
    tolerance : array_like
        One for each row of `weights`, which by default are the states, or one for all.
    share : float
        Below 1, the noise is taken as white and Gaussian unless you give `noise="any"`. A share of
        1 is a hard bound, and needs a plant with `w_max` and `v_max`.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.02, v_rms=0.01)
    >>> round(cs.design_max_delta(plant, cs.Within(0.5, share=0.99)).delta, 1)
    0.5
    """

    tolerance: Array
    share: float

    _noise: ClassVar[Noise] = "white"
    _resolution: ClassVar[float] = 0.0
    _power: ClassVar[float] = 1.0

    def __init__(self, tolerance: ArrayLike, share: float = 1.0) -> None:
        if (share := positive("share", share)) > 1:
            raise InputError(f"share is a part of the time, such as 0.99, up to 1; got {share:g}")
        set_fields(self, tolerance=positive_levels("tolerance", tolerance), share=share)

    def _goal(self, plant: Plant, W: Array, rms_max: float) -> Goal:
        W, tolerances, names = _rows("tolerance", self.tolerance, plant, W)
        figure, limits = "Share outside for", frozen(np.full(len(W), 1 - self.share))
        if self.share == 1:
            figure, limits = "Peak error of", tolerances
        return Goal(
            budget=self,
            W=W,
            labels=tuple(f"{figure} {name}" for name in names),
            limits=limits,
            row_limits=tolerances,
            row_names=names,
            share=self.share,
        )

    def _measure(self, goal: Goal, observed: Observed) -> Array:
        return observed.peaks if goal.is_hard else observed.outside

    def _claim(self, goal: Goal, rms_bound: float) -> str:
        within = f"the error of each row is within its tolerance ({_limits_text(goal)})"
        if goal.is_hard:
            return f"once the start-up has passed, {within} at every step"
        return f"in the long run {within} for at least {100 * self.share:g}% of the time"


@dataclass(frozen=True, eq=False, repr=False)
class Rate(Budget):
    """The least RMS error for so many messages.

    The error keeps the promise of the design's method. The rate is measured by simulation, so give
    the design its scenario, such as the input `u`.

    Parameters
    ----------
    per_step : float
        Messages per sensor per step, as a simulation's `rate` counts them. 30 a day, from a sample
        every minute, is 30 / 1440.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0.01)
    >>> design = cs.design_max_delta(plant, cs.Rate(0.02), sensor="model", noise="white", seed=0)
    >>> round(design.rms_bound, 1)
    0.3
    """

    per_step: float

    _power: ClassVar[tuple[float, ...]] = (1.0, 0.5)

    def __post_init__(self) -> None:
        set_fields(self, per_step=positive("per_step", self.per_step))
        if self.per_step > 1:
            raise InputError(f"per_step is messages per step, at most 1; got {self.per_step:g}")

    def _goal(self, plant: Plant, W: Array, rms_max: float) -> Goal:
        labels, limits = ("Messages per step", "RMS error"), frozen([self.per_step, rms_max])
        return Goal(
            budget=self, W=W, labels=labels, limits=limits, rms_max=rms_max, rate=self.per_step
        )

    def _measure(self, goal: Goal, observed: Observed) -> Array:
        return np.array([observed.rates.mean(), abs(observed.square)])

    def _claim(self, goal: Goal, rms_bound: float) -> str:
        return f"the long-run RMS error is at most {rounded_up(rms_bound)}"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class ControlCost(Budget):
    """The LQG cost is at most `ratio` times what it is with every sample sent.

    The cost is the mean of xᵀ Q x + uᵀ R u under white Gaussian noise, with u = −K x̂. The design's
    `feedback` is K.

    Parameters
    ----------
    ratio : float
        Above 1. Control that is at most 20% worse is 1.2.
    Q, R : array_like, optional
        The weights of the state and of the input, or their diagonals. The default is I.

    Examples
    --------
    >>> plant = cs.Plant(A=1.02, Bu=1, C=1, w_rms=0.1, v_rms=0.01)
    >>> design = cs.design_max_delta(plant, cs.ControlCost(1.5, R=0.1), sensor="model")
    >>> design.feedback.round(2)
    array([[0.93]])
    """

    ratio: float
    Q: Array | None
    R: Array | None

    _noise: ClassVar[Noise] = "white"
    _has_own_weights: ClassVar[bool] = True
    _resolution: ClassVar[float] = 0.02
    _power: ClassVar[float] = 1.0

    def __init__(
        self, ratio: float, Q: ArrayLike | None = None, R: ArrayLike | None = None
    ) -> None:
        if (ratio := positive("ratio", ratio)) <= 1:
            raise InputError(f"ratio must be above 1, such as 1.2 for 20% worse; got {ratio:g}")
        Q, R = (None if M is None else numbers(name, M) for name, M in (("Q", Q), ("R", R)))
        set_fields(self, ratio=ratio, Q=Q, R=R)

    def _goal(self, plant: Plant, W: Array, rms_max: float) -> Goal:
        from scipy.linalg import block_diag

        if not plant.n_inputs or plant.D.any():
            raise InputError(
                "ControlCost needs an input that acts through Bu alone, and this plant has "
                f"{'a D' if plant.n_inputs else 'no Bu'}. Give a plain RMS budget."
            )
        A, B = plant.A, plant.Bu
        Q = covariance("Q", 1 if self.Q is None else self.Q, plant.n_states)
        R = covariance("R", 1 if self.R is None else self.R, plant.n_inputs)
        if np.linalg.eigvalsh(R)[0] <= 0:
            raise InputError("R of ControlCost must be positive definite")
        S = riccati(A.T, B @ np.linalg.solve(R, B.T), Q)
        K = None if S is None else np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A)
        if S is None or K is None or not is_stable(A - B @ K):
            raise InputError(
                "ControlCost has no stabilising LQR gain: Bu must reach, and Q must weigh, every "
                "mode that does not decay"
            )
        # Completing the square leaves tr(S H), and the estimation error with these weights.
        W = frozen(np.linalg.cholesky(R + B.T @ S @ B).T @ K)
        known_state = float(np.sum(S * state_noise(plant)))
        full_rate = known_state + weighted_rms(W, full_rate_kalman(plant, W).posterior) ** 2
        if not (W.any() and full_rate > 0):
            raise InputError("ControlCost is not changed by the estimate, so it sets no threshold")
        return Goal(
            budget=self,
            W=W,
            labels=("Control cost, over that with every sample sent",),
            limits=frozen([self.ratio]),
            rms_max=math.sqrt(self.ratio * full_rate - known_state),
            feedback=frozen(K),
            cost=block_diag(Q, R) / full_rate,
            full_rate_cost=full_rate,
        )

    def _measure(self, goal: Goal, observed: Observed) -> Array:
        assert goal.cost is not None
        n = goal.W.shape[1]
        return np.array([np.vdot(goal.cost, observed.moments[n:, n:])])

    def _claim(self, goal: Goal, rms_bound: float) -> str:
        return (
            f"with u = -K xhat, the long-run control cost is at most {self.ratio:g} times that "
            f"with every sample sent ({goal.full_rate_cost:.4g})"
        )

    def _too_tight(self, goal: Goal, best: Array, why: str) -> InfeasibleError:
        ratio = self.ratio + (best.item() ** 2 - goal.rms_max**2) / goal.full_rate_cost
        least = f"the least ratio is {rounded_up(ratio)}"
        outcome = least if ratio < math.inf else "the cost has no bound"
        return InfeasibleError(f"{self} is too tight: {why}, {outcome}.", best.item())


BUDGETS: dict[str, type[Budget]] = {
    kind.__name__: kind for kind in (Rms, Within, Rate, ControlCost)
}


def as_budget(budget: Any, name: str = "rms_max") -> Budget:
    if isinstance(budget, Budget):
        return budget
    if numbers(name, budget).size > 1:
        raise InputError(f"{name} must be one positive number. For a limit each, give Rms(limits).")
    return PooledRms(positive(name, budget))


def make_goal(budget: Any, plant: Plant, W: Array, rms_max: float = math.inf) -> Goal:
    return as_budget(budget)._goal(plant, W, rms_max)


def _rows(name: str, limits: Array, plant: Plant, W: Array) -> tuple[Array, Array, tuple[str, ...]]:
    """The rows that are not zero, with their limits and their names."""
    if limits.size not in (1, len(W)):
        raise InputError(
            f"{name} has {limits.size} values, and the error has {len(W)} rows. Give one for each "
            'row of weights, which by default are the states; weights="outputs" makes them the '
            "outputs."
        )
    names = [f"row {i + 1}" for i in range(len(W))]
    if np.array_equal(W, plant.C) and not np.array_equal(W, np.eye(plant.n_states)):
        names = list(plant.outputs)
    for i, row in enumerate(W if names[0] == "row 1" else ()):
        if np.count_nonzero(row) == 1:
            state, weight = plant.states[np.flatnonzero(row)[0]], row.sum()
            names[i] = state if weight == 1 else f"{weight:g} {state}"
    counts = np.count_nonzero(W, axis=1) > 0
    kept = tuple(name for name, is_kept in zip(names, counts, strict=True) if is_kept)
    return frozen(W[counts]), frozen(vector(name, limits, len(W))[counts]), kept


def _number_text(value: Any) -> str:
    return f"{np.asarray(value).item():.6g}" if np.size(value) == 1 else listed(value)


def _limits_text(goal: Goal) -> str:
    assert goal.row_limits is not None
    pairs = zip(goal.row_names, goal.row_limits, strict=True)
    return first_few([f"{name}: {limit:g}" for name, limit in pairs], ROWS_NAMED)
