"""What every kind of sensor must say: how an allowance becomes its settings, and at what risk."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array, listed
from .ends import Accounts, Estimator, Trigger
from .link import Link
from .losses import Gap, holding_odds
from .plant import Plant

NO_LOSS = "Every message arrives, in the step it was sent."
KNOWS_U = "one node that knows u"


class Settings(NamedTuple):
    """What a design has settled, from which a sensor makes its trigger.

    With `per_row`, a node has a threshold for each row of `W`. With `is_peak`, a deviation must
    never pass its threshold. `chances` are for a ledger that books the chance of being outside.
    """

    plant: Plant
    W: Array
    thresholds: Array
    gain: Array | None
    per_row: bool = False
    is_peak: bool = False
    chances: Accounts | None = None


class Scheme(NamedTuple):
    """A certified way to use a kind of sensor, which the `keywords` of `design_max_delta` ask for.

    It `needs` something of the sensor, which is as much as the kind named by `ability` does.
    """

    needs: str
    ability: str
    keywords: dict[str, Any]
    assumes: str = ""


class DeviationLimit(NamedTuple):
    """What a simulation's RMS of the unsent deviation is held against, as a part of Δ."""

    name: str
    part: float = 1.0
    slack: float = 1.0
    is_relied_on: bool = True


class CPart(NamedTuple):
    """A template of a C header, with the values of its `${fields}` and its `%if` flags.

    Any part may use those of any other. Numbers that are `thresholds` are never rounded up.
    """

    template: Path
    fields: Mapping[str, Any]
    thresholds: tuple[str, ...] = ()


