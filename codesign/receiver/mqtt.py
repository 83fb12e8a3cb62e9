"""A station on an MQTT broker, through paho."""

import json
import os
import queue
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from ..errors import InputError
from ..model.arguments import warn, warn_unused
from ..model.note import Note
from ..text_files import read_text, reading
from .station import MAX_PAYLOAD_BYTES, Delivery, Station

PASSWORD_VARIABLE = "SOD_CODESIGN_PASSWORD"
PORT, TLS_PORT, LAST_PORT = 1883, 8883, 65_535
ANSWER_SECONDS, LONGEST_RETRY_SECONDS = 15, 30
# Beyond this many unread messages, the broker is made to wait.
INBOX_SIZE = 1000
CONNECTED = Note("connected", "Connected to the broker.")
DISCONNECTED = Note("disconnected", "Lost the broker, and trying again.")


@dataclass(frozen=True)
class Broker:
    """Any of the three files of TLS switches it on."""

    host: str
    port: int | None = None
    client_id: str | None = None
    username: str | None = None
    password_file: str | None = None
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    def password(self) -> str | None:
        if self.password_file is None:
            return os.environ.get(PASSWORD_VARIABLE)
        with reading(self.password_file):
            return read_text(self.password_file).rstrip("\n")

    def tls_context(self) -> ssl.SSLContext | None:
        if self.key_file and not self.cert_file:
            raise InputError("--key-file goes with --cert-file")
        if not (self.tls or self.ca_file or self.cert_file):
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file)
        except OSError as error:
            files = ", ".join(filter(None, (self.ca_file, self.cert_file, self.key_file)))
            raise InputError(f"cannot use {files} for TLS: {error.strerror or error}") from None
        return context


def paho() -> Any:
    try:
        from paho.mqtt import client
    except ImportError:
        client = None
    if not hasattr(client, "CallbackAPIVersion"):
        raise InputError('receive needs paho-mqtt 2 or later: pip install "sod-codesign[mqtt]"')
    return client


def serve(
    station: Station, broker: Broker, snapshot: Path, show: Callable[[str], object] | None
) -> NoReturn:
    """Publish the state in each period, and after each batch of messages, until interrupted."""
    if not (show or station.format.accepts_estimates):
        warn("The Things Stack's own broker drops what is published. Give --print to see it.")
    station.load(snapshot)
    # paho reconnects and calls back in a thread of its own, so all crosses over in a queue.
    inbox: queue.Queue[Any] = queue.Queue(INBOX_SIZE)
    client = _client(broker, station, inbox, f"codesign{station.digest(snapshot.resolve())}")
    try:
        due = time.monotonic()
        while True:
            has_news, receipts = False, []
            for item in _waiting(inbox, due - time.monotonic()):
                if isinstance(item, Note):
                    station.note(item)
                    continue
                delivery, receipt = item
                if any(paho().topic_matches_sub(x, delivery.topic) for x in station.subscriptions):
                    has_news |= station.take(delivery)
                receipts.append(receipt)
            if has_news:
                station.save(snapshot)
            # The broker keeps each message until it is acknowledged, so a crash loses none.
            for receipt in receipts:
                client.ack(*receipt)
            if (is_due := time.monotonic() >= due) or has_news:
                due = max(due + is_due * station.period, time.monotonic())
                text = json.dumps(station.state(time.time()))
                client.publish(station.publish, text)
                if show:
                    show(text)
    finally:
        client.disconnect()


def _waiting(inbox: queue.Queue[Any], seconds: float) -> list[Any]:
    """All that has come, as soon as anything has."""
    try:
        return [inbox.get(timeout=max(seconds, 0)), *(inbox.get() for _ in range(inbox.qsize()))]
    except queue.Empty:
        return []


def _client(broker: Broker, station: Station, inbox: queue.Queue[Any], default_id: str) -> Any:
    """Logged in, under an id for which the broker queues messages while it is away."""
    mqtt, context = paho(), broker.tls_context()
    port = (TLS_PORT if context else PORT) if broker.port is None else broker.port
    if not 0 < port <= LAST_PORT:
        raise InputError(f"--port must be from 1 to {LAST_PORT}; got {port}")
    for topic in station.subscriptions:
        *levels, last = topic.split("/")
        if "#" in levels or any(len(x) > 1 and {*x} & {"+", "#"} for x in (*levels, last)):
            raise InputError(f"in the topic {topic!r:.100}, + and # must each be a whole level")
    version, client_id = mqtt.CallbackAPIVersion.VERSION2, broker.client_id or default_id
    client = mqtt.Client(version, client_id, clean_session=False, manual_ack=True)
    client.reconnect_delay_set(max_delay=LONGEST_RETRY_SECONDS)
    if context:
        client.tls_set_context(context)
    if broker.username is not None:
        client.username_pw_set(broker.username, broker.password())
    elif broker.password() is not None:
        warn_unused("The password", "without a user", "Give --username")

    def on_connect(_: Any, __: Any, ___: Any, reason: Any, ____: Any) -> None:
        if not reason.is_failure:
            client.subscribe([(topic, 1) for topic in station.subscriptions])
            return inbox.put(CONNECTED)
        remedy = f"Check --username, and the password in --password-file or {PASSWORD_VARIABLE}."
        inbox.put(Note("login_refused", f"the broker refused the login: {reason}. {remedy}"))

    def on_subscribe(_: Any, __: Any, ___: Any, reasons: list[Any], ____: Any) -> None:
        for topic, reason in zip(station.subscriptions, reasons, strict=False):
            if reason.is_failure:
                inbox.put(Note("topic_refused", f"The broker refused the topic {topic!r}."))

    def on_message(_: Any, __: Any, message: Any) -> None:
        payload = message.payload[: MAX_PAYLOAD_BYTES + 1]
        delivery = Delivery(message.topic, payload, time.time(), bool(message.retain))
        inbox.put((delivery, (message.mid, message.qos)))

    client.on_connect, client.on_subscribe, client.on_message = on_connect, on_subscribe, on_message
    client.on_disconnect = lambda *_: inbox.put(DISCONNECTED)
    where = f"the broker at {broker.host}, port {port}"
    try:
        client.connect(broker.host, port)
        client.loop_start()
        answer = inbox.get(timeout=ANSWER_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot connect to {where}: {error}") from None
    except queue.Empty:
        answer = DISCONNECTED
    if answer is not CONNECTED:
        client.disconnect()
        no_answer = f"{where} did not answer the login. Check the port, and what it needs of TLS."
        raise InputError(no_answer if answer is DISCONNECTED else answer)
    topics = " and ".join(station.subscriptions)
    station.note(Note("connected", f"Receiving {topics}, and publishing on {station.publish}."))
    return client
