"""A design's messages as the few bytes that a radio carries."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arguments import by_name, instance
from ..model.design import Design
from ..model.plant import valid_message
from ..model.radio import FLAG_CODES, grid_tops, message_grid
from ..numerics.arrays import Array
from ..schemes.rivals import StochasticDesign
from ..simulation.online import channel_values

# The codes that are not values, counted up from the highest value. The lower two are unused.
SILENCE, FLAG = FLAG_CODES, FLAG_CODES - 1
FLOAT32 = np.dtype(">f4")


class Codec:
    """Packs a design's messages into bytes, and unpacks them.

    The numbers follow one another with no header, high byte first. One with a range in the plant
    takes at most three bytes, which count equal steps from its lowest value. Their highest code is
    silence, and the next is the flag. Any other number is a float32, with NaN for silence and
    infinity for the flag.

    A design with a radio rounds its messages to these steps and books that, so its round trip is
    exact. For any other design the rounding comes on top of the promise.

    Parameters
    ----------
    design : Design or StochasticDesign

    Attributes
    ----------
    size : int
        The bytes in every message.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.01, v_rms=0.01, outputs=["t"], ranges={"t": (-40, 85)})
    >>> codec = cs.Codec(cs.design_max_delta(plant, 0.1))
    >>> codec.encode(21.5).hex(), codec.decode(codec.encode(21.5)).round(4)
    ('7df3b4', array([21.5]))
    >>> codec.decode(codec.encode(-9999))
    array([inf])
    """

    def __init__(self, design: Design | StochasticDesign) -> None:
        instance("design", design, Design | StochasticDesign, "a design, as from load_design")
        self._plant, trigger = design.plant, design.trigger
        self._names = trigger._message_names(self._plant)
        grid = message_grid(self._plant, self._names) if trigger.grid is None else trigger.grid
        self._grid, self._tops = grid, grid_tops(grid)
        self.size = int(grid[:, 2].sum())

    def encode(self, message: Any) -> bytes:
        """Pack a message.

        Parameters
        ----------
        message : array_like or None
            As from `OnlineSensor.step`, where NaN is silence. Infinity, or a value that is out of
            its range or beyond float32, is sent as the flag.

        Returns
        -------
        bytes

        Raises
        ------
        InputError
            If the message has the wrong size.
        """
        values = channel_values("message", by_name(message, self._names), len(self._names), True)
        is_silent = np.isnan(values)
        values = valid_message(self._plant, self._names, values)
        payload = b""
        with np.errstate(over="ignore"):
            for i, (lowest, step, size) in enumerate(self._grid):
                if step == 0:
                    single = np.float32(values[i])
                    flag = np.nan if is_silent[i] else np.inf
                    payload += np.array(single if np.isfinite(single) else flag, FLOAT32).tobytes()
                    continue
                code = np.floor((values[i] - lowest) / step + 0.5)
                if not 0 <= code <= self._tops[i]:
                    code = self._tops[i] + (SILENCE if is_silent[i] else FLAG)
                payload += int(code).to_bytes(int(size), "big")
        return payload

    def decode(self, payload: bytes) -> Array:
        """Unpack a message, for `OnlineEstimator.update`.

        Parameters
        ----------
        payload : bytes

        Returns
        -------
        ndarray
            With NaN for silence, and infinity for the flag.

        Raises
        ------
        InputError
            If the payload has the wrong length, or a code that `encode` never writes.
        """
        instance("payload", payload, bytes | bytearray | memoryview, "bytes")
        payload = bytes(payload)
        if len(payload) != self.size:
            raise InputError(
                f"the payload has {len(payload)} bytes, and this design's messages have "
                f"{self.size}. Check that the node runs the same design."
            )
        values, start = [], 0
        for name, (lowest, step, size), top in zip(
            self._names, self._grid, self._tops, strict=True
        ):
            part, start = payload[start : start + int(size)], start + int(size)
            if step == 0:
                value = np.frombuffer(part, FLOAT32).item()
                values.append(np.inf if np.isinf(value) else value)
            elif (code := int.from_bytes(part, "big")) <= top:
                values.append(lowest + code * step)
            elif code - top in (SILENCE, FLAG):
                values.append(np.nan if code - top == SILENCE else np.inf)
            else:
                raise InputError(
                    f"the payload has the unused code {part.hex()} for {name!r}. Check that the "
                    "node runs the same design."
                )
        return np.array(values)
