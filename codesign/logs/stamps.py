"""Dates and clock times in text, as seconds. pandas parses; we find every way that they read."""

import re
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..numerics.arrays import Array
from .cells import DAY

SAMPLE_CELLS = 20
LONGEST_STAMP = 80  # characters
# How each month begins in English and the other languages of western Europe
_MONTHS = {
    "jan": "jan|jän|ene|gen",
    "feb": "feb|f[eé]v",
    "mar": "m[aä]r|mr[zt]|maa",
    "apr": "a[pvb]r",
    "may": "ma[yijg]|mei",
    "jun": "jui?n|giu",
    "jul": "jui?l|lug",
    "aug": "aug|ao[uû]|ago",
    "sep": "se[pt]",
    "oct": "o[cktu]t",
    "nov": "nov",
    "dec": "d[eé][cz]|dic",
}
_MONTH = rf"(?:{'|'.join(_MONTHS.values())})[^\W\d_]*"
_DATE = (
    r"(?:[a-z]{2,9}\.?,? +)?(?:\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}\.?"
    rf"|(?:\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*)?{_MONTH}[-/. ]*\d{{1,4}}"
    r"(?:(?:st|nd|rd|th)?[-/, ]+\d{2,4})?)"
)
_ZONE = r"\s*(?P<zone>[a-z]{1,5})??\s*(?:(?P<sign>[+-])(?P<hh>\d\d?):?(?P<mm>\d\d)?)?"
_CLOCK = (
    r"(?P<hour>\d+):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    rf"\s*(?P<noon>[ap](?:\.?\s?m\.?)?\b\.?)?{_ZONE}"
)
_KINDS: dict["Kind", re.Pattern[str]] = {
    "date": re.compile(_DATE, re.IGNORECASE),
    "clock": re.compile(rf"(?:\d+ days?,? )?{_CLOCK}", re.IGNORECASE),
    "stamp": re.compile(
        rf"(?:{_DATE}|\d\d?[-/.]\d\d?\.?(?= ))(?:[\sT,_:@-]+| at ){_CLOCK}", re.IGNORECASE
    ),
}
ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+ ?(Z|[+-][\d:]+)?)?|\d{8}T[\d.]+(Z|[+-][\d:]+)?")
_DURATION = re.compile(r"P(?:\d+D)?T(?:[\d.]+[HMS])+|(?:\d+ ?[dhm][a-z]* ?)+[\d.]+ ?[hms][a-z]*")
_COMPACT_DATE = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])"


def _serial_date(match: re.Match[str]) -> str:
    return str(date(1899, 12, 30) + timedelta(int(match[0])))


