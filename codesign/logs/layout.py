"""How a text lays out its table: by a delimiter below a header, or as a serial monitor does."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

import pandas as pd

from ..errors import InputError
from .cells import (
    MISSING,
    Heading,
    folded,
    heading_of,
    is_comment,
    is_number,
    known_unit,
    matches,
    number_and_unit,
)
from .stamps import ISO, stamp_kind

HEADER_LINES = 200
HEADING_LINES = 4  # within one quoted cell
TOP_LINES = HEADER_LINES + 100
DELIMITERS = ";\t,| "
_LABVIEW_HEADER_END = "***End_of_Header***"
# What a row below the header may give in place of units: a cell's format or its type
_FORMAT = re.compile(
    r"(?i)\d+[a-z]|%[-+\d.]*[a-z]+|[aifed]\d+(\.\d+)?|(u?int|float)\d*|double|real|integer|long"
    r"|numeric|number|string|str|text|bool(ean)?|date(time)?|timestamp"
)
# Headings under which a count or a time belongs, and is no row's name
_KEY_NAME = re.compile(
    r"time|zeit|dat[eu]|stamp|index|sample|scan|step|record|count|seq|row|^(\W*|[ikntx]|id|n[or]\.?)$"
)
Row = list[str]


class Layout(NamedTuple):
    delimiter: str
    header_line: int  # 0 if there is no header
    units_line: int  # the last one of the header and its units
    data_line: int
    headings: list[Heading]
    sample: list[Row]  # the first rows of data
    is_in_doubt: bool  # whether the first cells may be row names, although they were not taken so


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
    # A broken row of a long table has a signal's name too, but as a tag like the rows around it.
    tags = {name for name in names if not is_number(name)}
    is_tagged = any(cell.strip() in tags for row in data.values() for cell in row)
    named = {
        line: sum(bool(matches(list(map(heading_of, row)), name)) for name in names)
        for line, row in others.items()
        if line < max(data)
        and len(row) >= width / 2
        and not (is_tagged and (line > min(data) or _has_values(row)))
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
    headings, is_in_doubt = [heading_of("")] * width, False
    if header:
        texts = [lines[line - 1] for line in data]
        headings, is_in_doubt = _aligned(_headings(header_line, block), sample, texts, delimiter)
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
    units_line = max(
        [header_line, preamble, *(at for at in block if any(map(_is_unit, block[at])))]
    )
    places = header_line, min(units_line, data_line - 1) if header else data_line - 1, data_line
    return fit, Layout(delimiter, *places, headings, sample, is_in_doubt)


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


def _headings(header_line: int, block: dict[int, Row]) -> list[Heading]:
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
    return headings


def _aligned(
    headings: list[Heading], sample: list[Row], texts: list[str], delimiter: str
) -> tuple[list[Heading], bool]:
    """The headings of rows that have one cell more, and whether their places are in doubt.

    R and pandas can leave out the heading of the row names. But a delimiter at the end of each
    row makes it longer too, and so does a decimal comma, though only into whole numbers.
    """
    # R quotes a row's number, and no other.
    is_quoted = all(re.match(r'"\d+"', text) for text in texts) and any(
        is_number(cell) and f'"{cell}"' not in texts[0] for cell in sample[0][1:]
    )
    if is_quoted and delimiter == " ":
        sample = [row + [""] * text.endswith(" ") for row, text in zip(sample, texts, strict=True)]
    if any(len(row) != len(headings) + 1 for row in sample):
        return headings, False
    nameless, leading = heading_of(""), [row[0] for row in sample]
    if all(_is_unit(row[-1]) for row in sample) and not is_quoted:
        return [*headings, nameless], False
    kinds, is_key = list(map(_kind, sample[0][:2])), _KEY_NAME.search(folded(headings[0].name))
    is_like_names = kinds[0] != "number" or all(map(str.isdigit, leading))
    if all(row[-1].strip() for row in sample):
        is_whole = all(cell.strip("- ").isdigit() for row in sample for cell in row[-2:])
        is_split_stamp = [stamp_kind(cell) for cell in sample[0][:2]] == ["date", "clock"]
        has_names = is_split_stamp or (is_like_names and not is_whole and kinds[1] != "text")
    else:
        # Without names, a heading would stand over what cannot be its own.
        first, last = folded(headings[0].name), folded(headings[-1].name)
        is_time_second = kinds[0] != kinds[1] == "time" and re.search("time|zeit|dat", first)
        is_measured = is_number(sample[0][-2]) and not sample[0][-2].strip().isdigit()
        is_remark_last = is_measured and re.match("remark|comment|note|flag|event|status", last)
        has_names = bool(is_time_second or (is_like_names and is_remark_last and not is_key))
    if has_names or is_quoted:
        return [nameless, *headings], False
    return headings, is_like_names and len(set(leading)) == len(leading) and not is_key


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
    units = ["" if _FORMAT.fullmatch(unit) else unit for unit in units]
    return [
        heading._replace(unit=unit) if unit and not known_unit(heading.unit) else heading
        for heading, unit in zip(headings, units + [""] * len(headings), strict=False)
    ]


LABELLED_SHARE = 0.8  # of the lines with digits
LONGEST_LINE = 1000  # characters that are searched, in judging whether a line has labels
_STAMP = (
    r"(?:(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|[A-Z][a-z]{2} +\d\d?),?[ T_])?\d\d?:\d\d:\d\d"
    r"(?:[.,:]\d+)?(?: [AP]M|Z|[+-]\d\d:?\d\d)?"
)
# As the Arduino IDE, PlatformIO, minicom and Tera Term write it
_PREFIX = re.compile(rf"\[({_STAMP})\] ?|({_STAMP}) -?> ?")
# On a line of labels: a stamp anywhere, a bare number in front, or an epoch at the end
_TIME = re.compile(rf"(?<!\d)({_STAMP})|^\W?\s*(\d+(?:\.\d+)?)(?=[\s,;:\]])|\w (\d{{10,19}})$")
_LABELLED = re.compile(
    r"([^\W\d][\w ./()°%-]{0,40}?(?:\[\S+\])?)'?\s*"
    r"(?:[:=]\s*(?:Sending state )?([+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?|nan|ovf|-?inf)"
    r"(?: ?((?:[^\W\d]|[%°*])[^\s,;|:=]{0,5})(?=\s*$|[,;|]|\s+[^\s:=]))?"
    r"|=([^\W\d][\w.-]*))",
    re.IGNORECASE,
)
TIME_HEADING = "monitor time"


def split_prefixes(text: str, top: list[str]) -> tuple[str, pd.Series | None]:
    """The text without the monitor's time stamps, and those by line."""
    written = [line for line in top if line.strip()]
    if sum(bool(_PREFIX.match(line)) for line in written) <= len(written) / 2:
        return text, None
    lines, stamps = text.split("\n"), {}
    for index, line in enumerate(lines):
        if match := _PREFIX.match(line):
            lines[index], stamps[index + 1] = line[match.end() :], match[1] or match[2]
    return "\n".join(lines), pd.Series(stamps, dtype=object)


