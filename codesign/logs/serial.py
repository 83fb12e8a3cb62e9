"""What a serial monitor saves: lines with a time stamp in front, and values with labels."""

import re

import pandas as pd

from ..files.cells import is_comment
from .layout import TOP_LINES

_STAMP = r"(?:\d{4}[-/]\d\d[-/]\d\d[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?Z?"
# As the Arduino IDE, PlatformIO, minicom and Tera Term write it
_PREFIX = re.compile(rf"\[({_STAMP})\] ?|({_STAMP}) -?> ?")
_LEADING_STAMP = re.compile(rf"\s*({_STAMP})[\s,;:-]*")
_LABEL = r"[^\W\d][\w ./()\[\]°%-]{0,40}?"
_LABELLED = re.compile(
    rf"({_LABEL})\s*[:=]\s*([+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?|nan|ovf|-?inf)"
    r"(?: ?((?:[^\W\d]|[%°*])[^\s,;|:=]{0,5})(?=\s*$|[,;|]|\s+[^\s:=]))?",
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


def labelled_values(text: str) -> pd.DataFrame | None:
    """A column for each label, by line, if the lines are like "T:21.0,RH:40".

    A row ends where a label recurs, so its values may be on several lines.
    """
    top = [line for line in text.split("\n", TOP_LINES)[:TOP_LINES] if re.search(r"\d", line)]
    latter = [line for line in top[len(top) // 2 :] if not is_comment([line])]
    if sum(map(_is_labelled, latter)) <= 0.8 * len(latter):
        return None
    records: dict[int, dict[str, str]] = {}
    record: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        stamp = _LEADING_STAMP.match(line)
        pairs = _LABELLED.findall(line, stamp.end() if stamp else 0)
        values = {label.strip(): f"{value} {unit}".strip() for label, value, unit in pairs}
        if values and (not record or values.keys() & record.keys()):
            record = records[number] = {TIME_HEADING: stamp[1]} if stamp else {}
        record.update(values)
    frame = pd.DataFrame(list(records.values()), index=list(records), dtype=object)
    return frame[sorted(frame.columns, key=lambda label: label == TIME_HEADING)]


def _is_labelled(line: str) -> bool:
    stamp = _LEADING_STAMP.match(line)
    rest, count = _LABELLED.subn("", line[stamp.end() if stamp else 0 :][:1000])
    return count > 0 and not re.search(r"\d", rest)
