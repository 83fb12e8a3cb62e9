"""The unit that a table gives a signal, wherever it says so, and the signal in the plant's unit."""

import re

import numpy as np
import pandas as pd

from ..errors import InputError
from ..numerics.arrays import Array
from .cells import Numbers
from .headings import NOT_UNITS_UNLESS_MARKED, heading_of
from .long_tables import Selection
from .options import SAMPLE_ROWS, Options
from .table import Table
from .units import converted, known_unit

LEAST_KELVIN = 100  # below it, the K of Temp_K is more likely a thermocouple's type
_UNIT_NAME = "(eng(ineering)?[ _]?)?units?|unit_of_measurement|uom|einheit"
_DEGREES = re.compile(r"(?i)(?:°|deg(?:rees?)?[ _.]?)[cfk](?![a-z])")
_SCALE_LETTER = re.compile(r"(?i)(.*temp(?:erature?)?(?:.*[\W_\d])?)([cfk])\W*")


def units_by_row(
    table: Table,
    selection: Selection,
    numbers: Numbers,
    lines: pd.Index,
    name: str,
    asked: str,
    target: str,
    options: Options,
) -> pd.Series | str:
    """The unit of each line, or of them all: from the options, cells, a column or the heading."""
    if options.units and name in options.units:
        return options.units[name]
    heading, tag = table.headings[selection.column], heading_of(selection.tag)
    stated = heading.unit or (tag.unit if known_unit(tag.unit) else "")
    if not stated:
        stated = _hinted(table, f"{heading.text} {tag.text}".strip(), numbers.values, target)
    by_row = numbers.units if len(numbers.units) else _unit_column(table, selection, lines)
    if len(by_row):
        return by_row.reindex(lines).fillna(stated)
    # Asking for a column by its full heading vouches for what is in its brackets.
    is_vouched = name != asked == heading.text and not known_unit(stated)
    if stated and target and is_vouched and converted(np.zeros(0), stated, target) is None:
        table.notes.append(f"Took {heading.text!r} to be in {target!r}.")
        return target
    return stated


def in_one_unit(
    values: Array, units: pd.Series | str, lines: pd.Index, name: str, target: str, notes: list[str]
) -> tuple[Array, str]:
    """The values, changed in place to the unit `target` or else their commonest, and that unit."""
    known = np.isfinite(values)
    which, names = (0, [units]) if isinstance(units, str) else pd.factorize(units)
    groups = {unit: rows for at, unit in enumerate(names) if (rows := known & (which == at)).any()}
    target = target or max(groups, key=lambda unit: groups[unit].sum(), default="")
    for unit in sorted(groups, reverse=True):  # a strange unit is a likelier fault than none
        if unit == target or (not unit and len(groups) == 1):
            continue
        own = values[groups[unit]]
        if (result := converted(own, unit, target)) is None:
            raise InputError(
                f"line {lines[np.argmax(groups[unit])]}: {name!r} is in "
                f"{repr(unit) if unit else 'no unit'}, which cannot be converted to "
                f"{repr(target) if target else 'the bare numbers around it'}. Convert it, or give "
                "its true unit in units."
            )
        if result is not own:
            values[groups[unit]] = result
            notes.append(f"Converted {name!r} from {unit} to {target}; else give units.")
    return values, target


def _unit_column(table: Table, selection: Selection, lines: pd.Index) -> pd.Series:
    """By line, from a column that is so named, or from an unnamed one of units just after."""
    column, after = table.companion(selection.column, _UNIT_NAME), selection.column + 1
    if column is None and after in table.frame and not table.headings[after].text:
        sample = table.frame[after].loc[lines[:SAMPLE_ROWS]].dropna().unique()
        column = after if all(known_unit(str(cell)) for cell in sample) else None
    if column is None or table.frame[column].dtype.kind != "O":
        return pd.Series([], dtype=object)
    units = table.frame[column].loc[lines].dropna().astype(str).str.strip().astype(object)
    is_one_value = sum(table.frame[at].dtype.kind == "f" for at in table.frame) <= 1
    is_own = is_one_value or selection.rows is not None or abs(column - selection.column) == 1
    # "Unit" may also name a machine.
    return units if is_own and any(map(known_unit, units.unique())) else units[:0]


def _hinted(table: Table, text: str, values: Array, target: str) -> str:
    """A unit of the target's quantity that the heading, or a line on units above it, mentions."""
    quantity = wanted.quantity if (wanted := known_unit(target)) else "temperature"
    if quantity == "temperature" and (match := _SCALE_LETTER.fullmatch(text)):
        is_probe = any(table.find(match[1] + letter) is not None for letter in "AB")
        if not is_probe and (match[2] in "CcFf" or np.nanmin(values) > LEAST_KELVIN):
            return match[2].upper()
    remarks = re.findall(r"(?im)\b(?:units?|einheit)\b(.*)$", table.preamble) if wanted else []
    for source in (text, *remarks):
        words = re.findall(r"[^\W\d_]+(?:/\w+)?", _DEGREES.sub(" ", source))
        is_alone = source is not text and len(words) == 1
        words = [word for word in words if is_alone or not NOT_UNITS_UNLESS_MARKED.fullmatch(word)]
        units = {known_unit(word): word for word in words + _DEGREES.findall(source)}
        if (
            len(fitting := [units[unit] for unit in units if unit and unit.quantity == quantity])
            == 1
        ):
            return fitting[0]
    letter = known_unit(text[-1]) if re.search("[ _][CFK]$", text) else None
    if wanted and letter and letter != wanted and quantity == "temperature":
        table.notes.append(f"Took the {text[-1]} of {text!r} to be no unit; else give units.")
    return ""
