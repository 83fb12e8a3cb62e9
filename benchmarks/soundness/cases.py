"""A random plant and a random request for a design, both fixed by a seed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from codesign import Plant
from codesign.model.plant_parts import Discrete

Array = NDArray[np.float64]

MAX_STATES = 12
# For one to four sensors. Sharing a budget among several takes most of the study's time.
SENSOR_CHANCES = (0.5, 0.25, 0.15, 0.1)
BUDGET_CHANCES = (0.75, 0.4, 0.15, 0.1)
# So does white noise with several thresholds, of which only this part is kept.
WHITE_NOISE_KEPT = 0.5
# The solvers are slow too, so they get few plants, and small ones.
SOLVER_CHANCE = 0.04
MAX_SOLVER_STATES = 4
DECADES_OF_UNITS = 10
FORMS = ("dense", "triangular", "companion", "quickly sampled")
SPECTRA = ("stable", "unstable", "integrator")
FAULTS = ("min_interval", "delay", "max_lost")
WEIGHTS = ("balanced", "some zero", "low rank", "outputs", "default")
# The least singular value of [A − λI; C], in natural units, at a mode that barely decays or grows.
LEAST_VISIBILITY = 1e-3
# The chance of each oddity: a zero noise or entry, a correlation, an extra mode, a timer.
SOMETIMES = 0.2
# Entries on this grid add up with no rounding, so a mode stays hidden when states are mixed.
GRID = 2.0**-40


@dataclass(frozen=True)
class Case:
    """`options` are keywords for either function. `tags` name the rows of the summary.

    With `budget_ratio`, `deltas` are the least thresholds allowed, and the budget is that multiple
    of their bound. `error_unit` stands in for a bound of zero. `basis` undoes any mixing of a
    hidden mode into other states.
    """

    plant: Plant
    W: Array
    options: dict[str, Any]
    deltas: Array
    budget_ratio: float | None
    error_unit: float
    basis: Array | None
    tags: dict[str, str]


class Structure(NamedTuple):
    """A plant in natural units. Only the states that are `counted` may have a weight."""

    A: Array
    Bw: Array
    C: Array
    counted: NDArray[np.bool_]


def draw_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, MAX_STATES + 1)), 1 + pick(rng, range(4), SENSOR_CHANCES)
    tags = {"form": pick(rng, FORMS), "spectrum": pick(rng, SPECTRA), "sensors": str(m)}
    A, Bw, C, counted = detectable_structure(rng, n, m, tags["form"], tags["spectrum"])
    x_unit, y_unit, w_unit = (units(rng, size) for size in (n, m, Bw.shape[1]))
    tags["hidden mode"] = "none" if counted.all() else pick(rng, ("a state", "a mix of states"))
    mixing = np.zeros((n, n))
    if tags["hidden mode"] == "a mix of states":
        mixing[rng.choice(np.flatnonzero(counted)), ~counted] = 1
        A, x_unit = np.round(A / GRID) * GRID, 2 ** np.round(np.log2(x_unit))
    to_user, from_user = np.eye(n) + mixing, np.eye(n) - mixing
    plant = Plant(
        A=Discrete(to_user @ A @ from_user * (x_unit[:, None] / x_unit)),
        Bw=to_user @ Bw * x_unit[:, None] / w_unit,
        C=C @ from_user * y_unit[:, None] / x_unit,
        Q=covariance(rng, w_unit * decades(rng, -2, 0, len(w_unit)), may_be_singular=True),
        R=covariance(rng, y_unit * decades(rng, -4, 0, m), may_be_singular=False),
    )
    tags["weights"] = pick(rng, WEIGHTS if counted.all() else WEIGHTS[:-1])
    W = _weights(rng, tags["weights"], counted) @ from_user / x_unit
    W = {"outputs": plant.C, "default": np.eye(n)}.get(tags["weights"], W)
    error_unit = float(np.linalg.norm(W * x_unit))
    options = _options(rng, n, y_unit)
    options["weights"] = {"outputs": "outputs", "default": None}.get(tags["weights"], W)

    unit = np.array([error_unit]) if options["sensor"] == "model" else y_unit
    deltas, budget_ratio = np.zeros(len(unit)), None
    if "min_interval" in options:
        deltas += (options["min_interval"] - 1) * options["max_slew"]
    if rng.random() >= BUDGET_CHANCES[len(unit) - 1]:
        tags["request"] = "thresholds"
        deltas += unit * decades(rng, -2, 1, len(unit)) * _mostly_ones(rng, len(unit))
        if np.abs(np.linalg.eigvals(A)).max() < 0.99 and len(deltas) > 1:
            deltas[_mostly_ones(rng, m) == 0] = np.inf
    elif rng.random() < 0.05:
        budget_ratio = 1 - decades(rng, -3, -0.01).item()
        tags["request"] = "budget below the floor"
    else:
        budget_ratio = 1 + decades(rng, -3, 2).item()
        tags["request"] = "budget near the floor" if budget_ratio < 1.1 else "looser budget"
    if len(unit) > 1 and rng.random() >= WHITE_NOISE_KEPT:
        options["noise"] = "any"
    tags |= {key: options[key] for key in ("method", "sensor", "noise", "reference", "search")}
    tags["link"] = " + ".join(key for key in FAULTS if key in options) or "perfect"
    basis = x_unit[:, None] * to_user if mixing.any() else None
    return Case(plant, W, options, deltas, budget_ratio, error_unit, basis, tags)


def detectable_structure(rng: Generator, n: int, m: int, form: str, spectrum: str) -> Structure:
    """Drawn until the sensors see every lasting mode that counts, so that a design exists."""
    while True:
        structure = _structure(rng, n, m, form, spectrum)
        A, C = structure.A[np.ix_(*[structure.counted] * 2)], structure.C[:, structure.counted]
        lasting = [pole for pole in np.linalg.eigvals(A) if abs(pole) > 0.999]
        pencils = [np.vstack((A - pole * np.eye(len(A)), C)) for pole in lasting]
        if all(np.linalg.svd(M, compute_uv=False)[-1] > LEAST_VISIBILITY for M in pencils):
            return structure


def _structure(rng: Generator, n: int, m: int, form: str, spectrum: str) -> Structure:
    """A core, which an undisturbed mode may drive, and which may drive one that nothing sees."""
    undisturbed = int(n > 1 and rng.random() < SOMETIMES)
    hidden = int(n > 1 + undisturbed and rng.random() < SOMETIMES / 2)
    core = slice(undisturbed, n - hidden)
    A = np.tril(rng.normal(size=(n, n)))
    A[core, core] = _dynamics(rng, n - undisturbed - hidden, form, spectrum)
    Bw, C = rng.normal(size=(n, rng.integers(1, n + 1))), rng.normal(size=(m, n))
    counted = np.arange(n) < n - hidden
    if rng.random() < SOMETIMES:
        C = np.eye(n)[rng.integers(n - hidden, size=m)]
    if undisturbed:
        A[0, 0], Bw[0] = pick(rng, (0.9, 1.0, 1.0, 1.05)), 0
    if hidden:
        A[-1, -1], C[:, -1] = pick(rng, (1.0, 1.02)), 0
    order = rng.permutation(n)
    return Structure(A[np.ix_(order, order)], Bw[order], C[:, order], counted[order])


def _dynamics(rng: Generator, n: int, form: str, spectrum: str) -> Array:
    radius = rng.uniform(1, 1.3) if spectrum == "unstable" else 1 - decades(rng, -3, -0.2).item()
    A = rng.normal(size=(n, n)) / np.sqrt(n)
    if form == "triangular":
        A = np.tril(A, -1) + np.diag(rng.uniform(-0.5, 1, n))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    if spectrum == "integrator":
        chain = min(n, rng.integers(1, 3))
        rest = np.abs(np.linalg.eigvals(A[chain:, chain:])).max(initial=radius)
        A *= radius / rest
        A[:chain] = (np.eye(n) + np.eye(n, k=-1))[:chain]
    if form == "companion":
        return np.vstack((-np.poly(A)[1:].real, np.eye(n - 1, n)))
    if form == "quickly sampled":
        return np.eye(n) + decades(rng, -3, -1) * (A - np.eye(n))
    return A


def covariance(rng: Generator, levels: Array, *, may_be_singular: bool) -> Array:
    size = len(levels)
    levels = levels * _mostly_ones(rng, size)
    if rng.random() >= SOMETIMES:
        return np.diag(levels**2)
    mixing = rng.normal(size=(size, rng.integers(1, size + 1) if may_be_singular else size + 1))
    factor = levels[:, None] * mixing
    return factor @ factor.T


def _weights(rng: Generator, kind: str, counted: NDArray[np.bool_]) -> Array:
    """In natural units."""
    n = len(counted)
    W = np.diag(counted * units(rng, 1))
    if kind == "some zero":
        dropped = rng.random(n) < 0.5
        dropped[rng.choice(np.flatnonzero(counted))] = False
        W[dropped] = 0
    return rng.normal(size=(rng.integers(1, n + 1), n)) @ W if kind == "low rank" else W


def _options(rng: Generator, n: int, y_unit: Array) -> dict[str, Any]:
    """Any combination of keywords that the certified methods accept."""
    sensor = pick(rng, ("deadband", "deadband", "adaptive", "model"))
    options = {
        "method": pick(rng, ("poly_quadratic", "worst_case")),
        "sensor": sensor,
        "noise": pick(rng, ("any", "white")),
        "reference": "last",
        "search": "auto",
    }
    if n <= MAX_SOLVER_STATES and len(y_unit) <= 2 and rng.random() < SOLVER_CHANCE:
        has_line_search = options["noise"] == "any" and len(y_unit) == 1
        options["search"] = pick(rng, ("lmi", "lmi", "line")) if has_line_search else "lmi"
    if rng.random() < SOMETIMES:
        options["max_interval"] = 100
    if sensor == "model":
        return options
    scheme = pick(rng, ("plain", "plain", "prediction", "link"))
    if scheme == "prediction":
        options |= {"reference": "prediction", "shared_node": True}
    if scheme == "link":
        options["max_slew"] = y_unit * decades(rng, -3, -1, len(y_unit))
        faults = FAULTS if sensor == "deadband" else FAULTS[:-1]
        for fault in rng.choice(faults, size=rng.integers(1, len(faults) + 1), replace=False):
            options[str(fault)] = rng.integers(1, 5, len(y_unit))
    return options


def pick(rng: Generator, choices: Sequence[Any], chances: Sequence[float] | None = None) -> Any:
    return choices[rng.choice(len(choices), p=chances)]


def decades(rng: Generator, least: float, most: float, size: int = 1) -> Array:
    return 10 ** rng.uniform(least, most, size)


def units(rng: Generator, size: int) -> Array:
    return decades(rng, -DECADES_OF_UNITS / 2, DECADES_OF_UNITS / 2, size)


def _mostly_ones(rng: Generator, size: int) -> Array:
    return (rng.random(size) >= SOMETIMES).astype(float)
