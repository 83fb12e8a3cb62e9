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
from ..model.budgets import Budget, ControlCost, Noise, Rate, Rms, Within
from ..model.design import Design
from ..model.link import LINK_KEYWORDS, Link, as_link, link_keywords, make_link
from ..model.plant import Plant
from ..model.promise import METHODS
from ..model.radio import SECONDS_PER_DAY
from ..model.scenario import SCENARIO_KEYWORDS, make_scenario
from ..schemes.estimators import KALMAN_FILTERS
from ..schemes.register import SENSORS
from ..studies.calibration.thresholds import CALIBRATION_KEYWORDS
from ..studies.designs import among, keywords_taken
from ..synthesis.options import DESIGN_KEYWORDS
from ..text_files import FilePath, check_version, read_text, reading
from .matrix_file import read_matrix

VERSION = 1
_OPTIONS = ("method", "weights", "costs", "seed", *DESIGN_KEYWORDS, *CALIBRATION_KEYWORDS)
_TABLES = ("plant", "scenario", "budget", "link")
# Each kind of budget, by its key, with the keys that may go with it.
BUDGET_KEYS = {
    "rms": (),
    "within": ("share",),
    "rate": (),
    "per_day": (),
    "control_cost": ("Q", "R"),
}
_KEYS = {
    "": tuple(dict.fromkeys(("version", "rms_max", *_TABLES, *_OPTIONS))),
    "plant": (*inspect.signature(Plant).parameters, "continuous"),
    "scenario": tuple(key for key in SCENARIO_KEYWORDS if key not in ("link", "truth", "radio")),
    "budget": (*BUDGET_KEYS, *(key for keys in BUDGET_KEYS.values() for key in keys)),
    "link": (*LINK_KEYWORDS[1:], "counters", "outage"),
}
_CHOICES = {"method", "sensor", "noise", "solver", "search", "estimator", "reference"}
_FLAGS = {"continuous", "strict", "shared_node"}
_NAMES = {"inputs", "outputs", "states", "units", "ranges", "wraps"}
_NEVER_A_FILE = {*_CHOICES, *_FLAGS, *_NAMES, *_TABLES, "impulses", "radio"}


@dataclass(frozen=True, eq=False)
class ProblemFile:
    """What a problem file holds.

    Attributes
    ----------
    plant : Plant
    rms_max : float, Rms, Within, Rate or ControlCost
        The budget.
    options : mapping
        Keywords of `design_max_delta`.
    scenario : mapping
        Keywords of `validate`.
    """

    plant: Plant
    rms_max: float | Budget
    options: Mapping[str, Any]
    scenario: Mapping[str, Any]

    def design(self, **changes: Any) -> Design:
        """Design for this problem. A design that is simulated gets its scenario."""
        link, options = self._link(changes), {"rms_max": self.rms_max, **self.options, **changes}
        options = {name: value for name, value in options.items() if name not in LINK_KEYWORDS}
        budget, method = options["rms_max"], options.get("method", "poly_quadratic")
        taken = keywords_taken(self.plant, budget, method, {**options, "link": link})
        if method == "calibrated":
            link = Link(
                **link_keywords(make_link(self.plant.n_sensors, self.scenario))
                | link_keywords(link)
            )
        # These two also serve the validation, so a design that has no use for them goes without.
        for name in {"confidence", "max_steps"} - set(taken):
            options.pop(name, None)
        scenario = among(self.scenario, *(set(taken) - set(LINK_KEYWORDS)))
        return design_max_delta(self.plant, **{**scenario, **options}, link=link)

    def _link(self, changes: Mapping[str, Any]) -> Link:
        m = self.plant.n_sensors
        return make_link(m, changes, make_link(m, self.options))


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
        if ("rms_max" in options) == ("budget" in options):
            fault = "is missing" if "budget" not in options else "and [budget] are both given"
            raise InputError(f"rms_max {fault}; give it above [plant], or give a [budget] table")
        for key in ("A", "C", "dt")[: 3 if is_continuous else 2]:
            if key not in plant_keys:
                raise InputError(f"{key} is missing from [plant]")
        plant = (Plant.from_continuous if is_continuous else Plant)(**plant_keys)
        make_scenario(plant, scenario)
        for key, choices in (("method", METHODS), ("sensor", SENSORS), ("noise", get_args(Noise))):
            if key in options:
                choice(key, options[key], choices)
        if "estimator" in options:
            options["estimator"] = KALMAN_FILTERS[
                choice("estimator", options["estimator"], KALMAN_FILTERS)
            ]()
        if "link" in options:
            options["link"] = as_link(_section(options["link"], "link", folder))
        if "radio" in options:
            options["radio"] = as_link({"radio": options["radio"]}).radio
        if "budget" in options:
            budget = keyed_budget(_section(options.pop("budget"), "budget", folder), plant.dt)
            return ProblemFile(plant, budget, options, scenario)
        return ProblemFile(plant, positive("rms_max", options.pop("rms_max")), options, scenario)


def keyed_budget(keys: Mapping[str, Any], dt: float | None) -> Budget:
    """From the keys of a [budget] table, which are also the names of the command's flags."""
    kinds = [key for key in BUDGET_KEYS if key in keys]
    if len(kinds) != 1:
        raise InputError(
            f"a budget takes exactly one of {', '.join(BUDGET_KEYS)}; got {len(kinds)}"
        )
    (kind,), value = kinds, keys[kinds[0]]
    for key in keys.keys() - {kind, *BUDGET_KEYS[kind]}:
        raise InputError(f"{key} does not go with a budget of {kind}")
    if kind == "per_day":
        if dt is None:
            raise InputError("messages a day need the sampling period dt; or give rate, per step")
        return Rate(min(1.0, positive("per_day", value) * dt / SECONDS_PER_DAY))
    make: Any = {"rms": Rms, "within": Within, "rate": Rate, "control_cost": ControlCost}[kind]
    return make(value, **among(keys, *BUDGET_KEYS[kind]))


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
