"""How a text lays out its table: the delimiter, the header's lines, and where the data start."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

from ..errors import InputError
from .cells import MISSING, is_comment, is_number, number_and_unit
from .headings import Heading, folded, heading_of, matches
from .stamps import ISO, stamp_kind
from .units import known_unit

HEADER_LINES = 200
HEADING_LINES = 4  # within one quoted cell
TOP_LINES = HEADER_LINES + 100
DELIMITERS = ";\t,| "
_LABVIEW_HEADER_END = "***End_of_Header***"
Row = list[str]


class Layout(NamedTuple):
    delimiter: str
    header_line: int  # 0 if there is no header
    data_line: int
    header: Row
    headings: list[Heading]
    sample: list[Row]  # the first rows of data


class _Fit(NamedTuple):
    """How well a delimiter explains the text, with the weightiest evidence first."""

    named: int
    is_table: bool
    digits_read: float
    has_header: bool
    has_columns: bool


def find_layout(lines: list[str], names: Sequence[str], delimiters: str = DELIMITERS) -> Layout:
    """The layout of a text that starts with these lines, and should have columns so named."""
    if hint := re.fullmatch(r'"?sep=(.)"?\W*', lines[0]):
        delimiters, lines = hint[1] if hint[1] in DELIMITERS else delimiters, ["", *lines[1:]]
    lines = _with_whole_cells(lines)
    text = "".join(lines)
    delimiters = "".join(
        each for each in delimiters if each in text or each in (delimiters[0], " ")
    )
    found = [fitted for delimiter in delimiters if (fitted := _fitted(lines, delimiter, names))]
    if not found:
        raise InputError("there are no rows of numbers below a header, or without one")
    return max(found, key=lambda fitted: fitted[0])[1]


def _with_whole_cells(lines: list[str]) -> list[str]:
    """A quoted heading that spans lines is moved to the last of them."""
    lines = list(lines)
    for at in range(len(lines) - 1):
        line = lines[at]
        is_open = line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line)
        if is_open and any(each.count('"') for each in lines[at + 1 : at + HEADING_LINES]):
            lines[at : at + 2] = "", f"{line} {lines[at + 1]}"
    return lines


@lru_cache(maxsize=4096)
def _kind(cell: str) -> str:
    """One of "time", "number" and "text", or "" for an empty cell."""
    if not cell.strip():
        return ""
    if ISO.fullmatch(cell):
        return "time"
    if is_number(number_and_unit(cell)[0]) or cell.strip().casefold() in MISSING:
        return "number"
    return "time" if stamp_kind(cell) else "text"


def _split(line: str, delimiter: str) -> Row:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _fitted(lines: list[str], delimiter: str, names: Sequence[str]) -> tuple[_Fit, Layout] | None:
    rows = {
        line: row
        for line, text in enumerate(lines, 1)
        if any(map(str.strip, row := _split(text, delimiter)))
    }
    preamble = max((line for line in rows if _LABVIEW_HEADER_END in rows[line][0]), default=0)
    body = {line: row for line, row in rows.items() if line > preamble}
    if certain := _certain_header(body, names):
        data = _data_rows({line: row for line, row in body.items() if line > certain})
    else:
        data = _data_rows(body)
    if not data:
        return None
    width = Counter(map(len, data.values())).most_common(1)[0][0]
    others = {line: row for line, row in body.items() if line not in data}
    if delimiter == " ":
        others = {line: _spaced_header(row, lines[line - 1], width) for line, row in others.items()}
    named = {
        line: sum(bool(matches(list(map(heading_of, row)), name)) for name in names)
        for line, row in others.items()
        if line < max(data) and len(row) >= width / 2
    }
    # The header is in the block of text that ends at the data, or that first names the signals.
    most = max(named.values(), default=0)
    start = min(line for line in named if named[line] == most) if most else 0
    data = {line: row for line, row in data.items() if line > start}
    block = {line: row for line, row in others.items() if line < min(data)}
    header_line = _header_line(
        block, named, data, is_commented={*filter(lambda line: is_comment(body[line]), block)}
    )
    header = block.get(header_line, [])
    sample = list(data.values())
    headings = _headings(header_line, block, sample) if header else [heading_of("")] * width
    headings = _with_units(
        headings, {line: rows[line] for line in rows if line < min(data)}, header_line
    )
    headings = _over_values(headings, sample[0], names)
    cells = [cell for row in sample for cell in row]
    digits = [sum(map(str.isdigit, cell)) for cell in cells]
    read = sum(count for cell, count in zip(cells, digits, strict=True) if _kind(cell) != "text")
    fit = _Fit(
        named.get(header_line, 0),
        len(data) > len(others) - len(block),
        round(read / max(sum(digits), 1), 2),
        len(headings) == width and bool(header),
        width > 1 and delimiter != " ",
    )
    # Rows between the header and the first that is plainly data may hold missing samples.
    last_text = max(
        (line for line in block if len(block[line]) and not _has_values(block[line])), default=0
    )
    data_line = max(header_line, last_text, preamble) + 1 if header else min(data)
    return fit, Layout(delimiter, header_line, data_line, header, headings, sample)


def _certain_header(rows: dict[int, Row], names: Sequence[str]) -> int:
    """The only line that has each name as a cell, and is unlike the next; or else 0."""
    found = [line for line, row in rows.items() if {*names} <= {*map(str.strip, row)}]
    below = [row for line, row in rows.items() if found and line > found[0]]
    if len(found) != 1 or not below or all(map(is_number, names)):
        return 0
    kinds, last = list(map(_kind, rows[found[0]])), list(map(_kind, below[len(below) // 2]))
    is_unlike = kinds.count("text") > last.count("text") and "time" not in kinds
    return found[0] if is_unlike else 0


def _has_values(row: Row) -> bool:
    return any(_kind(cell) == "time" or is_number(cell) for cell in row)


def _data_rows(rows: dict[int, Row]) -> dict[int, Row]:
    """The rows that have the shape of most of those with numbers or times in them."""
    kinds = {line: list(map(_kind, row)) for line, row in rows.items() if not is_comment(row)}
    valued = {line: row for line, row in kinds.items() if {"time", "number"} & set(row)}
    if not valued:
        return {}
    # A long preamble of keys and values must not outvote a short table.
    last_text = max((line for line in kinds.keys() - valued if line < max(valued)), default=0)
    latter = [row for line, row in valued.items() if line > last_text]
    voters = latter if len(latter) > 1 else list(valued.values())
    usual = [Counter(column).most_common(1)[0][0] for column in zip_longest(*voters)]
    anchors = [index for index, kind in enumerate(usual) if kind == "time"][:1] or [
        index for index, kind in enumerate(usual) if kind == "number"
    ][:1]
    data = {
        line: rows[line]
        for line, row in valued.items()
        if all(row[index : index + 1] == [usual[index]] for index in anchors)
        and (len(row) > 1 or len(usual) == 1 or usual[1] is None)
    }
    first, *rest = list(data.values()) or [[]]
    is_numbered = len(first) > 1 and first == list(map(str, range(len(first))))
    if is_numbered and rest and all("." in row[-1] for row in rest):  # pandas' default header
        del data[min(data)]
    return data


def _spaced_header(row: Row, text: str, width: int) -> Row:
    """Where spaces are the delimiter, a single one may yet be within a heading."""
    if len(row) > width >= len(wide := re.split(r"\s{2,}", text.strip())) >= max(2, width - 1):
        return wide
    cells: Row = []
    for cell in row[row[0] in ("#", "%", "//") :]:
        if cells and cell.startswith(("(", "[")) and not cells[-1].endswith((")", "]")):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return cells


def _header_line(
    block: dict[int, Row], named: dict[int, int], data: dict[int, Row], is_commented: set[int]
) -> int:
    """The line above the data that names the columns, or 0."""
    first = next(iter(data.values()))
    filled = max(index for index, cell in enumerate(first, 1) if cell.strip())

    def merit(line: int) -> tuple[int, bool, bool, int, int]:
        row = block[line]
        labels = {cell for cell in row if _kind(cell) == "text" and not _is_unit(cell)}
        is_as_wide = len(row) in (len(first), filled)
        is_plain = line not in is_commented or row[0].strip() == "#"
        return named.get(line, 0), is_as_wide, is_plain and bool(labels), len(labels), line

    candidates = [
        line
        for line, row in block.items()
        if named.get(line)
        or (
            len(row) >= filled - (line not in is_commented)
            and sum(map(bool, row)) >= filled / 2
            and (len(row) > 1 or filled == 1)
        )
    ]
    return max(candidates, key=merit, default=0)


def _is_unit(cell: str) -> bool:
    return cell.strip().startswith(("(", "[")) or bool(len(cell.strip()) and known_unit(cell))


def _headings(header_line: int, block: dict[int, Row], sample: list[Row]) -> list[Heading]:
    header = block[header_line]
    headings = list(map(heading_of, header))
    # Neighbouring lines of the same width tell equal headings apart: "Room" above "T".
    for line in (header_line - 1, header_line + 1):
        is_of_use = line < header_line or len(header) > len(set(header))
        if len(row := block.get(line, [])) == len(header) and is_of_use:
            group = ""
            for index, (cell, heading) in enumerate(zip(row, headings, strict=True)):
                group = cell.strip() or group  # merged cells hold their text in the first
                parts = (group, heading.name) if line < header_line else (heading.name, group)
                headings[index] = heading._replace(long_text=" ".join(parts).strip())
            break
    if all(len(row) == len(header) + 1 and row[-1].strip() for row in sample):
        leading = [row[0] for row in sample]
        is_split_stamp = [stamp_kind(cell) for cell in sample[0][:2]] == ["date", "clock"]
        is_counted = leading == [str(count + 1) for count in range(len(sample))]
        # R and pandas can leave out the heading of the row names. A decimal comma also makes
        # a row longer, but only into whole numbers.
        is_whole = all(cell.strip("- ").isdigit() for row in sample for cell in row[-2:])
        if all(_is_unit(row[-1]) for row in sample):
            headings.append(heading_of(""))
        elif is_split_stamp or (
            (is_counted or _kind(leading[0]) != "number" or all(map(str.isdigit, leading)))
            and not is_whole
            and _kind(sample[0][1]) != "text"
        ):
            headings.insert(0, heading_of(""))
    return headings


def _over_values(headings: list[Heading], row: Row, names: Sequence[str]) -> list[Heading]:
    """A historian writes each tag above its times, and nothing above the values beside them."""
    tags = [
        at
        for at in range(min(len(row), len(headings)) - 1)
        if _kind(row[at]) == "time" and not headings[at + 1].text
    ]
    if any(matches([headings[at] for at in tags], name) for name in names):
        for at in tags:
            headings[at : at + 2] = headings[at + 1], headings[at]
    return headings


def _with_units(headings: list[Heading], above: dict[int, Row], header_line: int) -> list[Heading]:
    """The headings with the units from a row below them, or from one so labelled above."""
    below = [row for line, row in above.items() if line > header_line > 0 and len(row) > 1]
    below = below or [row for line, row in above.items() if line > header_line > 0]
    candidates = [row for row in below if any(map(_is_unit, row))]
    candidates += [
        ["", *row[1:]]
        for row in above.values()
        if re.fullmatch(r"(y_)?units?(_label)?:?", folded(row[0]))
        and row is not above.get(header_line)
    ]
    over = above.get(header_line - 1, [])
    if len(over) == len(headings) and all(_is_unit(cell) for cell in over if cell.strip()):
        candidates.append(over)
    if len({heading.text for heading in headings}) == len(headings) > 1:
        wordy = [row for row in below if not is_comment(row) and not _has_values(row)]
        candidates += [row for row in wordy if len(row) == len(headings)]
    units = [cell.strip("([]) -") for cell in candidates[0]] if candidates else []
    return [
        heading._replace(unit=unit) if unit and not known_unit(heading.unit) else heading
        for heading, unit in zip(headings, units + [""] * len(headings), strict=False)
    ]
