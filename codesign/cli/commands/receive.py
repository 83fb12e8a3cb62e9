"""`sod-codesign receive`."""

import signal
import sys
from argparse import ArgumentParser, Namespace
from dataclasses import fields
from functools import partial
from pathlib import Path

from ...errors import InputError
from ...files.design_reader import load_design
from ...phrases import printable
from ...receiver.formats import FORMATS
from ...receiver.mqtt import PASSWORD_VARIABLE, Broker, paho, serve
from ...receiver.station import Station
from ..shared import add_saved_design, check_target, picked

PURPOSE = "run a saved design's receiver on an MQTT broker, and publish the estimate"


def add_arguments(parser: ArgumentParser) -> None:
    add_saved_design(parser)
    add = parser.add_argument
    starts = ", ".join(f"{each.start} for {name}" for name, each in FORMATS.items())
    add("--format", choices=FORMATS, default="plain", help="of the messages (default: plain)")
    add("--topic", help=f"how their topics start (default: {starts})")
    add("--device", help="its name or DevEUI (default: the first that sends one of the signals)")
    add(
        "--source",
        action="append",
        default=[],
        metavar="SIGNAL=[DEVICE/]KEY",
        help="where a signal comes from, if it has another name or device",
    )
    add("--publish", metavar="TOPIC", help="for the estimate (default: plant, or a plain --topic)")
    add("--print", action="store_true", help="also print each estimate, as a line of JSON")
    add("--snapshot", metavar="FILE", help="kept across restarts (default: beside the design)")
    add("--max-seconds", type=float, metavar="S", help="the heartbeat, if it is not the design's")
    add = parser.add_argument_group("the broker").add_argument
    add("--host", default="localhost", help="(default: localhost)")
    add("--port", type=int, help="(default: 1883, or 8883 with TLS)")
    add("--client-id", metavar="ID", help="(default: one that is fixed for this receiver)")
    add("--username", metavar="NAME")
    add("--password-file", metavar="FILE", help=f"(default: the variable {PASSWORD_VARIABLE})")
    add("--tls", action="store_true", help="encrypt, and check the broker's certificate")
    add("--ca-file", metavar="FILE", help="TLS that trusts this authority, and not the system's")
    add("--cert-file", metavar="FILE", help="TLS with this certificate of the receiver")
    add("--key-file", metavar="FILE", help="its key, if that is not in the same file")


def run(options: Namespace) -> int:
    paho()
    check_target(options.snapshot, options.design, options.password_file, options.key_file)
    if not all("=" in entry for entry in options.source):
        raise InputError("--source takes SIGNAL=KEY or SIGNAL=DEVICE/KEY")
    station = Station(
        load_design(options.design),
        options.format,
        lambda note: print(f"note: {printable(note)}", file=sys.stderr),
        sources=dict(entry.split("=", 1) for entry in options.source),
        **picked(options, "topic", "publish", "device", "max_seconds"),
    )
    broker = Broker(**picked(options, *(field.name for field in fields(Broker))))
    beside = Path(options.design).with_suffix(f".{station.digest(broker.host)}.snapshot")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    show = partial(print, flush=True) if options.print else None
    serve(station, broker, Path(options.snapshot or beside), show)
