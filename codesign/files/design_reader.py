"""Read a saved design, and check again that it keeps its promise."""

import json
import math
from typing import Any, get_args

import numpy as np

from ..errors import InputError
from ..model.arguments import (
    choice,
    count,
    instance,
    levels,
    matrix,
    numbers,
    positive_levels,
    probability,
    weight_matrix,
)
from ..model.design import Design
from ..model.estimators import Estimator, GainScheduledObserver, check_pairing
from ..model.evidence import Calibration, Certificate, Proof, WhiteNoiseCertificate
from ..model.link import make_link
from ..model.plant import Plant
from ..model.plant_parts import Discrete
from ..model.promise import METHODS
from ..model.scenario import make_scenario
from ..model.sensors.register import SENSORS
from ..model.sensors.sensor import ThresholdTrigger
from ..synthesis.recheck import broken_promise
from ..text_files import FilePath, check_version, read_text, reading
from .design_writer import FORMAT, VERSION, checksum

_ESTIMATORS = {kind.__name__: kind for kind in get_args(Estimator)}
_SENSORS = {kind.trigger_type.__name__: kind for kind in SENSORS.values()}


def load_design(path: FilePath) -> Design:
    """Read what `Design.save` wrote, and check its certificate again.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    Design

    Raises
    ------
    InputError
        If the file is not a saved design, or no longer keeps its promise.
    """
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
        if broken := _fault(design, record):
            raise InputError(f"{broken}, so the file has been edited or damaged. Design again.")
        return design


def _rebuilt(record: dict[str, Any]) -> Design:
    plant = Plant(**{**record["plant"], "A": Discrete(numbers("A", record["plant"]["A"]))})
    n, m = plant.n_states, plant.n_sensors
    trigger, settings = _trigger(record, plant), _with_infinity(record["estimator"])
    estimator = _ESTIMATORS[choice("estimator", settings.pop("type"), _ESTIMATORS)](**settings)
    check_pairing(trigger, estimator)
    if isinstance(estimator, GainScheduledObserver):
        matrix("L0", estimator.L0, n, m)
    calibration = None
    if (saved := record["calibration"]) is not None:
        calibration = Calibration(
            probability("confidence", saved["confidence"]),
            make_scenario(plant, saved["scenario"]),
            _number(saved, "rms"),
            _number(saved, "rate"),
            count("steps", saved["steps"]),
            count("start_up_steps", saved.get("start_up_steps", 0), least=0),
        )
    instance("notes", record["notes"], list, "a list of sentences")
    step = record["mean_step"]
    return Design(
        plant=plant,
        rms_max=_number(record, "rms_max"),
        weights=weight_matrix(record["weights"], n),
        method=choice("method", record["method"], METHODS),
        route=str(record["route"]),
        trigger=trigger,
        estimator=estimator,
        rms_bound=_number(record, "rms_bound"),
        worst_case_rms=_number(record, "worst_case_rms"),
        mean_step=None if step is None else positive_levels("mean_step", step, m),
        certificate=_certificate(record["certificate"], plant),
        worst_case_certificate=_certificate(record["worst_case_certificate"], plant),
        calibration=calibration,
        notes=tuple(map(str, record["notes"])),
        link=make_link(m, {} if record["version"] == 1 else _with_infinity(record["link"])),
    )


def _trigger(record: dict[str, Any], plant: Plant) -> ThresholdTrigger:
    rule = _with_infinity(record["trigger"])
    name = "SendOnDelta" if record["version"] == 1 else rule.pop("type")
    sensor = _SENSORS[choice("trigger", name, _SENSORS)]
    size = 1 if sensor.sends_estimate else plant.n_sensors
    rule["delta"] = levels("delta", rule["delta"], size, allow_inf=True)
    if rule.get("gain") is not None:
        matrix("gain", rule["gain"], plant.n_states, plant.n_sensors)
    return sensor.trigger_type(**rule)


def _certificate(saved: dict[str, Any] | None, plant: Plant) -> Proof | None:
    if saved is None:
        return None
    m, n = plant.C.shape
    root = matrix("root", saved["root"], columns=n) if saved["root"] != [] else np.zeros((0, n))
    if "kalman_variance" in saved:
        return WhiteNoiseCertificate(
            root,
            levels("shares", saved["shares"], m),
            _number(saved, "kalman_variance"),
            _number(saved, "innovation_share"),
        )
    F = matrix("noise_factor", saved["noise_factor"], len(plant.Q))
    return Certificate(root, F, levels("shares", saved["shares"], F.shape[1] + 2 * m))


def _number(source: dict[str, Any], key: str) -> float:
    is_unbounded = key == "worst_case_rms"
    return levels(key, _with_infinity(source[key]), 1, allow_inf=is_unbounded).item()


def _with_infinity(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_infinity(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_infinity(item) for item in value]
    return math.inf if value == "inf" else value


def _fault(design: Design, record: dict[str, Any]) -> str:
    is_calibrated = design.method == "calibrated"
    if design.rms_bound > design.rms_max:
        return "rms_bound exceeds rms_max"
    if is_calibrated != (design.calibration is not None):
        return "the method does not match the evidence"
    if is_calibrated and math.isfinite(design.worst_case_rms):
        return "no certificate proves worst_case_rms"
    if not is_calibrated and (broken := broken_promise(design)):
        return broken
    if is_calibrated or record["version"] > 1:
        # For a calibration this is all: a simulation would not repeat on every machine.
        return "" if record.get("checksum") == checksum(record) else "the checksum does not match"
    if "checksum" in record and record["checksum"] != checksum(record):
        return "the sampling period or the operating point has changed"
    return ""
