"""What the exports share."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..files.text import FilePath, write_atomically
from ..model.arguments import instance
from ..model.design import Design


@dataclass(frozen=True)
class Export:
    """A file's text, and each way in which its target weakens the design's promise."""

    text: str
    warnings: tuple[str, ...]

    def save(self, path: FilePath) -> None:
        write_atomically(path, self.text)


def check_exportable(design: Design) -> None:
    instance("design", design, Design, "a Design, as from design_max_delta or load_design")
    if design.trigger.reference != "last":
        raise InputError(
            "this design compares each sample with the estimator's prediction, and every export "
            "compares with the last value sent"
        )


def promise_warnings(design: Design) -> list[str]:
    if design.promise.kind in ("estimate", "conditional"):
        return [f"A {design.method} design is no guarantee. Validate it before it is deployed."]
    return []


def single_at_most(delta: float) -> float:
    """The largest float32 that does not exceed a threshold."""
    if delta == np.inf:
        return delta
    single = np.float32(min(delta, float(np.finfo(np.float32).max)))
    single = np.nextafter(single, np.float32(0)) if float(single) > delta else single
    if delta > 0 and single < np.finfo(np.float32).tiny:
        raise InputError(f"the threshold {delta:g} rounds to zero in single precision")
    return float(single)


def inert(text: str) -> str:
    """`text` in characters that can neither end a comment nor continue a line, in C or YAML."""
    return "".join(
        c if c.isascii() and (c.isalnum() or c in " _.,:;-+=%()[]'^") else f"<U+{ord(c):04X}>"
        for c in text
    )
