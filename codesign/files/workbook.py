"""A sheet of an xlsx workbook as CSV text, so that it is read as any other table is."""

import csv
import io
import warnings
import zipfile
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from ..errors import InputError
from ..model.arguments import choice
from . import text

MAX_CELLS = 20_000_000  # counting the empty ones that a far-off cell implies
MAX_SHEET_ROWS = 2**20  # Excel's own limit
ROWS_TO_CHOOSE_BY = 30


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
    return Sheet(content, [f"Read sheet {chosen!r} of {len(sheets)}."] * is_choice)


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
        top = list(sheets[title].iter_rows(max_row=ROWS_TO_CHOOSE_BY, values_only=True))
        cells = [str(cell).strip().casefold() for row in top for cell in row if cell is not None]
        named = sum(any(cell.startswith(name.casefold()) for cell in cells) for name in wanted)
        measured = sum(any(isinstance(cell, int | float) for cell in row) for row in top)
        return named * bool(measured), measured

    return max(sheets, key=score)


def _as_csv(sheet: Any) -> str:
    out, cells = io.StringIO(), 0
    writer = csv.writer(out, lineterminator="\n")
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(row)
        if cells > MAX_CELLS or number > MAX_SHEET_ROWS or out.tell() > text.MAX_BYTES:
            raise InputError(
                f"the sheet is over the limit of {MAX_CELLS:,} cells, {MAX_SHEET_ROWS:,} rows or "
                f"{text.MAX_BYTES >> 20} MB; split it"
            )
        writer.writerow(map(_as_text, row))
    return out.getvalue()


def _as_text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, datetime):
        return cell.isoformat().removesuffix("T00:00:00")  # which is how a date alone is held
    return "" if cell is None else " ".join(str(cell).split())
