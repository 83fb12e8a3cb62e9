"""Problems in TOML. The keys are the keywords of `Plant`, `design_max_delta` and `simulate`."""

import inspect
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from ..api.designing import design_max_delta
from ..errors import InputError
from ..model.arguments import choice, instance, positive
from ..model.design import Design
from ..model.estimators import EventKalman, IntermittentKalman, TrendKalman, TruncatedKalman
from ..model.plant import Plant
from ..model.promise import METHODS, Noise
from ..model.scenario import SCENARIO_KEYWORDS, make_scenario
from ..model.sensors.register import SENSORS
from ..studies.calibration.thresholds import TRIGGER_KEYWORDS
from ..synthesis.options import DESIGN_KEYWORDS
from ..text_files import FilePath, check_version, read_text, reading
from .matrix_file import read_matrix

VERSION = 1
_OPTIONS = ("method", "weights", "costs", "seed", "estimator", *DESIGN_KEYWORDS, *TRIGGER_KEYWORDS)
_SIMULATION = ("confidence", "max_steps")
_KEYS = {
    "": tuple(dict.fromkeys(("version", "rms_max", "plant", "scenario", *_OPTIONS, *_SIMULATION))),
    "plant": (*inspect.signature(Plant).parameters, "continuous"),
    "scenario": SCENARIO_KEYWORDS,
}
_CHOICES = {"method", "sensor", "noise", "solver", "search", "estimator", "reference"}
_FLAGS = {"continuous", "strict", "shared_node"}
_NAMES = {"inputs", "outputs", "states", "units"}
_NEVER_A_FILE = {*_CHOICES, *_FLAGS, *_NAMES, "impulses", "plant", "scenario"}
_ESTIMATORS = {
    kind.__name__: kind for kind in (EventKalman, IntermittentKalman, TrendKalman, TruncatedKalman)
}


@dataclass(frozen=True, eq=False)
class ProblemFile:
    """What a problem file holds.

    Attributes
    ----------
    plant : Plant
    rms_max : float
    options : mapping
        Keywords of `design_max_delta`.
    scenario : mapping
        Keywords of `validate`.
    """

    plant: Plant
    rms_max: float
    options: Mapping[str, Any]
    scenario: Mapping[str, Any]

    def design(self, **changes: Any) -> Design:
        """Design for this problem. A calibrated design is fitted to its scenario."""
        options = {"rms_max": self.rms_max, **self.options, **changes}
        if options.get("method") == "calibrated":
            return design_max_delta(self.plant, **{**self.scenario, **options})
        return design_max_delta(
            self.plant, **{k: v for k, v in options.items() if k not in _SIMULATION}
        )


def load_problem(path: FilePath) -> ProblemFile:
    """Read a problem file.

    Parameters
    ----------
    path : path-like
        A TOML file. A matrix given in it as text is read from a file beside it.

    Returns
    -------
    ProblemFile

    Raises
    ------
    InputError
        If the file cannot be read, or a key is unknown, misplaced or missing.
    """
    with reading(path):
        document = _parsed(read_text(path))
        check_version(document.pop("version", VERSION), VERSION)
        folder = Path(path).parent
        options = _section(document, "", folder)
        plant_keys = _section(options.pop("plant", {}), "plant", folder)
        scenario = _section(options.pop("scenario", {}), "scenario", folder)
        is_continuous = plant_keys.pop("continuous", False)
        instance("continuous", is_continuous, bool, "true or false")
        if "rms_max" not in options:
            raise InputError("rms_max is missing; give it above [plant]")
        for key in ("A", "C", "dt")[: 3 if is_continuous else 2]:
            if key not in plant_keys:
                raise InputError(f"{key} is missing from [plant]")
        plant = (Plant.from_continuous if is_continuous else Plant)(**plant_keys)
        make_scenario(plant, scenario)
        for key, choices in (("method", METHODS), ("sensor", SENSORS), ("noise", get_args(Noise))):
            if key in options:
                choice(key, options[key], choices)
        if "estimator" in options:
            options["estimator"] = _ESTIMATORS[
                choice("estimator", options["estimator"], _ESTIMATORS)
            ]()
        return ProblemFile(plant, positive("rms_max", options.pop("rms_max")), options, scenario)


def _parsed(text: str) -> dict[str, Any]:
    # Text pasted from a web page has no-break spaces, which TOML allows only inside strings.
    for attempt in (text, text.replace("\N{NO-BREAK SPACE}", " ")):
        try:
            return tomllib.loads(attempt)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            cause = str(error)
    raise InputError(f"not valid TOML: {cause}")


def _section(table: Any, section: str, folder: Path) -> dict[str, Any]:
    instance(section, table, dict, f"a table, headed [{section}]")
    values = {}
    for key, value in table.items():
        if key not in _KEYS[section]:
            for other, keys in _KEYS.items():
                if key in keys:
                    place = f"under [{other}]" if other else "at the top, above [plant]"
                    raise InputError(f"{key} belongs {place}")
            if section == "plant" and key == "B":
                raise InputError(
                    "unknown key 'B' in [plant]. Known inputs enter through Bu and disturbances "
                    "through Bw."
                )
            choice(f"key in [{section}]" if section else "key", key, _KEYS[section])
        is_file = isinstance(value, str) and key not in _NEVER_A_FILE
        is_file = is_file and (key, value) != ("weights", "outputs")
        values[key] = read_matrix(value, key, folder) if is_file else value
    return values
