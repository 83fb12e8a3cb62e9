"""Matrices in MAT, NumPy and CSV files."""

import io
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arguments import choice, numbers
from ..numerics.arrays import Array
from ..text_files import check_unpacked_size, read_bytes, read_text, reading

_REFERENCE = re.compile(r"(.*\.(mat|npz|csv|tsv|txt))(?::(.+))?", re.IGNORECASE | re.DOTALL)
_NO_NUMBER = r"(?i)|[+-]?(nan|inf(inity)?)|n/?a|null|none|#.*"
_COUNTER_HEADING = re.compile(r"(?i)\b[\w.]{0,40}(f[_ -]?cnt(_?up)?|frame[_ -]?count(er)?)\b")
SAVE_MATRICES = "[A, B, C, D] = ssdata(sys); save('model.mat', 'A', 'B', 'C', '-v7')"


def read_matrix(reference: str, key: str, folder: Path) -> Array:
    """The matrix that "file" or "file:variable" names. The variable defaults to `key`."""
    if (match := _REFERENCE.fullmatch(reference.strip())) is None:
        raise InputError(
            f"{key} must be numbers without quotes, or a .mat, .npz or .csv file; "
            f"got {reference!r:.60}"
        )
    path, kind, variable = folder / match[1].replace("\\", "/"), match[2].lower(), match[3]
    with reading(path):
        if kind not in ("mat", "npz"):
            text = read_text(path)
            if key == "counters" and (heading := variable or _counter_heading(text)):
                return _column(path, heading)
            if variable:
                raise InputError(f"a CSV file holds one matrix; leave out :{variable}")
            return _from_csv(text, key)
        variables = (_from_mat if kind == "mat" else _from_npz)(read_bytes(path))
        is_only = variable is None and len(variables) == 1
        name = next(iter(variables)) if is_only else variable or key
        try:
            value = variables[choice("variable", name, variables)]
        except InputError as error:
            raise InputError(f'{error}. Name one as "{path.name}:NAME".') from None
        if value.dtype.kind in "OV":
            raise InputError(f"{name} is an object or a struct. In MATLAB, run: {SAVE_MATRICES}")
        array = numbers(name, value.astype(float) if value.dtype.kind == "b" else value)
        # MATLAB has no flat arrays, and saves a list as a row or a column.
        is_list = kind == "mat" and key not in ("A", "Bu", "Bw", "C") and 1 in array.shape
        return array.ravel() if is_list else array


def _counter_heading(text: str) -> str | None:
    return found[0] if (found := _COUNTER_HEADING.search(text)) else None


def _column(path: Path, heading: str) -> Array:
    """The numbers under one heading of a network server's export. Other events leave it blank."""
    from ..logs.options import Reading
    from ..logs.table import from_file

    table = from_file(path, [heading], Reading({}))
    if (column := table.find(heading)) is None:
        raise table.not_found(heading, option='as "FILE.csv:COLUMN"')
    found = table.numbers(column)
    for line, word in found.words.items():
        raise InputError(f"line {line}: {word!r:.40} under {heading!r} is not a number")
    if found.is_blank.all():
        raise InputError(f"there is no number under {heading!r}")
    return found.values[~found.is_blank]


def _from_mat(data: bytes) -> Mapping[str, Any]:
    from scipy.io import loadmat

    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("this is a v7.3 MAT file. In MATLAB, save it again with the option '-v7'.")
    try:
        variables = loadmat(io.BytesIO(data))
    except Exception as error:  # a damaged file can raise nearly anything
        raise InputError(f"not a readable MAT file ({error}). Save it with '-v7'.") from None
    found = {name: value for name, value in variables.items() if not name.startswith("__")}
    plain = {name: value for name, value in found.items() if value.dtype.kind not in "OV"}
    if not plain:
        raise InputError(
            f"it holds no matrix, and ss objects cannot be read. In MATLAB: {SAVE_MATRICES}"
        )
    return found


def _from_npz(data: bytes) -> Mapping[str, Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as packed:
            check_unpacked_size(packed)
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            return {name: np.asarray(archive[name]) for name in archive}
    except InputError:
        raise
    except Exception:  # a damaged file can raise nearly anything
        raise InputError("not an archive of plain arrays; save it with numpy.savez") from None


def _number_rows(text: str) -> tuple[list[tuple[int, list[str]]], str, str]:
    """The rows below any heading, by line, and their delimiter and text."""
    from ..logs.cells import is_comment, is_number, rows

    lines = text.split("\n")
    data = "\n".join(line for line in lines if re.match(r"""[\s"]*[-+−.,]?\d""", line))
    delimiter = next((mark for mark in ";\t" if mark in data), "")
    if not delimiter:
        # Commas between spaces that have none of their own are decimal marks.
        delimiter = " " if "," not in data or re.search(r"\d +[-+]?\d", data) else ","
    table: list[tuple[int, list[str]]] = []
    for line, row in rows(text, delimiter):
        is_quoted_blank = lines[line - 1].strip() == '""'
        while row and not row[-1].strip() and not is_quoted_blank:
            row.pop()
        if row and not is_comment(row):
            table.append((line, row))
    # A missing first number must not pass for a heading, which would shift all the rest.
    start = next(
        (
            at
            for at, (_, row) in enumerate(table)
            if is_number(row[0]) or all(map(is_number, row[1:] or [""]))
        ),
        len(table),
    )
    while start and re.fullmatch(_NO_NUMBER, "".join(table[start - 1][1]).strip()):
        start -= 1
    del table[:start]
    while table and table[-1][1] == [""]:
        table.pop()
    if not table:
        raise InputError("the file holds no rows of numbers")
    return table, delimiter, data


def _from_csv(text: str, key: str) -> Array:
    import pandas as pd

    from ..logs.cells import plain_text, read_numbers

    table, delimiter, data = _number_rows(plain_text(text))
    width = len(table[0][1])
    for line, row in table:
        if len(row) != width:
            raise InputError(
                f"line {line} has {len(row)} cells, but line {table[0][0]} has {width}"
            )
    pairs = re.findall(r"(?m)^-?\d+,(\d+)$", data)
    if len(pairs) == len(table) and key not in ("A", "C") and set(pairs) - {"0", "1"}:
        raise InputError(
            f"line {table[0][0]} may be two whole numbers or one with a decimal comma. Write "
            "the numbers with decimal points."
        )
    first, rest = table[0][1], [cell for _, row in table[1:] for cell in row]
    is_numbered = width > 1 and [cell.strip() for cell in first] == list(map(str, range(width)))
    # An extra row of A or B shows in its shape, but one of C would be one more sensor.
    if key not in ("A", "Bu", "Bw") and is_numbered and rest and all("." in cell for cell in rest):
        raise InputError(
            f"line {table[0][0]} may be the column numbers that pandas writes. Save with "
            "header=False, or if it is a row of numbers, write it with decimal points."
        )
    lines = [line for line, row in table for _ in row]
    cells = pd.Series([cell for _, row in table for cell in row], lines, dtype=object)
    flat, is_blank, words, units, flaws = read_numbers(cells, key, delimiter, None)
    for line, flaw in flaws.items():
        raise InputError(f"line {line}: {flaw}")
    if is_blank.any():
        raise InputError(f"line {lines[int(np.argmax(is_blank))]} has an empty cell")
    for line, text in (*words.items(), *units.items()):
        raise InputError(f"line {line}: {text!r:.40} in {key} is not a finite number")
    is_list = key not in ("A", "Bu", "Bw", "C") and 1 in (width, len(table))
    return flat if is_list else flat.reshape(-1, width)
