"""A LoRaWAN radio, and the numbers that its few bytes can hold."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array, frozen
from .arguments import choice, count, matrix, positive, set_fields
from .plant import Plant

BANDWIDTH_HZ = 125e3
PREAMBLE_SYMBOLS = 12.25
FRAME_OVERHEAD_BYTES = 13
# From this spreading factor on, a symbol carries two bits fewer.
LOW_DATA_RATE = 11
SECONDS_PER_DAY = 86_400
# The Things Network's limit on a node's uplink.
FAIR_USE_SECONDS_PER_DAY = 30

MOST_GRID_BYTES, FLOAT_BYTES = 3, 4
# The highest codes of a number are flags, such as for a dead probe, and not values.
FLAG_CODES = 4
# A reading takes the fewest bytes that divide its threshold into this many steps.
STEPS_PER_THRESHOLD = 32


class Region(NamedTuple):
    """The share of time that a node may be on air, and the payload limit by spreading factor."""

    duty_cycle: float
    max_payloads: dict[int, int]


# The payloads of US915 are those that keep a message within its limit of 400 ms.
REGIONS = {
    "EU868": Region(0.01, {7: 242, 8: 242, 9: 115, 10: 51, 11: 51, 12: 51}),
    "US915": Region(1.0, {7: 242, 8: 125, 9: 53, 10: 11}),
}


@dataclass(frozen=True)
class LoRaWAN:
    """The `radio` of a `Link`: a design then keeps to its duty cycle and its payload limit.

    Parameters
    ----------
    sf : int
        The spreading factor, at 125 kHz.
    region : {"EU868", "US915"}
    battery_mah, sleep_ma, transmit_ma : float, optional
        The battery's capacity, the node's mean current between messages, and its current while on
        air. With all three, a design prints the battery's life.

    Raises
    ------
    InputError
        If the region has no such spreading factor, or only part of the battery is described.

    Examples
    --------
    >>> round(cs.LoRaWAN(7).airtime(3), 6)
    0.051456
    """

    sf: int
    region: Literal["EU868", "US915"] = "EU868"
    _: KW_ONLY
    battery_mah: float | None = None
    sleep_ma: float | None = None
    transmit_ma: float | None = None

    def __post_init__(self) -> None:
        factors = REGIONS[choice("region", self.region, REGIONS)].max_payloads
        set_fields(self, sf=count("sf", self.sf))
        if self.sf not in factors:
            raise InputError(
                f"sf must be from {min(factors)} to {max(factors)} in {self.region}; got {self.sf}"
            )
        power = {name: getattr(self, name) for name in ("battery_mah", "sleep_ma", "transmit_ma")}
        if lacking := [name for name, value in power.items() if value is None]:
            if len(lacking) < len(power):
                raise InputError(f"the battery's life needs {' and '.join(lacking)} too")
        else:
            set_fields(self, **{name: positive(name, value) for name, value in power.items()})

    @property
    def max_payload(self) -> int:
        """The most bytes that the application may put in a message."""
        return REGIONS[self.region].max_payloads[self.sf]

    def airtime(self, payload_bytes: int) -> float:
        """The seconds on air of a message with this many of the application's bytes."""
        frame = count("payload_bytes", payload_bytes, least=0) + FRAME_OVERHEAD_BYTES
        bits_per_block = 4 * (self.sf - 2 * (self.sf >= LOW_DATA_RATE))
        blocks = max(math.ceil((8 * frame - 4 * self.sf + 44) / bits_per_block), 0)
        return (PREAMBLE_SYMBOLS + 8 + 5 * blocks) * 2**self.sf / BANDWIDTH_HZ

    def _least_steps(self, payload_bytes: int, dt: float | None) -> int:
        """The steps between messages that the duty cycle asks for."""
        if dt is None:
            raise InputError("a radio's duty cycle is in seconds, so give the plant its dt")
        if payload_bytes > self.max_payload:
            raise InputError(
                f"a message takes {payload_bytes} bytes, and {self.region} allows "
                f"{self.max_payload} at SF{self.sf}. Use a lower sf, give the plant ranges so that "
                "a number takes three bytes, or use sensor='adaptive', which sends one number."
            )
        return math.ceil(self.airtime(payload_bytes) / REGIONS[self.region].duty_cycle / dt)


def message_grid(plant: Plant, names: Sequence[str], thresholds: Array | None = None) -> Array:
    """A row (lowest value, step, bytes) for each number of a message. A step of 0 means float32.

    With no `thresholds`, a known range gets the finest grid.
    """
    rows = []
    for i, name in enumerate(names):
        # An unwrapped angle leaves the range of its readings.
        if name not in plant.ranges or name in plant.wraps:
            rows.append((0.0, 0.0, FLOAT_BYTES))
            continue
        low, high = plant.ranges[name]
        for size in range(1, MOST_GRID_BYTES + 1):
            step = (high - low) / (256**size - FLAG_CODES - 1)
            if thresholds is not None and STEPS_PER_THRESHOLD * step <= thresholds[i]:
                break
        rows.append((low, step, size))
    return frozen(rows)


def checked_grid(grid: ArrayLike | None) -> Array | None:
    if grid is None:
        return None
    rows = matrix("grid", grid, columns=3)
    sizes = np.where(rows[:, 1] > 0, np.clip(np.rint(rows[:, 2]), 1, MOST_GRID_BYTES), FLOAT_BYTES)
    if (rows[:, 1] < 0).any() or (rows[:, 2] != sizes).any():
        raise InputError("a row of grid must be (lowest, step, 1 to 3 bytes), or (0, 0, 4)")
    return rows


def grid_tops(grid: Array) -> Array:
    """The highest code of each number that stands for a value."""
    return np.where(grid[:, 1] > 0, 256.0 ** grid[:, 2] - FLAG_CODES - 1, 0)
