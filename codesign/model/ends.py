"""What every trigger and every estimator must say, and how a user's own classes take part."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array, Mask, listed
from .arguments import count, set_fields
from .link import Link
from .plant import Plant

# Numbers that act as arrays, since a dataclass would refuse to inherit an array as its default.
_NEVER, _ONE = (cast(Array, np.float64(value)) for value in (math.inf, 1))


class Accounts(NamedTuple):
    """The ledger of a trigger: an account for each sensor, for each row of a node, or for the node.

    An account with a finite `tolerance` books the chance that the error is beyond it, where a
    Gaussian of RMS `own_rms` adds to the gap, and holds that chance to `outside` on average.
    """

    allowance: Array
    horizon: Array = _ONE
    cap: float = 1.0
    tolerance: Array = _NEVER
    own_rms: Array | float = 0.0
    outside: float = 1.0


class Trigger:
    """When a sensor sends: a reference μ, a `rule` on y − μ, and timers. Times are in steps.

    A kind of trigger is a frozen dataclass, whose fields are its saved form. Those that it lacks
    have the values below. `rule` names its step in the compiled loop.
    """

    rule: ClassVar[str]
    # Whether all sensors sit on one node, whose message is an estimate of the state.
    sends_estimate: ClassVar[bool] = False
    is_random: ClassVar[bool] = False
    has_threshold: ClassVar[bool] = True
    keeps_timers: ClassVar[bool] = True
    # Whether the receiver knows a band that silence keeps the reading in.
    has_band: ClassVar[bool] = False
    # A user's own object, which Python then steps.
    own: ClassVar[Any] = None

    delta: Array = _NEVER
    strict: bool = False
    min_interval: Array = _ONE
    max_interval: Array = _NEVER
    reference: str = "last"
    gain: Array | None = None
    link: Link | None = None
    grid: Array | None = None

    def _accounts(self, plant: Plant) -> Accounts:
        return Accounts(self.delta)

    def _norm(self, plant: Plant) -> Array:
        """The rows by which the rule measures a deviation, or a node's gap."""
        return np.eye(plant.n_sensors)

    def _follows_readings(self, plant: Plant) -> bool:
        """Whether each account is of one reading, against the value that was sent for it."""
        return self.reference == "last"

    def _scalings(self, plant: Plant, feedback: Array | None) -> Array:
        """What a value sent 1, 2, … steps ago is multiplied by, for the reference "scaled_last"."""
        return np.zeros((0, plant.n_sensors, plant.n_sensors))

    def _can_send(self) -> Mask:
        """For each sender, or for all, whether it sends after its first sample."""
        return np.isfinite(self.delta) | np.isfinite(self.max_interval) | (not self.keeps_timers)

    def _needed(self, plant: Plant) -> Mask:
        """All sensors but those whose threshold is infinite."""
        return np.broadcast_to(np.isfinite(self.delta) | (not self.has_threshold), plant.n_sensors)

    def _in_use(self, plant: Plant, estimator: "Estimator | None") -> Mask:
        """The sensors whose readings can move an estimate or cause a message."""
        return np.ones(plant.n_sensors, dtype=bool)

    def _setting(self) -> str:
        """For one cell of a table."""
        return f"Delta {listed(self.delta)}"

    def _sensor(self, method: str, link: Link) -> Any:
        """The `Sensor` that would have made this trigger."""
        raise InputError(f"a Design cannot hold a {type(self).__name__}; give it to simulate")

    def _message_names(self, plant: Plant) -> tuple[str, ...]:
        return plant.states if self.sends_estimate else plant.outputs


