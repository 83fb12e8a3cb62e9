"""Read a saved design, and check again that it keeps its promise."""

import json
import math
from typing import Any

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
from ..model.budgets import BUDGETS
from ..model.design import Design, ExpectedTraffic
from ..model.ends import Trigger, paired
from ..model.evidence import (
    Calibration,
    Certificate,
    Measurement,
    RowCertificate,
    ToleranceCertificate,
    WhiteNoiseCertificate,
)
from ..model.link import LINK_KEYWORDS, Link, make_link
from ..model.note import Note
from ..model.plant import Plant
from ..model.plant_parts import Discrete
from ..model.promise import METHODS, TUNED
from ..model.scenario import Scenario, make_scenario
from ..schemes.estimators import KALMAN_FILTERS, GainScheduledObserver
from ..schemes.model_based import ModelPredictor
from ..schemes.register import SENSORS
from ..synthesis.recheck import RECOMPUTED, broken_promise
from ..text_files import FilePath, check_version, read_text, reading
from .design_writer import FORMAT, VERSION, checksum

_ESTIMATORS = {
    kind.__name__: kind for kind in (GainScheduledObserver, ModelPredictor)
} | KALMAN_FILTERS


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
    plant = _plant(record["plant"])
    n, m = plant.n_states, plant.n_sensors
    trigger, settings = _trigger(record, plant), _with_infinity(record["estimator"])
    estimator = _ESTIMATORS[choice("estimator", settings.pop("type"), _ESTIMATORS)](**settings)
    if (gains := paired(trigger, estimator)[1]._gains()) is not None:
        matrix("L0", gains[0], n, m)
    traffic = budget = measurement = None
    if (saved := record.get("traffic")) is not None:
        rates, clock_rate = levels("rates", saved["rates"], m), saved["clock_rate"]
        clock_rate = math.nan if clock_rate is None else _number(saved, "clock_rate")
        traffic = ExpectedTraffic(_scenario(plant, saved["scenario"]), rates, clock_rate)
    if (saved := record.get("budget")) is not None:
        given = {name: value for name, value in saved.items() if name != "type"}
        budget = BUDGETS[choice("budget", saved["type"], BUDGETS)](**given)
    if (saved := record.get("measurement")) is not None:
        figures = (levels(name, saved[name], m) for name in ("rms", "messages"))
        measurement = Measurement(count("rows", saved["rows"]), *figures)
    calibration = None
    if (saved := record["calibration"]) is not None:
        calibration = Calibration(
            probability("confidence", saved["confidence"]),
            _scenario(plant, saved["scenario"]),
            _number(saved, "rms"),
            _number(saved, "rate"),
            count("steps", saved["steps"]),
            count("start_up_steps", saved.get("start_up_steps", 0), least=0),
        )
    instance("notes", record["notes"], list, "a list of sentences")
    step, bounds, texts = record["mean_step"], record.get("row_bounds"), record["notes"]
    codes = [*record.get("note_codes", []), *["text"] * len(texts)]
    return Design(
        plant=plant,
        rms_max=_number(record, "rms_max"),
        weights=weight_matrix(record["weights"], n),
        method=choice("method", record["method"], (*METHODS, TUNED)),
        route=str(record["route"]),
        trigger=trigger,
        estimator=estimator,
        rms_bound=_number(record, "rms_bound"),
        worst_case_rms=_number(record, "worst_case_rms"),
        mean_step=None if step is None else positive_levels("mean_step", step, m),
        certificate=_certificate(record["certificate"], plant),
        worst_case_certificate=_certificate(record["worst_case_certificate"], plant),
        calibration=calibration,
        notes=tuple(Note(str(code), str(text)) for code, text in zip(codes, texts, strict=False)),
        link=_link(record, trigger, calibration, m),
        budget=budget or math.nan,
        row_bounds=None if bounds is None else levels("row_bounds", bounds),
        traffic=traffic,
        measurement=measurement,
    )


def _plant(saved: dict[str, Any]) -> Plant:
    return Plant(**{**saved, "A": Discrete(numbers("A", saved["A"]))})


def _scenario(plant: Plant, saved: dict[str, Any]) -> Scenario:
    given = {name: value for name, value in _with_infinity(saved).items() if value is not None}
    link = {name: given.pop(name) for name in (*LINK_KEYWORDS, "runs") if name in given}
    truth = {"truth": _plant(given["truth"])} if "truth" in given else {}
    return make_scenario(plant, {**given, **truth, "link": link})


def _link(
    record: dict[str, Any], trigger: Trigger, calibration: Calibration | None, m: int
) -> Link:
    link = make_link(m, {"link": _with_infinity(record["link"]) if record["version"] > 1 else {}})
    if record["version"] > 2:
        return link
    # Older files keep the heartbeat in the trigger, and a calibration's link in its scenario.
    if calibration is None:
        return make_link(
            m, {"max_interval": np.maximum(trigger.max_interval, link.min_interval)}, link
        )
    timers = {"min_interval": trigger.min_interval, "max_interval": trigger.max_interval}
    return make_link(m, timers, calibration.scenario.link)


def _trigger(record: dict[str, Any], plant: Plant) -> Trigger:
    rule = _with_infinity(record["trigger"])
    name = "SendOnDelta" if record["version"] == 1 else rule.pop("type")
    kinds = {kind.trigger_type.__name__: kind.trigger_type for kind in SENSORS.values()}
    kind = kinds[choice("trigger", name, kinds)]
    if not kind.sends_estimate:
        rule["delta"] = levels("delta", rule["delta"], plant.n_sensors, allow_inf=True)
    if rule.get("gain") is not None:
        matrix("gain", rule["gain"], plant.n_states, plant.n_sensors)
    return kind(**rule)


def _certificate(saved: dict[str, Any] | None, plant: Plant) -> Any:
    if saved is None:
        return None
    if "rows" in saved:
        return RowCertificate(tuple(_certificate(row, plant) for row in saved["rows"]))
    if "from_noise" in saved:
        from_noise = levels("from_noise", saved["from_noise"])
        return ToleranceCertificate(
            from_noise, levels("from_deviations", saved["from_deviations"], len(from_noise))
        )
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
    is_unbounded = key in ("worst_case_rms", "rms_max", "rms_bound")
    return levels(key, _with_infinity(source[key]), 1, allow_inf=is_unbounded).item()


def _with_infinity(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_infinity(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_infinity(item) for item in value]
    return math.inf if value == "inf" else value


def _fault(design: Design, record: dict[str, Any]) -> str:
    is_calibrated, is_tuned = design.method == "calibrated", design.method == TUNED
    goal = design._goal
    if not (design.rms_bound <= design.rms_max <= goal.rms_max * (1 + RECOMPUTED)):
        return "rms_bound exceeds rms_max"
    if math.isinf(design.rms_max) and goal.share is None:
        return "rms_max is infinite"
    if (is_calibrated, is_tuned) != (bool(design.calibration), bool(design.measurement)):
        return "the method does not match the evidence"
    if (is_calibrated or is_tuned) and math.isfinite(design.worst_case_rms):
        return "no certificate proves worst_case_rms"
    # The promise of a tuned design is worked out from its two ends, whenever it is asked for.
    if not (is_calibrated or is_tuned) and (broken := broken_promise(design)):
        return broken
    if is_calibrated or is_tuned or record["version"] > 1:
        # For a calibration this is all: a simulation would not repeat on every machine.
        return "" if record.get("checksum") == checksum(record) else "the checksum does not match"
    if "checksum" in record and record["checksum"] != checksum(record):
        return "the sampling period or the operating point has changed"
    return ""
