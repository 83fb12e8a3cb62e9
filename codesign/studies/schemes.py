"""The schemes that can be compared: what each needs of the sensor, and how it is asked for."""

from collections.abc import Mapping
from typing import Any

from ..model.promise import KINDS
from ..model.sensor import Scheme
from ..schemes.register import SENSORS

CLOCK = "periodic"
# Those that ask less of the sensor come first.
CERTIFIED_SCHEMES = {
    name: scheme for kind in SENSORS.values() for name, scheme in kind.schemes().items()
}


def sends_estimate(keywords: Mapping[str, Any]) -> bool:
    return SENSORS[keywords.get("sensor", "deadband")].trigger_type.sends_estimate


def _demands(scheme: Scheme) -> tuple[bool, bool]:
    return sends_estimate(scheme.keywords), "noise" in scheme.keywords


# The same without the methods, and with those that ask less of the noise first.
OTHER_SENSORS = {
    name: scheme
    for name, scheme in sorted(CERTIFIED_SCHEMES.items(), key=lambda pair: _demands(pair[1]))
    if name not in KINDS
}
SCHEMES = {
    **{name: Scheme("a deadband", "deadband", {"method": name}) for name in KINDS},
    "prediction": Scheme(
        "a return link", "model", {"method": "calibrated", "reference": "prediction"}
    ),
    "stochastic_zero": Scheme("random numbers", "adaptive", {}),
    "stochastic_last": Scheme("random numbers", "adaptive", {}),
    "stochastic_scaled_last": Scheme("random numbers, a model", "model", {}),
    "stochastic_prediction": Scheme("random numbers, a return link", "model", {}),
    CLOCK: Scheme("a clock", "deadband", {}),
    **OTHER_SENSORS,
} | CERTIFIED_SCHEMES


def scheme_keywords(scheme: Scheme, n_sensors: int) -> dict[str, Any]:
    """Several sensors can predict only on one node."""
    is_shared = "reference" in scheme.keywords and "sensor" in scheme.keywords and n_sensors > 1
    return scheme.keywords | ({"shared_node": True} if is_shared else {})


def as_options(keywords: Mapping[str, object]) -> str:
    """As they are typed in a call."""
    return ", ".join(f"{name}={value!r}" for name, value in keywords.items())


def as_flags(keywords: Mapping[str, object]) -> str:
    """As they are typed on the command line."""
    flags = ((f"--{name.replace('_', '-')}", value) for name, value in keywords.items())
    return " ".join(flag if value is True else f"{flag} {value}" for flag, value in flags)
