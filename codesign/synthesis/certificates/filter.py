"""A gain with the storage function and supply rates that bound its error."""

from typing import NamedTuple

from ...numerics.arrays import Array
from ..balanced import BalancedSystem


class Filter(NamedTuple):
    """L, P and γ of the all-silent inequality, in the coordinates of `system`.

    γ lists the disturbances, then the sensors.
    """

    system: BalancedSystem
    L: Array
    P: Array
    gamma: Array


class SwitchedFilter(NamedTuple):
    """Gains for silence and for reception, with P and each channel's share of the squared bound."""

    L0: Array
    L1: Array
    P: Array
    shares: Array
