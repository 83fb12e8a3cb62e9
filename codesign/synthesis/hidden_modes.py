"""Lasting modes that no sensor sees: left out of any route, or refused if they have a weight."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import UndetectableError
from ..model.evidence import Proof
from ..model.plant import Plant
from ..model.statistics import ReducedPlant, reduced_plant
from ..numerics.arrays import Array, Mask, frozen
from ..numerics.observability import undetectable_mode
from ..schemes.estimators import GainScheduledObserver
from .problem import Problem
from .route import DEFAULT_SOLVER, ErrorBound, Route
from .traffic import Traffic

# A state is named in the error if it has this part of the mode's largest entry.
NAMED_SHARE = 0.1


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
    solver: str = DEFAULT_SOLVER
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


def check_detectable(plant: Plant, used: Mask | None = None, W: Array | None = None) -> None:
    """Given the weights `W`, a mode that they do not count may stay hidden."""
    used = np.ones(plant.n_sensors, dtype=bool) if used is None else used
    if (mode := undetectable_mode(plant.A, plant.C[used])) is None:
        return
    participation = np.abs(mode.shape)
    if W is not None and (reduced := reduced_plant(plant, W, used)) is not None:
        scale = mode.scale
        if (mode := undetectable_mode(reduced.plant.A, reduced.plant.C[used])) is None:
            return
        participation = scale * np.abs(reduced.lift @ (mode.shape / mode.scale))
    states = ", ".join(np.array(plant.states)[participation > NAMED_SHARE * participation.max()])
    real, imaginary = mode.eigenvalue.real, mode.eigenvalue.imag
    value = f"{real:.6g}" + (f" +/- {imaginary:.6g}j" if imaginary > 1e-9 else "")
    raise UndetectableError(
        f"the plant is not detectable: the mode at eigenvalue {value}, in {states}, "
        "does not decay and no sensor sees it. Add a sensor that does, or remove the mode"
        f"{'' if W is None else ', or give it no weight'}.",
        mode.eigenvalue,
    )
