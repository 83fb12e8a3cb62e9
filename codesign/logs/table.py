"""Text, a workbook or a DataFrame as one kind of table, whose rows know their lines."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.arrays import Mask
from ..phrases import first_few
from ..text_files import FilePath, decoded, read_bytes
from . import cells, serial, workbook
from . import options as limits
from .headings import Heading, folded, heading_of, matches
from .layout import DELIMITERS, TOP_LINES, Layout, find_layout
from .options import RARE, SAMPLE_ROWS, Options
from .stamps import ISO
from .units import known_unit
from .wording import rows_on

MAX_CELLS = 100_000_000
HEADINGS_LISTED = 12
CHUNK = 2**18  # characters
PADDING_SEEN = 4096  # characters in which to look for spaces in front of cells


@dataclass
class Table:
    """The columns of `frame` are numbered from 0, and its index holds the lines."""

    frame: pd.DataFrame
    headings: list[Heading]
    header_line: int = 0
    delimiter: str = ","
    likely_decimal: str | None = "."
    # The number of cells, by line, in the rows that have fewer than the header.
    short_rows: pd.Series = field(default_factory=lambda: pd.Series([], dtype=int))
    notes: list[str] = field(default_factory=list)
    is_frame: bool = False  # in which a null is a missing sample, and never a blank row
    preamble: str = ""  # the text above the data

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
        if not any(heading.text not in ("", serial.TIME_HEADING) for heading in self.headings):
            return InputError(
                f"no column is named {name!r}, since there is no header.{more} Give its position, "
                f"from 0 to {len(self.headings) - 1}, {option}."
            )
        return InputError(
            f"{self._place}no column is named {name!r}. The header has "
            f"{first_few(texts, HEADINGS_LISTED)}.{more} Name one of them, or its position from 0, "
            f"{option}."
        )

    def numbers(
        self, column: int, options: Options, rows: Mask | slice = slice(None)
    ) -> cells.Numbers:
        chosen, label = self.frame[column][rows], self.label(column)
        return cells.read_numbers(
            chosen, label, self.delimiter, options.decimal, self.likely_decimal
        )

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
        cut = cut[self.frame.loc[cut.index, list(columns)].notna().any(axis=1)]
        if len(cut) > RARE * len(self.frame):
            raise InputError(
                f"line {cut.index[0]} has {cut.iloc[0]} cells, but the header has "
                f"{len(self.headings)}"
            )
        if len(cut):
            for column in columns:
                self.frame[column] = self.frame[column].mask(self.frame.index.isin(cut.index))
            self.notes.append(f"Left out {rows_on(cut.index, 'row', 'with too few cells')}.")


def from_frame(source: pd.DataFrame | pd.Series) -> Table:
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
    return Table(pd.DataFrame(columns), headings, is_frame=True)


def from_file(path: FilePath, names: Sequence[str], options: Options) -> Table:
    data = read_bytes(path)
    if workbook.is_workbook(data):
        sheet = workbook.read_sheet(data, options.sheet, list(names))
        # Numeric cells are written with a point, whatever the mark in cells of text.
        table = _from_text(sheet.csv, names, None, ",")
        table.notes[:0] = sheet.notes
        return table
    if options.sheet is not None:
        raise InputError("sheet applies only to an xlsx workbook")
    return _from_text(decoded(data), names, options.decimal, DELIMITERS)


def _from_text(text: str, names: Sequence[str], decimal: str | None, delimiters: str) -> Table:
    if not text or text.isspace():
        raise InputError("the file is empty")
    if re.match(r'\s*(\[\s*)?\{\s*"|\s*<[?!a-zA-Z]', text):
        raise InputError("this is JSON or XML. Load it with pandas, and pass the DataFrame.")
    text = cells.plain_text(text)
    text = text if text.endswith("\n") else text + "\n"
    count = text.count("\n")
    _check_size(count, 1)
    text, stamps = serial.split_prefixes(text, _top(text))
    if serial.is_labelled(_top(text), names):
        table = Table(*serial.labelled_values(text), likely_decimal=None)
    else:
        table = _parsed(text, count, find_layout(_top(text), names, delimiters), decimal)
    if stamps is not None:
        table.frame[len(table.headings)] = stamps
        table.headings.append(heading_of(serial.TIME_HEADING))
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


def _parsed(text: str, lines: int, layout: Layout, decimal: str | None) -> Table:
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
    likely, notes = _likely_decimal(layout, body) if decimal is None else (decimal, [])
    frame, widths = _read_csv(body, count, layout, likely)
    table = Table(frame, layout.headings, layout.header_line, delimiter, likely, notes=notes)
    table.preamble, table.short_rows = text[:start], widths[widths < width]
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


def _likely_decimal(layout: Layout, body: str) -> tuple[str | None, list[str]]:
    """The decimal mark that the first rows show, if they do."""
    columns = [
        [number for cell in column if (number := cells.number_and_unit(cell)[0])]
        for column in zip_longest(*layout.sample[:SAMPLE_ROWS], fillvalue="")
    ]
    shown = {mark for column in columns for mark in cells.marks_shown(column)}
    if len(shown) == 1:
        return shown.pop(), []
    for column in columns:
        if (
            not shown
            and layout.delimiter != ","
            and (mark := cells.usual_mark(column, layout.delimiter))
        ):
            return mark, [f"Took the {mark!r} in {column[0]} as a decimal mark; else give decimal."]
    return "." if "." not in body and "," not in body else None, []


def _widths(body: str, layout: Layout) -> pd.Series:
    """The number of cells in each row, by line. Numbers beyond the header are refused."""
    widths, width = {}, len(layout.headings)
    for line, row in cells.rows(body, layout.delimiter, layout.data_line):
        widths[line] = len(row)
        if len(row) > width and "".join(row[width:]).strip():
            is_remark = not any(map(cells.is_number, row[1:]))
            if not is_remark:
                hint = "; decimal commas need quotes or another delimiter" * (
                    layout.delimiter == ","
                )
                raise InputError(
                    f"line {line} has {len(row)} cells, but the "
                    f"{'header has' if layout.header else 'other rows have'} {width}{hint}"
                )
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
