"""A design by any method that needs no simulation: the special cases, fallbacks and notes."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InfeasibleError, InputError, SolverError
from ..model.arguments import positive_levels
from ..model.design import Design
from ..model.plant import Plant
from ..model.statistics import innovation_size, modelled_mean_step
from ..numerics.arrays import Array, frozen
from ..numerics.equations import is_stable
from ..numerics.threads import one_blas_thread
from .allocation.traffic import Traffic, choose_sensors
from .baselines.kalman_rule import expected_rms
from .certificates.any_noise import ROUGH, SHORTFALL
from .detectability import check_detectable
from .problem import Problem
from .routes import Designer, Route, designer, routes

NO_SENSOR = (
    "The budget is met with no sensor at all: the plant is stable, and the model alone predicts "
    "it well enough. Delta = inf means that nothing is sent after the first sample."
)
LOCAL = "The thresholds are a local optimum of the expected traffic; a better one may exist."


@one_blas_thread()
def widest_design(
    plant: Plant,
    W: Array,
    budget: float,
    method: str,
    *,
    solver: Any = None,
    search: Any = "auto",
    mean_step: Any = None,
    costs: Any = None,
) -> Design:
    problem, m = Problem(plant, W, budget), plant.n_sensors
    ways = routes(problem, method, search, solver)
    costs = positive_levels("costs", 1 if costs is None else costs, m)
    check_detectable(plant)
    steps, notes = _mean_step(plant, mean_step, method)
    kept = frozen(steps) if method == "mean_square" or (m > 1 and not notes) else None
    if (idle := _without_sensors(problem, method)) is not None:
        return replace(idle, mean_step=kept, notes=(NO_SENSOR,))
    traffic = Traffic(steps, costs / costs.max())

    def widest(chosen: Designer) -> Design:
        return chosen.design(
            choose_sensors(traffic, lambda used: chosen.widest(used, traffic, budget))
        )

    design = _first_sound(problem, method, steps, ways, widest, lambda found: -np.log(found.delta))
    if m > 1:
        idle_names = [
            name
            for name, delta in zip(plant.outputs, design.deltas, strict=True)
            if delta == np.inf
        ]
        notes += (LOCAL,)
        if idle_names:
            notes += (f"Not needed for this budget, so Delta = inf: {', '.join(idle_names)}.",)
    return replace(design, mean_step=kept, notes=(*design.notes, *notes))


@one_blas_thread()
def observer_design(
    plant: Plant, W: Array, deltas: Array, method: str, *, solver: Any, search: Any, mean_step: Any
) -> Design:
    problem, used = Problem(plant, W), np.isfinite(deltas)
    ways = routes(problem, method, search, solver)
    check_detectable(plant, used)
    steps, _ = _mean_step(plant, mean_step, method)
    design = _first_sound(
        problem,
        method,
        steps,
        ways if used.any() else [Route("riccati")],
        lambda chosen: chosen.design(chosen.fixed(deltas)),
        lambda found: math.log(found.rms_bound + 1e-300),
    )
    return replace(design, mean_step=frozen(steps) if method == "mean_square" else None)


def _first_sound(
    problem: Problem,
    method: str,
    mean_step: Array,
    ways: Iterable[Route],
    work: Callable[[Designer], Design],
    log_loss: Callable[[Design], float],
) -> Design:
    """The first route's design that passes its check and is not beaten by the Riccati route.

    A certificate shows that a design is safe, but not that it is the best or that none exists.
    So an SDP solver's answer is also compared with the Riccati route's, which costs little.
    """
    outcomes: dict[Route, Design | InfeasibleError | SolverError] = {}

    def attempt(route: Route) -> Design | InfeasibleError | SolverError:
        if route not in outcomes:
            try:
                with np.errstate(all="ignore"):
                    outcomes[route] = work(designer(problem, method, route, mean_step))
            except (InfeasibleError, SolverError) as error:
                outcomes[route] = error
            except np.linalg.LinAlgError as error:
                outcomes[route] = SolverError(f"the plant is too ill-conditioned ({error})")
        return outcomes[route]

    failed: list[str] = []
    for route in ways:
        outcome = attempt(route)
        if isinstance(outcome, Design) and ROUGH not in outcome.notes:
            is_convex = problem.plant.n_sensors == 1 and method != "mean_square"
            rival = attempt(Route("riccati")) if is_convex else None
            if not isinstance(rival, Design) or log_loss(outcome) <= log_loss(rival) + SHORTFALL:
                note = f"Computed by {route}, as {' and '.join(failed)} gave no accurate answer."
                return replace(outcome, notes=(note,) if failed else ())
        elif isinstance(outcome, InfeasibleError):
            rival = attempt(Route("riccati"))
            if not isinstance(rival, Design):
                raise rival if isinstance(rival, InfeasibleError) else outcome
        failed.append(str(route))
    for outcome in outcomes.values():
        if isinstance(outcome, Design):
            return replace(outcome, notes=(ROUGH,))
    raise next(error for error in outcomes.values() if isinstance(error, SolverError))


def _without_sensors(problem: Problem, method: str) -> Design | None:
    silent, budget = np.full(problem.plant.n_sensors, np.inf), problem.budget or 0
    # White noise is one of the noises that every method covers, and the quickest to try.
    with suppress(SolverError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if is_stable(problem.plant.A) and expected_rms(problem, silent) <= budget:
            chosen = designer(problem, method, Route("riccati"), silent)
            if (design := chosen.design(chosen.fixed(silent))).rms_bound <= budget:
                return design
    return None


def _mean_step(plant: Plant, given: Any, method: str) -> tuple[Array, tuple[str, ...]]:
    """Δy, and a note if another scale stands in for it."""
    if given is not None:
        return positive_levels("mean_step", given, plant.n_sensors), ()
    if plant.n_sensors == 1 and method != "mean_square":
        return np.ones(1), ()  # one threshold has nothing to be weighed against
    steps = modelled_mean_step(plant)
    if (steps > 0).all():
        return steps, ()
    cause = "grow without end, as the plant is unstable" if np.isnan(steps).any() else "are zero"
    reason = f"The mean output step cannot be derived: under the model's noise the steps {cause}."
    if method == "mean_square":
        raise InputError(f"{reason} Give mean_step, the mean of |y[k] - y[k-1]| in operation.")
    substitute = "The traffic is weighed by each sensor's full-rate Kalman innovation instead."
    return innovation_size(plant), (f"{reason} {substitute}",)
