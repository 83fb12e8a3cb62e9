"""The way from a sensor to the receiver: what it loses, how late it is, and how often it sends."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, fields
from functools import cache, cached_property
from itertools import groupby, zip_longest
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..numerics.arrays import Array, frozen
from .arguments import choice, count, instance, levels, numbers, set_fields, vector, whole_numbers
from .plant import Plant
from .radio import LoRaWAN, message_grid

# Each step of delay takes a row of memory, as does each message of a run of losses.
MAX_DELAY = MAX_RUN = 100_000
ROUNDING = 1e-12
# A frame counter has 16 or 32 bits. One that falls is taken to have wrapped if that leaves fewer
# than this many messages lost, and to be late or repeated if it is within this many of the newest.
COUNTER_SIZES, MOST_LOST_AT_WRAP, MOST_REORDERED = (2**16, 2**32), 1024, 16
# A record may hold this many rejoins, or this share of its frames.
FEW_REJOINS, REJOIN_SHARE = 3, 0.1


class LinkKeywords(TypedDict, total=False):
    """A `Link`, and the short forms of its fields."""

    link: "Link | Mapping[str, Any] | None"
    loss: ArrayLike | None
    burst: ArrayLike | None
    delay: ArrayLike | None
    max_lost: ArrayLike | None
    min_interval: ArrayLike | None
    max_interval: ArrayLike | None
    max_slew: ArrayLike | None
    radio: LoRaWAN | None


LINK_KEYWORDS = tuple(LinkKeywords.__annotations__)
_AT_BEST = {"loss": 0, "delay": 0, "min_interval": 1, "max_interval": np.inf, "max_slew": np.inf}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Link:
    """What lies between a sensor and the receiver. Times are in steps.

    Each number is given per sensor, or once for all. Wherever `link=` is taken, so are these
    keywords on their own.

    Parameters
    ----------
    loss : array_like, optional
        The share of messages that is lost. The sensor is not told which.
    burst : array_like, optional
        The mean number of messages in a run of losses. By default losses are independent.
    delay : array_like, optional
        The steps that a message takes.
    max_lost : array_like, optional
        The most messages lost in a row, after a first that arrives.
    min_interval, max_interval : array_like, optional
        The least steps between messages, and the most, which is a heartbeat.
    max_slew : array_like, optional
        The largest change of a reading in one step. A deadband's certificate needs it to allow for
        `delay`, `max_lost` and `min_interval`.
    radio : LoRaWAN, optional
        Its duty cycle sets a `min_interval`, and messages are rounded to its bytes.
    runs : array_like, optional
        In place of `loss` and `burst`: how many messages arrived after 0, 1, 2, … losses in a row.
        `from_counters` counts them.

    Raises
    ------
    InputError
        If a number is out of range, or two contradict each other.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.01, v_rms=0.01)
    >>> link = cs.Link(loss=0.1, burst=3)
    >>> cs.design_max_delta(plant, 0.1, sensor="model", link=link).promise.kind
    'certified'
    """

    max_slew: Array
    min_interval: Array
    delay: Array
    max_lost: Array
    max_interval: Array
    loss: Array
    burst: Array | None
    runs: Array | None
    radio: LoRaWAN | None

    def __init__(
        self,
        *,
        loss: ArrayLike | None = None,
        burst: ArrayLike | None = None,
        delay: ArrayLike | None = None,
        max_lost: ArrayLike | None = None,
        min_interval: ArrayLike | None = None,
        max_interval: ArrayLike | None = None,
        max_slew: ArrayLike | None = None,
        radio: LoRaWAN | None = None,
        runs: ArrayLike | None = None,
    ) -> None:
        instance("radio", radio, LoRaWAN | None, "a radio, such as LoRaWAN(7)")
        if runs is not None:
            runs, loss = _checked_runs(runs, loss, burst)
        loss = levels("loss", 0 if loss is None else loss)
        if (loss > 1).any():
            raise InputError(f"loss is a probability, from 0 to 1; got {loss.max():g}")
        if max_lost is None:
            max_lost = np.where(loss > 0, np.inf, 0)
        set_fields(
            self,
            loss=loss,
            burst=None if burst is None else _checked_burst(burst, loss),
            runs=runs,
            delay=whole_numbers("delay", 0 if delay is None else delay, "steps"),
            max_lost=whole_numbers("max_lost", max_lost, "messages", allow_inf=True),
            max_slew=levels("max_slew", np.inf if max_slew is None else max_slew, allow_inf=True),
            radio=radio,
            **interval_fields(max_interval, min_interval),
        )
        if self.delay.max() > MAX_DELAY:
            raise InputError(f"delay is in steps, at most {MAX_DELAY:,}; got {self.delay.max():g}")

    @classmethod
    def from_counters(
        cls, counters: ArrayLike, *, outage: int | None = None, **others: Any
    ) -> "Link":
        """The losses that a real network had, from the frame counters that arrived.

        Parameters
        ----------
        counters : array_like
            In their order of arrival, or its reverse. They may repeat, come a little out of order,
            wrap at 16 or 32 bits, and start again after a rejoin, at which no loss is counted.
        outage : int, optional
            Leave out each run of more losses than this. The promise then does not cover those.
        **others
            The keywords of `Link`, but for `loss` and `burst`.

        Returns
        -------
        Link
            It keeps the share of every length of run, which no `burst` could describe.

        Raises
        ------
        InputError
            If the counters are not whole numbers, or no two of them follow each other.

        Examples
        --------
        >>> cs.Link.from_counters([7, 8, 8, 11, 12, 0, 1, 2, 3]).loss.item()
        0.25
        """
        if not (values := numbers("counters", counters)).size:
            raise InputError("counters is empty. Give the frame counters that arrived, in order.")
        values = whole_numbers("counters", values, "messages")
        lost = lost_between(_oldest_first(values).astype(np.int64).tolist())
        if outage is not None:
            lost = lost[lost <= count("outage", outage, least=0)]
        if not len(lost):
            raise InputError("counters has no two different frames in a row, so it shows no loss")
        if lost.max() > MAX_RUN:
            raise InputError(
                f"the counters jump by {lost.max() + 1:,}. If they are of one node, leave that "
                f"outage out with outage={MAX_RUN}."
            )
        return cls(runs=np.bincount(lost), **others)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Link) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Link({', '.join(f'{name}={value!r}' for name, value in self._key)})"

    @cached_property
    def _key(self) -> tuple[tuple[str, Any], ...]:
        def simplest(name: str, value: Any) -> Any:
            if name == "radio":
                return value
            is_uniform = name != "runs" and (value == value[0]).all()
            return value[0].item() if is_uniform else tuple(value.tolist())

        return tuple((name, simplest(name, value)) for name, value in link_keywords(self).items())

    @property
    def is_lossy(self) -> bool:
        """Whether a known share of the messages is lost."""
        return bool(((self.loss > 0) & (self.max_lost > 0)).any())

    @property
    def faults(self) -> tuple[str, ...]:
        """The keywords by which this link falls short of a perfect one."""
        has_fault = {
            "min_interval": self.min_interval > 1,
            "delay": self.delay > 0,
            "max_lost": np.isfinite(self.max_lost) & (self.max_lost > 0),
            "loss": np.isinf(self.max_lost),
        }
        return tuple(name for name, sensors in has_fault.items() if sensors.any())

    @property
    def is_perfect(self) -> bool:
        """Whether every message may leave at once, and arrives in that step."""
        return not self.faults

    @property
    def blind_steps(self) -> Array:
        """The longest that an output can move unreported, however small the threshold."""
        return self.min_interval * (1 + self.max_lost) - 1 + self.delay

    def drift(self, steps: Array) -> Array:
        """How far each output can move in its number of `steps`."""
        return np.where(steps > 0, self.max_slew, 0) * np.where(self.max_slew > 0, steps, 0)


def link_keywords(link: Link) -> dict[str, Any]:
    """The fewest keywords that make this link."""
    implied = _AT_BEST | {"max_lost": np.where(link.loss > 0, np.inf, 0)}
    if link.runs is not None:
        implied["loss"] = link.loss
    return {
        field.name: value
        for field in fields(link)
        if (value := getattr(link, field.name)) is not None
        and not (field.name in implied and np.all(value == implied[field.name]))
    }


def changed_link(link: Link, **changes: Any) -> Link:
    """With these fields replaced. None puts one at its best."""
    kept = link_keywords(link)
    if changes.keys() & {"loss", "burst"} and kept.pop("runs", None) is not None:
        kept["loss"] = link.loss
    return Link(**kept | changes)


def make_link(n_sensors: int, keywords: Mapping[str, Any], default: Link | None = None) -> Link:
    """The link that `link=` and the short forms among these describe, with a number per sensor."""
    short = {name: keywords[name] for name in LINK_KEYWORDS[1:] if name in keywords}
    if (link := keywords.get("link")) is None:
        link = default or PERFECT
    else:
        link = as_link(link)
        short = {name: value for name, value in short.items() if value is not None}
        if short and (twice := sorted(short.keys() & link_keywords(link).keys())):
            raise InputError(f"{twice[0]} is given both in link and on its own; give it once")
    link = changed_link(link, **short) if short else link
    return _perfect(n_sensors) if link is PERFECT else _per_sensor(link, n_sensors)


def _per_sensor(link: Link, n_sensors: int) -> Link:
    sized = copy(link)
    for name in ("loss", "burst", "delay", "max_lost", "min_interval", "max_interval", "max_slew"):
        if (values := getattr(link, name)) is not None and values.size != n_sensors:
            set_fields(sized, **{name: vector(name, values, n_sensors, allow_inf=True)})
    return sized


@cache
def _perfect(n_sensors: int) -> Link:
    return _per_sensor(PERFECT, n_sensors)


def as_link(link: Any) -> Link:
    """A mapping stands for the keywords of `Link`, or with `counters` for `from_counters`."""
    instance("link", link, Link | Mapping, "a Link, or a dict such as {'loss': 0.1, 'delay': 2}")
    if isinstance(link, Link):
        return link
    keywords, own = dict(link), ("counters", "outage") if "counters" in link else ()
    for name in keywords:
        choice("key of link", name, (*LINK_KEYWORDS[1:], "runs", "counters", *own))
    if isinstance(radio := keywords.get("radio"), Mapping):
        for name in radio:
            choice("key of radio", name, [field.name for field in fields(LoRaWAN)])
        settings: dict[str, Any] = {"sf": None, **radio}
        keywords["radio"] = LoRaWAN(**settings)
    return Link.from_counters(**keywords) if own else Link(**keywords)


def with_duty_cycle(link: Link, plant: Plant, sends_estimate: bool) -> Link:
    """With the `min_interval` that its radio asks for, if all sensors share that radio."""
    if link.radio is None:
        return link
    names = plant.states if sends_estimate else plant.outputs
    steps = link.radio._least_steps(int(message_grid(plant, names)[:, 2].sum()), plant.dt)
    # Readings of one step share a frame, and those of different steps do not.
    steps *= 1 if sends_estimate or steps == 1 else plant.n_sensors
    if (link.max_interval < steps).any():
        raise InputError(f"the duty cycle needs {steps} steps between messages; raise max_interval")
    return make_link(plant.n_sensors, {"min_interval": np.maximum(link.min_interval, steps)}, link)


def without_heartbeat(link: Link) -> Link:
    """For a clock, which needs none."""
    return make_link(len(link.loss), {"max_interval": None}, link)


def check_one_node(link: Link, node: str) -> None:
    for name, value in link_keywords(link).items():
        if name not in ("runs", "radio", "max_slew") and (value != value[0]).any():
            raise InputError(f"{node} is one node with one link; give {name} as one number")


def only_losses(link: Link) -> Link | None:
    """The part of a link that a ledger allows for, if it has one."""
    kept = {"loss", "burst", "runs", "max_lost"}
    losses = {name: value for name, value in link_keywords(link).items() if name in kept}
    return Link(**losses) if link.is_lossy else None


def interval_fields(
    max_interval: ArrayLike | None, min_interval: ArrayLike | None
) -> dict[str, Array]:
    longest = np.inf if max_interval is None else max_interval
    longest = whole_numbers("max_interval", longest, "steps", least=1, allow_inf=True)
    shortest = 1 if min_interval is None else min_interval
    shortest = whole_numbers("min_interval", shortest, "steps", least=1)
    size = max(longest.size, shortest.size)
    longest = vector("max_interval", longest, size, allow_inf=True)
    if (vector("min_interval", shortest, size) > longest).any():
        raise InputError("min_interval must not exceed max_interval")
    return {"max_interval": longest, "min_interval": shortest}


def _checked_runs(runs: Any, loss: Any, burst: Any) -> tuple[Array, float]:
    counts = np.trim_zeros(levels("runs", runs), "b")
    if not counts.any():
        raise InputError("runs must count at least one message")
    lost = float(counts @ np.arange(len(counts)))
    share = lost / (lost + counts.sum())
    if burst is not None or (loss is not None and not np.allclose(levels("loss", loss), share)):
        raise InputError("a record of losses sets loss and burst itself; leave those out")
    return frozen(counts), share


def _checked_burst(value: Any, loss: Array) -> Array:
    burst = vector("burst", value, None if loss.size == 1 else loss.size)
    if (burst < 1).any():
        raise InputError(
            f"burst is the mean number of messages lost in a row, at least 1; got {burst.min():g}"
        )
    # At least one message arrives between two bursts, which limits the loss they can make.
    for length, rate in np.broadcast(burst, loss):
        if length / (length + 1) + ROUNDING < rate < 1:
            raise InputError(
                f"bursts of {length:g} cannot lose {rate:.3g} of all messages; "
                f"give burst >= {rate / (1 - rate):.3g}, or a lower loss"
            )
    return burst


def _oldest_first(counters: Array) -> Array:
    """Shuffled counters, or those of several nodes, would look like rejoins with little loss."""
    steps = np.diff(counters)
    if np.sum(steps < 0) > np.sum(steps > 0):
        counters, steps = counters[::-1], -steps
    if np.sum(steps < -MOST_REORDERED) > max(FEW_REJOINS, REJOIN_SHARE * np.count_nonzero(steps)):
        raise InputError(
            "the counters fall back too often to be one node's, in their order of arrival. Keep "
            "one node's rows, and sort them by time."
        )
    return counters


def lost_between(counters: list[int]) -> NDArray[np.int64]:
    """For each frame that arrived but the first of a session, the frames lost just before it."""
    # A session holds each frame's distance from its first, and `top` is that of the `newest`.
    counters = [counter for counter, _ in groupby(counters)]
    sessions, top, newest = [{0}], 0, counters[0]
    for counter, following in zip_longest(counters[1:], counters[2:], fillvalue=-1):
        step = counter_step(newest, counter)
        if step > 0:
            top, newest = top + step, counter
            sessions[-1].add(top)
            continue
        # One old frame among new ones is late or repeated, while a rejoin counts on from there.
        is_stray = following >= 0 and counter_step(newest, following) >= 0
        is_recent = -min(top, MOST_REORDERED) <= step
        if is_recent and (is_stray or step == 0 or counter > 1):
            sessions[-1].add(top + step)
        elif not is_stray:
            sessions.append({0})
            top, newest = 0, counter
    return np.concatenate([np.diff(sorted(session)) - 1 for session in sessions])


def counter_step(newest: int, counter: int) -> int:
    """How many frames after the newest this one left, which is negative if it left before."""
    for size in COUNTER_SIZES:
        step = (counter - newest + MOST_REORDERED) % size - MOST_REORDERED
        if 0 <= counter < size and newest < size and step <= MOST_LOST_AT_WRAP:
            return step
    return counter - newest


PERFECT = Link()
