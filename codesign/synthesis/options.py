"""What a design that needs no simulation is asked for, checked once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import choice, instance, positive_levels
from ..model.budgets import Goal, Noise
from ..model.link import LinkKeywords, link_keywords, make_link, with_duty_cycle
from ..model.note import Note
from ..model.plant import Plant
from ..model.promise import KINDS
from ..model.sensor import Sensor
from ..model.statistics import innovation_size, modelled_mean_step, two_sided_quantile
from ..numerics.arrays import Array
from ..numerics.equations import noise_factor
from ..schemes.readings import Reference
from ..schemes.register import SENSORS
from .allowances import Plan, Search, plan_routes
from .problem import Problem, sensor_problem
from .traffic import Traffic

# A row that a delay empties keeps this part of its weight, and a limit that it uses up this part
# of its size, so that the certificates still have a problem to solve.
LEAST_WEIGHT, LEAST_ROOM = 1e-6, 1e-3


class DesignKeywords(LinkKeywords, total=False):
    """What `design_max_delta` and `design_observer` share. The first describes them."""

    sensor: str
    noise: Noise
    reference: Reference
    shared_node: bool
    solver: str | None
    search: Search
    mean_step: ArrayLike | None


DESIGN_KEYWORDS = tuple(DesignKeywords.__annotations__)


class MeanStep(NamedTuple):
    """Δy, or with a note another scale that stands in for it."""

    values: Array
    notes: tuple[Note, ...] = ()


class Delay(NamedTuple):
    """A receiver that runs each message d steps forward has the error Aᵈ e, and the noise since.

    So `W` Aᵈ weighs the certified error, and the noise takes a `margin` from each limit.
    """

    W: Array
    margin: Array
    adds_in_squares: bool

    def room(self, limits: ArrayLike) -> Array:
        """What the certificate may use of the limits."""
        whole = np.atleast_1d(limits)
        if not self.margin.any():
            return whole
        left = whole - self.margin
        if self.adds_in_squares:
            left = np.sqrt(np.maximum(left, 0) * (whole + self.margin))
        return np.maximum(left * (1 - LEAST_WEIGHT**2), LEAST_ROOM * whole)

    def total(self, bounds: ArrayLike) -> Array:
        return (np.hypot if self.adds_in_squares else np.add)(bounds, self.margin)


@dataclass(frozen=True)
class Request:
    """A plant, a goal, and the sensor that is to meet it."""

    plant: Plant
    goal: Goal
    sensor: Sensor
    noise: str
    solver: str | None = None
    search: Search = "auto"
    mean_step: ArrayLike | None = None
    costs: ArrayLike | None = None

    @property
    def certificate(self) -> str:
        return self.noise if KINDS[self.sensor.method] == "certified" else self.sensor.method

    @property
    def is_shared(self) -> bool:
        """Whether several thresholds share the budget."""
        return self.plant.n_sensors > 1 and not self.sensor.sends_estimate

    @property
    def bounds_peaks(self) -> bool:
        """Whether the allowance is for the peak of a deviation or a gap, and not its RMS."""
        is_gaussian = self.goal.share is not None and self.noise == "white"
        return self.goal.is_hard or (is_gaussian and not self.sensor.sends_estimate)

    @cached_property
    def step(self) -> MeanStep:
        plant, is_needed = self.plant, self.sensor.method == "mean_square"
        if self.mean_step is not None:
            return MeanStep(positive_levels("mean_step", self.mean_step, plant.n_sensors))
        if not (self.is_shared or is_needed):
            return MeanStep(np.ones(plant.n_sensors))  # one threshold has no other to weigh against
        steps = modelled_mean_step(plant)
        if (steps > 0).all():
            return MeanStep(steps)
        cause = (
            "grow without end, as the plant is unstable" if np.isnan(steps).any() else "are zero"
        )
        why = f"The mean output step cannot be derived: under the model's noise the steps {cause}."
        if is_needed:
            raise InputError(f"{why} Give mean_step, the mean of |y[k] - y[k-1]| in operation.")
        substitute = "The traffic is weighed by each sensor's full-rate Kalman innovation instead."
        return MeanStep(innovation_size(plant), (Note("no_mean_step", f"{why} {substitute}"),))

    @property
    def traffic(self) -> Traffic:
        costs = 1 if self.costs is None else self.costs
        prices = positive_levels("costs", costs, self.plant.n_sensors)
        return Traffic(self.step.values, prices / prices.max(), self.sensor.spread)

    @cached_property
    def delay(self) -> Delay:
        plant, goal, W = self.plant, self.goal, self.goal.W
        B = plant.Bw * plant.w_max if goal.is_hard else plant.Bw @ noise_factor(plant.Q)  # type: ignore[operator]
        sums = np.zeros(1 if goal.row_limits is None else len(W))
        for _ in range(self.sensor.lag):
            gains = (
                np.linalg.norm(W @ B, axis=0)[None] if goal.row_limits is None else np.abs(W @ B)
            )
            sums += np.sum(gains**2 if self.noise == "white" else gains, axis=1)
            W = W @ plant.A
        if not np.isfinite(sums).all():
            raise goal.too_tight(np.inf, "over this delay the plant runs away, so")
        W = np.where(W.any(axis=1, keepdims=True), W, LEAST_WEIGHT * goal.W)
        if self.noise != "white":
            return Delay(W, sums, False)
        if self.bounds_peaks and goal.share is not None:
            return Delay(W, two_sided_quantile(goal.share) * np.sqrt(sums), False)
        return Delay(W, np.sqrt(sums), True)

    def problem(self, budget: float | None) -> Problem:
        return sensor_problem(self.plant, self.delay.W, budget, self.sensor, self.step.values)

    def plan(self, budget: float | None, **changes: float) -> Plan:
        problem = replace(self.problem(budget), **changes)  # type: ignore[arg-type]
        return plan_routes(problem, self.certificate, self.search, self.solver)


def make_sensor(plant: Plant, method: str, keywords: DesignKeywords) -> Sensor:
    m, kind = (
        plant.n_sensors,
        SENSORS[choice("sensor", keywords.get("sensor", "deadband"), SENSORS)],
    )
    reference = choice("reference", keywords.get("reference", "last"), get_args(Reference))
    shared_node, is_node = keywords.get("shared_node", False), kind.trigger_type.sends_estimate
    instance("shared_node", shared_node, bool | np.bool_, "True or False")
    link = make_link(m, keywords)
    if KINDS[method] != "certified":
        refuse_certified_options(method, keywords, *link_keywords(link))
    if reference == "prediction" and m > 1 and not (shared_node or is_node):
        raise InputError(
            f"reference='prediction' needs each sensor to compute the receiver's prediction, "
            f"which depends on the messages of all {m} sensors. If they sit on one node, give "
            "shared_node=True, or sensor='model'. Otherwise use reference='last'."
        )
    return kind(method, with_duty_cycle(link, plant, is_node), reference)


def make_request(
    plant: Plant, goal: Goal, method: str, keywords: DesignKeywords, costs: ArrayLike | None = None
) -> Request:
    is_certified = KINDS[method] == "certified"
    usual = goal.budget._noise if is_certified else "any"
    noise = choice("noise", keywords.get("noise", usual), get_args(Noise))
    request = Request(
        plant,
        goal,
        make_sensor(plant, method, keywords),
        "any" if goal.is_hard else noise,
        keywords.get("solver"),
        keywords.get("search", "auto"),
        keywords.get("mean_step"),
        costs,
    )
    positive_levels("costs", 1 if costs is None else costs, plant.n_sensors)
    if request.bounds_peaks and is_certified:  # which assumes nothing of where the output rests
        request = replace(request, sensor=replace(request.sensor, method="worst_case"))
    if not (request.sensor.must_be_calibrated and not goal.is_hard):
        check_request(request)
    return request


def check_request(request: Request) -> None:
    """Refuse what has no sound answer, and name the nearest that has."""
    plant, goal, sensor = request.plant, request.goal, request.sensor
    name = f"sensor={sensor.name!r}"
    if goal.is_hard and (plant.w_max is None or plant.v_max is None):
        raise InputError(
            "a tolerance that always holds needs bounded noise. Give the plant w_max and v_max, or "
            "give Within a share, such as 0.99."
        )
    if goal.row_limits is not None and KINDS[sensor.method] != "certified":
        raise InputError(
            f"{sensor.method} has one figure for the whole error, so it cannot take {goal.budget}. "
            "Use the default method, or 'calibrated'."
        )
    if goal.is_hard and (sensor.may_run_into_debt or sensor.must_be_calibrated):
        raise InputError(
            "no tolerance can always hold while messages may be lost or held back without limit. "
            "Give Within a share with sensor='model', or give a deadband max_lost and max_slew."
        )
    sensor.check()
    if request.bounds_peaks and sensor.may_run_into_debt:
        raise InputError(
            f"{name} cannot keep a tolerance on this link, since its observer needs a limit on "
            "every deviation. Use sensor='model', or an Rms budget."
        )
    if goal.cost is not None and request.certificate == "any":
        raise InputError(
            "a control cost is defined for white noise. Leave noise out, or give a plain RMS "
            "budget."
        )
    if goal.cost is not None and sensor.needs_open_loop:
        raise InputError(
            f"{name} cannot keep a control cost on this link: through the feedback, its readings "
            "depend on what was lost or held back. Use sensor='model'."
        )


def refuse_certified_options(method: str, keywords: DesignKeywords, *of_link: str) -> None:
    """For the methods that take neither another sensor or noise, nor these fields of a link."""
    defaults = {"sensor": "deadband", "noise": "any", "reference": "last"}
    others = [
        f"{name}={keywords.get(name)!r}"
        for name, default in defaults.items()
        if keywords.get(name) not in (None, default)
    ]
    for setting in (*others, *of_link):
        raise InputError(
            f"{method} cannot allow for {setting}. Use a certified method: "
            "'poly_quadratic', which is the default, or 'worst_case'."
        )
