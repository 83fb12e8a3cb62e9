"""Stochastic triggers: covariance bounds, rates, and Y for an error budget (Han et al. 2015)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InfeasibleError, InputError, SolverError, budget_too_tight
from ...model.arguments import choice, covariance, instance, positive, warn_unused
from ...model.plant import Plant, Weights, check_plant, error_weights, state_noise
from ...model.statistics import (
    full_rate_kalman,
    innovation_covariance,
    innovation_size,
    stationary_state,
    weighted_rms,
)
from ...numerics.arrays import Array
from ...numerics.equations import is_stable, noise_factor
from ...numerics.kalman import SteadyFilter, steady_kalman
from ...numerics.observability import undetectable_mode
from ...numerics.root_search import largest_scale
from ...numerics.threads import one_blas_thread
from ...schemes.rivals import (
    STOCHASTIC_REFERENCES,
    StochasticDesign,
    StochasticReference,
    StochasticTrigger,
    trigger_weight,
)
from ..hidden_modes import check_detectable
from ..problem import Problem

# On the log of the size of Y, and the part of the budget left unspent against rounding.
SCALE_TOLERANCE = 1e-9
UNSPENT = 1e-9


def covariance_bounds(plant: Plant, trigger: StochasticTrigger) -> tuple[Array, Array]:
    """Lower and upper limits of the MMSE filter's prior covariance in the long run.

    They are its values with every sample sent and with none (Andrén and Cervin 2016, Theorem 3).

    Parameters
    ----------
    plant : Plant
    trigger : StochasticTrigger

    Returns
    -------
    lower, upper : ndarray

    Raises
    ------
    InputError
        If Y ignores a mode that does not decay.
    """
    Y = _weight(plant, trigger)
    check_detectable(plant)
    if undetectable_mode(plant.A, Y @ plant.C) is not None:
        raise InputError("Y ignores a mode that does not decay, so the covariance has no limit")
    return full_rate_kalman(plant).prior, _silent_filter(plant, Y).prior


def rate_bounds(plant: Plant, trigger: StochasticTrigger) -> tuple[float, float]:
    """Lower and upper limits of the messages per step, with no input.

    Parameters
    ----------
    plant : Plant
    trigger : StochasticTrigger
        With the reference "zero", for which both limits are the exact rate, or "prediction".

    Returns
    -------
    lower, upper : float

    Raises
    ------
    InputError
        For the references "last" and "scaled_last", which have no formula. Simulate them.
    """
    Y = _weight(plant, trigger)
    if trigger.reference == "zero":
        covariances = [output_covariance(plant)] * 2
    elif trigger.reference == "prediction":
        covariances = [plant.C @ X @ plant.C.T + plant.R for X in covariance_bounds(plant, trigger)]
    else:
        raise InputError(f"reference={trigger.reference!r} has no rate formula; use simulate()")
    low, high = (
        -math.expm1(-np.linalg.slogdet(np.eye(len(Y)) + S @ Y)[1] / 2) for S in covariances
    )
    return low, high


@one_blas_thread()
def design_stochastic(
    plant: Plant,
    rms_max: float | None = None,
    *,
    P_max: ArrayLike | None = None,
    reference: StochasticReference = "last",
    weights: Weights = None,
    solver: str | None = None,
) -> StochasticDesign:
    """The Y of least tr(ΠY) whose MMSE filter meets a budget even in permanent silence.

    Π is the covariance of y for the reference "zero", and of the full-rate innovation otherwise.
    With `P_max` and definite noise the SDP is Theorem 7 of Han et al. (2015). Otherwise it is a
    form that inverts neither Q nor R.

    Parameters
    ----------
    plant : Plant
    rms_max : float, optional
        A budget on the RMS of ‖W (x − x̂)‖.
    P_max : array_like, optional
        A limit on the prior covariance, in place of `rms_max`.
    reference : {"last", "zero", "prediction", "scaled_last"}
        What a reading is compared with.
    weights : array_like or "outputs", optional
        W, or its diagonal.
    solver : str, optional
        The cvxpy solver, which is needed only for several sensors.

    Returns
    -------
    StochasticDesign

    Raises
    ------
    InfeasibleError
        If the Kalman filter misses the budget with every sample sent.

    Examples
    --------
    >>> plant = cs.Plant(A=0.9, C=1, w_rms=0.1, v_rms=0.01)
    >>> cs.design_stochastic(plant, 0.1).promise.kind
    'expected'
    """
    check_plant(plant)
    choice("reference", reference, STOCHASTIC_REFERENCES)
    if (rms_max is None) == (P_max is None):
        raise InputError("give exactly one of rms_max and P_max")
    W = error_weights(plant, weights)
    budget = None if rms_max is None else positive("rms_max", rms_max)
    prior_limit = None if P_max is None else covariance("P_max", P_max, plant.n_states)
    if prior_limit is not None and noise_factor(prior_limit).shape[1] < plant.n_states:
        raise InputError("P_max is singular; expected a positive definite matrix")
    if solver is not None and plant.n_sensors == 1:
        warn_unused("solver", "with one sensor, whose Y a Riccati equation sets")
    check_detectable(plant)
    Pi = output_covariance(plant) if reference == "zero" else innovation_covariance(plant)

    def usage(steady: SteadyFilter) -> float:
        """The part of the budget that a filter uses."""
        if prior_limit is None:
            return weighted_rms(W, steady.posterior) / (budget or 1)
        whiten = np.linalg.inv(np.linalg.cholesky(prior_limit))
        return math.sqrt(abs(np.linalg.eigvalsh(whiten @ steady.prior @ whiten.T)[-1]))

    def excess(Y: Array) -> float:
        try:
            return math.log(usage(_silent_filter(plant, Y)) + 1e-300) + UNSPENT
        except SolverError:
            return math.inf

    if usage(full_rate := full_rate_kalman(plant)) >= 1:
        best = weighted_rms(W, full_rate.posterior)
        if budget is not None:
            raise budget_too_tight(budget, best, "the Kalman filter")
        raise InfeasibleError("P_max must exceed the prior covariance with every sample sent", best)
    Y = np.zeros_like(plant.R)
    if not (is_stable(plant.A) and excess(Y) <= 0):
        Y = np.diag(innovation_size(plant) ** -2.0)
        Y = Y / _largest_width(lambda scale: excess(Y / scale**2)) ** 2
        if plant.n_sensors > 1:
            from ..lmi import least_weight

            problem = Problem(plant, W, budget)
            shape = least_weight(problem, prior_limit, Pi, np.diag(Y) ** -0.5, solver)
            # The solver only proposes a shape. The Riccati equation sets its size.
            shape = shape / _largest_width(lambda scale: excess(shape / scale**2)) ** 2
            Y = min(shape, Y, key=lambda candidate: float(np.sum(Pi * candidate)))
    silent = _silent_filter(plant, Y)
    bound = weighted_rms(W, silent.posterior)
    return StochasticDesign(
        plant=plant,
        rms_max=budget or bound,
        weights=W,
        trigger=StochasticTrigger(Y, reference),
        rms_bound=bound,
        prior_bound=silent.prior,
    )


def output_covariance(plant: Plant) -> Array:
    return plant.C @ stationary_state(plant, None, "reference='zero'") @ plant.C.T + plant.R


def _largest_width(excess: Callable[[float], float]) -> float:
    if (scale := largest_scale(excess, SCALE_TOLERANCE)) is None:
        raise SolverError("no Y passed the Riccati check; raise the budget a little")
    return scale


def _weight(plant: Plant, trigger: StochasticTrigger) -> Array:
    check_plant(plant)
    instance("trigger", trigger, StochasticTrigger, "a StochasticTrigger")
    return trigger_weight(trigger, plant.n_sensors)


def _silent_filter(plant: Plant, Y: Array) -> SteadyFilter:
    """With Y = FᵀF, silence measures F y with unit extra variance, so Y is never inverted."""
    F = noise_factor(Y).T
    return steady_kalman(
        plant.A, state_noise(plant), F @ plant.C, F @ plant.R @ F.T + np.eye(len(F))
    )
