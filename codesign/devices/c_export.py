"""A design as one C99 header, with no dependencies and no allocation.

The parts in c/ serve every design, and the design's sensor adds its own. A template has
`${fields}`, and lines `%if a`, `%if a or b`, `%if not a or b` (neither), `%else` and `%end`. A flag
that no part sets is false.
"""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from string import Template
from typing import Any, Literal, get_args

import numpy as np

from ..errors import InputError
from ..model.arguments import choice
from ..model.design import Design
from ..model.plant import limits_of
from ..model.sensor import CPart
from ..numerics.arrays import SINGLE_MAX, SINGLE_ROUNDOFF, Array, listed
from ..numerics.equations import gramian, spectral_radius
from ..receiver.codec import FLAG, SILENCE, Codec
from ..receiver.setup import longest_silences
from ..simulation.hidden_modes import deployed_plant
from ..simulation.kernel.records import DEAD_SHARE, LEAST_LEVEL, TOLERANCE_DEBT
from .device import designed_timers, overridden, timer_warnings, whole_periods
from .export import Export, block_comment, check_design, promise_warnings, single_at_most

Precision = Literal["float", "double"]
LONGEST_INTERVAL = 2**32 - 1
# In a float: of a stored constant, its product and the sum that it joins.
ROUNDING = 3 * SINGLE_ROUNDOFF
BUDGET_SHARE = 0.1
# Keeps the bound on a sum of errors finite for a deadbeat observer.
LEAST_DECAY = 0.25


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
        With any sensor, budget and link.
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
        If the kind of sensor has no C, or a number does not fit `precision`.

    Examples
    --------
    >>> design = cs.design_observer(cs.Plant(A=0.9, C=1, w_rms=0.1, v_rms=0.01), 0.25)
    >>> cs.export_c(design, precision="float", name="tank").save("tank.h")
    """
    check_design(design)
    choice("precision", precision, get_args(Precision))
    if not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,30}", name)):
        raise InputError(f"name must be a C identifier of up to 31 characters; got {name!r:.60}")

    plant, is_single = design.plant, precision == "float"
    own_parts = design._sensor.c_parts(plant, design.trigger, design.estimator, is_single)
    warnings = promise_warnings(design)
    heartbeats = _heartbeats(design, max_seconds, warnings)
    parts = [
        _preamble(design, precision, len(heartbeats)),
        *_numbers(design, precision),
        _timer(design, heartbeats),
        *_plant(design, warnings),
        *own_parts,
        *([] if design.feedback is None else [_part("feedback", K=design.feedback, u0=plant.u0)]),
    ]
    if design.is_sensitive_to_rounding:
        warnings.append(
            "On this plant any difference between the two ends can grow unseen, even one of "
            "rounding. Run this header at both, with the same u and -ffp-contract=off, and send "
            "every bit of each value. sensor='model' has no such need."
        )
    if is_single:
        warnings.append(_single_precision_warning(design))
    warnings = list(dict.fromkeys(warnings))

    values = {key: value for part in parts for key, value in part.fields.items()}
    if is_single:
        for key in (key for part in parts for key in part.thresholds):
            values[key] = [single_at_most(each) for each in values[key].tolist()]
    values |= {"name": name, "NAME": name.upper()}
    sections = [
        _comment(design, heartbeats, warnings),
        f"#ifndef {name.upper()}_H\n#define {name.upper()}_H\n",
        *(_filled(part.template, values, precision) for part in parts),
        "#endif\n",
    ]
    return Export("\n".join(sections), tuple(warnings))


def _part(template: str, **fields: Any) -> CPart:
    return CPart(Path(__file__).with_name("c") / f"{template}.c.in", fields)


def _heartbeats(design: Design, max_seconds: float | None, warnings: list[str]) -> Array:
    """Each sender's heartbeat, in periods."""
    senders = 1 if design.trigger.sends_estimate else design.plant.n_sensors
    if max_seconds is None:
        return np.broadcast_to(design.trigger.max_interval, senders)
    if (dt := design.plant.dt) is None:
        raise InputError("max_seconds needs the plant's dt; or design with max_interval, in steps")
    heartbeats = np.zeros(senders)
    for i in range(senders):
        wanted = overridden(designed_timers(design, i), None, max_seconds)
        kept = whole_periods(wanted, dt)
        warnings += timer_warnings(design, i, wanted, kept)
        heartbeats[i] = round(kept.heartbeat / dt)
    return heartbeats


