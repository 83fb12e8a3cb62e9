"""A design as one C99 header, with no dependencies and no allocation."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import resources
from string import Template
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import choice
from ..model.design import Design
from ..schemes.deadband import SendOnDelta
from ..schemes.estimators import GainScheduledObserver
from ..schemes.model_based import ModelTrigger
from ..simulation.hidden_modes import deployed_plant
from .c_comment import header_comment, mismatch_warnings
from .export import Export, check_design, promise_warnings
from .rounding import SINGLE_MAX, single_at_most
from .single_precision import check_adaptive_range, single_precision_warning
from .timers import designed_timers, overridden, timer_warnings, whole_periods

Precision = Literal["float", "double"]
LONGEST_INTERVAL = 2**32 - 1


@dataclass(frozen=True)
class _Part:
    """A template of c/, and the C text of the fields that are its own."""

    template: str
    fields: Mapping[str, object]


def export_c(
    design: Design,
    *,
    precision: Precision = "double",
    name: str = "sod",
    max_seconds: float | None = None,
) -> Export:
    """Write both ends of a design as one C99 header.

    A Kalman filter is not exported, so a design that has one gives only its sensor.

    Parameters
    ----------
    design : Design
        One with any sensor: a deadband, adaptive, against the prediction, or running the model.
    precision : {"double", "float"}
        The type of every number. With "float", a warning says what rounding can cost.
    name : str
        The prefix of every identifier.
    max_seconds : float, optional
        A heartbeat in place of the design's, which lets a restarted receiver catch up.

    Returns
    -------
    Export
        The header. Its comment states the promise, and what a lost message does.

    Raises
    ------
    InputError
        If the sensor needs a return link, or a number does not fit `precision`.

    Examples
    --------
    >>> design = cs.design_observer(cs.Plant(A=0.9, C=1, w_rms=0.1, v_rms=0.01), 0.25)
    >>> cs.export_c(design, precision="float", name="tank").save("tank.h")
    """
    check_design(design)
    choice("precision", precision, get_args(Precision))
    if not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,30}", name)):
        raise InputError(f"name must be a C identifier of up to 31 characters; got {name!r:.60}")

    trigger = design.trigger
    if trigger.link or trigger.grid is not None or design.estimator.delay or design.plant.wraps:
        raise InputError("the C export does not take this design's link yet")
    if trigger.sends_estimate and (design.row_bounds is not None or not design.link.is_perfect):
        raise InputError("the C export does not take this design's budget yet")
    warnings = promise_warnings(design)
    heartbeats = _heartbeats(design, max_seconds, warnings)
    parts = [
        _preamble(design, precision),
        _timer(design, heartbeats),
        _trigger(design, precision),
        *_ends(design, precision, warnings),
    ]
    warnings += mismatch_warnings(design)
    if precision == "float":
        warnings.append(single_precision_warning(design))
    warnings = list(dict.fromkeys(warnings))

    guard = f"{name.upper()}_H"
    sections = [
        header_comment(design, heartbeats, warnings),
        f"#ifndef {guard}\n#define {guard}\n",
        *(_filled(part, name) for part in parts),
        "#endif\n",
    ]
    return Export("\n".join(sections), tuple(warnings))


def _heartbeats(design: Design, max_seconds: float | None, warnings: list[str]) -> list[float]:
    """Each trigger's heartbeat, in periods."""
    if max_seconds is None:
        return np.broadcast_to(design.trigger.max_interval, design.deltas.size).tolist()
    if (dt := design.plant.dt) is None:
        raise InputError("max_seconds needs the plant's dt; or design with max_interval, in steps")
    heartbeats: list[float] = []
    for i in range(design.deltas.size):
        wanted = overridden(designed_timers(design, i), None, max_seconds)
        kept = whole_periods(wanted, dt)
        warnings += timer_warnings(design, i, wanted, kept)
        heartbeats.append(round(kept.heartbeat / dt))
    return heartbeats


def _preamble(design: Design, precision: Precision) -> _Part:
    plant = design.plant
    fields = {
        "states": plant.n_states,
        "inputs": plant.n_inputs,
        "sensors": plant.n_sensors,
        "feedthrough": int(plant.D.any()),
        "triggers": design.deltas.size,
        "precision": precision,
        "mantissa_macro": "FLT_MANT_DIG" if precision == "float" else "DBL_MANT_DIG",
        "mantissa_digits": 24 if precision == "float" else 53,
    }
    return _Part("preamble", fields)