class FilterRule(NamedTuple):
    """A rule as a few lines of C++: `decide` sets `send` from `change`, and `settle` follows it."""

    decide: tuple[str, ...]
    settle: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sensor(ABC):
    """A kind of sensor, as it is set up for one design.

    The receiver's value is off by an RMS of at most `link_deviation` plus the allowance σ. The
    threshold is `least_threshold` + σ/`spread`. A link's faults are allowed for by its `max_slew`,
    unless the sensor `books_link` in a ledger. `floor` is then what even the fastest sending
    would leave.
    """

    method: str
    link: Link
    reference: str = "last"
    floor: Array | float = 0.0

    name: ClassVar[str]
    # These complete "if the sensor ..." and "the sensor needs ...".
    ability: ClassVar[str]
    needs: ClassVar[str]
    trigger_type: ClassVar[type[Trigger]]
    # Whether it must have a finite threshold, even where the model alone would do.
    always_watches: ClassVar[bool] = False

    @abstractmethod
    def trigger(self, settings: Settings) -> Trigger: ...

    @abstractmethod
    def own_assumptions(self) -> tuple[str, ...]:
        """What a promise must ask of the sensor itself."""

    @classmethod
    def schemes(cls) -> dict[str, Scheme]:
        """By the names that `compare` takes. Those that ask less come first."""
        keywords = {"sensor": cls.name}
        return {
            cls.name: Scheme(cls.needs, cls.name, keywords),
            f"{cls.name}_white": Scheme(cls.needs, cls.name, keywords | {"noise": "white"}),
        }

    def estimator(self, observer: Estimator) -> Estimator:
        """The receiver, given the certificate's."""
        return observer

    def describe(self, trigger: Any, plant: Plant) -> str:
        """The rule in a few words, if the threshold does not say it all."""
        return ""

    def gap(self, plant: Plant, W: Array, gain: Array | None) -> Gap | None:
        """How a held message goes stale under white noise, for a sensor that `books_link`."""
        return None

    def c_parts(
        self, plant: Plant, trigger: Any, estimator: Estimator, is_single: bool
    ) -> list[CPart]:
        """Both ends in C, in `float` if `is_single`. They follow the parts of `devices/c/`."""
        raise InputError(f"sensor={self.name!r} has no C. Run it in Python, with OnlineSensor.")

    def after_loss(self) -> str:
        """What a lost message or a restart does."""
        return "The promise does not cover a lost message."

    def filter_rule(self, trigger: Any, index: int) -> FilterRule | None:
        """For a device that filters one reading at a time, if a few lines can follow this rule."""
        return None

    @property
    def sends_estimate(self) -> bool:
        """Such a sensor's allowance is for the gap between its estimate and the receiver's."""
        return self.trigger_type.sends_estimate

    @property
    def deviation_limit(self) -> DeviationLimit:
        return DeviationLimit("Deviation RMS, at most Delta")

    @property
    def books_link(self) -> bool:
        return False

    @property
    def may_run_into_debt(self) -> bool:
        """Whether the link can keep a ledger from spending only what it has."""
        return self.books_link and bool(set(self.link.faults) - {"delay"})

    @property
    def needs_open_loop(self) -> bool:
        """Whether feedback would move the readings that it books by what the link holds back."""
        return self.may_run_into_debt and not self.sends_estimate

    @property
    def must_be_calibrated(self) -> bool:
        """Whether nothing is proved on this link, but a simulation can set the threshold."""
        return False

    @property
    def lag(self) -> int:
        """The steps by which the receiver runs each message forward."""
        return int(self.link.delay.max()) if self.books_link else 0

    @property
    def spread(self) -> Array:
        return np.ones_like(self.link.delay) if self.books_link else 1 + self.link.max_lost

    @property
    def assumes_even_deviation(self) -> bool:
        """Whether the allowance can be passed by an output that rests near its threshold."""
        return False

    @property
    def is_exact_on_reception(self) -> bool:
        """Whether a received value may have a gain of its own."""
        return False

    @property
    def least_threshold(self) -> Array:
        """What the link holds back, so that a smaller threshold would gain nothing."""
        return self._left_after(self.link.min_interval - 1)

    @property
    def link_deviation(self) -> Array:
        return self._left_after(self.link.blind_steps)

    def _left_after(self, steps: Array) -> Array:
        return np.zeros_like(steps) + self.floor if self.books_link else self.link.drift(steps)

    def allowances(self, thresholds: Array) -> Array:
        return self.spread * np.maximum(thresholds - self.least_threshold, 0)

    def thresholds(self, allowances: Array) -> Array:
        return self.least_threshold + allowances / self.spread

    def check(self) -> None:
        """Refuse a link on which nothing is proved for this sensor."""
        faults = " and ".join(self.link.faults)
        if faults and self.reference == "prediction":
            raise InputError(
                f"reference='prediction' cannot allow for {faults}: the sensor predicts with a "
                "copy of the observer, which is right only while every message leaves and "
                "arrives at once. Use reference='last', or sensor='model'."
            )
        if self.books_link:
            self._check_booked()
        if np.isinf(self.link_deviation).any():
            raise InputError(
                f"{self.method} cannot allow for {faults} without max_slew, the largest change "
                "of the output in one step: until a message arrives, nothing else limits the "
                "receiver's error. replay reports a log's largest slew. sensor='adaptive' and "
                "'model' need no such limit."
            )

    def _check_booked(self) -> None:
        link = self.link
        if "max_lost" in link.faults and not link.loss[link.max_lost > 0].all():
            raise InputError(
                f"sensor={self.name!r} cannot allow for max_lost alone: it is not told of a loss, "
                "so it must know the odds. Give loss too, or use sensor='deadband' with max_slew."
            )
        if np.ptp(link.delay):
            raise InputError(
                f"sensor={self.name!r} takes one delay for all sensors. Give the longest, and hold "
                "the earlier messages back until then."
            )

    def link_assumptions(self) -> tuple[str, ...]:
        link = self.link
        if self.reference == "prediction":
            return (
                "The sensor knows the input, and predicts with its own copy of the observer, from "
                "the same first estimate, on the very same numbers and in the same arithmetic. "
                "A lost message or a restart at one end sets the two apart, and the sensor cannot "
                "tell.",
                NO_LOSS,
            )
        if link.is_perfect:
            return (NO_LOSS,)
        if self.books_link:
            return _booked_assumptions(link)
        rounding = " and half a step of its rounding" * (link.radio is not None)
        return (
            f"A measurement, with its noise{rounding}, changes by at most max_slew = "
            f"{listed(link.max_slew)} in a step. Steps beyond that add to the error.",
            f"The sensor waits no longer than min_interval = {listed(link.min_interval)} steps "
            "between messages that are due.",
            f"A message arrives at most delay = {listed(link.delay)} steps late, and the "
            "receiver uses the newest, by its time stamp, from the step in which it arrives.",
            f"At most max_lost = {listed(link.max_lost)} messages are lost in a row, once the "
            "first has arrived.",
        )


def _booked_assumptions(link: Link) -> tuple[str, ...]:
    lines = []
    if link.is_lossy:
        repeats = holding_odds(link, len(link.loss)).repeats.max()
        lines.append(
            f"{losses_text(link)} The losses do not depend on the signal. The promise is for the "
            "mean over them, from the first message that arrives; the sensor starts with "
            f"{repeats:.0f} in a row."
        )
    if link.delay.any():
        lines.append(
            f"The receiver takes each message delay = {link.delay.max():.0f} steps after it left, "
            "and runs it forward."
        )
    if "min_interval" in link.faults:
        lines.append(
            f"The sensor waits no longer than min_interval = {listed(link.min_interval)} steps "
            "between messages that are due."
        )
    return tuple(lines) if link.is_lossy else ("Every message arrives.", *lines)


def losses_text(link: Link) -> str:
    manner = "independently"
    if link.runs is not None:
        manner = f"in runs like those of the record, of up to {len(link.runs) - 1:,}"
    elif link.burst is not None:
        manner = f"in bursts of mean length {listed(link.burst)}, geometrically distributed"
    limit = f" At most {listed(link.max_lost)} are lost in a row." * ("max_lost" in link.faults)
    return f"Messages are lost {manner}, with probability {listed(link.loss)}.{limit}"
