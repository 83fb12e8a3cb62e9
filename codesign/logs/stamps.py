"""Dates and clock times in text, as seconds. pandas parses; we find every way that they read."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..numerics.arrays import Array
from .units import DAY

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = (
    r"(?:[a-z]{3,9},? +)?(?:\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}"
    rf"|(?:\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*)?(?:{_MONTHS})[a-z]*[-/. ]*\d{{1,4}}"
    r"(?:(?:st|nd|rd|th)?[-/, ]+\d{2,4})?)"
)
_ZONE = r"\s*(?P<zone>[a-z]{1,5})??\s*(?:(?P<sign>[+-])(?P<hh>\d\d?):?(?P<mm>\d\d)?)?"
_CLOCK = (
    r"(?P<hour>\d+):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    rf"\s*(?P<noon>[ap]\.? ?m\.?)?{_ZONE}(?:\s+(?P<year>\d{{4}}))?(?:\s*[(\[][\w/ ]+[)\]])?"
)
# As in 04.03.2026 10.00.00 and 2026-03-04_10-00-00
_DOTTED_CLOCK = r"(?<=\d[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)$"
_KINDS = {
    "date": re.compile(_DATE, re.IGNORECASE),
    "clock": re.compile(rf"(?:\d+ days?,? )?{_CLOCK}", re.IGNORECASE),
    "stamp": re.compile(
        rf"{_DATE}(?:[\sT,_:@-]+| at ){_CLOCK}|\d{{8}}[T_ -](?:\d\d:?){{3}}[.\d]*Z?(?:[+-][\d:]+)?",
        re.IGNORECASE,
    ),
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+ ?(Z|[+-][\d:]+)?)?|\d{8}T[\d.]+(Z|[+-][\d:]+)?")
_HOURS_FROM_UTC = {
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
    has_zone: bool
    has_seconds: bool = True


def stamp_kind(cell: str) -> Kind | None:
    text = re.sub(_DOTTED_CLOCK, r"\1:\2:\3", cell.strip(" []'"))
    for kind in ("date", "clock", "stamp"):
        if len(text) < 80 and _KINDS[kind].fullmatch(text):
            return kind
    return None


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
    if iso := _ISO.fullmatch(str(cells.iloc[0])):
        seconds = epoch_seconds(pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce"))
        if not cells[np.isnan(seconds)].dropna().astype(str).str.contains(r"\d").any():
            return Stamps({"ymd": seconds}, True, any(iso.groups()))
    texts = [cell.strip(" []'") if isinstance(cell, str) else "" for cell in _as_text(cells)]
    if ":" not in texts[0]:
        texts = [re.sub(_DOTTED_CLOCK, r"\1:\2:\3", text) for text in texts]
        texts = [
            re.sub(r"^(\d{8})[T_ -]?(\d\d)(\d\d)(\d\d)?", _with_colons, text) for text in texts
        ]
    # Dates and clock times both recur, so each distinct one is parsed once.
    split = re.compile(r"(?<!\d)(?=\d+:\d\d?\b)(?!\d{4}:)").search
    starts = [match.start() if (match := split(text)) else len(text) for text in texts]
    which_date, dates = _distinct([text[:at] for text, at in zip(texts, starts, strict=True)])
    which_clock, clocks = _distinct([text[at:] for text, at in zip(texts, starts, strict=True)])
    clock = clocks.str.extract(f"^{_CLOCK}$", flags=re.IGNORECASE)
    if clock["year"].notna().any():  # as C's ctime writes
        years = clock["year"].fillna("").to_numpy(dtype=object)[which_clock]
        which_date, dates = _distinct(dates.to_numpy()[which_date] + years)
    seconds = np.where(clocks == "", 0, _clock_seconds(clock))[which_clock]
    days = dates.str.extract(r"^(?:(\d+) days?,? *)?$")[0].astype(float)
    is_undated = (days.notna() | (dates == "")).to_numpy()[which_date]
    is_timed = (clocks != "").to_numpy()[which_clock]
    if (is_undated & is_timed).mean() > 0.5:
        seconds += DAY * days.fillna(0).to_numpy()[which_date]
        readings = {"": np.where(is_undated & is_timed, seconds, np.nan)}
        return Stamps(readings, False, False, clock["second"].notna().any())
    readings = {order: midnight[which_date] + seconds for order, midnight in _dates(dates).items()}
    has_zone = clock["sign"].notna() | clock["zone"].str.upper().isin(_HOURS_FROM_UTC)
    return Stamps(readings, True, has_zone.any())


def _as_text(cells: pd.Series) -> list[object]:
    return cells.astype(str).where(cells.notna()).tolist()


def _with_colons(match: re.Match[str]) -> str:
    return f"{match[1]} {match[2]}:{match[3]}:{match[4] or '00'}"


def _distinct(texts: object) -> tuple[np.ndarray, pd.Series]:
    which, distinct = pd.factorize(np.array(texts, dtype=object))
    return which, pd.Series(distinct, dtype=object)


def _clock_seconds(clock: pd.DataFrame) -> Array:
    hour, minute, second, zone_hour, zone_minute = (
        clock[field].astype(float) for field in ("hour", "minute", "second", "hh", "mm")
    )
    noon = clock["noon"].fillna("").str[:1].str.lower()
    hour = hour.where(noon == "", hour % 12 + 12 * (noon == "p"))
    fraction = ("0." + clock["fraction"].fillna("0")).astype(float) * np.where(second.isna(), 60, 1)
    offset = (zone_hour + zone_minute.fillna(0) / 60) * np.where(clock["sign"] == "-", -1, 1)
    offset = offset.fillna(clock["zone"].str.upper().map(_HOURS_FROM_UTC)).fillna(0)
    seconds = 3600 * (hour - offset) + 60 * minute + second.fillna(0) + fraction
    return seconds.where((minute < 60) & ~(second > 60)).to_numpy(dtype=float)


def _dates(dates: pd.Series) -> dict[str, Array]:
    """The start of each date, in each order that explains as many of them as any does."""
    noise = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|t$)|\bat\b"
    words = dates.str.lower().str.replace(noise, " ", regex=True)
    words = words.str.replace(rf"({_MONTHS})[a-z]*", r" \1 ", regex=True)
    words = words.str.replace(r"^(\d{4})(\d\d)(\d\d)\b", r"\1 \2 \3", regex=True)
    words = words.str.replace(r"[-/.,:_@\s]+", " ", regex=True).str.strip()
    found = {}
    for order in ("dmy", "mdy", "ymd"):
        layout = " ".join(f"%{letter}" for letter in order)
        # A year of four digits in front, or a month in words, leaves less doubt.
        layouts = [layout.replace("y", "Y"), layout, "%Y %m %d"]
        layouts += [each.replace("m", "b") for each in layouts]
        seconds = np.full(len(words), np.nan)
        for each in layouts:
            parsed = epoch_seconds(pd.to_datetime(words, format=each, errors="coerce"))
            seconds = np.where(np.isnan(seconds), parsed, seconds)
        found[order] = seconds
    fewest = min(np.isnan(seconds).sum() for seconds in found.values())
    return {order: each for order, each in found.items() if np.isnan(each).sum() == fewest}
