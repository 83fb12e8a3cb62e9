"""What a link leaves at best, and what would have to change if that is too much."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InfeasibleError, PoorLinkError, SolverError
from ..model.link import Link
from ..model.losses import held_variances, holding_odds, unbooked_share
from ..model.sensor import Sensor
from ..numerics.arrays import Array, listed, rounded_up
from .allowances import Plan
from .options import Request
from .traffic import Traffic

# The advice keeps this far inside the limit, so that it holds as printed.
INSIDE = 0.99
PERFECT = {"min_interval": 1, "delay": 0, "max_lost": 0}


class Staleness(NamedTuple):
    """What the receiver holds under white noise, if a ledger sends as often as its link allows.

    `variances` are shaped (messages lost, steps since the last left, rows), and `weights` are the
    odds of the first axis.
    """

    weights: Array
    variances: Array

    def mean_squares(self) -> Array:
        return self.weights @ self.variances.mean(axis=1)


def staleness(request: Request, gain: Array | None, outside: float = 1.0, i: int = 0) -> Staleness:
    """Of the sender `i`, for a ledger that may be `outside` its tolerance for such a share."""
    sensor, link, W = request.sensor, request.sensor.link, request.delay.W
    odds = holding_odds(link, len(link.loss), unbooked_share(outside))
    is_stale = sensor.may_run_into_debt or (sensor.sends_estimate and link.radio is not None)
    if not is_stale or (gap := sensor.gap(request.plant, W, gain)) is None:
        return Staleness(np.array([1.0, 0.0]), np.zeros((2, 1, len(W))))
    weights, interval = odds.weights[i], int(link.min_interval[i])
    return Staleness(weights, held_variances(gap, weights, odds.again[i], interval))


def reading_floors(request: Request) -> Array:
    """The least RMS by which each value that the receiver holds can be off."""
    senders = range(request.plant.n_sensors)
    return np.sqrt([staleness(request, None, i=i).mean_squares()[i] for i in senders])


def link_floor(request: Request, gain: Array | None) -> Array:
    """The least threshold that a ledger can keep on its link, for each of its accounts."""
    if not request.sensor.sends_estimate:
        return reading_floors(request) if request.sensor.may_run_into_debt else np.zeros(1)
    squares = staleness(request, gain).mean_squares()
    return np.sqrt(squares.sum(keepdims=True) if request.goal.row_limits is None else squares)


def link_too_poor(sensor: Sensor, perfect: Plan, refusal: InfeasibleError) -> InfeasibleError:
    """`perfect` has the routes of the same problem with nothing wrong with its link."""
    route, link, needed = perfect.riccati, sensor.link, sensor.link_deviation
    budget, everything = route.problem.budget or 0, np.ones(len(needed), dtype=bool)
    # The allowances that a perfect link would have, shared among the sensors as this link needs.
    shape = np.where(needed > 0, needed, needed.max() * (1 - INSIDE))
    traffic = Traffic(shape, costs=np.ones(len(shape)), spread=np.ones(len(shape)))
    try:
        with np.errstate(all="ignore"):
            bound = route.checked(route.max_allowances(everything, traffic, budget))
    except InfeasibleError as error:
        return InfeasibleError(
            f"{error} On this link it reaches {refusal.best_rms:.6g}.", refusal.best_rms
        )
    except (SolverError, np.linalg.LinAlgError):
        return refusal
    allowed = INSIDE * bound.allowances
    remedies = [f"rms_max above {rounded_up(refusal.best_rms)}"]
    remedies += filter(None, (_largest_that_fits(link, name, allowed) for name in link.faults))
    steps = np.maximum(link.blind_steps, 1)
    slews = np.minimum(link.max_slew, np.where(needed > 0, allowed / steps, math.inf))
    if slews.all():
        remedies.append(f"max_slew at most {listed(slews)}")
    return PoorLinkError(
        f"the link is too poor for rms_max = {budget:.6g}: with its {' and '.join(link.faults)}, "
        f"an output can move by {listed(needed)} before the receiver hears of it, and the "
        f"certificate allows {listed(bound.allowances)}. Any one of these would do: "
        f"{'; '.join(remedies)}.",
        refusal.best_rms,
    )


def _largest_that_fits(link: Link, name: str, allowed: Array) -> str:
    """The advice on one of the link's limits, if lowering that alone is enough."""

    def fits(limit: int) -> bool:
        better = replace(link, **{name: np.minimum(getattr(link, name), limit)})
        return bool((better.drift(better.blind_steps) <= allowed).all())

    low, high = PERFECT[name], int(getattr(link, name).max())
    if not fits(low):
        return ""
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return f"{name} at most {low}"
