"""A design's sensor in a long run, heard through a link and a receiver that are written here.

The package moves the plant and says when its sensor sent. What each message held, which were
lost, and what the receiver made of the rest are all worked out afresh.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

import codesign as cs

from .budget_cases import ALWAYS, COST, RATE, SHARE, BudgetCase
from .budget_checker import Target, assumes_even_deviation, lag_of
from .cases import Array
from .checker import FALSE, PROVED, Finding

STEPS, BURN_IN, BATCHES = 60_000, 10_000, 20
# A figure is over its limit if it passes it by this many standard errors, and by this part: a
# ledger may spend what it saved in the burn-in.
STANDARD_ERRORS, SAVINGS = 4.5, 0.02
# Bounded noise sits at its limits, and changes sign after up to this many steps.
LONGEST_PUSH = 100


def check_run(
    design: cs.Design, case: BudgetCase, limits: Array, target: Target
) -> tuple[Finding, float | None]:
    """With the part of its limit that the worst figure of the error took, if a run can show it."""
    # Gaussian noise keeps to no slew limit, and need not spread a deviation evenly.
    is_covered = not ("max_slew" in case.options or assumes_even_deviation(case))
    is_covered &= np.array_equal(design.L0, design.L1)
    if not is_covered and case.kind != RATE:
        return Finding(PROVED), None
    rng, plant, scenario = np.random.default_rng([case.seed, 2]), case.plant, {}
    if case.feedback is not None:
        scenario["feedback"] = case.feedback
    if case.kind == ALWAYS:
        scenario |= {"w": _pushes(rng, plant.w_max), "v": _pushes(rng, plant.v_max)}
    try:
        run = cs.simulate(design, steps=STEPS, seed=rng, traces=True, **scenario).traces
    except cs.DivergenceError as error:
        return Finding(FALSE, str(error)), None
    x, y, u, sent = run.x[0], run.y[0], run.u[0], run.sent[0]
    figures, usage = {}, None
    if is_covered:
        heard = np.column_stack([arrivals(rng, each, case.runs) for each in sent.T])
        xhat = estimates(design, y, u, heard, lag_of(case), case.counted)
        errors = ((x[:, case.counted] - xhat) @ target.W[:, case.counted].T / target.limits)[
            BURN_IN:
        ]
        if case.kind == ALWAYS:
            usage = np.abs(errors).max()
            return Finding(PROVED if usage <= 1 else FALSE, f"a peak is at {usage:.6g}"), usage
        squares = errors**2 if case.has_rows else np.sum(errors**2, axis=1, keepdims=True)
        figures["error"] = (squares > 1) / (1 - case.share) if case.kind == SHARE else squares
        usage = figures["error"].mean(axis=0).max()
    if case.kind == RATE:
        figures["rate"] = sent[BURN_IN:].mean(axis=1, keepdims=True) / limits
    if case.kind == COST:
        cost = np.sum((x / case.x_unit) ** 2, axis=1) + case.input_weight * np.sum(u**2, axis=1)
        figures["cost"] = cost[BURN_IN:, None] / (limits * target.full_cost)
    for name, values in figures.items():
        batches = values.reshape(BATCHES, -1, values.shape[1]).mean(axis=1)
        mean, error = batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(BATCHES)
        if not np.all(mean - STANDARD_ERRORS * error <= 1 + SAVINGS):
            return Finding(FALSE, f"in a run the {name} is {mean} ± {error} of its limit"), usage
    return Finding(PROVED), usage


def arrivals(rng: Generator, sent: NDArray[np.bool_], runs: Array) -> NDArray[np.bool_]:
    """The steps whose message arrives. The first does."""
    (times,) = np.nonzero(sent)
    counts = np.append(0, np.cumsum(1 + rng.choice(len(runs), len(times), p=runs / runs.sum())))
    heard = np.zeros_like(sent)
    heard[times[counts[counts < len(times)]]] = True
    return heard


def estimates(
    design: cs.Design, y: Array, u: Array, heard: NDArray[np.bool_], lag: int, counted: NDArray
) -> Array:
    """The receiver's estimate of the `counted` states, from a start at zero."""
    plant, trigger, steps = design.plant, design.trigger, np.arange(len(y))
    A, C, pushes = plant.A[np.ix_(counted, counted)], plant.C[:, counted], u @ plant.Bu[counted].T
    newest = np.maximum.accumulate(np.where(heard, steps[:, None], 0))
    is_model = isinstance(trigger, cs.ModelTrigger)
    L = (trigger.gain if is_model else design.L0)[counted]
    readings = y if is_model else np.take_along_axis(_rounded(y, trigger.grid), newest, axis=0)
    kept = np.eye(len(A)) - L @ C
    xhat = _response(kept @ A, _delayed(pushes) @ kept.T + readings @ L.T, steps)
    if is_model:
        rounding = xhat - _rounded(xhat, None if trigger.grid is None else trigger.grid[counted])
        surprises = xhat - _delayed(xhat @ A.T + pushes)
        xhat -= _response(A, np.where(heard[:, :1], rounding, surprises), steps - newest[:, 0])
    for _ in range(lag):
        xhat = _delayed(xhat @ A.T + pushes)
    return xhat


def _response(F: Array, inputs: Array, ages: NDArray) -> Array:
    """Of s⁺ = F s + the next input, which started afresh `ages` steps ago. It sums by doubling."""
    states, span = inputs.copy(), 1
    while span <= ages.max() and F.any():
        states[span:] += np.where(ages[span:, None] >= span, states[:-span] @ F.T, 0)
        F, span = F @ F, 2 * span
        F[np.abs(F) < np.sqrt(np.finfo(float).tiny)] = 0  # subnormal numbers are slow
    return states


def _delayed(signal: Array) -> Array:
    return np.vstack((0 * signal[:1], signal[:-1]))


def _rounded(values: Array, grid: Array | None) -> Array:
    if grid is None:
        return values
    lowest, step, _ = grid.T
    if not step.any():
        return values.astype(np.float32).astype(float)
    return lowest + step * np.round((values - lowest) / step)


def _pushes(rng: Generator, bounds: Array) -> Array:
    turns = rng.random((STEPS, len(bounds))) < 1 / rng.integers(1, LONGEST_PUSH, len(bounds))
    return bounds * (-1.0) ** turns.cumsum(axis=0)
