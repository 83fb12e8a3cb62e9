"""What the link does to a message, and how a receiver makes up for the delay."""

import math

import numpy as np

from .compiling import called, keep_loops_plain
from .records import PRESENT, RECEIVER, SCRATCH, Array, Dynamics, Records, State


@called
def lose(links: Records, chances: Array, message: Array, luck: Array, is_estimate: bool) -> None:
    """Each reading is a message of its own, while an estimate is lost or kept whole."""
    keep_loops_plain()
    for i in range(1 if is_estimate else len(links)):
        if math.isnan(message[i]):
            continue
        link = links[i]
        if luck[i] < chances[i, min(link["lost_in_row"], chances.shape[1] - 1)]:
            link["lost_in_row"] += 1
            for j in range(i, len(message) if is_estimate else i + 1):
                message[j] = np.nan
        else:
            link["lost_in_row"] = 0


@called
def delay(links: Records, message: Array, in_flight: Array, step: int, is_estimate: bool) -> None:
    """Replace the message with what arrives now."""
    keep_loops_plain()
    for i in range(len(message)):
        arrival = step + links[0 if is_estimate else i]["delay"]
        in_flight[arrival % len(in_flight), i] = message[i]
        message[i] = in_flight[step % len(in_flight), i]


@called
def forecast_past(dynamics: Dynamics, state: State) -> None:
    """The receiver's forecast is of the past, so it takes the input of then."""
    keep_loops_plain()
    then = state.inputs[state.counters[0]["step"] % len(state.inputs)]
    for i in range(len(dynamics.D)):
        for j in range(len(then)):
            state.outputs[RECEIVER, i] += dynamics.D[i, j] * (then[j] - state.u[j])


@called
def run_forward(dynamics: Dynamics, state: State) -> None:
    """The estimate of the present, from that of the past and the inputs since."""
    keep_loops_plain()
    (lag, p), n, step = state.inputs.shape, state.x.shape[1], state.counters[0]["step"]
    for j in range(n if step >= lag else 0):
        total = 0.0
        for i in range(n):
            total += state.x[RECEIVER, i] * dynamics.ahead[i, j]
        for age in range(lag if p else 0):
            for i in range(p):
                total += (
                    state.inputs[(step - 1 - age) % lag, i] * dynamics.ahead[n + age * p + i, j]
                )
        state.vectors[PRESENT, j] = total


@called
def advance_past(dynamics: Dynamics, state: State) -> None:
    """Predict the present, and leave in SCRATCH the next past, which waits out the first delay."""
    keep_loops_plain()
    (lag, p), n, step = state.inputs.shape, state.x.shape[1], state.counters[0]["step"]
    past, present, scratch = state.x[RECEIVER], state.vectors[PRESENT], state.vectors[SCRATCH]
    _predict(dynamics, present, state.u, scratch)
    for j in range(n):
        present[j], scratch[j] = scratch[j], past[j]
    if step >= lag:
        _predict(dynamics, past, state.inputs[step % lag], scratch)
    for i in range(p):
        state.inputs[step % lag, i] = state.u[i]


@called
def _predict(dynamics: Dynamics, x: Array, u: Array, out: Array) -> None:
    keep_loops_plain()
    for j in range(len(dynamics.A_T)):
        out[j] = 0.0
        for i in range(len(dynamics.A_T)):
            out[j] += x[i] * dynamics.A_T[i, j]
        for i in range(len(u)):
            out[j] += u[i] * dynamics.Bu_T[i, j]
