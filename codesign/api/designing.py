"""The main entry points, which check their arguments and choose a method."""

from collections.abc import Container, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Unpack, cast

from numpy.typing import ArrayLike

from ..errors import CodesignError, InputError
from ..model.arguments import check_keywords, choice, positive, seed_sequence, vector
from ..model.design import Design
from ..model.plant import Plant, Weights, check_plant, error_weights, unchosen_states_note
from ..model.promise import METHODS, Method
from ..model.scenario import Seed
from ..studies.calibration.thresholds import CALIBRATION_KEYWORDS, SimulationKeywords, calibrate
from ..studies.parallel import run_all
from ..synthesis.options import DESIGN_KEYWORDS, DesignKeywords, refuse_certified_options
from ..synthesis.thresholds import max_delta_design, observer_design


class MaxDeltaKeywords(DesignKeywords, SimulationKeywords, total=False):
    """The keywords of `design_max_delta` that its signature does not name."""


class FleetKeywords(MaxDeltaKeywords, total=False):
    method: Method
    weights: Weights
    costs: ArrayLike | None


def design_max_delta(
    plant: Plant,
    rms_max: float,
    *,
    method: Method = "poly_quadratic",
    weights: Weights = None,
    costs: ArrayLike | None = None,
    seed: Seed = None,
    **keywords: Unpack[MaxDeltaKeywords],
) -> Design:
    """The largest thresholds that keep the RMS of ‖W (x − x̂)‖ within a budget.

    Parameters
    ----------
    plant : Plant
    rms_max : float
        The budget.
    method : {"poly_quadratic", "worst_case", "mean_square", "kalman", "calibrated"}
        - "poly_quadratic": certified, if a deadband's unsent deviation has RMS at most Δ/√3.
        - "worst_case": certified, with no assumption on the deviation.
        - "mean_square": holds if samples are sent independently with probability Δy/(Δ + Δy).
        - "kalman": an estimate, which takes the deviation for white noise.
        - "calibrated": the largest Δ that passes simulation.
    sensor : {"deadband", "adaptive", "model"}
        What the sensor can do, for the certified methods.

        - "deadband": compare with a fixed threshold.
        - "adaptive": move the threshold, and so hold the deviation's RMS to `deltas`.
        - "model": run the filter, knowing u, and send its estimate of n numbers.
    noise : {"any", "white"}
        Whether only the noise levels are known, or the noise is white and Gaussian.
    weights : array_like or "outputs", optional
        W, or its diagonal. "outputs" means C. The default is the identity.
    reference : {"last", "prediction"}
        What a reading is compared with. For "prediction" the sensor must know u.
    shared_node : bool
        All sensors sit on one node, which lets several use the prediction.
    max_slew : array_like, optional
        The largest change of each output in a step. A certificate needs it for the next three.
    min_interval, delay, max_lost : array_like, optional
        The least steps between messages, the most that one is late, and the most lost in a row.
    max_interval : array_like, optional
        A heartbeat: the most steps between messages.
    costs, mean_step : array_like, optional
        Several sensors share the budget so as to minimise Σ `costs` Δy/(Δ + Δy). `mean_step` is
        Δy, the mean of |y[k] − y[k−1]|, and by default follows from the plant's noise.
    search : {"auto", "riccati", "lmi", "line"}
        The route: Riccati equations, an SDP, or the paper's line search on the printed LMIs.
    solver : str, optional
        A cvxpy solver, which selects the LMIs. "kalman" and "calibrated" use none.
    seed, confidence, estimator, max_steps, strict
        For "calibrated" only, which also takes the scenario keywords of `simulate`. The default
        confidence is 0.95, and the default estimator `EventKalman()`.

    Returns
    -------
    Design
        Print it to read its promise, and `validate` it to see it beside a clock.

    Raises
    ------
    InfeasibleError
        If no threshold meets the budget. The message says what would have to change.
    InputError
        If an argument is wrong, or nothing is proved for this sensor on this link.
    SolverError
        If no answer passes its check.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.01, v_rms=0.01)
    >>> round(cs.design_max_delta(plant, 0.1, method="worst_case").delta, 2)
    0.09
    >>> cs.design_max_delta(plant, 0.1, sensor="model", noise="white").promise.kind
    'certified'
    """
    check_plant(plant)
    budget, W = positive("rms_max", rms_max), error_weights(plant, weights)
    choice("method", method, METHODS)
    check_keywords(keywords, design_max_delta, (*DESIGN_KEYWORDS, *CALIBRATION_KEYWORDS))
    if method == "calibrated":
        refuse_certified_options(method, _without(keywords, CALIBRATION_KEYWORDS))
        options = _without(keywords, set(DESIGN_KEYWORDS) - {*CALIBRATION_KEYWORDS, "mean_step"})
        design, _ = calibrate(plant, W, budget, costs=costs, seed=seed, **options)
    else:
        for name in _without(keywords, DESIGN_KEYWORDS):
            hint = "Give max_lost and max_slew, use" if name in ("loss", "burst") else "Use"
            raise InputError(
                f"{method} cannot allow for {name}. {hint} method='calibrated', or give a "
                "scenario to validate()."
            )
        certified = cast(DesignKeywords, keywords)
        design = max_delta_design(plant, W, budget, method, costs=costs, **certified)
    return _with_note(design, unchosen_states_note(plant, weights))


def design_observer(
    plant: Plant,
    delta: ArrayLike,
    *,
    method: Method = "poly_quadratic",
    weights: Weights = None,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    """The gains with the least error bound for given thresholds (Remark 2 of Peñarrocha et al.).

    Parameters
    ----------
    plant : Plant
    delta : array_like
        Per sensor, or one for all. Infinity leaves a sensor out.
    method, weights, **keywords
        As for `design_max_delta`, but not "calibrated".

    Returns
    -------
    Design
        Its `rms_max` is its `rms_bound`.

    Raises
    ------
    UndetectableError
        If the sensors in use miss a mode that counts and does not decay.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.01, v_rms=0.01)
    >>> round(cs.design_observer(plant, 0.1, sensor="adaptive").rms_bound, 2)
    0.11
    """
    check_plant(plant)
    if choice("method", method, METHODS) == "calibrated":
        raise InputError("a given threshold leaves nothing to calibrate; use simulate()")
    check_keywords(keywords, design_observer, DESIGN_KEYWORDS)
    design = observer_design(plant, error_weights(plant, weights), delta, method, **keywords)
    return _with_note(design, unchosen_states_note(plant, weights))


def design_fleet(
    plants: Iterable[Plant],
    rms_max: ArrayLike,
    *,
    executor: Executor | None = None,
    seed: Seed = None,
    **options: Unpack[FleetKeywords],
) -> list[Design | CodesignError]:
    """`design_max_delta` for each plant.

    Parameters
    ----------
    plants : iterable of Plant
    rms_max : array_like
        One budget for all, or one each.
    executor : concurrent.futures.Executor, optional
        Where the designs run. It does not change the results.
    seed, **options
        As for `design_max_delta`.

    Returns
    -------
    list
        A plant with no design has its error here, so that the rest are not lost.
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


def _without(keywords: Mapping[str, Any], names: Container[str]) -> Any:
    return {name: value for name, value in keywords.items() if name not in names}


def _with_note(design: Design, note: str | None) -> Design:
    return design if note is None else replace(design, notes=(note, *design.notes))