def _preamble(design: Design, precision: Precision, senders: int) -> CPart:
    plant = design.plant
    return _part(
        "preamble",
        states=plant.n_states,
        inputs=plant.n_inputs,
        sensors=plant.n_sensors,
        feedthrough=int(plant.D.any()),
        triggers=senders,
        numbers=len(design.trigger._message_names(plant)),
        precision=precision,
        mantissa_macro="FLT_MANT_DIG" if precision == "float" else "DBL_MANT_DIG",
        mantissa_digits=24 if precision == "float" else 53,
        least_level=LEAST_LEVEL,
        tolerance_debt=TOLERANCE_DEBT,
    )


def _numbers(design: Design, precision: Precision) -> list[CPart]:
    """Which numbers are valid, and how a message holds them."""
    plant, codec = design.plant, Codec(design)
    lowest, steps, widths = codec._grid.T
    # -ffast-math may drop a comparison with infinity.
    most = SINGLE_MAX if precision == "float" else np.finfo(float).max
    ranges = _part(
        "ranges",
        has_ranges=bool(plant.ranges),
        reading_range=limits_of(plant, plant.outputs, is_message=False).clip(-most, most),
        message_range=limits_of(plant, codec._names, is_message=True).clip(-most, most),
        has_wraps=bool(plant.wraps),
        period=[float(plant.wraps.get(name, 0)) for name in plant.outputs],
    )
    packing = _part(
        "codec",
        bytes=codec.size,
        rounds=design.trigger.grid is not None,
        has_steps=steps.any(),
        width=widths.astype(int),
        top=codec._tops.astype(int),
        lowest=lowest,
        highest=lowest + codec._tops * steps,
        step=steps,
        silence=SILENCE,
        flag=FLAG,
    )
    return [ranges, packing]


def _timer(design: Design, heartbeats: Array) -> CPart:
    def periods(steps: Array) -> Any:
        return np.where(steps == math.inf, 0, np.minimum(steps, LONGEST_INTERVAL)).astype(np.uint32)

    return _part(
        "timer",
        min_interval=periods(np.broadcast_to(design.trigger.min_interval, len(heartbeats))),
        max_interval=periods(heartbeats),
        has_heartbeat=np.isfinite(heartbeats).any(),
        patience=periods(DEAD_SHARE * heartbeats[0]),
    )


def _plant(design: Design, warnings: list[str]) -> list[CPart]:
    if (estimator := design.estimator).is_kalman:
        warnings.append(
            "Only the sensor is exported. The promise needs the receiver to run "
            f"{type(estimator).__name__}, as StreamEstimator and OnlineEstimator do."
        )
        return []
    plant, left_out, _ = deployed_plant(design.plant, design.trigger, estimator, design.weights)
    if left_out.any():
        states = ", ".join(f"x[{index}]" for index in np.flatnonzero(left_out))
        warnings.append(
            f"Do not use {states}. A growing mode that no sensor sees and no weight counts is "
            "left out of the model, since it would overflow and spoil the other states."
        )
    arrays = {key: getattr(plant, key) for key in ("A", "Bu", "C", "D", "u0", "y0")}
    return [_part("plant", delay=estimator.delay, **arrays)]


def _filled(template: Path, values: Mapping[str, Any], precision: Precision) -> str:
    lines, conditions = [], []
    for line in template.read_text("ascii").splitlines(keepends=True):
        if line.startswith("%if "):
            words = line.split()
            conditions.append(any(values.get(word) for word in words) != ("not" in words))
        elif line.startswith(("%else", "%end")):
            last = conditions.pop()
            conditions += [not last] if line.startswith("%else") else []
        elif all(conditions):
            lines.append(line)
    text = Template("".join(lines))
    return text.substitute(
        {key: _literal(values[key], precision) for key in text.get_identifiers()}
    )


def _literal(value: Any, precision: Precision) -> str:
    if np.ndim(value) > 1:
        return "{\n" + "".join(f"    {_literal(row, precision)},\n" for row in value) + "}"
    if np.ndim(value) == 1:
        return "{" + ", ".join(_literal(each, precision) for each in value) + "}"
    if (kind := np.asarray(value).dtype.kind) != "f":
        return str(value).lower() if kind == "b" else f"{value}{'UL' * (kind == 'u')}"
    if math.isinf(value):
        return f"{'-' * int(value < 0)}({precision})INFINITY"
    if precision == "double":
        return repr(float(value))
    if abs(value) > SINGLE_MAX:
        raise InputError(f"{value:g} does not fit in a float; use precision='double'")
    return f"{float(np.float32(value)):.8e}f"


