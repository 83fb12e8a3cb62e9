"""One step after another: plant, sensor, link and estimator."""

import math

from . import diffuse, kalman, ledger, link
from .algebra import add_scaled, clear, combine_rows, multiply
from .compiling import called, entry_point, inlined, keep_loops_plain
from .receiver import correct_observer, list_readings, remember_messages
from .records import (
    ACT,
    CARRY,
    COPY,
    CORRECT,
    FORECAST,
    IGNORE,
    NODE,
    PLANT,
    PREDICT,
    PREDICTION,
    PRESENT,
    RECEIVER,
    RUN_MODEL,
    SCRATCH,
    SENSE,
    VECTOR_WIDTH,
    WHOLE_STEP,
    Array,
    Belief,
    Dynamics,
    Filter,
    History,
    Scheme,
    State,
    Totals,
    Work,
)
from .sensor import age_references, send_estimate, send_readings


@inlined
def _apply_feedback(dynamics: Dynamics, state: State, xhat: Array, n: int, p: int) -> None:
    keep_loops_plain()
    for i in range(p if len(dynamics.feedback) else 0):
        for j in range(n):
            state.u[i] -= dynamics.feedback[i, j] * xhat[j]


@inlined
def _forecast(
    dynamics: Dynamics, scheme: Scheme, state: State, n: int, m: int, p: int, rows: int
) -> None:
    """The output that each state implies."""
    keep_loops_plain()
    for i in range(m):
        offset = scheme.settings[i]["y0"]
        if dynamics.has_feedthrough:
            for j in range(p):
                offset += dynamics.D[i, j] * state.u[j]
        for row in range(rows):
            total = offset
            for j in range(n):
                total += dynamics.C[i, j] * state.x[row, j]
            state.outputs[row, i] = total


@inlined
def _advance(dynamics: Dynamics, scheme: Scheme, state: State, n: int, p: int, rows: int) -> None:
    """x ← A x + Bu u, for the plant and every estimate in one product."""
    keep_loops_plain()
    x = state.x
    # A sensor that predicts must keep the receiver's estimate to the last bit.
    alike = scheme.reference == PREDICTION
    multiply(x, dynamics.A_T, state.next_x, rows, n, n + -n % VECTOR_WIDTH, alike)
    for row in range(rows):
        for j in range(n):
            x[row, j] = state.next_x[row, j]
    for i in range(p):
        if state.u[i] != 0:
            for row in range(rows):
                for j in range(n):
                    x[row, j] += dynamics.Bu_T[i, j] * state.u[i]


@called
def _mismatch(row: Array, state: State) -> float:
    """What the true plant adds to one of the model's states or outputs."""
    keep_loops_plain()
    total, n = row[-1], state.x.shape[1]
    for j in range(len(row) - 1):
        total += row[j] * (state.x[PLANT, j] if j < n else state.u[j - n])
    return total


@inlined
def _tally(
    state: State, xhat: Array, totals: Totals, history: History, k: int, n: int, m: int
) -> None:
    keep_loops_plain()
    for j in range(n):
        history.error[k, j] = state.x[PLANT, j] - xhat[j]
        totals.state_square[j] += state.x[PLANT, j] * state.x[PLANT, j]
    for j in range(history.error.shape[1] - n):
        history.error[k, n + j] = state.x[PLANT, j] if j < n else state.u[j - n]
    for i in range(m):
        sender, tally = state.senders[i], totals.tallies[i]
        if sender["age"] == 0:
            tally["sent"] += 1
        tally["deviation_square"] += sender["unsent"]
        tally["step_size"] += abs(sender["y"] - sender["previous_y"])
        sender["previous_y"] = sender["y"]


