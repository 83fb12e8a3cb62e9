"""What rounding can cost the C export in `float`."""

import math

import numpy as np

from ..errors import InputError
from ..model.design import Design
from ..numerics.arrays import Array, listed
from ..numerics.equations import gramian, spectral_radius
from ..schemes.deadband import SendOnDelta
from ..schemes.model_based import ModelTrigger
from .rounding import SINGLE_MAX, SINGLE_ROUNDOFF, SINGLE_TINY

# Of a stored constant, its product and the sum that it joins.
ROUNDING = 3 * SINGLE_ROUNDOFF
BUDGET_SHARE = 0.1
# Keeps the bound on a sum of errors finite for a deadbeat observer.
LEAST_DECAY = 0.25
# The carried sum of the adaptive rule errs by about roundoff² × horizon × cap of the allowance.
LARGEST_HORIZON_TIMES_CAP = 2.0**28


def check_adaptive_range(sigmas: Array, horizons: Array, cap: float) -> None:
    """Refuse an adaptive rule whose account a float cannot keep."""
    for sigma, horizon in zip(sigmas.tolist(), horizons.tolist(), strict=True):
        if not 0 < sigma < math.inf:
            continue
        least_change = SINGLE_ROUNDOFF * sigma * sigma / horizon
        if least_change < SINGLE_TINY or 2 * cap * sigma * sigma > SINGLE_MAX:
            raise InputError(
                f"the square of the allowance {sigma:g} does not fit in a float; use "
                "precision='double', or other units"
            )
        if horizon * cap > LARGEST_HORIZON_TIMES_CAP:
            raise InputError(
                f"with a horizon of {horizon:g} and a cap of {cap:g}, rounding in a float could "
                "break the allowance; use precision='double'"
            )


def single_precision_warning(design: Design) -> str:
    sentences = ["The promise is for exact arithmetic, and a float keeps seven digits."]
    if not isinstance(design.trigger, SendOnDelta):
        sentences.append("The trigger keeps its allowance to a few parts in a million.")
    return " ".join([*sentences, _observer_limits(design)])


def _observer_limits(design: Design) -> str:
    if isinstance(design.trigger, ModelTrigger):
        # The receiver's own rounding is part of the gap that the node measures.
        gains = [design.trigger.gain]
    elif design.L0 is not None and design.L1 is not None:
        gains = [design.L0, design.L1]
    else:
        return "Use double unless Delta is at least 10^-5 of the readings."
    limits = np.min([_signal_limits(design, gain) for gain in gains], axis=0)
    if not (limits > 0).all():
        return "At this operating point that can break the promise. Use double."
    states, inputs = np.split(limits, [design.plant.n_states])
    of_inputs = f" and the inputs within {listed(inputs)}" if inputs.size else ""
    return (
        f"Rounding adds up to about {BUDGET_SHARE:.0%} of the budget to the error while the "
        f"states, counted from the operating point, stay within {listed(states)}{of_inputs}, and "
        "more in proportion beyond. If they can be larger, use double."
    )


def _signal_limits(design: Design, gain: Array) -> Array:
    """A limit for each state and, with feedthrough, for each input.

    Rounding is no white noise: it can push one way for good, and a slow pole adds that up.
    """
    plant, W, identity = design.plant, design.weights, np.eye(design.plant.n_states)
    feedthrough = np.abs(plant.D if plant.D.any() else plant.D[:, :0])
    correction = identity - gain @ plant.C
    error_dynamics = correction @ plant.A
    if (radius := spectral_radius(error_dynamics)) >= 1:
        return np.zeros(plant.n_states + feedthrough.shape[1])
    # By Cauchy-Schwarz, this bounds the sum over k of the error that a unit push leaves k steps on.
    decay = max(radius, LEAST_DECAY)
    observability = gramian(error_dynamics.T / math.sqrt(decay), W.T @ W)
    per_estimate = ROUNDING * np.sqrt(np.abs(observability.diagonal()) / (1 - decay))
    per_prior = per_estimate @ np.abs(correction)
    per_reading = per_estimate @ np.abs(gain)

    at_rest = per_prior @ np.abs(plant.Bu) @ np.abs(plant.u0)
    at_rest += per_reading @ (np.abs(plant.y0) + np.abs(plant.D) @ np.abs(plant.u0))
    # The input's push is the part of the next state that A does not give.
    per_state = per_prior @ (np.abs(plant.A) + np.abs(identity - plant.A))
    per_state += per_estimate + per_reading @ np.abs(plant.C)
    per_signal = np.concatenate([per_state, per_reading @ feedthrough])
    share = (BUDGET_SHARE * design.rms_max - at_rest) / per_signal.size
    # A signal that does not reach the error has no limit.
    with np.errstate(divide="ignore"):
        return share / per_signal
