"""A design as one C99 header, with no dependencies and no allocation."""

import re
import textwrap
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.arguments import choice
from ..model.design import Design
from ..model.estimators import GainScheduledObserver
from .export import Export, check_exportable, inert, promise_warnings, single_at_most
from .single_precision import single_precision_warning

LONGEST_INTERVAL = 2**32 - 1


def export_c(design: Design, *, precision: str = "double", name: str = "sod") -> Export:
    """The sensor and, for a gain-scheduled design, the observer, in "float" or "double".

    `name` prefixes every identifier.
    """
    check_exportable(design)
    is_single = choice("precision", precision, ("float", "double")) == "float"
    if not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,30}", name)):
        raise InputError(f"name must be a C identifier of up to 31 characters; got {name!r:.60}")
    plant, trigger, observer = design.plant, design.trigger, design.estimator

    def real(value: float) -> str:
        if value == np.inf:
            return "INFINITY"
        if not is_single:
            return repr(value)
        if abs(value) > float(np.finfo(np.float32).max):
            raise InputError(f"{value:g} does not fit in a float; use precision='double'")
        return f"{float(np.float32(value)):.8e}f"

    def steps(intervals: Any) -> str:
        each = np.broadcast_to(intervals, plant.n_sensors)
        return _braced(each, lambda n: f"{0 if n == np.inf else int(min(n, LONGEST_INTERVAL))}UL")

    deltas = (
        [single_at_most(delta) for delta in design.deltas.tolist()] if is_single else design.deltas
    )
    fields = {
        "name": name,
        "NAME": name.upper(),
        "delta": _braced(deltas, real),
        "min_interval": steps(trigger.min_interval),
        "max_interval": steps(trigger.max_interval),
        "comparison": ">" if trigger.strict else ">=",
    }
    parts, warnings = ["sensor.c.in"], promise_warnings(design)
    if isinstance(observer, GainScheduledObserver):
        parts.append("observer.c.in")
        matrices = {key: getattr(plant, key) for key in ("A", "Bu", "C", "u0", "y0")} | vars(
            observer
        )
        fields |= {key: _braced(values, real) for key, values in matrices.items()}
    else:
        warnings.append(
            f"Only the sensor is exported. The promise needs the receiver to run "
            f"{type(observer).__name__}, as OnlineEstimator does."
        )
    if is_single:
        warnings.append(single_precision_warning(design))
    body = "".join(resources.files(__package__).joinpath(part).read_text("ascii") for part in parts)
    macro = name.upper()
    head = [
        _comment(design, warnings),
        f"#ifndef {macro}_H\n#define {macro}_H\n",
        "#include <math.h> /* macros only: nothing to link */\n#include <stdbool.h>\n",
        f"#define {macro}_STATES {plant.n_states}",
        f"#define {macro}_INPUTS {plant.n_inputs}",
        f"#define {macro}_SENSORS {plant.n_sensors}\n",
        f"typedef {precision} {name}_real;\n",
    ]
    return Export(
        "\n".join(head) + Template(body).substitute(fields) + "\n#endif\n", tuple(warnings)
    )


def _braced(values: Any, literal: Any) -> str:
    array = np.asarray(values)
    if array.ndim == 2:
        return "{\n" + "".join(f"    {_braced(row, literal)},\n" for row in array) + "}"
    return "{" + ", ".join(map(literal, array.tolist())) + "}"


def _comment(design: Design, warnings: list[str]) -> str:
    plant, promise = design.plant, design.promise
    lines = [
        f"Written by sod-codesign: a {design.method} design for rms_max = {design.rms_max:.6g}.",
        "",
    ]
    lines += [promise.statement, *(f"- {line}" for line in promise.assumptions)]
    lines += [*(f"Warning: {line}" for line in warnings), ""]
    if plant.dt is not None:
        lines.append(f"Sampling period: {plant.dt:.9g} s")
    for letter, names in (("y", plant.outputs), ("u", plant.inputs), ("x", plant.states)):
        for index, label in enumerate(names):
            unit = f" ({plant.units[label]})" if label in plant.units else ""
            lines.append(f"{letter}[{index}]: {inert(label + unit)}")
    wrapped = (piece for line in lines for piece in textwrap.wrap(line, 96) or [""])
    return "/*\n" + "".join(f" * {piece}".rstrip() + "\n" for piece in wrapped) + " */"
