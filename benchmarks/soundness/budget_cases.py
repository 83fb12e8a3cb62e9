"""A random plant, kind of budget, sensor and link, all fixed by a seed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are

import codesign as cs
from codesign.model.plant_parts import Discrete

from .cases import (
    FAULTS,
    FORMS,
    SOMETIMES,
    SPECTRA,
    Array,
    covariance,
    decades,
    detectable_structure,
    pick,
    units,
)

POOLED, RMS, SHARE, ALWAYS, RATE, COST = KINDS = (
    "pooled",
    "Rms",
    "Within, for a share",
    "Within, always",
    "Rate",
    "ControlCost",
)
KIND_CHANCES = (0.17, 0.2, 0.25, 0.12, 0.08, 0.18)
LOSSES = ("none", "independent", "bursts", "bounded", "record")
MAX_STATES = 6
# Runs of losses are followed to this length, which is beyond any that is drawn.
LONGEST_RUN = 600
RECORD_FRAMES = 3000
# The first budget is this part of the error that a Kalman filter has with every sample.
TOO_TIGHT = 0.5
LEAST_NOISE = 1e-9
NOISE_BOUND = 3
# For the designs that simulate their traffic.
MAX_STEPS = 200_000


@dataclass(frozen=True)
class BudgetCase:
    """`runs[j]` is the chance that j messages in a row are lost after one that arrives.

    A first request, for `first_limits`, is likely to be refused. The second is `looser` times what
    the refusal names. Only the states that are `counted` reach a sensor or a row of `W`.
    """

    seed: int
    kind: str
    plant: cs.Plant
    x_unit: Array
    counted: NDArray[np.bool_]
    W: Array
    share: float
    input_weight: float
    first_limits: Array
    looser: float
    options: dict[str, Any]
    losses: cs.Link | None
    runs: Array
    feedback: Array | None
    tags: dict[str, str]

    @property
    def has_rows(self) -> bool:
        return self.kind in (RMS, SHARE, ALWAYS)

    def budget(self, limits: Array) -> Any:
        if self.has_rows:
            return cs.Rms(limits) if self.kind == RMS else cs.Within(limits, self.share)
        if self.kind == COST:
            return cs.ControlCost(limits.item(), Q=self.x_unit**-2, R=self.input_weight)
        return cs.Rate(limits.item()) if self.kind == RATE else limits.item()

    def design(self, limits: Array) -> cs.Design:
        options = self.options | ({} if self.kind == COST else {"weights": self.W})
        if self.kind == RATE or "radio" in options:
            options |= {"seed": self.seed, "feedback": self.feedback, "max_steps": MAX_STEPS}
            options = {name: value for name, value in options.items() if value is not None}
        return cs.design_max_delta(self.plant, self.budget(limits), link=self.losses, **options)


def draw_budget_case(seed: int) -> BudgetCase:
    rng = np.random.default_rng([seed, 1])
    kind, sensor = pick(rng, KINDS, KIND_CHANCES), pick(rng, ("deadband", "adaptive", "model"))
    n, m = int(rng.integers(1, MAX_STATES + 1)), pick(rng, (1, 1, 2, 3))
    tags = {"budget": kind, "sensor": sensor, "spectrum": pick(rng, SPECTRA), "sensors": str(m)}
    while True:
        A, Bw, C, counted = detectable_structure(rng, n, m, pick(rng, FORMS), tags["spectrum"])
        if kind != COST or counted.all():
            break
    Bu = rng.normal(size=(n, rng.integers(1, n + 1))) if kind == COST else np.eye(n)
    Q = covariance(rng, decades(rng, -2, 0, Bw.shape[1]), may_be_singular=True)
    R = covariance(rng, decades(rng, -3, -0.5, m), may_be_singular=False)
    Q[0, 0] = Q[0, 0] or 0.01
    if kind == ALWAYS:
        Q, R = np.diag(Q.diagonal()), np.diag(R.diagonal())
    x_unit, y_unit = units(rng, n), units(rng, m)
    rows = np.eye(n)[counted]
    if rng.random() < 0.5:
        rows = rng.normal(size=(rng.integers(1, len(rows) + 1), len(rows))) @ rows

    noise = {COST: "white", ALWAYS: "any"}.get(kind) or pick(rng, ("white", "white", "any"))
    options = {"sensor": sensor, "noise": noise}
    options["method"] = pick(rng, ("poly_quadratic", "worst_case"))
    # The other combinations are refused, as the theory page says.
    may_owe = kind != ALWAYS and sensor != "deadband"
    if sensor == "adaptive":
        may_owe &= kind != COST and (kind, noise) != (SHARE, "white")
        may_owe &= tags["spectrum"] != "unstable"
    tags["losses"] = pick(rng, LOSSES) if may_owe else "none"
    losses, runs = _losses(rng, tags["losses"])
    options |= _timing(rng, sensor, may_owe, y_unit)
    extras = {}
    if rng.random() < SOMETIMES:
        options["radio"] = cs.LoRaWAN(7)
        extras = _radio_keywords(rng, may_owe, x_unit, y_unit)
    if kind == ALWAYS:
        w_max, v_max = (NOISE_BOUND * np.sqrt(M.diagonal()) for M in (Q, R))
        extras |= {"w_max": w_max, "v_max": v_max * y_unit}
    plant = cs.Plant(
        A=Discrete(A * (x_unit[:, None] / x_unit)),
        Bw=Bw * x_unit[:, None],
        Bu=Bu * x_unit[:, None],
        C=C * y_unit[:, None] / x_unit,
        Q=Q,
        R=R * np.outer(y_unit, y_unit),
        **extras,
    )
    is_open = tags["spectrum"] == "stable" or kind == COST or (may_owe and sensor == "adaptive")
    tags["noise"] = noise
    tags |= {key: "yes" if key in options else "no" for key in (*FAULTS, "radio")}
    kept = np.ix_(counted, counted)
    errors = _kalman_errors(A[kept], (Bw @ Q @ Bw.T)[kept], C[:, counted], R, rows[:, counted])
    first_limits = {
        POOLED: TOO_TIGHT * np.linalg.norm(errors, keepdims=True),
        RATE: decades(rng, -2, -1),
        COST: np.array([1.01]),
    }.get(kind, TOO_TIGHT * errors * decades(rng, 0, 0.5, len(rows)))
    return BudgetCase(
        seed=seed,
        kind=kind,
        plant=plant,
        x_unit=x_unit,
        counted=counted,
        W=rows / x_unit,
        share=1.0 if kind == ALWAYS else pick(rng, (0.8, 0.95, 0.99)),
        input_weight=decades(rng, -2, 1).item(),
        first_limits=first_limits,
        looser=1 + decades(rng, -2, 1).item(),
        options=options,
        losses=losses,
        runs=runs,
        feedback=None if is_open else A * np.outer(counted, counted) / x_unit,
        tags=tags,
    )


def _losses(rng: Generator, kind: str) -> tuple[cs.Link | None, Array]:
    loss, lengths = rng.uniform(0.02, 0.4), np.arange(LONGEST_RUN)
    if kind == "independent":
        return cs.Link(loss=loss), (1 - loss) * loss**lengths
    if kind == "bursts":
        burst = rng.uniform(1, 5)
        starts = loss / (1 - loss) / burst
        runs = np.append(1 - starts, starts / burst * (1 - 1 / burst) ** lengths)
        return cs.Link(loss=loss, burst=burst), runs
    if kind == "bounded":
        most = int(rng.integers(1, 5))
        runs = np.append((1 - loss) * loss ** lengths[:most], loss**most)
        return cs.Link(loss=loss, max_lost=most), runs
    if kind == "record":
        # It has a heavy tail, frames that come twice, and a counter that wraps.
        steps = np.minimum(rng.zipf(rng.uniform(2.2, 4), RECORD_FRAMES), pick(rng, (10, 30, 100)))
        counters = (2**16 - RECORD_FRAMES // 2 + np.append(0, steps.cumsum())) % 2**16
        heard = np.repeat(counters, 1 + (rng.random(len(counters)) < 0.05))
        return cs.Link.from_counters(heard), np.bincount(steps - 1) / len(steps)
    return None, np.ones(1)


def _timing(rng: Generator, sensor: str, may_owe: bool, y_unit: Array) -> dict[str, Any]:
    faults = ["delay", "min_interval"][: 1 + may_owe] if sensor != "deadband" else FAULTS
    options: dict[str, Any] = {
        fault: int(rng.integers(1, 4)) + (fault == "min_interval")
        for fault in faults
        if rng.random() < 1.5 * SOMETIMES
    }
    if sensor == "deadband" and options:
        options["max_slew"] = y_unit * decades(rng, -3, -1, len(y_unit))
    if rng.random() < SOMETIMES:
        options["max_interval"] = 200
    return options


def _radio_keywords(rng: Generator, may_owe: bool, x_unit: Array, y_unit: Array) -> dict[str, Any]:
    """A period at which the duty cycle may bind, and ranges so wide that rounding counts."""
    states, outputs = (
        [f"{name}{i}" for i in range(len(unit))] for name, unit in (("x", x_unit), ("y", y_unit))
    )
    widths = np.append(x_unit, y_unit) * decades(rng, 4, 5.5)
    ranges = {name: (-width, width) for name, width in zip(states + outputs, widths, strict=True)}
    return {
        "dt": pick(rng, (3, 60)) if may_owe else 60,
        "states": states,
        "outputs": outputs,
        "ranges": ranges if rng.random() > SOMETIMES else {},
    }


def _kalman_errors(A: Array, H: Array, C: Array, R: Array, rows: Array) -> Array:
    """Only a scale for the first request, so a little noise may be added."""
    H, R = (M + LEAST_NOISE * np.eye(len(M)) for M in (H, R))
    prior = solve_discrete_are(A.T, C.T, H, R)
    posterior = prior - prior @ C.T @ np.linalg.solve(C @ prior @ C.T + R, C @ prior)
    return np.sqrt(np.abs(np.sum(rows @ posterior * rows, axis=1)))
