"""A sheet of an xlsx workbook as CSV text, so that it is read as any other table is."""

import io
import re
import warnings
import zipfile
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from .. import text_files as text
from ..errors import InputError
from ..model.arguments import choice

MAX_CELLS = 20_000_000  # counting the empty ones that a far-off cell implies
MAX_SHEET_ROWS = 2**20  # Excel's own limit
TOP_ROWS = 30  # by which a sheet and its formats are judged


class Sheet(NamedTuple):
    csv: str
    notes: list[str]


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_sheet(data: bytes, name: str | None, wanted: list[str]) -> Sheet:
    """The sheet of this name; by default, the one whose top rows mention most of `wanted`."""
    import openpyxl

    try:
        _check_archive(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other parts that hold no values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # some writers state them wrongly
            chosen = _likeliest(sheets, wanted) if name is None else choice("sheet", name, sheets)
            content = _as_csv(sheets[chosen])
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise nearly anything
        raise InputError(f"not a readable xlsx workbook ({error}). Save it as CSV.") from None
    is_choice = name is None and len(sheets) > 1
    return Sheet(content, [f"Read sheet {chosen!r} of {len(sheets)}; else give sheet."] * is_choice)


def _check_archive(data: bytes) -> None:
    # zipfile never unpacks more than the size that a member states.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        text.check_unpacked_size(archive)
        for member in archive.infolist():
            with archive.open(member) as part:
                # Entities would let a small part grow without limit.
                if b"<!DOCTYPE" in part.read(text.MAX_BYTES).replace(b"\0", b""):
                    raise InputError("the workbook declares XML entities. Save it as CSV.")


def _likeliest(sheets: dict[str, Any], wanted: list[str]) -> str:
    def score(title: str) -> tuple[int, int]:
        top = list(sheets[title].iter_rows(max_row=TOP_ROWS, values_only=True))
        cells = [str(cell).strip().casefold() for row in top for cell in row if cell is not None]
        named = sum(any(cell.startswith(name.casefold()) for cell in cells) for name in wanted)
        measured = sum(any(isinstance(cell, int | float) for cell in row) for row in top)
        return named * bool(measured), measured

    return max(sheets, key=score)


def _as_csv(sheet: Any) -> str:
    """Every row with cells is as wide as the widest, since a sheet leaves out the empty ones."""
    units, rows, width, size = _format_units(sheet), [], 0, 0
    for row in sheet.iter_rows(values_only=True):
        texts = list(map(_as_text, row))
        for column, unit in units.items():
            if column < len(row) and isinstance(row[column], int | float):
                texts[column] = f"{row[column] * (100 if unit == '%' else 1):.15g} {unit}"
        while texts and not texts[-1]:
            texts.pop()
        rows.append((",".join(texts), len(texts)))
        width, size = max(width, len(row)), size + len(rows[-1][0])
        if len(rows) * width > MAX_CELLS or len(rows) > MAX_SHEET_ROWS or size > text.MAX_BYTES:
            raise InputError(
                f"the sheet is over the limit of {MAX_CELLS:,} cells, {MAX_SHEET_ROWS:,} rows or "
                f"{text.MAX_BYTES >> 20} MB; split it"
            )
    width = max((count for _, count in rows), default=0)
    return "".join(f"{line}{',' * (width - count) if count else ''}\n" for line, count in rows)


def _format_units(sheet: Any) -> dict[int, str]:
    """By column, the unit that a number format such as 0.0 "°F" shows."""
    units = {}
    for row in sheet.iter_rows(max_row=TOP_ROWS):
        for column, cell in enumerate(row):
            if isinstance(cell.value, int | float):
                shown = re.sub(r'["\\]', "", cell.number_format.partition(";")[0])
                match = re.fullmatch(r"[#,.]*0[#,.0]* ?((?:[^\W\d_]|[°%/])+)", shown)
                units[column] = match[1] if match else ""
    return {column: unit for column, unit in units.items() if unit}


def _as_text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, datetime):
        return cell.isoformat().removesuffix("T00:00:00")  # which is how a date alone is held
    if isinstance(cell, str):
        words = " ".join(cell.split()).replace('"', '""')
        return f'"{words}"' if "," in words or '"' in words else words
    return "" if cell is None else str(cell)