@called
def _record(state: State, xhat: Array, history: History, k: int, is_estimate: bool) -> None:
    keep_loops_plain()
    for j in range(state.x.shape[1]):
        history.x[k, j] = state.x[PLANT, j]
        history.xhat[k, j] = xhat[j]
    for j in range(len(state.u)):
        history.u[k, j] = state.u[j]
    for i in range(len(state.senders)):
        sample, sender, channel = history.samples[k, i], state.senders[i], 0 if is_estimate else i
        sample["y"] = sender["y"]
        sample["reference"] = sender["reference"]
        sample["deviation"] = sender["deviation"]
        sample["threshold"] = sender["threshold"]
        sample["prediction"] = state.outputs[RECEIVER, i]
        sample["variance"] = state.listeners[i]["variance"] + state.listeners[i]["diffuse_variance"]
        sample["sent"] = sender["age"] == 0
        sample["lost"] = sender["age"] == 0 and state.links[channel]["lost_in_row"] > 0
        sample["received"] = not math.isnan(state.message[channel])


@inlined
def _correct_kalman(
    scheme: Scheme,
    model: Filter,
    belief: Belief,
    state: State,
    totals: Totals,
    rank: int,
    n: int,
    m: int,
    width: int,
) -> None:
    keep_loops_plain()
    add_scaled(totals.prior, 1.0, belief.joint, n * width)
    if rank:
        diffuse.add_square(totals.prior, belief.diffuse[:rank], n)
    for i in range(m):
        state.listeners[i]["variance"] = belief.joint[n + i, n + i]
        wide = diffuse.variance(belief.diffuse[:rank], n + i) if rank else 0.0
        state.listeners[i]["diffuse_variance"] = wide
    clear(belief.shift, width)
    for index in range(list_readings(scheme, state, belief.readings, m)):
        reading = belief.readings[index]
        kalman.take_reading(reading, model, state.listeners, belief, rank, n, m, width)
    if kalman.is_banded(model, n):
        combine_rows(model.basis, belief.shift, belief.cross, n, width)
    for j in range(n):
        state.x[RECEIVER, j] += belief.cross[j] if kalman.is_banded(model, n) else belief.shift[j]
    add_scaled(totals.posterior, 1.0, belief.joint, n * width)
    if rank:
        diffuse.add_square(totals.posterior, belief.diffuse[:rank], n)


