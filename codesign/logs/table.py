"""Text, a workbook or a DataFrame as one kind of table, whose rows know their lines."""

import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import chain, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from .. import text_files
from ..errors import InputError
from ..model.arguments import choice
from ..model.note import Note
from ..numerics.arrays import Mask
from ..phrases import first_few
from ..text_files import FilePath, decoded, read_bytes
from . import cells
from . import options as limits
from .cells import Heading, folded, heading_of, known_unit, matches
from .layout import (
    DELIMITERS,
    TIME_HEADING,
    TOP_LINES,
    Layout,
    find_layout,
    is_labelled,
    labelled_values,
    split_prefixes,
)
from .options import RARE, SAMPLE_ROWS, Reading, refusal, rows_on
from .stamps import ISO

MAX_CELLS = 100_000_000
HEADINGS_LISTED = 12
CHUNK = 2**18  # characters
PADDING_SEEN = 4096  # characters in which to look for spaces in front of cells


@dataclass
class Table:
    """The columns of `frame` are numbered from 0, and its index holds the lines."""

    reading: Reading
    frame: pd.DataFrame
    headings: list[Heading]
    header_line: int = 0
    delimiter: str = ","
    likely_decimal: str | None = "."
    # The number of cells, by line, in the rows that have fewer than the header.
    short_rows: pd.Series = field(default_factory=lambda: pd.Series([], dtype=int))
    is_frame: bool = False  # in which a null is a missing sample, and never a blank row
    preamble: str = ""  # the text above the data
    tag_columns: set[int] = field(default_factory=set)  # by which series were selected
    # By line, the first reason for which a row of events was left out
    rejected: dict[int, Note] = field(default_factory=dict)

    def leave_out(self, lines: pd.Index, code: str, cause: str, verb: str = "Left out") -> None:
        """Give the reason why these rows are not read. That of events is noted at the end."""
        if self.reading.are_events:
            self.rejected = dict.fromkeys(lines, Note(code, cause)) | self.rejected
        elif len(lines):
            self.reading.note(code, f"{verb} {rows_on(lines, 'row', cause)}.")

    def reject(self, lines: pd.Index, code: str, cause: str, error: InputError) -> None:
        """Malformed rows are left out of events, but end the reading of a log."""
        if not self.reading.are_events:
            raise error
        self.leave_out(lines, code, cause)

    @property
    def _place(self) -> str:
        return f"line {self.header_line}: " if self.header_line else ""

    def label(self, column: int) -> str:
        text = self.headings[column].text
        return repr(text) if text else f"column {column}"

    def find(self, name: str) -> int | None:
        """The column with this name or, failing that, at this position."""
        found = matches(self.headings, name)
        if len(found) > 1:
            others = [self.headings[at].long_text or self.headings[at].text for at in found]
            raise InputError(
                f"{self._place}{len(found)} columns are named {name!r}: {others}. "
                f"Give one in full, or its position ({first_few(found)}), in columns."
            )
        if not found and name.isdecimal() and len(name) < 9 and int(name) < len(self.headings):
            return int(name)
        return found[0] if found else None

    def not_found(self, name: str, more: str = "", option: str = "in columns") -> InputError:
        texts = [repr(heading.text) for heading in self.headings if heading.text]
        if not any(heading.text not in ("", TIME_HEADING) for heading in self.headings):
            return InputError(
                f"no column is named {name!r}, since there is no header.{more} Give its position, "
                f"from 0 to {len(self.headings) - 1}, {option}."
            )
        return InputError(
            f"{self._place}no column is named {name!r}. The header has "
            f"{first_few(texts, HEADINGS_LISTED)}.{more} Name one of them, or its position from 0, "
            f"{option}."
        )

    def numbers(self, column: int, rows: Mask | slice = slice(None)) -> cells.Numbers:
        chosen, label = self.frame[column][rows], self.label(column)
        decimal = self.reading.use("decimal") if chosen.dtype.kind == "O" else None
        found = cells.read_numbers(chosen, label, self.delimiter, decimal, self.likely_decimal)
        if len(lines := found.flaws.index):
            error = refusal(lines, 0, found.flaws.iloc[0])
            self.reject(lines, "bad_number", f"with a malformed number in {label}", error)
        return found

    def companion(self, column: int, names: str) -> int | None:
        """The column that gives another's unit or quality: just after it, or else the only one."""
        found = [
            at
            for at, heading in enumerate(self.headings)
            if re.search(rf"(?:^|[\W_\d])(?:{names})\W*$", folded(heading.name)) and at != column
        ]
        is_beside = column + 1 in found or (
            column + 2 in found and self.frame[column + 1].dtype.kind == "O"
        )
        if is_beside:
            return min(at for at in found if at > column)
        is_general = len(found) == 1 and re.fullmatch(names, folded(self.headings[found[0]].name))
        return found[0] if is_general else None

    def blank_cut_rows(self, columns: Sequence[int]) -> None:
        """Empty these columns in the rows that end before the last of them."""
        cut = self.short_rows[self.short_rows <= max(columns)]
        if cut.empty:
            return
        cut = cut[cut.index.isin(self.frame.index)]
        if not self.reading.are_events:
            cut = cut[self.frame.loc[cut.index, list(columns)].notna().any(axis=1)]
            if len(cut) > RARE * len(self.frame):
                raise InputError(_wrong_width(cut, len(self.headings)))
        cut = cut[self.frame.loc[cut.index].notna().any(axis=1)]
        for column in columns if len(cut) else ():
            self.frame[column] = self.frame[column].mask(self.frame.index.isin(cut.index))
        self.leave_out(cut.index, "too_few_cells", "with too few cells")


