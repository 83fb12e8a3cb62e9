"""What a certificate may assume of the way from the sensor to the receiver."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Array
from .arguments import levels


class LinkKeywords(TypedDict, total=False):
    """The keywords that describe a link, per sensor or once for all."""

    max_slew: ArrayLike | None
    min_interval: ArrayLike | None
    delay: ArrayLike | None
    max_lost: ArrayLike | None


LINK_KEYWORDS = tuple(LinkKeywords.__annotations__)


@dataclass(frozen=True, eq=False)
class Link:
    """Limits for each sensor, with times in steps.

    An output changes by at most `max_slew` in a step, which is infinite if nothing is known.
    Messages leave at least `min_interval` apart and arrive at most `delay` late, and at most
    `max_lost` are lost in a row.
    """

    max_slew: Array
    min_interval: Array
    delay: Array
    max_lost: Array

    @property
    def faults(self) -> tuple[str, ...]:
        """The keywords by which this link falls short of a perfect one."""
        excess = {
            "min_interval": self.min_interval - 1,
            "delay": self.delay,
            "max_lost": self.max_lost,
        }
        return tuple(name for name, values in excess.items() if values.any())

    @property
    def is_perfect(self) -> bool:
        return not self.faults

    @property
    def blind_steps(self) -> Array:
        """The longest that an output can move unreported, however small the threshold."""
        return self.min_interval * (1 + self.max_lost) - 1 + self.delay

    def drift(self, steps: Array) -> Array:
        """How far each output can move in its number of `steps`."""
        return np.where(steps > 0, self.max_slew, 0) * steps


def make_link(n_sensors: int, keywords: Mapping[str, Any]) -> Link:
    """From the link's keywords among these. One that is left out, or None, is at its best."""

    def whole(name: str, least: int, unit: str) -> Array:
        value = keywords.get(name)
        array = levels(name, least if value is None else value, n_sensors)
        if (array < least).any() or (array != np.floor(array)).any():
            raise InputError(
                f"{name} must be a whole number of {unit}, at least {least}; got {value!r:.60}"
            )
        return array

    max_slew = keywords.get("max_slew")
    return Link(
        levels("max_slew", np.inf if max_slew is None else max_slew, n_sensors, allow_inf=True),
        whole("min_interval", 1, "steps"),
        whole("delay", 0, "steps"),
        whole("max_lost", 0, "messages"),
    )
