"""The units that loggers write, and the conversions between them.

A general library would take C for the coulomb and F for the farad, and know no "Deg C".
"""

import math
import re
import unicodedata
from typing import NamedTuple

from ..numerics.arrays import Array

DAY = 86400


class Unit(NamedTuple):
    """A value in this unit is `value * scale + offset` in the quantity's base unit."""

    quantity: str
    scale: float = 1
    offset: float = 0


_PREFIXES = {"n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6}
_WITH_PREFIXES = {
    "V": Unit("voltage"),
    "A": Unit("current"),
    "W": Unit("power"),
    "Wh": Unit("energy", 3600),
    "J": Unit("energy"),
    "Pa": Unit("pressure"),
    "bar": Unit("pressure", 1e5),
    "m": Unit("length"),
    "g": Unit("mass"),
    "l": Unit("volume"),
    "L": Unit("volume"),
    "N": Unit("force"),
    "Nm": Unit("torque"),
    "Hz": Unit("frequency"),
    "Ω": Unit("resistance"),
    "m/s": Unit("speed"),
    "l/s": Unit("flow"),
    "l/min": Unit("flow", 1 / 60),
    "l/h": Unit("flow", 1 / 3600),
}
_SPELLINGS = {
    "c celsius centigrade": Unit("temperature"),
    "f fahrenheit": Unit("temperature", 5 / 9, -160 / 9),
    "k kelvin": Unit("temperature", 1, -273.15),
    "% %rh rh% percent pct": Unit("share"),
    "ppm": Unit("share", 1e-4),
    "ppb": Unit("share", 1e-7),
    "volt volts vdc": Unit("voltage"),
    "amp amps ampere amperes": Unit("current"),
    "watt watts": Unit("power"),
    "ohm ohms": Unit("resistance"),
    "psi": Unit("pressure", 6894.757293168),
    "inhg": Unit("pressure", 3386.389),
    "mmhg": Unit("pressure", 133.322387415),
    "inh2o inwc": Unit("pressure", 0.0254 * 9806.65),
    "mmh2o": Unit("pressure", 9.80665),
    "atm": Unit("pressure", 101325),
    "meter meters metre metres": Unit("length"),
    "inch inches": Unit("length", 0.0254),
    "ft feet": Unit("length", 0.3048),
    "lb lbs": Unit("mass", 453.59237),
    "m3": Unit("volume", 1000),
    "m3/s": Unit("flow", 1000),
    "m3/h": Unit("flow", 1000 / 3600),
    "km/h kph": Unit("speed", 1 / 3.6),
    "mph": Unit("speed", 0.44704),
    "kt knots": Unit("speed", 1852 / 3600),
    "rpm": Unit("frequency", 1 / 60),
    "° deg degree degrees": Unit("angle", math.pi / 180),
    "rad radians": Unit("angle"),
    "ns nanoseconds": Unit("time", 1e-9),
    "us μs usec micros microseconds": Unit("time", 1e-6),
    "ms msec millis milliseconds": Unit("time", 1e-3),
    "s sec secs second seconds": Unit("time"),
    "min mins minute minutes": Unit("time", 60),
    "h hr hrs hour hours": Unit("time", 3600),
    "d day days": Unit("time", DAY),
}
_EXACT = _WITH_PREFIXES | {
    prefix + symbol: Unit(unit.quantity, factor * unit.scale)
    for symbol, unit in _WITH_PREFIXES.items()
    for prefix, factor in _PREFIXES.items()
}
# Case may be ignored except where it tells milli from mega.
_ANY_CASE = {
    symbol.casefold(): unit for symbol, unit in _EXACT.items() if symbol[0] not in "mM"
} | {name: unit for names, unit in _SPELLINGS.items() for name in names.split()}


def _plain(text: str) -> str:
    text = re.sub(r"[\s^]", "", unicodedata.normalize("NFKC", text.replace("º", "°")))
    return re.sub(r"(?i)^(?:Â?°|deg(?:rees?)?[._]?|[*?\ufffdo])(?=[cfk])", "", text)


def known_unit(text: str) -> Unit | None:
    return _EXACT.get(_plain(text)) or _ANY_CASE.get(_plain(text).casefold())


def seconds_in(text: str) -> float | None:
    unit = known_unit(text)
    return unit.scale if unit and unit.quantity == "time" else None


def converted(values: Array, source: str, target: str) -> Array | None:
    """The values in the target unit, uncopied if it is the same, or None if there is no telling."""
    have, want = known_unit(source), known_unit(target)
    if have is None or want is None:
        first, second = _plain(source), _plain(target)
        is_milli_and_mega = {first[:1], second[:1]} == {"m", "M"} and first[1:] == second[1:]
        return values if first.casefold() == second.casefold() and not is_milli_and_mega else None
    if have.quantity != want.quantity:
        return None
    return (
        values if have == want else (values * have.scale + have.offset - want.offset) / want.scale
    )
