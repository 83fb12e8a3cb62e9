"""A remark that people read as text, and code knows by its name."""

from collections.abc import Iterable


class Note(str):
    """A sentence, with a `code` that stays the same when the wording changes."""

    code: str

    def __new__(cls, code: str, text: str) -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def as_notes(texts: str | Iterable[str]) -> tuple[Note, ...]:
    """Text from a user or an old file has the code "text"."""
    texts = [texts] if isinstance(texts, str) else texts
    return tuple(text if isinstance(text, Note) else Note("text", str(text)) for text in texts)