@inlined
def _run_steps(work: Work, n: int, m: int, p: int, rows: int, width: int, is_plain: bool) -> None:
    keep_loops_plain()
    dynamics, scheme, model, belief, state, block, totals, history, stages = work
    stages = WHOLE_STEP if is_plain else stages
    has_feedthrough = dynamics.has_feedthrough and not is_plain
    has_delay = len(state.in_flight) > 0 and not is_plain
    has_lag = len(state.inputs) > 0 and not is_plain
    has_mismatch = len(dynamics.mismatch) > 0 and not is_plain
    is_whole = scheme.is_whole and not is_plain
    counters, has_plant = state.counters[0], len(block.disturbance) > 0
    is_node, is_kalman = rows > NODE, scheme.silence >= IGNORE
    xhat = state.vectors[PRESENT] if has_lag else state.x[RECEIVER]
    for k in range(len(block.v)):
        rank = 0 if is_plain else counters["diffuse_rank"]
        # A step that is run in several calls keeps the input that its first call set.
        if stages & FORECAST or not has_plant:
            for i in range(p):
                state.u[i] = block.u[k, i] if len(block.u) else 0.0
        if stages & FORECAST:
            # With feedthrough, feedback of the corrected estimate would be an algebraic loop.
            if has_feedthrough:
                _apply_feedback(dynamics, state, xhat, n, p)
            _forecast(dynamics, scheme, state, n, m, p, rows)
            for i in range(m if has_mismatch else 0):
                state.outputs[PLANT, i] += _mismatch(dynamics.mismatch[n + i], state)
            if has_lag and has_feedthrough:
                link.forecast_past(dynamics, state)
        for i in range(m):
            state.senders[i]["y"] = block.v[k, i] + (state.outputs[PLANT, i] if has_plant else 0.0)
        if stages & SENSE and is_node:
            send_estimate(scheme, state, n, m)
        elif stages & SENSE:
            chance = block.chance[k] if len(block.chance) else 0.0
            send_readings(scheme, state, chance, rows > COPY, n, m, is_plain)
        if stages & CARRY and len(block.luck):
            link.lose(state.links, scheme.loss_chances, state.message, block.luck[k], is_whole)
        if stages & CARRY and has_delay:
            link.delay(state.links, state.message, state.in_flight, counters["step"], is_whole)
        if stages & CORRECT and is_whole and scheme.silence == RUN_MODEL:
            if math.isfinite(state.message[0]):
                for j in range(n):
                    state.x[RECEIVER, j] = state.message[j]
        elif stages & CORRECT:
            age_references(scheme, state.listeners, state.outputs, RECEIVER, m)
            if is_kalman:
                _correct_kalman(scheme, model, belief, state, totals, rank, n, m, width)
            else:
                correct_observer(scheme, state, n, m)
            remember_messages(dynamics, state, n, m, p)
        if stages & CORRECT and has_lag:
            link.run_forward(dynamics, state)
        if stages & ACT:
            if not has_feedthrough:
                _apply_feedback(dynamics, state, xhat, n, p)
            if has_plant:
                _tally(state, xhat, totals, history, k, n, m)
            if len(history.x):
                _record(state, xhat, history, k, is_whole)
        if stages & PREDICT:
            for j in range(n if has_mismatch else 0):
                block.disturbance[k, j] += _mismatch(dynamics.mismatch[j], state)
            if has_lag:
                link.advance_past(dynamics, state)
            _advance(dynamics, scheme, state, n, p, rows)
            for j in range(n if has_lag else 0):
                state.x[RECEIVER, j] = state.vectors[SCRATCH, j]
            if is_node and scheme.is_lossy:
                ledger.run_memory_forward(state.memory, dynamics.A_T)
            if has_plant:
                for j in range(n):
                    state.x[PLANT, j] += block.disturbance[k, j]
            if is_kalman:
                kalman.propagate(model, belief, counters["step"], n, m, width)
            if rank:
                counters["diffuse_rank"] = kalman.propagate_diffuse(model, belief, rank)
            counters["step"] += 1


@called
def _run_any_size(work: Work) -> None:
    keep_loops_plain()
    (m, n), state = work.dynamics.C.shape, work.state
    _run_steps(work, n, m, len(state.u), len(state.x), work.belief.joint.shape[1], False)


@inlined
def _is_plain(work: Work) -> bool:
    """Whole steps, with none of the extras that most runs do without."""
    state = work.state
    extras = len(state.x) - COPY + len(state.in_flight) + state.counters[0]["diffuse_rank"]
    extras += len(state.inputs) + len(state.memory[0]) + len(work.dynamics.mismatch)
    extras += len(work.scheme.grid)
    return work.stages == WHOLE_STEP and not work.dynamics.has_feedthrough and extras == 0


@called
def _run_tiny(work: Work, n: int, p: int) -> None:
    """Loop overhead is most of a tiny plant's step, so those get copies with their sizes fixed."""
    if n == 1:
        _run_steps(work, 1, 1, int(p > 0), COPY, VECTOR_WIDTH, True)
    elif n == 2:
        _run_steps(work, 2, 1, int(p > 0), COPY, VECTOR_WIDTH, True)
    else:
        _run_steps(work, 3, 1, int(p > 0), COPY, VECTOR_WIDTH, True)


@entry_point
def run_block(work: Work) -> None:
    """Run `work.stages` of one step for each row of the block."""
    (m, n), p = work.dynamics.C.shape, len(work.state.u)
    if n > 3 or m > 1 or p > 1 or not _is_plain(work):
        _run_any_size(work)
    else:
        _run_tiny(work, n, p)
