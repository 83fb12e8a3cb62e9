"""What the exports share."""

from dataclasses import dataclass

from ..model.arguments import instance
from ..model.design import Design
from ..text_files import FilePath, write_atomically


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
    """`text` in characters that can neither end a comment nor continue a line, in C or YAML."""
    return "".join(
        c if c.isascii() and (c.isalnum() or c in " _.,:;-+=%()[]'^") else f"<U+{ord(c):04X}>"
        for c in text
    )