# Rarer spellings, each with an example, and what turns them into a date and then a clock time
_SPELLINGS: dict[str, tuple[str, str | Callable[[re.Match[str]], str]]] = {
    "['10:00']": (r"^[\s\[']+|[\s']+$|(?<=\d)\]$", ""),
    "DT#2026-03-04-10:00:00": (r"^[A-Z]+#", ""),
    "10:00 (Wednesday) Europe/Berlin": (r" ?\([A-Za-z ]+\)| ?\[?[A-Z]\w+/[A-Z][\w/]+\]?$", ""),
    "10:00 +0100 CET": (r"(?<=[+-]\d{4}) [A-Z]+$", ""),
    "10:00 - 10:15": (r"(?<=:\d\d) - \d.*:\d\d$", ""),
    "2026年3月4日": (r"(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일] ?", r"\1-\2-\3 "),
    "上午10:00": (r"(?:上午|午前|오전) ?(.+)", r"\1 AM"),
    "下午10:00": (r"(?:下午|午後|오후) ?(.+)", r"\1 PM"),
    "10h00": (r"\b(\d\d?)h(\d\d)$", r"\1:\2"),
    "20260304100000": (_COMPACT_DATE + r"[T_ :-]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    "202603041000": (_COMPACT_DATE + r"[T_ :-]?(\d\d)(\d\d)\b", r"\1-\2-\3 \4:\5"),
    "2026030410": (_COMPACT_DATE + r"([01]\d|2[0-4])$", r"\1-\2-\3 \4:00"),
    "20260304": (_COMPACT_DATE + r"(?=$|[T ])", r"\1-\2-\3"),
    "46085 10:00": (r"^\d{5}(?= \d+:)", _serial_date),
    "04.03.2026 10.00.00": (r"(\d[ T_]|\d-\d\d-\d\d-)(\d\d?)[.-](\d\d)[.-](\d\d)$", r"\1\2:\3:\4"),
    "1.10:00:00": (r"^(\d+)\.(?=\d\d:\d\d:)", r"\1 days "),
    "Mar 4 10:00:00 2026": (r"^([A-Za-z].*) (\d+:\S+(?: [A-Z]+)?) (\d{4})$", r"\1 \3 \2"),
    "10:00 04/03/2026": (r"^(\d+:[\d:.]+(?: ?[AP]M)?),? +(\d+[-/.].+)", r"\2 \1"),
}
_REWRITES = [(re.compile(pattern), plain) for pattern, plain in _SPELLINGS.values()]
HOURS_FROM_UTC = {
    name: hours
    for hours, names in {
        0: "Z UTC GMT WET",
        1: "CET MEZ BST WEST",
        2: "CEST MESZ EET",
        3: "EEST",
        10: "AEST",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
        -4: "EDT",
        -5: "EST CDT",
        -6: "CST MDT",
        -7: "MST PDT",
        -8: "PST",
    }.items()
    for name in names.split()
}
Kind = Literal["date", "clock", "stamp"]


class Stamps(NamedTuple):
    """`readings` are in seconds, with NaN for a cell that is no time.

    Dates count from 1970, and have a reading for each order of day, month and year that fits.
    """

    readings: dict[str, Array]
    has_date: bool
    has_zone: bool = False
    has_seconds: bool = True
    has_year: bool = True


def stamp_kind(cell: str) -> Kind | None:
    if len(cell) > LONGEST_STAMP:
        return None
    (text,) = _plainly_spelt([cell])
    if _DURATION.fullmatch(text):
        return "clock"
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(text)), None)