def _wrong_width(widths: pd.Series, width: int, whose: str = "header has") -> str:
    return f"line {widths.index[0]} has {widths.iloc[0]} cells, but the {whose} {width}"


def from_frame(source: pd.DataFrame | pd.Series, reading: Reading) -> Table:
    """The index, unless it only counts the rows, becomes the last columns."""
    frame = source.to_frame() if isinstance(source, pd.Series) else source
    _check_size(len(frame), 1)
    if frame.empty:
        raise InputError("there are no rows")
    named = list(frame.items())
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name or frame.index.step != 1:
        levels = map(frame.index.get_level_values, range(frame.index.nlevels))
        named += [("index" if level.name is None else level.name, level) for level in levels]
    headings, columns = [], {}
    last_levels = Counter(name[-1] for name, _ in named if isinstance(name, tuple))
    for index, (name, values) in enumerate(named):
        column = pd.Series(values).reset_index(drop=True).infer_objects()
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        elif isinstance(column.dtype, pd.IntervalDtype):
            column = pd.Series(column.array.left)
        elif column.dtype.kind not in "biufMm":
            column = column.astype(str).astype(object).where(column.notna().to_numpy())
        columns[index] = column
        parts = [str(part) for part in (name if isinstance(name, tuple) else [name]) if part != ""]
        if has_unit := len(parts) > 1 and known_unit(parts[-1]) and len(parts[-1]) > 1:
            parts[-2:] = [f"{parts[-2]} ({parts[-1]})"]
        long_text = " ".join(parts)
        if not has_unit and isinstance(name, tuple) and last_levels[name[-1]] > 1:
            # Such as the "mean" that agg puts under each name.
            parts = parts[:-1] if len(last_levels) == 1 else [long_text]
        headings.append(heading_of("".join(parts[-1:]))._replace(long_text=long_text))
    return Table(reading, pd.DataFrame(columns).rename_axis("row"), headings, is_frame=True)


def from_file(path: FilePath, names: Sequence[str], reading: Reading) -> Table:
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _from_text(_sheet_as_csv(data, names, reading), names, reading, is_sheet=True)
    return _from_text(decoded(data), names, reading)


def _from_text(
    text: str, names: Sequence[str], reading: Reading, *, is_sheet: bool = False
) -> Table:
    if not text or text.isspace():
        raise InputError("the file is empty")
    if re.match(r'\s*(\[\s*)?\{\s*"|\s*<[?!a-zA-Z]', text):
        raise InputError("this is JSON or XML. Load it with pandas, and pass the DataFrame.")
    text = cells.plain_text(text)
    text = text if text.endswith("\n") else text + "\n"
    count = text.count("\n")
    _check_size(count, 1)
    text, stamps = split_prefixes(text, _top(text))
    if is_labelled(_top(text), names):
        table = Table(reading, *labelled_values(text), likely_decimal=None)
    else:
        layout = find_layout(_top(text), names, "," if is_sheet else DELIMITERS)
        if reading.are_events:  # then any other line below the header is to be counted
            layout = layout._replace(data_line=layout.units_line + 1)
        # A sheet's numeric cells are written with a point, whatever the mark in cells of text.
        table = _parsed(text, count, layout, None if is_sheet else reading.use("decimal"), reading)
    if stamps is not None:
        table.frame[len(table.headings)] = stamps
        table.headings.append(heading_of(TIME_HEADING))
    return table


