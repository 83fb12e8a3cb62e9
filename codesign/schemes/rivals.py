"""The triggers that no certificate designs: the clock, and those that draw lots."""

from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import choice, covariance, numbers, set_fields, whole_numbers
from ..model.budgets import Goal, PooledRms, make_goal
from ..model.ends import Estimator, Trigger
from ..model.plant import Plant
from ..model.printable import Printable
from ..model.promise import Promise, stochastic_promise
from ..model.scenario import Scenario
from ..model.statistics import scaling_table
from ..numerics.arrays import Array, listed
from ..numerics.equations import noise_factor
from .estimators import EventKalman

StochasticReference = Literal["zero", "prediction", "last", "scaled_last"]
STOCHASTIC_REFERENCES = get_args(StochasticReference)


@dataclass(frozen=True, eq=False, init=False)
class Periodic(Trigger):
    """Send the first sample and every `period`-th after it.

    Parameters
    ----------
    period : array_like
        Steps between messages, per sensor or one for all.

    Raises
    ------
    InputError
        If a period is not a whole number of steps.
    """

    rule = "clock"
    has_threshold = False

    period: Array

    def __init__(self, period: ArrayLike = 1) -> None:
        period = whole_numbers("period", period, "steps", least=1, allow_inf=True)
        set_fields(self, period=period, max_interval=period)

    def _setting(self) -> str:
        return f"period {self.period[0]:.0f}"


@dataclass(frozen=True, eq=False, init=False)
class StochasticTrigger(Trigger):
    """Stay silent with probability exp(−½ (y − μ)ᵀ Y (y − μ)), else send every sensor's value.

    Parameters
    ----------
    Y : array_like
        Positive semidefinite, and may be singular. A number or a flat list gives its diagonal.
    reference : {"zero", "prediction", "last", "scaled_last"}
        μ, for the schemes OL, CL, SSOD and SSOD-P of Andrén and Cervin (2016). "scaled_last" is
        S_l times the value sent l steps ago.
    table : array_like, optional
        S_1, S_2, …, with μ zero beyond its end. The default is `scaling_table` of the plant.

    Raises
    ------
    InputError
        If Y is not semidefinite, or `table` comes with another reference.
    """

    rule = "gaussian"
    is_random = True
    has_threshold = keeps_timers = False

    Y: Array
    reference: StochasticReference
    table: Array | None

    def __init__(
        self,
        Y: ArrayLike,
        reference: StochasticReference = "last",
        *,
        table: ArrayLike | None = None,
    ) -> None:
        choice("reference", reference, STOCHASTIC_REFERENCES)
        if table is not None:
            if reference != "scaled_last":
                raise InputError("table is used only with reference='scaled_last'")
            table = numbers("table", table)
            table = table.reshape(-1, 1, 1) if table.ndim < 2 else table
        set_fields(self, Y=covariance("Y", Y), reference=reference, table=table)

    def _norm(self, plant: Plant) -> Array:
        return noise_factor(trigger_weight(self, plant.n_sensors)).T

    def _scalings(self, plant: Plant, feedback: Array | None) -> Array:
        if self.reference != "scaled_last":
            return super()._scalings(plant, feedback)
        m = plant.n_sensors
        table = scaling_table(plant, feedback=feedback) if self.table is None else self.table
        if table.shape[1:] != (m, m):
            raise InputError(f"table has shape {table.shape}; expected (any, {m}, {m})")
        return table

    def _setting(self) -> str:
        return f"Y {listed(np.diag(self.Y))}"


def trigger_weight(trigger: StochasticTrigger, n_sensors: int) -> Array:
    """Y at its full size."""
    return covariance("Y", trigger.Y.item() if trigger.Y.size == 1 else trigger.Y, n_sensors)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StochasticDesign(Printable):
    """A stochastic trigger and its MMSE filter. Print it to read the promise.

    Attributes
    ----------
    plant, rms_max, weights
        The problem that was solved.
    trigger, estimator
        The two ends, as `simulate` takes them.
    prior_bound : ndarray
        Limits the filter's prior covariance, however long the sensor stays silent.
    rms_bound : float
        The RMS of ‖`weights` (x − x̂)‖ that follows.
    """

    plant: Plant
    rms_max: float
    weights: Array
    trigger: StochasticTrigger
    rms_bound: float
    prior_bound: Array
    estimator: Estimator = field(default_factory=EventKalman)

    @property
    def Y(self) -> Array:
        return self.trigger.Y

    @property
    def promise(self) -> Promise:
        return stochastic_promise(self.plant, self.rms_bound)

    @property
    def _goal(self) -> Goal:
        return make_goal(PooledRms(self.rms_max), self.plant, self.weights)

    @property
    def _scenario(self) -> Scenario:
        return Scenario()
