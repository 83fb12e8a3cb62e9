"""A receiver that runs for good: a broker's messages in, and the state to publish out."""

import hashlib
import json
import math
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import CodesignError, InputError
from ..model.arguments import choice, warn_unused
from ..model.design import Design
from ..model.link import MAX_RUN, MOST_REORDERED, Link, counter_step, lost_between
from ..model.losses import loss_chances
from ..model.note import Note
from ..text_files import read_text, write_atomically
from .clocks import MOST_AHEAD
from .codec import Codec
from .estimator import Outcome, StreamEstimator
from .formats import FORMATS, PLAIN, Content, Format, Frame, frame_bytes, number, slug, sole_reading
from .receiver import Receiver
from .timeline import fingerprint, plain

MAX_PAYLOAD_BYTES = 65_536
# Each kind of note is given this many times, and after that ever more rarely.
NOTES_IN_FULL = 10
SKIPPED = ("malformed", "oversized", "other_device", "duplicate", "too_late")
# The loss is that of the latest frames. Fewer of them show a sudden change sooner.
KEPT_FRAMES, RECENT_FRAMES = 1000, 100
# A link is worse than assumed once its losses would be less likely than this on the assumed one.
UNLIKELY_LOSS = 1e-4
LONGEST_RUN_TESTED = 10_000
# A copy of an older frame comes within this time. Later, the node has started counting again.
REPEAT_SECONDS = 60

UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    arrival: float
    is_retained: bool = False


class Frames:
    """One node's latest frames with their times, which show its repeats and its losses."""

    def __init__(self, link: Link, kept: Iterable[tuple[Frame, float]] = ()) -> None:
        self.kept = deque(kept, KEPT_FRAMES)
        self._link, self._worst = link, np.argmax(link.loss)
        # For Chernoff's bound: log E exp(slope × run), over the runs of losses of the assumed link.
        chances, lengths = loss_chances(link)[self._worst], np.arange(LONGEST_RUN_TESTED + 1)
        chances = np.append(chances[np.minimum(lengths[:-1], len(chances) - 1)], 0)
        with np.errstate(divide="ignore"):
            log_odds = np.append(0, np.log(chances[:-1]).cumsum()) + np.log1p(-chances)
        self._slopes = np.geomspace(1e-4, 20, 60)
        self._log_moments = np.logaddexp.reduce(log_odds + np.outer(self._slopes, lengths), axis=1)

    def add(self, frame: Frame, time: float) -> Outcome:
        """Late is a frame that was overtaken, and whose time does not show it."""
        frame = frame._replace(data=_digest(frame.data))
        recent = [each for each, then in self.kept if abs(time - then) <= REPEAT_SECONDS]
        newest, newest_time = self.kept[-1] if self.kept else (None, math.inf)
        if frame == newest or frame in recent or (frame, time) in self.kept:
            return "duplicate"
        self.kept.append((frame, time))
        # After a rejoin the counter starts at 0 or 1, and takes values that have been seen.
        since_joining = takewhile(lambda each: each.counter > 1, reversed(recent))
        others = [each.counter for each in since_joining if each.session == frame.session]
        steps = [counter_step(counter, frame.counter) for counter in others]
        is_overtaken = 0 not in steps and -MOST_REORDERED <= min(steps, default=0) < 0
        return "too_late" if is_overtaken and frame.counter > 1 and time >= newest_time else "taken"

    def report(self) -> dict[str, Any]:
        runs = lost_between([frame.counter for frame, _ in self.kept])
        runs = runs[runs <= MAX_RUN]
        frames, lost, link = len(self.kept) + int(runs.sum()), int(runs.sum()), self._link
        is_worse = runs.max(initial=0) > link.max_lost.max() or (
            link.is_lossy and (self._is_unlikely(runs) or self._is_unlikely(runs[-RECENT_FRAMES:]))
        )
        return {
            "frames": frames,
            "lost": lost,
            "loss": lost / frames,
            "longest_run": int(runs.max(initial=0)),
            "assumed_loss": link.loss[self._worst].item(),
            "is_worse": bool(is_worse),
        }

    def _is_unlikely(self, runs: Any) -> bool:
        lost = np.minimum(runs, LONGEST_RUN_TESTED).sum()
        log_chance = (len(runs) * self._log_moments - self._slopes * lost).min()
        return bool(log_chance < math.log(UNLIKELY_LOSS))


