"""Find a log's header row, and the column of each signal in it."""

import csv
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from ..errors import InputError
from .times import SECONDS_IN

HEADER_LINES = 200
DELIMITERS = ";\t,| "
_WITH_UNIT = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_TIME_NAME = re.compile(
    r"(?:(?:elapsed|local|unix|utc|sample|log)[ _]?)?"
    r"(time ?stamp|date[ _/]?time|time|zeit|temps|elapsed|epoch|seconds|secs?|ts|t|date|datum)"
    r"(?:[ _/]+(?:in )?(\w+))?"
)


class Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]

    def matches(self, name: str) -> list[int]:
        """The columns with this name: as written, else in any case, else before a unit."""
        for key in (str.strip, folded, lambda cell: name_and_unit(cell)[0]):
            wanted = name.strip() if key is str.strip else folded(name)
            if found := [index for index, cell in enumerate(self.cells) if key(cell) == wanted]:
                return found
        return []

    def column(self, name: str) -> int:
        if len(found := self.matches(name)) != 1:
            problem = f"{len(found)} columns are" if found else "no column is"
            raise InputError(
                f"line {self.line}: {problem} named {name!r}. The header has "
                f"{[cell.strip() for cell in self.cells]!r:.200}. Rename a column, or give columns."
            )
        return found[0]

    def time_columns(self, taken: Mapping[str, int]) -> list[int]:
        """The time column, or a date column and a time column, or none."""
        found = {
            index: match[1]
            for index, cell in enumerate(self.cells)
            if index not in taken.values()
            and (match := _TIME_NAME.fullmatch(name_and_unit(cell)[0]))
            and match[2] in (None, "utc", "local", *SECONDS_IN)
            # A "T" in degrees is no time.
            and (match[1] != "t" or name_and_unit(cell)[1] in ("", *SECONDS_IN))
        }
        dates = [index for index, word in found.items() if word in ("date", "datum")]
        clocks = sorted(found.keys() - dates, key=lambda index: (found[index] == "t", index))
        return dates[:1] + clocks[:1]

    def seconds_per_unit(self, index: int) -> float:
        name, unit = name_and_unit(self.cells[index])
        last_word = re.split(r"[ _/]", name)[-1]
        return SECONDS_IN.get(unit, SECONDS_IN.get(last_word, 1))


def folded(cell: str) -> str:
    plain = unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(plain.casefold().split()).lstrip("#% ")


def name_and_unit(cell: str) -> tuple[str, str]:
    match = _WITH_UNIT.fullmatch(folded(cell))
    return (match[1], match[2].strip()) if match else (folded(cell), "")


def same_unit(first: str, second: str) -> bool:
    def key(unit: str) -> str:
        return re.sub(r"°|deg(rees?)?|elsius|\s", "", folded(unit.replace("º", "°")))

    return key(first) == key(second)


def find_header(lines: list[str], names: list[str]) -> Header:
    """The row that names the most signals. Of equals, a title loses to the row above the data."""
    best, best_score = Header(1, ",", [""]), (-1, False, False, 0)
    for number, line in enumerate(lines[:HEADER_LINES], 1):
        for delimiter in DELIMITERS:
            with suppress(csv.Error):
                text = line.strip() if delimiter == " " else line
                cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
                header = Header(number, delimiter, cells)
                named = sum(bool(header.matches(name)) for name in names)
                below = next(
                    (row for row in lines[number : number + 3] if re.search(r"\d", row)), ""
                )
                has_data = (delimiter in below) == (len(cells) > 1) and not re.search(
                    "[a-df-z]{4}", below[:12]
                )
                score = (named, delimiter != " ", has_data, sum(bool(c.strip()) for c in cells))
                # With nothing named, keep the first row that looks like a table, for the message.
                if score[:3] > best_score[:3] or (score > best_score and number == best.line):
                    best, best_score = header, score
    return best