def is_labelled(top: list[str], names: Sequence[str]) -> bool:
    """Whether the lines are like "T:21.0,RH:40". Other numbers count against unknown labels."""
    lines = [line[:LONGEST_LINE] for line in top if re.search(r"\d", line)]
    latter = [_split_time(line)[1] for line in lines[len(lines) // 2 :] if not is_comment([line])]
    labels = [[found[0] for found in _LABELLED.findall(line) if found[1]] for line in latter]
    if sum(map(bool, labels)) <= LABELLED_SHARE * len(latter):
        return False
    headings = list(map(_heading, set().union(*labels)))
    is_clean = [not re.search(r"\d", _LABELLED.sub("", line)) for line in latter]
    is_asked = any(matches(headings, name) for name in names)
    return is_asked or sum(is_clean) > LABELLED_SHARE * len(latter)


def labelled_values(text: str) -> tuple[pd.DataFrame, list[Heading]]:
    """A column for each label, by line. A row ends where a label recurs, so it may span lines."""
    records: dict[int, dict[tuple[str, int], str]] = {}
    record: dict[tuple[str, int], str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        time, rest = _split_time(line)
        values, seen = {}, Counter[str]()
        for label, value, unit, word in _LABELLED.findall(rest[:LONGEST_LINE]):
            seen[label] += 1
            values[label.strip(), seen[label]] = word or f"{value} {unit}".strip()
        if values and (not record or values.keys() & record.keys()):
            record = records[number] = {(TIME_HEADING, 0): time} if time else {}
        record.update(values)
    keys = dict.fromkeys(key for record in records.values() for key in record)
    ordered = sorted(keys, key=lambda key: key[0] == TIME_HEADING)
    rows = [[record.get(key) for key in ordered] for record in records.values()]
    return pd.DataFrame(rows, list(records), dtype=object), [_heading(key[0]) for key in ordered]


def _split_time(line: str) -> tuple[str, str]:
    if (match := _TIME.search(line)) is None or match.lastindex is None:
        return "", line
    start, end = match.span(match.lastindex)
    return match[match.lastindex], f"{line[:start]};{line[end:]}"


def _heading(label: str) -> Heading:
    """The last word is a name too, since what is before it may be a log level or a device."""
    heading = heading_of(label)
    return heading._replace(long_text=heading.name.split()[-1])
