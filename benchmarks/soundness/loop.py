"""The error dynamics that a design's promise speaks of, rebuilt from its trigger and gains."""

import itertools
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

import codesign as cs

from .precise import Matrix, identity, precise, product, solve


class UncoveredScheme(Exception):
    """The trigger and the estimator are not those that the theory covers."""


@dataclass(frozen=True)
class Loop:
    """e⁺ = (I − L C)(A e + Bw w) − L v − L δ, on the sensors that are used.

    `deviations` are the RMS that δ may have at the receiver. `gap` is the RMS by which the
    receiver's weighted estimate may differ from this observer's, if a sensor runs it.
    """

    A: Matrix
    Bw: Matrix
    Q: Matrix
    C: Matrix
    R: Matrix
    W: Matrix
    L0: Matrix
    L1: Matrix
    used: np.ndarray
    deviations: Matrix
    gap: Decimal

    @cached_property
    def correction(self) -> Matrix:
        return identity(len(self.A)) - self.L0 @ self.C

    @cached_property
    def F(self) -> Matrix:
        return self.correction @ self.A

    @cached_property
    def state_noise(self) -> Matrix:
        return self.Bw @ self.Q @ self.Bw.T

    def inputs(self, noise_factor: Matrix) -> Matrix:
        """How the channels of w, v and δ, each of unit power, enter the error in silence."""
        v_rms = np.sqrt(self.R.diagonal())
        disturbances = self.correction @ self.Bw @ noise_factor
        return np.hstack((disturbances, -self.L0 * v_rms, -self.L0 * self.deviations))

    def patterns(self) -> list["Loop"]:
        """A loop that is always silent for each pattern of reception that changes the gain."""
        choices = [(False, True) if varies else (False,) for varies in (self.L0 != self.L1).any(0)]
        loops = []
        for received in map(np.array, itertools.product(*choices)):
            L = np.where(received, self.L1, self.L0)
            deviations = np.where(received, Decimal(0), self.deviations)
            loops.append(replace(self, L0=L, L1=L, deviations=deviations))
        return loops

    def states_that_matter(self, root: Matrix) -> np.ndarray:
        """Those that reach the weights, a sensor or `root`, through the non-zero entries of A."""
        matter = (np.vstack((self.W, self.C, root)) != 0).any(axis=0)
        for _ in self.A:
            matter |= (self.A[matter] != 0).any(axis=0)
        return matter

    def on_states(self, kept: np.ndarray) -> "Loop":
        rows = {name: getattr(self, name)[kept] for name in ("Bw", "L0", "L1")}
        return replace(self, A=self.A[kept][:, kept], C=self.C[:, kept], W=self.W[:, kept], **rows)

    def in_states(self, basis: Matrix) -> "Loop":
        """In the states z of x = `basis` z, with the rounding of that change set to zero."""
        inverse = solve(basis, identity(len(basis)))
        rows = {name: inverse @ getattr(self, name) for name in ("Bw", "L0", "L1")}
        A = product(inverse, product(self.A, basis))
        return replace(self, A=A, C=product(self.C, basis), W=product(self.W, basis), **rows)


def error_loop(
    design: cs.Design, plant: cs.Plant, W: np.ndarray, options: dict[str, Any], *, even: bool
) -> Loop:
    """`even` says whether a deadband's deviation is assumed to have an RMS of Δ/√3."""
    trigger, m = design.trigger, plant.n_sensors
    if isinstance(trigger, cs.ModelTrigger):
        L0 = L1 = trigger.gain
        trigger_weights = np.eye(len(L0)) if trigger.weights is None else trigger.weights
        require(np.array_equal(trigger_weights, W), "the sensor weighs its gap differently")
        require(isinstance(design.estimator, cs.ModelPredictor), "the receiver is no predictor")
        # With no gain, the node and the receiver run the same model on the same input.
        used, deviations = np.full(m, L0.any()), np.zeros(m)
        gap = float(np.linalg.norm(trigger.delta)) if L0.any() else 0.0
    else:
        L0, L1, gap = design.estimator.L0, design.estimator.L1, 0.0
        deviations = _receiver_deviations(trigger, options, even)
        used = np.isfinite(deviations)
        require(not (L0[:, ~used].any() or L1[:, ~used].any()), "a silent sensor has a gain")
        is_predicted = trigger.reference == "prediction"
        if np.any(_is_imperfect(options)) or options.get("noise") == "white" or is_predicted:
            require(np.array_equal(L0, L1), "the gain must not depend on reception")
        if is_predicted:
            require(np.array_equal(trigger.gain, L0), "the sensor predicts with another gain")
    matrices = (plant.A, plant.Bw, plant.Q, plant.C[used], plant.R[np.ix_(used, used)], W)
    return Loop(
        *map(precise, (*matrices, L0[:, used], L1[:, used])),
        used=used,
        deviations=precise(deviations[used]),
        gap=Decimal(gap),
    )


def deadband_error(band: Any, slew: Any, min_interval: Any, delay: Any, max_lost: Any) -> Any:
    """The most by which the receiver's value of an output can be off."""
    unsent = np.maximum(band, (min_interval - 1) * slew)
    return (1 + max_lost) * unsent + (max_lost + delay) * slew


def _receiver_deviations(trigger: Any, options: dict[str, Any], even: bool) -> np.ndarray:
    """The RMS by which the receiver's value of each output may be off, on the link asked for."""
    slew, delay, lost = (options.get(key, 0) for key in ("max_slew", "delay", "max_lost"))
    interval = options.get("min_interval", 1)
    require(trigger.reference == options.get("reference", "last"), "the reference is another")
    require(np.all(trigger.min_interval == interval), "the minimum interval is another")
    if isinstance(trigger, cs.AdaptiveTrigger):
        require(not np.any(lost), "an adaptive threshold does not bound a lost change")
    elif even and not np.any(_is_imperfect(options)):
        return trigger.delta / np.sqrt(3)
    # With no loss, an adaptive sensor keeps in RMS what a deadband keeps at every step.
    return deadband_error(trigger.delta, slew, interval, delay, lost)


def _is_imperfect(options: dict[str, Any]) -> Any:
    return options.get("min_interval", 1) + options.get("delay", 0) + options.get("max_lost", 0) > 1


def require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise UncoveredScheme(otherwise)