def _comment(design: Design, heartbeats: Array, warnings: list[str]) -> str:
    """The promise, and what happens when the link fails."""
    plant, promise, link = design.plant, design.promise, design.link
    cover = "The design allows for no lost message."
    if link.is_lossy or link.max_lost.any():
        cover = "The design allows for the losses that it assumes, and for no more."
    if design.trigger.link is not None:
        cover += " The sensor books their odds, and repeats itself with no acknowledgement."
    lines = [
        f"Written by sod-codesign: a {design.method} design for {design._goal.budget}.",
        "",
        promise.statement,
        *(f"- {assumption}" for assumption in promise.assumptions),
        *(f"Note: {note}" for note in design.notes),
        *(f"Warning: {warning}" for warning in warnings),
        "",
        f"{cover} {design._sensor.after_loss()}",
        _heartbeat_note(design, heartbeats),
        "",
    ]
    if plant.dt is not None:
        lines.append(f"Sampling period: {plant.dt:.9g} s")
    for letter, names in (("y", plant.outputs), ("u", plant.inputs), ("x", plant.states)):
        for index, label in enumerate(names):
            unit = f" ({plant.units[label]})" if label in plant.units else ""
            lines.append(f"{letter}[{index}]: {label}{unit}")
    return block_comment(lines)


def _heartbeat_note(design: Design, heartbeats: Array) -> str:
    if math.inf in heartbeats:
        return (
            "With no heartbeat, a resting plant may never send that next message, and a dead "
            "sensor looks steady. Add one with the design's max_interval, or max_seconds."
        )
    longest = longest_silences(design, heartbeats)
    return (
        f"The heartbeat sends at least every {listed(heartbeats)} periods. After more than "
        f"{listed(longest)} with no message, which allows for the link, take the sensor as missing."
    )


def _single_precision_warning(design: Design) -> str:
    sentences = ["The promise is for exact arithmetic, and a float keeps seven digits."]
    if not design.trigger.has_band:
        sentences.append("The trigger keeps its allowance to a few parts in a million.")
    if design.plant.wraps:
        sentences.append("An angle that keeps turning one way grows, and so loses digits.")
    return " ".join([*sentences, _observer_limits(design)])


def _observer_limits(design: Design) -> str:
    # A model node measures the receiver's own rounding as part of the gap, so only its gain counts.
    if not (gains := [gain for gain in (design._silent_gain, design.L1) if gain is not None]):
        return "Use double unless Delta is at least 10^-5 of the readings."
    limits = np.min([_signal_limits(design, gain) for gain in gains], axis=0)
    if not (limits > 0).all():
        return "At this operating point that can break the promise. Use double."
    states, inputs = np.split(limits, [design.plant.n_states])
    of_inputs = f" and the inputs within {listed(inputs)}" if inputs.size else ""
    return (
        f"Rounding adds up to about {BUDGET_SHARE:.0%} of the budget to the error while the "
        f"states, counted from the operating point, stay within {listed(states)}{of_inputs}, and "
        "more in proportion beyond. If they can be larger, use double."
    )


def _signal_limits(design: Design, gain: Array) -> Array:
    """A limit for each state and, with feedthrough, for each input.

    Rounding is no white noise: it can push one way for good, and a slow pole adds that up.
    """
    plant, W, identity = design.plant, design.weights, np.eye(design.plant.n_states)
    feedthrough = np.abs(plant.D if plant.D.any() else plant.D[:, :0])
    correction = identity - gain @ plant.C
    error_dynamics = correction @ plant.A
    if (radius := spectral_radius(error_dynamics)) >= 1:
        return np.zeros(plant.n_states + feedthrough.shape[1])
    # By Cauchy-Schwarz, this bounds the sum over k of the error that a unit push leaves k steps on.
    decay = max(radius, LEAST_DECAY)
    observability = gramian(error_dynamics.T / math.sqrt(decay), W.T @ W)
    per_estimate = ROUNDING * np.sqrt(np.abs(observability.diagonal()) / (1 - decay))
    per_prior = per_estimate @ np.abs(correction)
    per_reading = per_estimate @ np.abs(gain)

    at_rest = per_prior @ np.abs(plant.Bu) @ np.abs(plant.u0)
    at_rest += per_reading @ (np.abs(plant.y0) + np.abs(plant.D) @ np.abs(plant.u0))
    # The input's push is the part of the next state that A does not give.
    per_state = per_prior @ (np.abs(plant.A) + np.abs(identity - plant.A))
    per_state += per_estimate + per_reading @ np.abs(plant.C)
    per_signal = np.concatenate([per_state, per_reading @ feedthrough])
    share = (BUDGET_SHARE * design._goal.scale - at_rest) / per_signal.size
    # A signal that does not reach the error has no limit.
    with np.errstate(divide="ignore"):
        return share / per_signal
