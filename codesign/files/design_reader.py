"""Read a saved design, and check again that it keeps its promise."""

import json
import math
from typing import Any, get_args

from ..errors import InputError
from ..model.arguments import (
    choice,
    count,
    instance,
    levels,
    matrix,
    positive_levels,
    probability,
    weight_matrix,
)
from ..model.design import Design
from ..model.estimators import Estimator, GainScheduledObserver, check_pairing
from ..model.evidence import Calibration, Certificate
from ..model.plant import Plant
from ..model.promise import METHODS
from ..model.scenario import make_scenario
from ..model.triggers import SendOnDelta
from ..synthesis.thresholds import unproved_claim
from .design_writer import FORMAT, VERSION, checksum
from .text import FilePath, check_version, read_text, reading

_ESTIMATORS = {kind.__name__: kind for kind in get_args(Estimator)}


def load_design(path: FilePath) -> Design:
    """Read what `Design.save` wrote. A file that no longer keeps its promise is refused."""
    with reading(path):
        try:
            record = json.loads(read_text(path))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"not a saved design, as it is not valid JSON: {error}") from None
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise InputError("not a saved design; write one with Design.save or design --out")
        check_version(record.get("version"), VERSION)
        try:
            design = _rebuilt(record)
        except KeyError as error:
            raise InputError(f"the design is incomplete: {error} is missing") from None
        except (TypeError, AttributeError) as error:
            raise InputError(f"the design is malformed: {error}") from None
        if broken := _broken_promise(design, record):
            raise InputError(f"{broken}, so the file has been edited or damaged. Design again.")
        return design


def _rebuilt(record: dict[str, Any]) -> Design:
    plant = Plant(**record["plant"])
    n, m = plant.n_states, plant.n_sensors
    rule = {key: _with_infinity(value) for key, value in record["trigger"].items()}
    trigger = SendOnDelta(**{**rule, "delta": levels("delta", rule["delta"], m, allow_inf=True)})
    settings = {key: _with_infinity(value) for key, value in record["estimator"].items()}
    estimator = _ESTIMATORS[choice("estimator", settings.pop("type"), _ESTIMATORS)](**settings)
    check_pairing(trigger, estimator)
    if isinstance(estimator, GainScheduledObserver):
        matrix("L0", estimator.L0, n, m)

    def number(source: dict[str, Any], key: str) -> float:
        is_unbounded = key == "worst_case_rms"
        return levels(key, _with_infinity(source[key]), 1, allow_inf=is_unbounded).item()

    def certificate(key: str) -> Certificate | None:
        if (saved := record[key]) is None:
            return None
        F = matrix("noise_factor", saved["noise_factor"], len(plant.Q))
        shares = levels("shares", saved["shares"], F.shape[1] + 2 * m)
        return Certificate(matrix("root", saved["root"], n, n), F, shares)

    calibration = None
    if (saved := record["calibration"]) is not None:
        calibration = Calibration(
            probability("confidence", saved["confidence"]),
            make_scenario(plant, saved["scenario"]),
            number(saved, "rms"),
            number(saved, "rate"),
            count("steps", saved["steps"]),
        )
    instance("notes", record["notes"], list, "a list of sentences")
    step = record["mean_step"]
    return Design(
        plant=plant,
        rms_max=number(record, "rms_max"),
        weights=weight_matrix(record["weights"], n),
        method=choice("method", record["method"], METHODS),
        route=str(record["route"]),
        trigger=trigger,
        estimator=estimator,
        rms_bound=number(record, "rms_bound"),
        worst_case_rms=number(record, "worst_case_rms"),
        mean_step=None if step is None else positive_levels("mean_step", step, m),
        certificate=certificate("certificate"),
        worst_case_certificate=certificate("worst_case_certificate"),
        calibration=calibration,
        notes=tuple(map(str, record["notes"])),
    )


def _with_infinity(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_infinity(item) for item in value]
    return math.inf if value == "inf" else value


def _broken_promise(design: Design, record: dict[str, Any]) -> str:
    trigger, method = design.trigger, design.method
    if design.rms_bound > design.rms_max:
        return "rms_bound exceeds rms_max"
    if (method == "calibrated") != (design.calibration is not None):
        return "the method does not match the evidence"
    if method == "calibrated" and math.isfinite(design.worst_case_rms):
        return "no certificate proves worst_case_rms"
    if method == "calibrated":
        # No certificate can be checked, and a simulation would not repeat on every machine.
        return "" if record.get("checksum") == checksum(record) else "the checksum does not match"
    if "checksum" in record and record["checksum"] != checksum(record):
        return "the sampling period or the operating point has changed"
    if trigger.reference != "last" or (trigger.min_interval > 1).any():
        return f"{method} promises nothing for this trigger"
    if method == "mean_square" and design.mean_step is None:
        return "mean_step is missing"
    claim = unproved_claim(design)
    return claim and f"the evidence does not prove {claim}"
