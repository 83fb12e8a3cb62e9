"""What a serial monitor saves: lines with a time stamp in front, and values with labels."""

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from .cells import is_comment
from .headings import Heading, heading_of, matches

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