class Station:
    """Takes the messages of a design's own devices. Any other is counted and skipped.

    `sources` gives a signal's "KEY" or "DEVICE/KEY", where that is not its own name on `device`.
    With no `device`, the first that sends a signal of the design is kept to. `say` takes each note.
    """

    def __init__(
        self,
        design: Design,
        format_name: str,
        say: Callable[[Note], object],
        *,
        topic: str | None = None,
        publish: str | None = None,
        device: str | None = None,
        sources: Mapping[str, str] | None = None,
        max_seconds: float | None = None,
    ) -> None:
        if design.plant.dt is None:
            raise InputError("the design's plant needs dt, its period in seconds")
        self.format, self.period, self._say = FORMATS[format_name], design.plant.dt, say
        self._design, self._codec = design, Codec(design)
        self._estimator = StreamEstimator(design, max_seconds=max_seconds, hold_nan=True)
        self._estimator._say, self._setup = self.note, self._estimator._setup
        # Load the compiled loop now, so that no message waits for it.
        Receiver.at_start(self._setup).run(1, [])

        is_plain, subscription = self.format is PLAIN, self.format.subscription(topic)
        own_start = subscription.rpartition("/")[0] if is_plain else PLAIN.start
        self.publish = own_start if publish is None else publish
        if re.search("[+#]|^$", self.publish) or re.search("[+#]", own_start):
            raise InputError("--publish, and the --topic of plain messages, must have no + or #")
        self.subscriptions = [subscription]
        if design.plant.inputs and not is_plain:
            self.subscriptions.append(f"{self.publish}/+")
        if is_plain and (device or sources):
            remedy = "Give each device its own --topic, and publish each signal under its name"
            warn_unused("--device" if device else "--source", "on plain messages", remedy)
        self._sources = _sources(self._setup.names, device, sources or {}, is_plain)
        self._reads_bytes = not (sources or {}).keys() & set(self._setup.message)
        self._identity = repr((format_name, subscription, self._sources))

        self._devices: dict[str, str] = {}
        self._latest: dict[str, str] = {}
        self._frames: dict[str, Frames] = {}
        self._links: dict[str, dict[str, Any]] = {}
        self._skipped, self._noted = Counter(dict.fromkeys(SKIPPED, 0)), Counter[str]()

    def digest(self, *more: object) -> str:
        """The same whenever this receiver is started again, and different for any other."""
        return _digest((fingerprint(self._design), self._identity, self.publish, more))

    def note(self, note: Note) -> None:
        self._noted[note.code] += 1
        if (count := self._noted[note.code]) <= NOTES_IN_FULL:
            self._say(note)
        elif count.bit_count() == 1:
            self._say(Note(note.code, f"{note} ({count:,} of this kind so far)"))

    def take(self, delivery: Delivery) -> bool:
        """Whether the message was for this receiver. None stops it."""
        start, _, name = delivery.topic.rpartition("/")
        is_input = start == self.publish and name in self._design.plant.inputs
        format = PLAIN if is_input else self.format
        found = re.fullmatch(format.pattern, delivery.topic, re.DOTALL)
        if found is None or delivery.topic == self.publish:
            return False
        device, key = found.groupdict().get("device"), found.groupdict().get("key", "")
        try:
            return self._take(delivery, format, device, key)
        except InputError as error:
            is_large = len(delivery.payload) > MAX_PAYLOAD_BYTES
            self._skip("oversized" if is_large else "malformed", delivery, str(error))
            return False

    def state(self, now: float) -> dict[str, Any]:
        """In plain values, with None for a state that cannot be estimated."""
        state: dict[str, Any] = {"time": now}
        try:
            state["status"] = self._estimator.status(now)
            estimates = self._estimator.between(now, now)
            outputs = zip(self._design.plant.outputs, plain(estimates.yhat[0]), strict=True)
            state |= {"xhat": plain(estimates.xhat[0]), "yhat": dict(outputs)}
        except CodesignError as error:
            state["error"] = str(error)
        return state | {"skipped": dict(self._skipped), "links": dict(self._links)}

    def save(self, path: Path) -> None:
        frames = {device: list(each.kept) for device, each in self._frames.items()}
        own = {"source": self._identity, "devices": self._devices, "latest": self._latest}
        own_state = own | {"frames": frames, "skipped": self._skipped}
        try:
            write_atomically(path, json.dumps(self._estimator.snapshot() | {"station": own_state}))
        except InputError as error:
            self.note(Note("snapshot_unsaved", f"{error}. A restart would lose the estimate."))

    def load(self, path: Path) -> None:
        """Go on from the snapshot, if there is one. One that is of no use is set aside."""
        if not path.exists():
            return
        try:
            snapshot = json.loads(read_text(path))
            own = snapshot["station"]
            if own["source"] != self._identity:
                raise InputError("it is of other topics or devices")
            devices, latest = (
                {k: str(x) for k, x in own[key].items()} for key in ("devices", "latest")
            )
            skipped = Counter({code: int(own["skipped"][code]) for code in SKIPPED})
            frames = {
                device: Frames(self._design.link, ((Frame(*x), float(time)) for x, time in kept))
                for device, kept in own["frames"].items()
            }
            links = {device: each.report() for device, each in frames.items()}
            self._estimator.restore(snapshot)
        except UNREADABLE as error:
            aside = path.with_name(f"{path.name}.unused")
            with suppress(OSError):
                path.replace(aside)
            text = f"Started afresh, and moved the snapshot to {aside}: {error!s:.120}"
            self.note(Note("snapshot_unused", text))
            return
        self._devices, self._latest, self._skipped = devices, latest, skipped
        self._frames, self._links = frames, links

    def _take(self, delivery: Delivery, format: Format, device: str | None, key: str) -> bool:
        """A plain topic has no `device`, and its `key` is a signal's name."""
        names = [key] if device is None else self._names_from(device, key)
        if not names:
            return False
        if len(delivery.payload) > MAX_PAYLOAD_BYTES:
            raise InputError(f"it is over the limit of {MAX_PAYLOAD_BYTES:,} bytes")
        content = format.read(key, delivery.payload)
        frame, time = content.frame, content.stamp or delivery.arrival
        # A frame that cannot be read has still arrived, so it is counted first.
        outcome = self._count(device, frame, time) if frame and device in self._frames else "taken"
        if device is None:
            values = {key: number(content.fields[key])}
        else:
            values = self._values(device, names, content)
        if outcome == "taken" and values:
            outcomes = [
                self._push(format, delivery, content.stamp, *each) for each in values.items()
            ]
            outcome = "taken" if "taken" in outcomes else outcomes[0]
        if device is not None and (new := [name for name in values if name not in self._devices]):
            self._devices |= dict.fromkeys(new, device)
            self.note(Note("device", f"Taking {', '.join(map(repr, new))} from {device!r:.100}."))
            if frame and device not in self._frames:
                self._frames[device] = Frames(self._design.link)
                self._count(device, frame, time)
        if outcome == "too_late":
            self._skip(outcome, delivery, "it came too late")
        elif outcome == "duplicate":
            self._skipped[outcome] += 1
        return bool(values) or device in self._frames

    def _names_from(self, device: str, key: str) -> list[str]:
        """The signals that a message on this topic may bring."""
        held = [
            name for name, source in self._sources.items() if not key or slug(key) == source.key
        ]
        names = [name for name in held if self._may_send(device, name)]
        if held and not names:
            self._skipped["other_device"] += 1
            if not self._noted["other_device"]:
                text = f"Skipping the messages of other devices, such as {device!r:.100}."
                self.note(Note("other_device", f"{text} Choose with --device or --source."))
        return names

    def _may_send(self, device: str, name: str) -> bool:
        if name in self._devices:
            return self._devices[name] == device
        if (wanted := self._sources[name].device) is not None:
            return _is_called(device, wanted)
        # The Zigbee export names each device after its output.
        if namesakes := [each for each in self._sources if _is_called(device, each)]:
            return name in namesakes
        return not self._devices or device in self._devices.values()

    def _values(self, device: str, names: list[str], content: Content) -> dict[str, Any]:
        if content.frame is not None and content.frame.data and self._reads_bytes:
            message = zip(
                self._setup.message, self._codec.decode(frame_bytes(content.frame)), strict=True
            )
            return {name: x for name, x in message if name in names and not math.isnan(x)}
        fields, values = {slug(key): value for key, value in content.fields.items()}, {}
        for name in names:
            key: str | None = self._sources[name].key
            is_namesake = key not in fields and _is_called(device, name) and not content.frame
            if is_namesake and (key := sole_reading(fields)) is None:
                raise InputError(f"it has no key {name!r}; name one with --source {name}=KEY")
            if key in fields:
                values[name] = number(fields[key])
        return values

    def _count(self, device: str, frame: Frame, time: float) -> Outcome:
        frames, was_worse = self._frames[device], self._links.get(device, {}).get("is_worse")
        outcome = frames.add(frame, time)
        link = self._links[device] = frames.report()
        if link["is_worse"] and not was_worse:
            text = (
                f"The link of {device!r:.100} is worse than the design assumed, so the promise "
                f"may not hold. It lost {link['lost']:,} of the last {link['frames']:,} frames "
                f"({link['loss']:.1%}), and up to {link['longest_run']:,} in a row. Design again "
                "with --loss or --counters."
            )
            self.note(Note("link_worse", text))
        return outcome

    def _push(
        self, format: Format, delivery: Delivery, stamp: float | None, name: str, value: Any
    ) -> Outcome:
        estimator, arrival = self._estimator, delivery.arrival
        lag = self.period * self._setup.lag_of(min(self._setup.split(name, value)))
        left = (stamp or arrival) - (0 if stamp and format.stamps_sample else lag)
        known, self._latest[name] = self._latest.get(name), repr(value)
        if not delivery.is_retained:
            return estimator._push(left, name, value, arrival, revises=not estimator._needs_arrival)
        if stamp and stamp <= arrival + MOST_AHEAD * self.period:
            return estimator._push_stored(left, name, value, arrival)
        # Of unknown age, it is news only if it cannot be older than the value that is held.
        if known is None or (format.retains_all and known != repr(value)):
            return estimator._push_stored(None, name, value, arrival)
        return "duplicate"

    def _skip(self, code: str, delivery: Delivery, reason: str) -> None:
        self._skipped[code] += 1
        self.note(Note(code, f"{delivery.topic!r:.200}: ignored, {reason}"))


class Source(NamedTuple):
    device: str | None
    key: str


def _sources(
    names: Iterable[str], device: str | None, given: Mapping[str, str], is_plain: bool
) -> dict[str, Source]:
    sources = {name: Source(device, slug(name)) for name in names}
    for name, text in given.items():
        own_device, _, key = text.rpartition("/")
        sources[choice("signal", name, sources)] = Source(own_device or device, slug(key))
    if not is_plain and len(set(sources.values())) < len(sources):
        raise InputError("two signals would be read from the same key; give each its own --source")
    return sources


def _digest(facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:12]


def _is_called(device: str, name: str) -> bool:
    """`device` is its whole topic, which ends with its name."""
    return f"/{device}".casefold().endswith(f"/{name}".casefold())
