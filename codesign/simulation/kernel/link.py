"""What the link does to a message: it may lose it, and then delays it."""

import math

import numpy as np

from .compiling import called, keep_loops_plain
from .records import Array, Records


@called
def lose(links: Records, message: Array, luck: Array, is_estimate: bool) -> None:
    """Each reading is a message of its own, while an estimate is lost or kept whole."""
    keep_loops_plain()
    for i in range(1 if is_estimate else len(links)):
        if math.isnan(message[i]):
            continue
        link = links[i]
        chance = link["loss_again"] if link["lost_in_row"] else link["loss"]
        if luck[i] < chance and link["lost_in_row"] < link["max_lost"]:
            link["lost_in_row"] += 1
            for j in range(i, len(message) if is_estimate else i + 1):
                message[j] = np.nan
        else:
            link["lost_in_row"] = 0


@called
def delay(links: Records, message: Array, in_flight: Array, step: int, is_estimate: bool) -> None:
    """Replace the message with what arrives now."""
    keep_loops_plain()
    for i in range(len(message)):
        arrival = step + links[0 if is_estimate else i]["delay"]
        in_flight[arrival % len(in_flight), i] = message[i]
        message[i] = in_flight[step % len(in_flight), i]
