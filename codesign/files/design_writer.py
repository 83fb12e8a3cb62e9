"""A design as versioned JSON. `design_reader` reads it back."""

import copy
import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.budgets import Budget
from ..model.design import Design
from ..model.link import PERFECT, link_keywords, make_link
from ..model.scenario import Scenario
from ..text_files import write_atomically

FORMAT = "sod-codesign design"
VERSION = 3
# The paths to the fields that each version added. An older one will do if all are at their default.
_ADDED_FIELDS = {
    3: (
        *(("plant", name) for name in ("w_max", "v_max", "ranges", "wraps")),
        *(
            ("trigger", name)
            for name in ("link", "tolerance", "share", "grid", "per_row", "own_rms")
        ),
        ("estimator", "delay"),
        *(("link", name) for name in ("loss", "burst", "runs", "radio")),
        *(("calibration", "scenario", name) for name in ("truth", "runs", "radio")),
        *((name,) for name in ("budget", "row_bounds", "traffic", "measurement")),
    ),
    2: (
        ("plant", "D"),
        ("trigger", "gain"),
        ("calibration", "start_up_steps"),
        *(("calibration", "scenario", name) for name in ("delay", "burst", "max_lost")),
    ),
}
_ZERO_BY_DEFAULT = ("per_row", "delay", "loss", "D", "start_up_steps")
_SCENARIO_FIELDS = (
    *("u", "feedback", "loss", "x0", "xhat0", "P0", "impulses", "w_mean", "w", "v"),
    *("delay", "burst", "max_lost", "truth", "runs", "radio"),
)


def plain(value: Any) -> Any:
    """`value` in strict JSON's types. Floats keep every digit, and infinity is "inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Scenario):
        flat = vars(value) | link_keywords(value.link)
        value = dict.fromkeys(_SCENARIO_FIELDS) | {n: v for n, v in flat.items() if n != "link"}
    if isinstance(value, Budget):
        value = {"type": type(value).__name__, **vars(value)}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if callable(value):
        raise InputError(
            "this design was calibrated on a signal given as a function, which a file cannot "
            "hold. Calibrate on an array of samples to save it."
        )
    return value


def checksum(record: Mapping[str, Any]) -> str:
    """A digest of the design. A new layout, or 1 for 1.0, keeps it.

    In version 1 it covers only what no certificate can vouch for.
    """
    if record["version"] == 1 and record["calibration"] is None:
        covered = {key: record["plant"].get(key) for key in ("dt", "u0", "y0")}
    else:
        covered = {key: record[key] for key in record if key != "checksum"}
    text = json.dumps(covered)
    canonical = json.dumps(json.loads(text, parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    """In the oldest version that holds the design, so that older releases can open it too."""
    if design.trigger.own is not None or design.estimator.own is not None:
        raise InputError("a file cannot hold a trigger or an estimator of your own")
    record = {"format": FORMAT, "version": VERSION, **plain(design)}
    for end in ("trigger", "estimator"):
        record[end] = {"type": type(getattr(design, end)).__name__, **record[end]}
    if not isinstance(design.budget, Budget):
        record["budget"] = None
    if any(note.code != "text" for note in design.notes):
        record["note_codes"] = [note.code for note in design.notes]
    if not design._sensor.may_run_into_debt:
        record = _in_older_version(design, record)
    plant = design.plant
    if record["version"] > 1 or design.calibration or plant.dt or plant.u0.any() or plant.y0.any():
        record["checksum"] = checksum(record)
    entries = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    write_atomically(path, "{\n" + ",\n".join(entries) + "\n}\n")


def _in_older_version(design: Design, newest: dict[str, Any]) -> dict[str, Any]:
    record, plant, certificate = copy.deepcopy(newest), design.plant, design.certificate
    # These versions keep a calibration's link in its scenario, and every timer in the trigger.
    if design.calibration is not None:
        record["link"] = plain(make_link(plant.n_sensors, {}, PERFECT))
    del record["link"]["max_interval"]
    if design.trigger.sends_estimate:
        del record["trigger"]["min_interval"]
    if not _remove_added_fields(record, 3):
        return newest
    older = copy.deepcopy(record)
    fits_version_1 = (
        older["trigger"].pop("type") == "SendOnDelta"
        and set(older.pop("link")["max_slew"]) == {"inf"}
        and (certificate is None or not certificate.needs_white_noise)
        and (certificate is None or len(older["certificate"]["root"]) == plant.n_states)
        and _remove_added_fields(older, 2)
    )
    return older if fits_version_1 else record


def _remove_added_fields(record: dict[str, Any], version: int) -> bool:
    """Take the record to the version before, and say whether it lost nothing by that."""
    record["version"] = version - 1
    removed = {path: _section(record, path).pop(path[-1], None) for path in _ADDED_FIELDS[version]}
    return all(
        value in (None, {}) or (path[-1] in _ZERO_BY_DEFAULT and not np.any(value))
        for path, value in removed.items()
    )


def _section(record: dict[str, Any], path: tuple[str, ...]) -> dict[str, Any]:
    for key in path[:-1]:
        record = record.get(key) or {}
    return record