def epoch_seconds(times: pd.Series) -> Array:
    """Datetimes from 1970, as UTC if they have no zone, or timedeltas."""
    if times.dtype.kind == "M":
        times = times.dt.tz_convert(None) if times.dt.tz else times
        return (times.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return times.to_numpy() / np.timedelta64(1, "s")


def read_stamps(cells: pd.Series) -> Stamps:
    if cells.dtype.kind in "Mm":
        is_date = cells.dtype.kind == "M"
        return Stamps({"ymd": epoch_seconds(cells)}, is_date, is_date and cells.dt.tz is not None)
    if iso := ISO.fullmatch(str(cells.iloc[0])):
        seconds = epoch_seconds(pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce"))
        if not any(stamp_kind(str(cell)) for cell in cells[np.isnan(seconds)].dropna()):
            return Stamps({"ymd": seconds}, True, any(iso.groups()))
    texts = _plainly_spelt(cells.astype(str).where(cells.notna(), "").tolist())
    if any(map(_DURATION.fullmatch, texts[:SAMPLE_CELLS])):
        durations = pd.to_timedelta(pd.Series(texts), errors="coerce")
        return Stamps({"": epoch_seconds(durations)}, False)
    # Dates and clock times both recur, so each distinct one is parsed once.
    split = re.compile(r"(?<!\d)(?=\d+:\d\d?(?!\d))(?!\d{4}:\d\d:\d\d:)").search
    starts = [match.start() if (match := split(text)) else len(text) for text in texts]
    which_date, dates = _distinct(text[:at] for text, at in zip(texts, starts, strict=True))
    which_clock, clocks = _distinct(text[at:] for text, at in zip(texts, starts, strict=True))
    clock = clocks.str.extract(rf"^{_CLOCK}\s*$", flags=re.IGNORECASE)
    seconds = np.where(clocks == "", 0, _clock_seconds(clock))[which_clock]
    days = dates.str.extract(r"^(?:(\d+) days?,? *)?$")[0].astype(float)
    is_undated = (days.notna() | (dates.str.strip() == "")).to_numpy()[which_date]
    is_undated &= (clocks != "").to_numpy()[which_clock]
    if is_undated.mean() > 0.5:
        seconds += DAY * days.fillna(0).to_numpy()[which_date]
        readings = {"": np.where(is_undated, seconds, np.nan)}
        return Stamps(readings, False, has_seconds=clock["second"].notna().any())
    midnights, has_year = _midnights(dates)
    readings = {order: midnight[which_date] + seconds for order, midnight in midnights.items()}
    has_zone = clock["sign"].notna() | clock["zone"].str.upper().isin(HOURS_FROM_UTC)
    return Stamps(readings, True, has_zone.any(), has_year=has_year)


def _plainly_spelt(texts: list[str]) -> list[str]:
    for pattern, plain in _REWRITES:
        if any(map(pattern.search, texts[:: len(texts) // SAMPLE_CELLS + 1])):
            texts = [pattern.sub(plain, text) for text in texts]
    return texts


def _distinct(texts: Iterable[str]) -> tuple[np.ndarray, pd.Series]:
    which, distinct = pd.factorize(np.fromiter(texts, dtype=object))
    return which, pd.Series(distinct, dtype=object)


def _clock_seconds(clock: pd.DataFrame) -> Array:
    hour, minute, second, zone_hour, zone_minute = (
        clock[field].astype(float) for field in ("hour", "minute", "second", "hh", "mm")
    )
    noon = clock["noon"].fillna("").str[:1].str.lower()
    hour = hour.where(noon == "", hour % 12 + 12 * (noon == "p"))
    fraction = ("0." + clock["fraction"].fillna("0")).astype(float) * np.where(second.isna(), 60, 1)
    offset = (zone_hour + zone_minute.fillna(0) / 60) * np.where(clock["sign"] == "-", -1, 1)
    offset = offset.fillna(clock["zone"].str.upper().map(HOURS_FROM_UTC)).fillna(0)
    seconds = 3600 * (hour - offset) + 60 * minute + second.fillna(0) + fraction
    return seconds.where((minute < 60) & ~(second > 60)).to_numpy(dtype=float)


def _midnights(dates: pd.Series) -> tuple[dict[str, Array], bool]:
    """The start of each date, in each order that explains the most, and whether they have years."""
    words = pd.Series([_date_words(text.lower()) for text in dates], dtype=object)
    has_year = bool((words.str.count(" ") == 2).any())
    if not has_year:
        words += " 2000" if words.str.fullmatch("(0?2|feb) 29|29 (0?2|feb)").any() else " 2001"
    found = {}
    for order in ("dmy", "mdy", "ymd"):
        layout = " ".join(f"%{letter}" for letter in order)
        # A year of four digits in front, or a month in words, leaves less doubt.
        layouts = [layout.replace("y", "Y"), layout, "%Y %m %d"]
        seconds = np.full(len(words), np.nan)
        for each in layouts + [each.replace("m", "b") for each in layouts]:
            parsed = epoch_seconds(pd.to_datetime(words, format=each, errors="coerce"))
            seconds = np.where(np.isnan(seconds), parsed, seconds)
        found[order] = seconds
    fewest = min(np.isnan(seconds).sum() for seconds in found.values())
    return {key: each for key, each in found.items() if np.isnan(each).sum() == fewest}, has_year


def _date_words(text: str) -> str:
    """The numbers and the month, without a weekday, a "th" or an "at"."""
    if re.search("total|sum", text):
        return ""
    words = re.findall(rf"\d+|(?<![^\W\d_]){_MONTH}", text)
    return " ".join(
        next((month for month, starts in _MONTHS.items() if re.match(starts, word)), word)
        for word in words
    )