def _top(text: str) -> list[str]:
    return text[: _start_of_line(text, TOP_LINES + 1)].split("\n")


def _start_of_line(text: str, line: int) -> int:
    start = 0
    for _ in range(line - 1):
        start = text.find("\n", start) + 1 or len(text)
    return start


def _check_size(rows: int, columns: int) -> None:
    if rows > limits.MAX_ROWS + TOP_LINES:
        raise InputError(f"the log is over the limit of {limits.MAX_ROWS:,} rows; split it")
    if rows * columns > MAX_CELLS:
        raise InputError(f"the log is over the limit of {MAX_CELLS:,} cells; split it")


def _parsed(text: str, lines: int, layout: Layout, decimal: str | None, reading: Reading) -> Table:
    delimiter, width = layout.delimiter, len(layout.headings)
    start = _start_of_line(text, layout.data_line)
    body, count = text[start:], lines - layout.data_line + 1
    if body.endswith("\n\n"):
        body = body.rstrip("\n") + "\n"
        count = body.count("\n")
    has_comments = any(mark in body for mark in "#%") or ("/" in body and "//" in body)
    if has_comments:
        # Each keeps its line, so that the lines below keep their numbers.
        body = re.sub(rf"(?m)^{cells.COMMENT}.*", "#", body)
    _check_size(count, width)
    likely = decimal or _likely_decimal(layout, body, reading)
    unclosed = []
    if reading.are_events and '"' in body:
        # An event is one line, so a quote that is left open must not swallow the next ones.
        rows = dict(enumerate(body.split("\n"), layout.data_line))
        unclosed = [line for line, row in rows.items() if row.count('"') % 2]
        body = "\n".join((rows | dict.fromkeys(unclosed, "")).values())
    frame, widths = _read_csv(body, count, layout, likely)
    table = Table(reading, frame, layout.headings, layout.header_line, delimiter, likely)
    table.preamble, table.short_rows = text[:start], widths[widths < width]
    table.leave_out(pd.Index(unclosed), "open_quote", "with a quote that is not closed")
    if len(long := widths[widths > width]):
        error = _wrong_width(long, width, "header has" if layout.header_line else "other rows have")
        hint = "; decimal commas need quotes or another delimiter" * (delimiter == ",")
        table.reject(long.index, "too_many_cells", "with too many cells", InputError(error + hint))
    if layout.is_in_doubt:
        reading.note(
            "row_names",
            f"Each row has one cell more than the header, so {table.label(0)} was taken as the "
            f"column that starts with {layout.sample[0][0]:.40}. If that holds the rows' names, "
            "give it a heading too.",
        )
    if has_comments:
        table.frame = frame[frame[0] != "#"]
    table.frame = _without_repeated_header(table.frame, layout)
    return table


class _Chunks(io.TextIOBase):
    """A header and a body for pandas to read, where joining and encoding would copy them twice."""

    def __init__(self, header: str, body: str) -> None:
        parts = (body[start : start + CHUNK] for start in range(0, len(body), CHUNK))
        self._parts = chain([header], parts)

    def read(self, size: int | None = None) -> str:
        return next(self._parts, "")


def _read_csv(
    body: str, lines: int, layout: Layout, decimal: str | None
) -> tuple[pd.DataFrame, pd.Series]:
    """The cells by line and, unless every row is plainly whole, the number in each row."""
    delimiter, width = layout.delimiter, len(layout.headings)
    names = [str(column) for column in range(width)]
    first_row = zip(names, layout.sample[0], strict=False)

    def read(**keywords: Any) -> pd.DataFrame:
        return pd.read_csv(
            _Chunks(delimiter.join(names) + "\n", body),
            sep=r"\s+" if delimiter == " " else delimiter,
            index_col=False,
            decimal=decimal or ".",
            dtype=None if decimal or delimiter == "," else object,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[""],
            **keywords,
        ).set_axis(range(width), axis=1)

    # A clean table is read several times faster with its ISO dates, and without the leniencies.
    dates = [name for name, cell in first_row if "-" in cell and ISO.fullmatch(cell)]
    is_padded = bool(re.search(f"(?m)(^|[{delimiter}]) ", body[:PADDING_SEEN]))
    with suppress(ValueError, OverflowError, Warning), warnings.catch_warnings(action="error"):
        frame = read(parse_dates=dates, date_format="ISO8601", skipinitialspace=is_padded)
        # An empty last cell and a row that is cut short look alike to pandas.
        if len(frame) == lines and (
            frame[width - 1].notna().all()
            or ('"' not in body and body.count(delimiter) == lines * (width - 1))
        ):
            frame.index = pd.RangeIndex(layout.data_line, layout.data_line + lines)
            return frame, pd.Series([], dtype=int)
    widths = _widths(body, layout)
    try:
        frame = read(usecols=range(width), skipinitialspace=True, low_memory=False)
    except (ValueError, OverflowError) as error:
        raise InputError(f"not valid CSV: {error}") from None
    if len(widths) != len(frame):
        raise InputError("not valid CSV: its quotes do not pair up")
    return frame.set_axis(widths.index), widths


