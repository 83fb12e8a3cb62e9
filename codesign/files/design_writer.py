"""A design as versioned JSON. `design_reader` reads it back."""

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.design import Design
from .text import write_atomically

FORMAT = "sod-codesign design"
VERSION = 1


def plain(value: Any) -> Any:
    """`value` in strict JSON's types. Floats keep every digit, and infinity is "inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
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
    """A digest of what no certificate can vouch for. A new layout, or 1 for 1.0, keeps it."""
    if record["calibration"] is None:
        covered = {key: record["plant"].get(key) for key in ("dt", "u0", "y0")}
    else:
        covered = {key: record[key] for key in record if key != "checksum"}
    text = json.dumps(covered)
    canonical = json.dumps(json.loads(text, parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    record = {"format": FORMAT, "version": VERSION, **plain(design)}
    record["estimator"] = {"type": type(design.estimator).__name__, **record["estimator"]}
    _drop_unused(record)
    plant = design.plant
    if design.calibration or plant.dt or plant.u0.any() or plant.y0.any():
        record["checksum"] = checksum(record)
    entries = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    write_atomically(path, "{\n" + ",\n".join(entries) + "\n}\n")


def _drop_unused(record: dict[str, Any]) -> None:
    """Leave out what version 1 lacks, wherever the design makes no use of it."""
    if not np.any(record["plant"].get("D", 0)):
        record["plant"].pop("D", None)
    scenario = record["calibration"]["scenario"] if record["calibration"] else {}
    for section, keys in (
        (record["trigger"], ["gain"]),
        (scenario, ["delay", "burst", "max_lost"]),
    ):
        for key in keys:
            if section.get(key) is None:
                section.pop(key, None)
