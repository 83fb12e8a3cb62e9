"""The topics and payloads in which devices and network servers deliver their readings."""

import base64
import json
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

from ..errors import InputError

# ESPHome writes "nan" or "None", and Home Assistant the last two.
NO_NUMBER = ("none", "null", "unavailable", "unknown")
# Seconds since 1970 lie between these, which are 2001 and 33658. Less is a time since power-up.
EARLIEST_DATE, LATEST_DATE = 1e9, 1e12
LARGEST_COUNTER = 2**32 - 1
# What a Zigbee device reports of itself.
HOUSEKEEPING = ("linkquality", "battery", "voltage", "last_seen", "elapsed", "power_outage_count")


class Frame(NamedTuple):
    """A LoRaWAN uplink. `session` changes when the node joins again, if the server tells."""

    counter: int
    session: str
    data: str


class Content(NamedTuple):
    """What a message says: its `fields` by name, and its time in seconds since 1970."""

    fields: dict[str, Any]
    stamp: float | None = None
    frame: Frame | None = None


class Format(NamedTuple):
    """A subscription is `start`, which the user may replace, and then `tail`.

    `pattern` finds the "device" in a topic, and the "key" of a payload that holds one signal. A
    stamp is the server's, and so tells when the message arrived, unless `stamps_sample`.
    """

    start: str
    tail: str
    pattern: str
    read: Callable[[str, bytes], Content]
    stamps_sample: bool = False
    # Whether a device that retains one message retains them all, so that none is stale.
    retains_all: bool = True
    accepts_estimates: bool = True

    def subscription(self, topic: str | None) -> str:
        """A topic that already has the format's shape is taken whole."""
        topic = self.start if topic is None else topic.rstrip("/")
        is_whole = len(self.tail) > 1 and re.fullmatch(self.pattern, topic)
        return topic if is_whole or topic.endswith("#") else f"{topic}/{self.tail}"


def number(value: Any) -> float | list[float]:
    """A field's number, or a node's list of them. NaN is a sensor's word that it has none."""
    return [_one_number(each) for each in value] if isinstance(value, list) else _one_number(value)


def slug(name: str) -> str:
    """A name as ESPHome writes it in a topic."""
    return re.sub(rb"[^a-z0-9_-]", b"_", name.encode(errors="replace").lower()).decode()


def sole_reading(fields: dict[str, Any]) -> str | None:
    """The key of a Zigbee device's one measurement, if it has only one."""
    keys = [key for key, x in fields.items() if type(x) in (int, float) and key not in HOUSEKEEPING]
    return keys[0] if len(keys) == 1 else None


def frame_bytes(frame: Frame) -> bytes:
    try:
        return base64.b64decode(frame.data, validate=True)
    except ValueError:
        raise InputError(f"the frame's bytes are not base64: {frame.data!r:.60}") from None


def _one_number(value: Any) -> float:
    if value is None or (isinstance(value, str) and value.strip().lower() in NO_NUMBER):
        return float("nan")
    if not isinstance(value, bool):
        with suppress(TypeError, ValueError, OverflowError):
            return float(value)
    raise InputError(f"expected a number; got {value!r:.60}")


def _seconds(stamp: Any) -> float | None:
    """Of ISO 8601 text, or a count from 1970 in seconds or a finer unit. None if it is no date."""
    if stamp is None:
        return None
    with suppress(InputError):
        seconds = _one_number(stamp)
        for _ in ("ms", "µs", "ns"):
            seconds /= 1000 if seconds >= LATEST_DATE else 1
        if abs(seconds) < LATEST_DATE:
            return seconds if seconds >= EARLIEST_DATE else None
    with suppress(TypeError, ValueError, OverflowError, OSError):
        return _seconds(datetime.fromisoformat(stamp).timestamp())
    raise InputError(f"expected a time since 1970, or in ISO 8601; got {stamp!r:.60}")


def _parsed(payload: bytes) -> Any:
    """The payload's JSON, or else its text."""
    text = payload.decode("utf-8-sig", errors="replace").strip("\0 \t\r\n")
    try:
        return json.loads(text)
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except ValueError:
        return text


def _object(value: Any, *required: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"expected a JSON object; got {value!r:.60}")
    if lacking := [key for key in required if key not in value]:
        raise InputError(f"the JSON has no {lacking[0]!r}")
    return value


def _read_value(key: str, payload: bytes) -> Content:
    if not isinstance(value := _parsed(payload), dict):
        return Content({key: value})
    _object(value, "time", "value")
    return Content({key: value["value"]}, _seconds(value["time"]))


def _read_zigbee(_: str, payload: bytes) -> Content:
    fields = _object(_parsed(payload))
    return Content(fields, _seconds(fields.get("last_seen")))


def _read_tts(_: str, payload: bytes) -> Content:
    uplink = _object(_object(_parsed(payload), "uplink_message")["uplink_message"])
    return _uplink(
        uplink, "decoded_payload", "received_at", "f_cnt", "session_key_id", "frm_payload"
    )


def _read_chirpstack(_: str, payload: bytes) -> Content:
    return _uplink(_object(_parsed(payload)), "object", "time", "fCnt", "devAddr", "data")


def _uplink(
    uplink: dict[str, Any], decoded: str, time: str, counter: str, session: str, data: str
) -> Content:
    """The other arguments are the server's keys. It may leave out a field that is zero or empty."""
    if not uplink.keys() & {decoded, time, counter, data}:
        raise InputError(f"the uplink has neither {data!r} nor {counter!r}")
    count, encoded = uplink.get(counter, 0), uplink.get(data) or ""
    if type(count) is not int or not 0 <= count <= LARGEST_COUNTER:
        raise InputError(f"{counter} must be a whole number of 32 bits; got {count!r:.60}")
    if not isinstance(encoded, str):
        raise InputError(f"{data} must be base64 text; got {encoded!r:.60}")
    frame = Frame(count, f"{uplink.get(session)!s:.60}", encoded)
    return Content(_object(uplink.get(decoded) or {}), _seconds(uplink.get(time)), frame)


PLAIN = Format(
    "plant", "+", r".*/(?P<key>[^/]*)", _read_value, stamps_sample=True, retains_all=False
)
FORMATS = {
    "plain": PLAIN,
    "esphome": Format(
        "+", "sensor/+/state", r"(?P<device>.+)/sensor/(?P<key>[^/]+)/state", _read_value
    ),
    # A device's name may have slashes. The bridge's own topics, and requests, are no readings.
    "zigbee2mqtt": Format(
        "zigbee2mqtt", "#", r"(?!.*/(bridge|set|get|availability)(/|$))(?P<device>.+)", _read_zigbee
    ),
    "tts": Format(
        "v3/+",
        "devices/+/up",
        r"(?P<device>.+/devices/[^/]+)/up",
        _read_tts,
        accepts_estimates=False,
    ),
    "chirpstack": Format(
        "application/+",
        "device/+/event/up",
        r"(?P<device>.+/device/[^/]+)/event/up",
        _read_chirpstack,
    ),
}
