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
from ..problem import System


class Frequency(NamedTuple):
    angle: float
    channels: Any
    error: Any

    def _factor(self, gamma: Array) -> Any:
        factor, failed = scipy.linalg.lapack.zpotrf(
            self.channels.conj().T * gamma @ self.channels - self.error
        )
        return None if failed else factor

    def barrier(self, gamma: Array) -> float:
        factor = self._factor(gamma)
        return math.inf if factor is None else -2 * float(np.log(factor.diagonal().real).sum())

    def slopes(self, gamma: Array) -> tuple[Array, Array] | None:
        """The barrier's gradient and Hessian for relative changes of γ."""
        if (factor := self._factor(gamma)) is None:
            return None
        whitened, _ = scipy.linalg.lapack.ztrtrs(
            factor, self.channels.conj().T * np.sqrt(gamma), trans=2
        )
        overlap = whitened.conj().T @ whitened
        return -overlap.diagonal().real, np.abs(overlap) ** 2


def frequency(system: System, angle: float) -> Frequency:
    n = len(system.A)
    pencil = np.hstack((np.exp(1j * angle) * np.eye(n) - system.A, -system.B))
    solutions = np.linalg.qr(pencil.conj().T, mode="complete")[0][:, n:]
    state, error = solutions[:n], system.W @ solutions[:n]
    return Frequency(angle, np.vstack((solutions[n:], system.C @ state)), error.conj().T @ error)


def uncovered(poles: Any, known: list[Frequency]) -> list[float]:
    """New angles of the slowest poles, one of which reaches the unit circle at such an edge."""
    angles = [item.angle for item in known]
    for pole in sorted(poles[poles.imag >= 0], key=abs, reverse=True)[:4]:
        angle = abs(np.angle(pole))
        if all(abs(angle - other) > 0.5 * (1 - abs(pole)) for other in angles):
            angles.append(angle)
    return angles[len(known) :]
