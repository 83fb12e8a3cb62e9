"""`simulate`: check the arguments, and run the experiment."""

from typing import Any, Unpack

import numpy as np

from ..errors import InputError
from ..model.arguments import check_keywords, count
from ..model.budgets import make_goal
from ..model.design import Design
from ..model.ends import paired
from ..model.plant import Plant, Weights, check_plant, error_weights
from ..model.scenario import SCENARIO_KEYWORDS, ScenarioKeywords, Seed, make_scenario
from ..schemes.rivals import StochasticDesign
from ..simulation.experiment import Experiment
from ..simulation.result import SimulationResult
from .keywords import warn_of_scenario


def simulate(
    plant: Plant | Design | StochasticDesign,
    trigger: Any = None,
    estimator: Any = None,
    *,
    steps: int,
    runs: int = 1,
    seed: Seed = None,
    weights: Weights = None,
    burn_in: int = 0,
    traces: bool = False,
    threads: int | None = None,
    **scenario: Unpack[ScenarioKeywords],
) -> SimulationResult:
    """Simulate a plant, its sensors, their link and an estimator.

    Parameters
    ----------
    plant : Plant or Design
        A design brings its own two ends, weights, link and feedback. Any that you give replace
        them.
    trigger : Periodic, SendOnDelta, AdaptiveTrigger, ModelTrigger, StochasticTrigger, or your own
        When the sensors send. Your own is any object whose `step(y)` returns the message, with NaN
        or None for silence. If it has `predict(u)`, that is called after each step.
    estimator : EventKalman, GainScheduledObserver, ModelPredictor, another, or your own
        What the receiver makes of it. Your own is any object with `update(message)`, which returns
        x̂, and `predict(u)`. Each run gets a deep copy of your objects.
    steps, runs : int
        The length of a run, and the number of independent runs.
    seed : int, SeedSequence or Generator, optional
        A seed gives the same noise to every scheme, and one result on any number of `threads`.
    u : array_like or callable, optional
        The known input: a constant, one row per step, or a function of an array of steps.
    feedback : array_like, optional
        K, which adds −K x̂ to the input. On a plant with D it acts on the prior x̂.
    link : Link, optional
        Or its keywords on their own, such as `loss` and `delay`. The sensor is not told of a loss.
        A late message is used as if it were new, unless the estimator has a `delay` of its own.
        `loss=1` with `max_lost` gives the worst pattern of losses.
    truth : Plant, optional
        The real plant, where it differs from the model that the two ends run.
    weights : array_like or "outputs", optional
        W of the error ‖W (x − x̂)‖, or its diagonal. "outputs" means C.
    burn_in : int
        The first steps of each run, which the averages leave out.
    traces : bool
        Keep every step. Otherwise memory does not grow with `steps`.
    threads : int, optional
        The threads that share the runs; by default one per core.

    Other Parameters
    ----------------
    x0, xhat0, P0 : array_like, optional
        The state, the estimate and a Kalman filter's covariance at the start.
    impulses : mapping, optional
        {step: jump in the state}.
    w_mean : array_like, optional
        A bias added to w.
    w, v : array_like or callable, optional
        Noise in place of the plant's Gaussian noise: a constant, one row per step, or a function
        (rng, rows) that draws that many rows.

    Returns
    -------
    SimulationResult

    Raises
    ------
    InputError
        If an argument does not fit the plant, or the estimator cannot read the trigger.
    DivergenceError
        If a run grows until its figures mean nothing.

    Examples
    --------
    >>> plant = cs.Plant(A=0.9, C=1, w_rms=0.1, v_rms=0.01)
    >>> cs.simulate(plant, cs.Periodic(4), cs.EventKalman(), steps=1000, seed=0).rate
    0.25
    """
    check_keywords(scenario, simulate, SCENARIO_KEYWORDS)
    design = None
    if isinstance(plant, Design | StochasticDesign):
        design, plant = plant, plant.plant
        trigger = design.trigger if trigger is None else trigger
        estimator = design.estimator if estimator is None else estimator
    check_plant(plant)
    ends = paired(trigger, estimator)
    conditions = make_scenario(plant, scenario, None if design is None else design._scenario)
    warn_of_scenario(scenario, conditions, *ends)
    steps, burn_in = count("steps", steps), count("burn_in", burn_in, least=0)
    if burn_in >= steps:
        raise InputError(f"burn_in = {burn_in} leaves none of the {steps} steps to measure")
    for name in ("u", "w", "v"):
        signal = getattr(conditions, name) if name in scenario else None
        if isinstance(signal, np.ndarray) and 1 < len(signal) < steps:
            raise InputError(f"{name} has {len(signal)} rows; expected one per step, {steps}")
    if "impulses" in scenario and max(conditions.impulses or [0]) >= steps:
        raise InputError(f"impulses has a step beyond the last one, {steps - 1}")
    if design is not None and weights is None:
        goal = design._goal
    else:
        goal = make_goal(1, plant, error_weights(plant, weights))
    return Experiment(plant, goal, conditions).run(
        *ends,
        steps=steps,
        runs=count("runs", runs),
        seed=seed,
        burn_in=burn_in,
        traces=traces,
        threads=None if threads is None else count("threads", threads),
    )