def _timer(design: Design, heartbeats: list[float]) -> _Part:
    def periods(steps: float) -> str:
        return f"{0 if steps == math.inf else int(min(steps, LONGEST_INTERVAL))}UL"

    minimum = np.broadcast_to(getattr(design.trigger, "min_interval", 1), len(heartbeats))
    return _Part(
        "timer",
        {"min_interval": _braced(minimum, periods), "max_interval": _braced(heartbeats, periods)},
    )


def _trigger(design: Design, precision: Precision) -> _Part:
    def at_most(values: ArrayLike) -> list[float]:
        exact = np.asarray(values).tolist()
        return [single_at_most(value) for value in exact] if precision == "float" else exact

    trigger = design.trigger
    if isinstance(trigger, SendOnDelta):
        fields = _constants(precision, delta=at_most(design.deltas))
        return _Part("deadband", fields | {"comparison": ">" if trigger.strict else ">="})
    accounts = trigger._accounts(design.plant)
    horizons = np.broadcast_to(accounts.horizon, design.deltas.size)
    if precision == "float":
        check_adaptive_range(design.deltas, horizons, accounts.cap)
    allowances = at_most(design.deltas**2)
    return _Part(
        "adaptive", _constants(precision, allowance=allowances, horizon=horizons, cap=accounts.cap)
    )


def _ends(design: Design, precision: Precision, warnings: list[str]) -> list[_Part]:
    """The sensor and, where it can be exported, the receiver."""
    trigger, observer = design.trigger, design.estimator
    if isinstance(trigger, ModelTrigger):
        W = np.eye(design.plant.n_states) if trigger.weights is None else trigger.weights
        node = _constants(precision, gain=trigger.gain, W=W) | {"weight_rows": len(W)}
        return [
            _plant(design, precision, warnings),
            _Part("model_observer", {}),
            _Part("model_sensor", node),
        ]

    holds_last = trigger.reference == "last"
    if not holds_last and (
        trigger.gain is None or design.L1 is None or not np.array_equal(trigger.gain, design.L1)
    ):
        raise InputError(
            "this design's sensor compares each sample with the estimator's prediction, but has "
            "no copy of that estimator, so it needs a return link. Design with "
            "reference='prediction' and a certified method."
        )
    sensor = _Part("last_sensor" if holds_last else "prediction_sensor", {})
    if not isinstance(observer, GainScheduledObserver):
        warnings.append(
            "Only the sensor is exported. The promise needs the receiver to run "
            f"{type(observer).__name__}, as StreamEstimator and OnlineEstimator do."
        )
        return [sensor]
    gains = _constants(precision, L0=observer.L0, L1=observer.L1)
    receiver = _Part("observer", gains | {"holds_last": int(holds_last)})
    return [_plant(design, precision, warnings), receiver, sensor]


def _plant(design: Design, precision: Precision, warnings: list[str]) -> _Part:
    ends = design.plant, design.trigger, design.estimator
    plant, left_out, _ = deployed_plant(*ends, design.weights)
    if left_out.any():
        states = ", ".join(f"x[{index}]" for index in np.flatnonzero(left_out))
        warnings.append(
            f"Do not use {states}. A growing mode that no sensor sees and no weight counts is "
            "left out of the model, since it would overflow and spoil the other states."
        )
    arrays = {key: getattr(plant, key) for key in ("A", "Bu", "C", "D", "u0", "y0")}
    return _Part("plant", _constants(precision, **arrays))


def _constants(precision: Precision, **arrays: ArrayLike) -> dict[str, object]:
    def literal(value: float) -> str:
        if value == math.inf:
            return f"({precision})INFINITY"
        if precision == "double":
            return repr(float(value))
        if abs(value) > SINGLE_MAX:
            raise InputError(f"{value:g} does not fit in a float; use precision='double'")
        return f"{float(np.float32(value)):.8e}f"

    return {key: _braced(values, literal) for key, values in arrays.items()}


def _braced(values: ArrayLike, literal: Callable[[float], str]) -> str:
    array = np.asarray(values)
    if array.ndim == 0:
        return literal(array.item())
    if array.ndim == 1:
        return "{" + ", ".join(map(literal, array.tolist())) + "}"
    return "{\n" + "".join(f"    {_braced(row, literal)},\n" for row in array) + "}"


def _filled(part: _Part, name: str) -> str:
    text = resources.files(__package__).joinpath(f"c/{part.template}.c.in").read_text("ascii")
    return Template(text).substitute(part.fields, name=name, NAME=name.upper())
