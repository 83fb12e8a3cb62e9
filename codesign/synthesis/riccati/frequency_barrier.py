"""Log barriers for the edge of the feasible weights that single frequencies set.

A filter exists only if no sinusoid can make a large error while it shows little in the sensors:
Φ(ω) = Σ γᵢ rᵢ* rᵢ − e* e ≻ 0, where rᵢ and e give channel i and the weighted state on the plant's
solutions at ω. The entropy is the mean of −log det Φ over ω, and stays finite when one frequency
fails. Newton's method crawls along such an edge unless that frequency has a term of its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...numerics.arrays import Array
from ..balanced import BalancedSystem

POLES_WATCHED = 4
# A term covers a pole whose angle is within this part of the pole's bandwidth.
COVERED_BANDWIDTH = 0.5
# A frequency that moved by less than this part of itself is expected to move on, this many times.
MAX_SLIDE = 0.3
SLIDES_AHEAD = (2, 4, 8, 16)


class Derivatives(NamedTuple):
    gradient: Array
    hessian: Array


class FrequencyBarrier(NamedTuple):
    """−log det Φ at ω = `angle`. The rows of `channels` are the rᵢ, and `error` is e* e."""

    angle: float
    channels: Any
    error: Any

    def value(self, gamma: Array) -> float:
        factor = self._cholesky(gamma)
        return math.inf if factor is None else -2 * float(np.log(factor.diagonal().real).sum())

    def derivatives(self, gamma: Array) -> Derivatives | None:
        """For relative changes of γ."""
        if (factor := self._cholesky(gamma)) is None:
            return None
        whitened, _ = scipy.linalg.lapack.ztrtrs(
            factor, self.channels.conj().T * np.sqrt(gamma), trans=2
        )
        overlap = whitened.conj().T @ whitened
        return Derivatives(-overlap.diagonal().real, np.abs(overlap) ** 2)

    def _cholesky(self, gamma: Array) -> Any:
        Phi = self.channels.conj().T * gamma @ self.channels - self.error
        factor, failed = scipy.linalg.lapack.zpotrf(Phi)
        return None if failed else factor


def frequency_barrier(system: BalancedSystem, angle: float) -> FrequencyBarrier:
    n = len(system.A)
    pencil = np.hstack((np.exp(1j * angle) * np.eye(n) - system.A, -system.B))
    null_space = np.linalg.qr(pencil.conj().T, mode="complete").Q[:, n:]
    x, w = null_space[:n], null_space[n:]
    error = system.W @ x
    return FrequencyBarrier(angle, np.vstack((w, system.C @ x)), error.conj().T @ error)


def watched_terms(
    system: BalancedSystem, poles: Any, active: list[FrequencyBarrier], old: list[FrequencyBarrier]
) -> list[FrequencyBarrier]:
    """Terms for the slowest poles, one of which reaches the unit circle at such an edge.

    None is made for a pole that an `active` term covers, and an `old` one is used if it will do.
    """
    watched: list[FrequencyBarrier] = []
    for pole in sorted(poles[poles.imag >= 0], key=abs, reverse=True)[:POLES_WATCHED]:
        if not _covering(pole, active + watched):
            watched.append(_covering(pole, old) or frequency_barrier(system, abs(np.angle(pole))))
    return watched


def terms_ahead(
    system: BalancedSystem, new: FrequencyBarrier, active: list[FrequencyBarrier]
) -> list[FrequencyBarrier]:
    """If the limiting frequency has slid from an active term to a new one, terms further on.

    Without them the search would follow it along the edge, a bandwidth at a time.
    """
    slide = min((new.angle - term.angle for term in active), key=abs, default=math.inf)
    if abs(slide) > MAX_SLIDE * new.angle:
        return []
    angles = (new.angle + slides * slide for slides in SLIDES_AHEAD)
    return [frequency_barrier(system, angle) for angle in angles if 0 < angle < math.pi]


def _covering(pole: complex, terms: list[FrequencyBarrier]) -> FrequencyBarrier | None:
    angle, reach = abs(np.angle(pole)), COVERED_BANDWIDTH * (1 - abs(pole))
    return next((term for term in terms if abs(angle - term.angle) <= reach), None)