@dataclass(frozen=True, eq=False)
class Estimator:
    """How the receiver estimates. `silence` names its reading of that in the compiled loop.

    With a `delay`, it takes each message as that many steps old, and runs the result forward.
    """

    silence: ClassVar[str]
    is_kalman: ClassVar[bool] = True
    takes_estimate: ClassVar[bool] = False
    # Whether it must know the trigger's rule to make sense of silence.
    reads_silence: ClassVar[bool] = True
    own: ClassVar[Any] = None

    delay: int = field(default=0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        set_fields(self, delay=count("delay", self.delay, least=0))

    def _gains(self) -> tuple[Array, Array] | None:
        """In silence and on reception, if they are fixed."""
        return None

    def _least_slope(self, plant: Plant) -> Array:
        """The change in a step beyond which a silent output is expected to keep its direction."""
        return _NEVER

    def _check(self, trigger: Trigger) -> None:
        """Refuse a trigger whose silence this estimator cannot read."""


@dataclass(frozen=True, eq=False)
class OwnTrigger(Trigger):
    """Any object with `step(y)`, and `predict(u)` if it needs the input."""

    rule = "own"
    has_threshold = keeps_timers = False
    own: Any = None  # type: ignore[misc]


@dataclass(frozen=True, eq=False)
class OwnEstimator(Estimator):
    """Any object with `update(message)` and `predict(u)`."""

    silence = "own"
    is_kalman = reads_silence = False
    own: Any = None  # type: ignore[misc]


def as_trigger(trigger: Any) -> Trigger:
    if isinstance(trigger, Trigger) and not hasattr(trigger, "step"):
        return trigger
    _require("trigger", trigger, "a trigger, such as SendOnDelta(0.1)", "step(y)")
    return OwnTrigger(trigger)


def as_estimator(estimator: Any) -> Estimator:
    if isinstance(estimator, Estimator) and not hasattr(estimator, "update"):
        return estimator
    methods = "update(message)", "predict(u)"
    _require("estimator", estimator, "an estimator, such as EventKalman()", *methods)
    return OwnEstimator(estimator)


def _require(name: str, value: Any, example: str, *methods: str) -> None:
    if isinstance(value, type):
        raise InputError(f"{name} must be {example}, and not the class {value.__name__} itself")
    for method in methods:
        if not callable(getattr(value, method.partition("(")[0], None)):
            raise InputError(
                f"{name} must be {example}, or an object with {' and '.join(methods)}; "
                f"{value!r:.60} has no method {method}"
            )


def paired(trigger: Any, estimator: Any) -> tuple[Trigger, Estimator]:
    """The two ends, unless the estimator cannot read this trigger's messages or its silence."""
    trigger, estimator = as_trigger(trigger), as_estimator(estimator)
    sender, receiver = type(trigger.own or trigger).__name__, type(estimator).__name__
    if trigger.own is not None and estimator.reads_silence:
        raise InputError(
            f"{receiver} reads silence by the trigger's rule, and it cannot know that of {sender}. "
            "Use IntermittentKalman(), a GainScheduledObserver, or an estimator of your own."
        )
    if trigger.own is not None or estimator.own is not None:
        return trigger, estimator
    if trigger.sends_estimate and not estimator.takes_estimate:
        raise InputError(
            f"{sender} sends an estimate, and {receiver} expects readings. Use ModelPredictor()."
        )
    if estimator.takes_estimate and not trigger.sends_estimate:
        raise InputError(
            f"{receiver} expects an estimate, and {sender} sends readings. "
            "Use ModelTrigger, or an estimator such as EventKalman()."
        )
    if trigger.gain is not None and not trigger.sends_estimate:
        _check_same_observer(trigger.gain, estimator)
    estimator._check(trigger)
    return trigger, estimator


def _check_same_observer(gain: Array, estimator: Estimator) -> None:
    gains = estimator._gains()
    if not (gains and gains[1].shape == gain.shape and np.allclose(gains[1], gain, 1e-9, 0)):
        raise InputError(
            "this trigger predicts with its own copy of the observer, so the receiver must run "
            "the same one. Use GainScheduledObserver(gain, gain), or leave gain out of the "
            "trigger to give it the estimator's prediction over a return link."
        )
