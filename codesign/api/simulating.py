"""`simulate`: check the arguments, and run the experiment."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import check_keywords, count
from ..model.estimators import Estimator
from ..model.plant import Plant, Weights, check_plant, error_weights
from ..model.scenario import (
    SCENARIO_KEYWORDS,
    InputSource,
    MoreScenarioKeywords,
    Seed,
    make_scenario,
)
from ..model.triggers import Trigger
from ..simulation.experiment import Experiment
from ..simulation.result import SimulationResult

__all__ = ["Experiment", "simulate"]


def simulate(
    plant: Plant,
    trigger: Trigger,
    estimator: Estimator,
    *,
    steps: int,
    runs: int = 1,
    seed: Seed = None,
    u: InputSource | None = None,
    feedback: ArrayLike | None = None,
    loss: ArrayLike | None = 0.0,
    weights: Weights = None,
    burn_in: int = 0,
    traces: bool = False,
    threads: int | None = None,
    **scenario: Unpack[MoreScenarioKeywords],
) -> SimulationResult:
    """Simulate a plant, its sensors, their link and an estimator.

    Parameters
    ----------
    plant : Plant
    trigger : Periodic, SendOnDelta, AdaptiveTrigger, ModelTrigger or StochasticTrigger
        When the sensors send.
    estimator : EventKalman, GainScheduledObserver, ModelPredictor or another estimator
        What the receiver makes of it.
    steps, runs : int
        The length of a run, and the number of independent runs.
    seed : int, SeedSequence or Generator, optional
        A seed gives the same noise to every scheme, and one result on any number of `threads`.
    u : array_like or callable, optional
        The known input: a constant, one row per step, or a function of an array of steps.
    feedback : array_like, optional
        K, which adds −K x̂ to the input. On a plant with D it acts on the prior x̂.
    loss : array_like
        Each sensor's chance of losing a message. The sensor is not told.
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
    burst : array_like, optional
        The mean number of messages in a run of losses, at the overall rate `loss`.
    max_lost : array_like, optional
        The most messages lost in a row, after a first that arrives. With `loss=1` it gives the
        worst such pattern.
    delay : array_like, optional
        Whole steps that a message takes. The receiver uses it when it arrives, as if it were new.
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
    check_plant(plant)
    check_keywords(scenario, simulate, SCENARIO_KEYWORDS)
    conditions = make_scenario(plant, {"u": u, "feedback": feedback, "loss": loss, **scenario})
    steps, burn_in = count("steps", steps), count("burn_in", burn_in, least=0)
    if burn_in >= steps:
        raise InputError(f"burn_in = {burn_in} leaves none of the {steps} steps to measure")
    for name in ("u", "w", "v"):
        signal = getattr(conditions, name)
        if isinstance(signal, np.ndarray) and 1 < len(signal) < steps:
            raise InputError(f"{name} has {len(signal)} rows; expected one per step, {steps}")
    if max(conditions.impulses or [0]) >= steps:
        raise InputError(f"impulses has a step beyond the last one, {steps - 1}")
    experiment = Experiment(plant, error_weights(plant, weights), conditions)
    return experiment.run(
        trigger,
        estimator,
        steps=steps,
        runs=count("runs", runs),
        seed=seed,
        burn_in=burn_in,
        traces=traces,
        threads=None if threads is None else count("threads", threads),
    )
