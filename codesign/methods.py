"""The main entry points, which check their arguments and choose a method."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from .errors import CodesignError, InputError
from .model.arguments import (
    check_keywords,
    choice,
    levels,
    positive,
    seed_sequence,
    vector,
    weight_matrix,
)
from .model.design import Design
from .model.plant import Plant, check_plant
from .model.promise import METHODS
from .studies.calibration import CALIBRATION_KEYWORDS, calibrated_design
from .studies.parallel import run_all
from .synthesis.thresholds import max_delta_design, observer_design


def design_max_delta(
    plant: Plant,
    rms_max: float,
    *,
    method: str = "poly_quadratic",
    weights: ArrayLike | None = None,
    solver: str | None = None,
    search: str = "auto",
    mean_step: ArrayLike | None = None,
    costs: ArrayLike | None = None,
    seed: Any = None,
    **calibration: Any,
) -> Design:
    """The largest send-on-delta thresholds that keep the RMS of ‖W (x − x̂)‖ within `rms_max`.

    W is `weights`: a matrix, or a vector for a diagonal. `method` is one of

    - "poly_quadratic": certified, if the unsent deviation has RMS at most Δ/√3;
    - "worst_case": certified, with no assumption on the deviation;
    - "mean_square": holds if samples are sent independently with probability Δy/(Δ + Δy);
    - "kalman": an estimate, which takes the deviation for white noise;
    - "calibrated": the largest Δ that passes simulation from `seed`.

    `mean_step` is Δy, the mean of |y[k] − y[k−1]|; by default it follows from the plant's noise.
    Several sensors share the budget so as to minimise Σ `costs` Δy/(Δ + Δy).

    `search` is "auto", "riccati", "lmi" (one SDP) or "line" (the paper's line search on the LMIs
    as printed). Naming a cvxpy `solver` selects the LMIs. Neither affects the last two methods.

    Only "calibrated" takes further keywords: `confidence` (0.95), `estimator` (`EventKalman()`),
    `max_steps`, the options of `SendOnDelta`, and the scenario keywords of `simulate`.

    Raises `InfeasibleError` if no threshold meets the budget, and `SolverError` if no answer
    passes its check.
    """
    check_plant(plant)
    budget, W = positive("rms_max", rms_max), weight_matrix(weights, plant.n_states)
    if choice("method", method, METHODS) == "calibrated":
        return calibrated_design(
            plant, W, budget, mean_step=mean_step, costs=costs, seed=seed, **calibration
        )
    check_keywords(calibration, design_max_delta, CALIBRATION_KEYWORDS)
    for name in calibration:
        raise InputError(
            f"{method} cannot allow for {name}. Use method='calibrated', or give a scenario to "
            "validate()."
        )
    return max_delta_design(
        plant, W, budget, method, solver=solver, search=search, mean_step=mean_step, costs=costs
    )


def design_observer(
    plant: Plant,
    delta: ArrayLike,
    *,
    method: str = "poly_quadratic",
    weights: ArrayLike | None = None,
    solver: str | None = None,
    search: str = "auto",
    mean_step: ArrayLike | None = None,
) -> Design:
    """The gains with the least error bound for given thresholds (Remark 2 of Peñarrocha et al.).

    The keywords are those of `design_max_delta`. The design's `rms_max` is its `rms_bound`.
    """
    check_plant(plant)
    if choice("method", method, METHODS) == "calibrated":
        raise InputError("a given threshold leaves nothing to calibrate; use simulate()")
    deltas = levels("delta", delta, plant.n_sensors, allow_inf=True)
    W = weight_matrix(weights, plant.n_states)
    return observer_design(
        plant, W, deltas, method, solver=solver, search=search, mean_step=mean_step
    )


def design_fleet(
    plants: Iterable[Plant],
    rms_max: ArrayLike,
    *,
    executor: Executor | None = None,
    seed: Any = None,
    **options: Any,
) -> list[Design | CodesignError]:
    """`design_max_delta` for each plant, with one budget for all or one each.

    A plant with no design has its error in the list, so that the rest are not lost. `executor` is
    any `concurrent.futures.Executor`, and does not change the results.
    """
    if not isinstance(plants, Iterable):
        raise InputError(f"plants must be a list of Plants; got {plants!r:.60}")
    fleet = list(plants)
    budgets, seeds = vector("rms_max", rms_max, len(fleet)), seed_sequence(seed).spawn(len(fleet))
    tasks = [
        partial(design_max_delta, plant, budget, seed=stream, **options)
        for plant, budget, stream in zip(fleet, budgets, seeds, strict=True)
    ]
    return run_all(tasks, executor, "plant")
