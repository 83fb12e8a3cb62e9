"""What the exports share: the result, users' text as a comment, and thresholds rounded down."""

import math
import re
import textwrap
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..model.arguments import instance
from ..model.design import Design
from ..numerics.arrays import SINGLE_MAX, SINGLE_TINY, rounded_down
from ..text_files import FilePath, write_atomically

COMMENT_WIDTH = 96


@dataclass(frozen=True)
class Export:
    """A design in its target's own format, from `export_c` or `export_settings`.

    Attributes
    ----------
    text : str
        The file's contents.
    warnings : tuple of str
        Each way in which the target weakens the design's promise. `text` holds them too.
    """

    text: str
    warnings: tuple[str, ...]

    def save(self, path: FilePath) -> None:
        """Write `text` to a file. A failed write leaves the old file.

        Parameters
        ----------
        path : str or path-like
            The file to create or replace.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        write_atomically(path, self.text)


def check_design(design: Design) -> None:
    instance("design", design, Design, "a Design, as from design_max_delta or load_design")


def promise_warnings(design: Design) -> list[str]:
    if design.promise.kind in ("estimate", "conditional"):
        return [f"A {design.method} design is no guarantee. Validate it before it is deployed."]
    return []


def comment_safe(text: str) -> str:
    """`text` in characters that can neither end a comment nor continue a line, in any target."""
    return re.sub(r"[^ -~]|[*?\\]", lambda found: f"<U+{ord(found[0]):04X}>", text)


def block_comment(lines: list[str]) -> str:
    """For C or JavaScript."""
    wrapped = (textwrap.wrap(comment_safe(line), COMMENT_WIDTH) or [""] for line in lines)
    rows = (f" * {piece}".rstrip() for pieces in wrapped for piece in pieces)
    return "\n".join(("/*", *rows, " */"))


def single_at_most(threshold: float) -> float:
    """The largest float32 that does not exceed a threshold."""
    if threshold == math.inf:
        return threshold
    single = np.float32(min(threshold, SINGLE_MAX))
    if float(single) > threshold:
        single = np.nextafter(single, np.float32(0))
    if threshold > 0 and single < SINGLE_TINY:
        raise InputError(
            f"the threshold {threshold:g} rounds to zero in single precision; use smaller units"
        )
    return float(single)


def short_decimal(threshold: float) -> float:
    return float(rounded_down(threshold))


def short_single(threshold: float) -> float:
    """A short, finite decimal that is still within the threshold once it is read as a float32."""
    return short_decimal(single_at_most(min(threshold, SINGLE_MAX)))


def without_exponent(value: float) -> str:
    """LwM2M stacks reject 1e-05, and YAML 1.1 reads it as text."""
    return np.format_float_positional(value, trim="0")
