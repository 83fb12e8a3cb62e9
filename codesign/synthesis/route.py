"""What every way of computing allowances offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from ..errors import SolverError
from ..model.ends import Estimator
from ..numerics.arrays import Array, Mask
from ..numerics.root_search import largest_scale
from .problem import Problem
from .traffic import Traffic

# How far a design may fall short of the best known before another route is tried.
SHORTFALL = 3e-3
DEFAULT_SOLVER = "CLARABEL"
RICCATI_ROUTE = "the Riccati route"
MAX_STATES = 500

Solution = TypeVar("Solution")


@dataclass(frozen=True, kw_only=True)
class ErrorBound:
    """With this estimator, deviations of RMS `allowances` keep the error within `rms`.

    The certificates are classes of `model.evidence`, which go with the budget and the noise.
    `is_rough` says that the allowances are safe, but may be short of the largest.
    """

    allowances: Array
    estimator: Estimator
    rms: float
    route: str
    certificate: Any = None
    worst_case_certificate: Any = None
    is_rough: bool = False


class Answer(NamedTuple):
    """A bound, the route that gave it, and the routes that failed before."""

    bound: ErrorBound
    route: str = RICCATI_ROUTE
    failed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Route(ABC, Generic[Solution]):
    """A certificate and a way to optimise it.

    A solution has `allowances`: one per sensor of the plant, and infinite for one that is not used.
    The rest is the route's own business, and is not trusted until `checked` has passed it.
    """

    problem: Problem
    solver: str = DEFAULT_SOLVER
    name: ClassVar[str] = "riccati"
    max_states: ClassVar[int] = MAX_STATES
    alternative: ClassVar[str] = RICCATI_ROUTE

    def refusal(self) -> str:
        """Why the plant is too large for this route, and what to use instead; else nothing."""
        if self.problem.plant.n_states <= self.max_states:
            return ""
        return (
            f"the {self.name} route takes up to {self.max_states} states, and the plant has "
            f"{self.problem.plant.n_states}. Leave out solver and search, and {self.alternative} "
            "will take it."
        )

    def rules_out(self, allowances: Array) -> bool:
        """Whether a quick test shows that no gain meets the budget with this much deviation."""
        return self.problem.is_below_kalman(allowances)

    @abstractmethod
    def least_bound(self, allowances: Array) -> Solution:
        """The gains with the least error for these allowances."""

    @abstractmethod
    def max_allowances(self, used: Mask, traffic: Traffic, budget: float) -> Solution:
        """The allowances of least traffic for the sensors `used`, or an `InfeasibleError`."""

    def checked(self, solution: Solution) -> ErrorBound:
        with suppress(SolverError, np.linalg.LinAlgError):
            if self.problem.gain is None and (faster := self.faster(solution)) is not None:
                return self.certified(faster)
        return self.certified(solution)

    def faster(self, solution: Solution) -> Solution | None:
        """With gains that settle sooner, if the solution's are slow and that costs little."""
        return None

    @abstractmethod
    def certified(self, solution: Solution) -> ErrorBound:
        """The solution in the user's units, checked without a solver, or a `SolverError`."""

    @abstractmethod
    def proves(self, claim: ErrorBound) -> bool:
        """Whether a saved design's evidence bears its claim out."""


def widest_solution(
    attempt: Callable[[float], tuple[float, Solution]], tolerance: float, *, probe: bool = False
) -> Solution | None:
    """At the largest scale whose `attempt` succeeds, with a log excess of at most 0."""
    solutions: dict[float | None, Solution] = {}

    def excess(scale: float) -> float:
        try:
            value, solutions[scale] = attempt(scale)
        except SolverError:
            return math.inf
        return value

    return solutions.get(largest_scale(excess, tolerance, probe=probe))