def _likely_decimal(layout: Layout, body: str, reading: Reading) -> str | None:
    """The decimal mark that the first rows show, if they do."""
    columns = [
        [number for cell in column if (number := cells.number_and_unit(cell)[0])]
        for column in zip_longest(*layout.sample[:SAMPLE_ROWS], fillvalue="")
    ]
    shown = {mark for column in columns for mark in cells.marks_shown(column)}
    if len(shown) == 1:
        return shown.pop()
    for column in columns if not shown and layout.delimiter != "," else ():
        if mark := cells.usual_mark(column, layout.delimiter):
            taken = f"Took the {mark!r} in {column[0]} as a decimal mark; else give decimal."
            reading.note("decimal_mark", taken)
            return mark
    return "." if "." not in body and "," not in body else None


def _widths(body: str, layout: Layout) -> pd.Series:
    """The number of cells in each row, by line. Blanks or a remark beyond the header are none."""
    widths, width = {}, len(layout.headings)
    for line, row in cells.rows(body, layout.delimiter, layout.data_line):
        is_long = "".join(row[width:]).strip() and any(map(cells.is_number, row[1:]))
        widths[line] = len(row) if is_long else min(len(row), width)
    return pd.Series(widths, dtype=int)


def _without_repeated_header(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Files joined end to end repeat their header, which must then be the same."""
    texts = [heading.text for heading in layout.headings]
    labels = {text for text in texts if text and not cells.is_number(text)}
    if len(labels) < min(2, len(texts)) or any(
        frame[at].dtype.kind != "O" for at, text in enumerate(texts) if text in labels
    ):
        return frame
    is_header = np.logical_or.reduce([frame[at].isin(labels) for at in frame])
    for line, row in frame[is_header].astype(object).fillna("").iterrows():
        found = [str(cell).strip() for cell in row]
        if any(map(cells.is_number, set(found) - set(texts))):
            is_header[frame.index.get_loc(line)] = False
        elif found != texts:
            raise InputError(f"line {line} is a second header that differs; split the log there")
    return frame[~is_header]


MAX_SHEET_CELLS = 20_000_000  # counting the empty ones that a far-off cell implies
MAX_SHEET_ROWS = 2**20  # Excel's own limit
TOP_ROWS = 30  # by which a sheet and its formats are judged


def _sheet_as_csv(data: bytes, wanted: Sequence[str], reading: Reading) -> str:
    """The sheet asked for, or else the one whose top rows mention most of `wanted`."""
    import openpyxl

    name = reading.use("sheet")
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
    if name is None and len(sheets) > 1:
        reading.note("sheet_chosen", f"Read sheet {chosen!r} of {len(sheets)}; else give sheet.")
    return content


def _check_archive(data: bytes) -> None:
    # zipfile never unpacks more than the size that a member states.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        text_files.check_unpacked_size(archive)
        for member in archive.infolist():
            with archive.open(member) as part:
                # Entities would let a small part grow without limit.
                if b"<!DOCTYPE" in part.read(text_files.MAX_BYTES).replace(b"\0", b""):
                    raise InputError("the workbook declares XML entities. Save it as CSV.")


def _likeliest(sheets: dict[str, Any], wanted: Sequence[str]) -> str:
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
        if (
            len(rows) * width > MAX_SHEET_CELLS
            or len(rows) > MAX_SHEET_ROWS
            or size > text_files.MAX_BYTES
        ):
            raise InputError(
                f"the sheet is over the limit of {MAX_SHEET_CELLS:,} cells, {MAX_SHEET_ROWS:,} "
                f"rows or {text_files.MAX_BYTES >> 20} MB; split it"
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
