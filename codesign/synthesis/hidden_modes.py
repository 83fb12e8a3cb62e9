"""Any route, run on the part of the plant that the sensors in use or the weights can see."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..model.evidence import Proof
from ..model.statistics import ReducedPlant, reduced_plant
from ..numerics.arrays import Array, Mask, frozen
from ..numerics.observability import undetectable_mode
from ..schemes.estimators import GainScheduledObserver
from .allocation.traffic import Traffic
from .problem import Problem
from .route import ErrorBound, Route


class _Part(NamedTuple):
    """The route for one set of sensors, which has a smaller plant if they leave a mode hidden."""

    route: Route[Any]
    reduced: ReducedPlant | None


class Solution(NamedTuple):
    allowances: Array
    part: _Part
    inner: Any


@dataclass(frozen=True)
class VisibleRoute:
    """A mode with no weight needs no sensor, even if it never decays."""

    route_type: type[Route[Any]]
    problem: Problem
    solver: str
    _parts: dict[bytes, _Part] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.route_type.name

    def refusal(self) -> str:
        return self.route_type(self.problem, self.solver).refusal()

    def rules_out(self, allowances: Array) -> bool:
        used = np.isfinite(allowances)
        route, reduced = self._part(used)
        plant = self.problem.plant if reduced is None else reduced.plant
        return undetectable_mode(plant.A, plant.C[used]) is not None or route.rules_out(allowances)

    def least_bound(self, allowances: Array) -> Solution:
        part = self._part(np.isfinite(allowances))
        return Solution(allowances, part, part.route.least_bound(allowances))

    def max_allowances(self, used: Mask, traffic: Traffic, budget: float) -> Solution:
        part = self._part(used)
        inner = part.route.max_allowances(used, traffic, budget)
        return Solution(inner.allowances, part, inner)

    def checked(self, solution: Solution) -> ErrorBound:
        route, reduced = solution.part
        bound = route.checked(solution.inner)
        return bound if reduced is None else _in_other_states(bound, reduced.lift, reduced.reduce)

    def proves(self, claim: ErrorBound) -> bool:
        route, reduced = self._part(np.isfinite(claim.allowances))
        if reduced is not None:
            claim = _in_other_states(claim, reduced.reduce, reduced.lift)
        return route.proves(claim)

    def _part(self, used: Mask) -> _Part:
        if (key := used.tobytes()) not in self._parts:
            problem, reduced = visible_problem(self.problem, used)
            self._parts[key] = _Part(self.route_type(problem, self.solver), reduced)
        return self._parts[key]


def visible_problem(problem: Problem, used: Mask) -> tuple[Problem, ReducedPlant | None]:
    """Without the lasting modes that neither the weights nor these sensors see."""
    if (reduced := reduced_plant(problem.plant, problem.W, used)) is None:
        return problem, None
    gain = None if problem.gain is None else reduced.reduce @ problem.gain
    return replace(problem, plant=reduced.plant, W=reduced.W, gain=gain), reduced


def _in_other_states(bound: ErrorBound, to_new: Array, to_old: Array) -> ErrorBound:
    def moved(proof: Proof | None) -> Proof | None:
        return proof and replace(proof, root=frozen(proof.root @ to_old))

    estimator = bound.estimator
    if isinstance(estimator, GainScheduledObserver):
        estimator = GainScheduledObserver(to_new @ estimator.L0, to_new @ estimator.L1)
    return replace(
        bound,
        estimator=estimator,
        certificate=moved(bound.certificate),
        worst_case_certificate=moved(bound.worst_case_certificate),
    )
