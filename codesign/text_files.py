"""The one place where users' files become bytes and text."""

import codecs
import os
import uuid
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError
from .model.arguments import instance
from .phrases import printable

FilePath = str | os.PathLike[str]
MAX_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Name the file in any input error raised inside."""
    instance("path", path, str | os.PathLike, "the path of a file")
    try:
        yield
    except InputError as error:
        raise InputError(f"{printable(os.fspath(path))}: {error}") from None


def check_version(found: object, newest: int) -> None:
    if not isinstance(found, int | float) or found < 1 or found % 1:
        raise InputError(f"version must be a whole number, without quotes; got {found!r:.60}")
    if found > newest:
        raise InputError(f"version {found} needs a later release; this one reads up to {newest}")


def read_bytes(path: FilePath) -> bytes:
    try:
        with Path(path).open("rb") as file:
            is_small = os.fstat(file.fileno()).st_size <= MAX_BYTES
            data = file.read(MAX_BYTES + 1) if is_small else b""
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if not is_small or len(data) > MAX_BYTES:
        raise InputError(f"the file is over the limit of {MAX_BYTES >> 20} MB; split it")
    return data


def check_unpacked_size(archive: zipfile.ZipFile) -> None:
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise InputError(f"unpacked, the file is over the limit of {MAX_BYTES >> 20} MB; split it")


def read_text(path: FilePath) -> str:
    return decoded(read_bytes(path))


def decoded(data: bytes) -> str:
    """The text, with "\\n" ending each line, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"MATLAB 5", b"MATLAB 7")):
        raise InputError(
            "this is a workbook, an archive or a MAT file of a kind that cannot be read here. "
            "Unpack it, or save it as plain text."
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if encoding == "utf-8" and max(even, odd) > len(data[:400]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"the file is not valid {encoding}: {error.reason}") from None
        # Windows-1252 all but never forms valid UTF-8, so any that is there marks a stray byte.
        is_utf8 = not data.decode(errors="ignore").isascii()
        text = data.decode("utf-8" if is_utf8 else "cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds binary data; expected plain text")
    return _with_newlines(text) if "\r" in text else text


def _with_newlines(text: str) -> str:
    # Windows' line ends, the usual case, are dealt with much faster one character at a time.
    plain = text.replace("\r", "")
    if len(text) - len(plain) == plain.count("\n") and text.startswith("\r\n", text.index("\r")):
        return plain
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def write_atomically(path: FilePath, text: str | Iterable[str]) -> None:
    """The text may come in pieces. If their source fails, the old file stays."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        with draft.open("x", encoding="utf-8", newline="\n") as file:
            file.writelines([text] if isinstance(text, str) else text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if draft.exists():
            draft.unlink()
