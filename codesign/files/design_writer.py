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
from ..model.evidence import WhiteNoiseCertificate
from ..text_files import write_atomically

FORMAT = "sod-codesign design"
VERSION = 2
# The paths to the fields that version 1 lacks, and that a design may leave at zero or None.
_ADDED_FIELDS = (
    ("plant", "D"),
    ("trigger", "gain"),
    ("calibration", "start_up_steps"),
    ("calibration", "scenario", "delay"),
    ("calibration", "scenario", "burst"),
    ("calibration", "scenario", "max_lost"),
)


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
    """In version 1 wherever that holds the design, so that older releases can open it too."""
    record = {"format": FORMAT, "version": VERSION, **plain(design)}
    record["estimator"] = {"type": type(design.estimator).__name__, **record["estimator"]}
    if _fits_version_1(design, record):
        record = _as_version_1(record)
    else:
        record["trigger"] = {"type": type(design.trigger).__name__, **record["trigger"]}
    plant = design.plant
    if record["version"] > 1 or design.calibration or plant.dt or plant.u0.any() or plant.y0.any():
        record["checksum"] = checksum(record)
    entries = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    write_atomically(path, "{\n" + ",\n".join(entries) + "\n}\n")


def _fits_version_1(design: Design, record: dict[str, Any]) -> bool:
    plant, certificate = design.plant, design.certificate
    return (
        design.sensor == "deadband"
        and not isinstance(certificate, WhiteNoiseCertificate)
        and bool(np.isinf(design.link.max_slew).all())
        and (certificate is None or len(certificate.root) == plant.n_states)
        and getattr(design.trigger, "gain", None) is None
        and (design.calibration is None or design.calibration.scenario.max_lost is None)
        and not any(np.any(_section(record, path).get(path[-1])) for path in _ADDED_FIELDS)
    )


def _as_version_1(record: dict[str, Any]) -> dict[str, Any]:
    for path in _ADDED_FIELDS:
        _section(record, path).pop(path[-1], None)
    del record["link"]
    return {**record, "version": 1}


def _section(record: dict[str, Any], path: tuple[str, ...]) -> dict[str, Any]:
    for key in path[:-1]:
        record = record.get(key) or {}
    return record
