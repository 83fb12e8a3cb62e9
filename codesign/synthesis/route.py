"""What every way of computing allowances offers."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeVar

from ..model.ends import Estimator
from ..numerics.arrays import Array, Mask
from .allocation.traffic import Traffic
from .problem import Problem

# How far a design may fall short of the best known before another route is tried.
SHORTFALL = 3e-3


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


class HasAllowances(Protocol):
    @property
    def allowances(self) -> Array:
        """One per sensor of the plant, and infinite for a sensor that is not used."""


Solution = TypeVar("Solution", bound=HasAllowances)


class Route(Protocol[Solution]):
    """A certificate and a way to optimise it, made from a `Problem` and the name of a solver.

    A solution is the route's own business, and is not trusted until `checked` has passed it.
    """

    name: ClassVar[str]

    @property
    def solver(self) -> str: ...

    def __init__(self, problem: Problem, solver: str) -> None: ...

    def refusal(self) -> str:
        """Why the plant is too large for this route, and what to use instead; else nothing."""

    def rules_out(self, allowances: Array) -> bool:
        """Whether a quick test shows that no gain meets the budget with this much deviation."""

    def least_bound(self, allowances: Array) -> Solution:
        """The gains with the least error for these allowances."""

    def max_allowances(self, used: Mask, traffic: Traffic, budget: float) -> Solution:
        """The allowances of least traffic for the sensors `used`, or an `InfeasibleError`."""

    def checked(self, solution: Solution) -> ErrorBound:
        """The solution in the user's units, checked without a solver, or a `SolverError`."""

    def proves(self, claim: ErrorBound) -> bool:
        """Whether a saved design's evidence bears its claim out."""


def too_many_states(problem: Problem, route: str, limit: int, alternative: str) -> str:
    if problem.plant.n_states <= limit:
        return ""
    return (
        f"the {route} route takes up to {limit} states, and the plant has "
        f"{problem.plant.n_states}. Leave out solver and search, and {alternative} will take it."
    )
