"""Errors that signals within the promise's assumptions really cause."""

import math

import numpy as np

from .loop import Loop
from .precise import Matrix, dies_out, frequency_response, precise
from .upper_bounds import full_rate_covariance, weighted_variance

FREQUENCIES = np.concatenate(([0], np.geomspace(1e-6, 0.1, 21), np.linspace(0.2, np.pi, 20)))
POWER_ITERATIONS = 500


def any_noise_error(loop: Loop) -> float:
    """The RMS error under the worst sinusoids found, with the pattern of reception fixed."""
    Q = loop.Q.astype(float)
    levels = np.sqrt(Q.diagonal())
    factor, uncorrelated = np.diag(levels), 0
    if not np.array_equal(Q, np.diag(Q.diagonal())):
        # The promise then bounds the whole second moment of w, and not only its levels.
        unit = np.where(levels > 0, levels, 1)
        values, vectors = np.linalg.eigh(Q / np.outer(unit, unit))
        factor, uncorrelated = levels[:, None] * vectors * np.sqrt(values.clip(0)), len(Q)
    errors = [
        _worst_rms(mode, mode.inputs(precise(factor)), uncorrelated) for mode in loop.patterns()
    ]
    return max(errors) + float(loop.gap)


def white_noise_error(loop: Loop) -> float:
    """The RMS error under white noise, with the worst sinusoids found as the deviations."""
    deviations = _worst_rms(loop, loop.L0 * loop.deviations)
    noise = weighted_variance(loop.W, full_rate_covariance(loop)).sqrt()
    return math.hypot(noise, deviations, loop.gap)


def _worst_rms(loop: Loop, inputs: Matrix, uncorrelated: int = 0) -> float:
    """The RMS of W e when each input is a sum of sinusoids of unit power, by power iteration.

    The first few inputs are kept `uncorrelated` with each other.
    """
    if not dies_out(loop.W, loop.F):
        return math.inf
    resonances = np.abs(np.angle(np.linalg.eigvals(loop.F.astype(float))))
    angles = np.unique(np.concatenate((FREQUENCIES, resonances)))
    G = np.array([frequency_response(loop.W, loop.F, inputs, angle) for angle in angles])
    energy = G.conj().transpose(0, 2, 1) @ G
    amplitudes = np.exp(2j * np.pi * np.random.default_rng(0).random(energy.shape[:2]))
    for _ in range(POWER_ITERATIONS):
        amplitudes = np.einsum("fij,fj->fi", energy, amplitudes)
        power = np.linalg.norm(amplitudes, axis=0)
        amplitudes /= np.where(power > 0, power, 1)
        if uncorrelated:
            amplitudes[:, :uncorrelated] = _orthonormal(amplitudes[:, :uncorrelated])
    return float(np.linalg.norm(np.einsum("fij,fj->fi", G, amplitudes)))


def _orthonormal(amplitudes: Matrix) -> Matrix:
    """The nearest amplitudes whose signals have the identity as their second moment."""
    left, _, right = np.linalg.svd(
        np.vstack((amplitudes.real, amplitudes.imag)), full_matrices=False
    )
    real, imaginary = np.split(left @ right, 2)
    return real + 1j * imaginary
