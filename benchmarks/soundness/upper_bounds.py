"""Bounds that the error provably keeps. A certificate only suggests P and the shares."""

from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .loop import Loop
from .precise import (
    DOUBLINGS,
    NEGLIGIBLE,
    Matrix,
    cholesky,
    dies_out,
    identity,
    is_semidefinite,
    lyapunov,
    solve,
)

NO_BOUND = Decimal("Infinity")
# The shares are raised by this part, since the RMS levels behind them were rounded to floats.
SHARE_ROUNDING = Decimal("1e-10")
# How far F Fᵀ may fall short of Q, as a part of each variance. A singular Q is itself rounded.
FACTOR_ROUNDING = Decimal("1e-12")
# A perfect sensor gets this part of its innovation's variance as noise, so that S has an inverse.
LEAST_SENSOR_NOISE = Decimal("1e-26")
STRICTNESS = Decimal("1e-24")
KALMAN_TOLERANCE = Decimal("1e-22")


class KalmanFilter(NamedTuple):
    posterior: Matrix
    K: Matrix
    S: Matrix


def any_noise_bound(loop: Loop, root: Matrix, noise_factor: Matrix, shares: Matrix) -> Decimal:
    """The RMS error under noise of any colour, if the dissipation inequality holds in each mode."""
    shares = shares * (1 + SHARE_ROUNDING)
    is_proved = _covers(noise_factor, loop.Q) and any(
        all(_dissipates(mode, each, mode.inputs(noise_factor), shares) for mode in loop.patterns())
        for each in _roots(loop, root, loop.inputs(noise_factor), shares)
    )
    return sum(shares, Decimal(0)).sqrt() + loop.gap if is_proved else NO_BOUND


def white_noise_bound(loop: Loop, root: Matrix, shares: Matrix) -> Decimal:
    """The RMS error under white Gaussian noise, for deviations that depend on the measurements.

    The estimate departs from the Kalman filter's by z⁺ = F z + (K − L) ν + E d, with d of unit
    power. If zᵀ P z dissipates against d, then whatever d does, each innovation ν adds at most
    νᵀ (K − L)ᵀ P̃ (K − L) ν, where P̃ = P + P E (diag(shares) − Eᵀ P E)⁻¹ Eᵀ P. Or the RMS
    departures that ν and d cause alone may be added, which is the less if F is nearly marginal.
    """
    E, shares = loop.L0 * loop.deviations, shares * (1 + SHARE_ROUNDING)
    if not E.any() and not dies_out(loop.W, loop.F):
        return NO_BOUND
    if E.any():
        valid = (
            each for each in _roots(loop, root, E, shares) if _dissipates(loop, each, E, shares)
        )
        if (first := next(valid, None)) is None:
            return NO_BOUND
        root = first
    covariance = full_rate_covariance(loop)
    if not E.any() and not loop.gap:
        return weighted_variance(loop.W, covariance).sqrt()
    posterior, K, S = kalman_filter(loop, covariance)
    kalman_variance = weighted_variance(loop.W, posterior)
    departure = max(weighted_variance(loop.W, covariance) - kalman_variance, Decimal(0)).sqrt()
    if not E.any():
        return (kalman_variance + (departure + loop.gap) ** 2).sqrt()
    live = shares > 0
    noise, push = root @ (K - loop.L0), root @ E[:, live]
    coupling = push.T @ noise
    cost = noise.T @ noise + coupling.T @ solve(np.diag(shares[live]) - push.T @ push, coupling)
    by_triangle = (departure + shares.sum().sqrt()) ** 2
    return (kalman_variance + min(np.sum(cost * S) + shares.sum(), by_triangle)).sqrt()


def full_rate_covariance(loop: Loop) -> Matrix:
    """Of the observer's error, under white noise and with every sample received."""
    disturbances = loop.correction @ loop.state_noise @ loop.correction.T
    return lyapunov(loop.F, disturbances + loop.L0 @ loop.R @ loop.L0.T)


def weighted_variance(W: Matrix, covariance: Matrix) -> Decimal:
    return max(np.sum(W @ covariance * W), Decimal(0))


def _roots(loop: Loop, suggested: Matrix, inputs: Matrix, shares: Matrix) -> Iterator[Matrix]:
    """Factors of P to try: the certificate's, then that of the bounded-real Riccati equation."""
    yield suggested
    n, live = len(loop.A), shares > 0
    # A little more weight and a little less supply leave the inequality strict.
    A, G = loop.F.T, -(inputs[:, live] / shares[live]) @ inputs[:, live].T * (1 + STRICTNESS)
    P = loop.W.T @ loop.W + np.diag(STRICTNESS * np.sum(suggested**2, axis=0))
    for _ in range(DOUBLINGS):
        damped_A, damped_P = np.hsplit(solve(identity(n) + P @ G, np.hstack((A, P))), 2)
        A, G, P = A @ damped_A, G + A.T @ G @ damped_A, P + A @ damped_P @ A.T
        if (P.diagonal() < 0).any() or (np.abs(A) > 1 / NEGLIGIBLE).any():
            return
        if (np.abs(A) < NEGLIGIBLE).all():
            yield cholesky(P)
            return


def _dissipates(loop: Loop, root: Matrix, inputs: Matrix, shares: Matrix) -> bool:
    """Whether V(e⁺) − V(e) + ‖W e‖² ≤ Σ shares d² for V(e) = ‖root e‖² and e⁺ = F e + inputs d."""
    n, after = len(loop.A), root @ np.hstack((loop.F, inputs))
    slack = -after.T @ after
    slack[:n, :n] += root.T @ root - loop.W.T @ loop.W
    slack[n:, n:] += np.diag(shares)
    return is_semidefinite(slack)


def _covers(noise_factor: Matrix, Q: Matrix) -> bool:
    """Whether channels of unit power make every w that the promise allows."""
    # For a diagonal Q only the levels are promised, so the channels of w may be correlated.
    is_diagonal = np.count_nonzero(Q) == np.count_nonzero(Q.diagonal())
    if is_diagonal and (np.count_nonzero(noise_factor, axis=0) > 1).any():
        return False
    return is_semidefinite(
        noise_factor @ noise_factor.T - Q + np.diag(Q.diagonal() * FACTOR_ROUNDING)
    )


def kalman_filter(loop: Loop, covariance: Matrix) -> KalmanFilter:
    """The stationary filter.

    The Riccati recursion falls to it from the covariance of any stable observer. It is run by
    doubling, on the change from that start, so an undisturbed mode needs no added noise.
    """
    C, eye = loop.C, identity(len(loop.A))
    start = loop.A @ covariance @ loop.A.T + loop.state_noise
    spread = (C @ start @ C.T + loop.R).diagonal()
    R = loop.R + np.diag(np.where(spread > 0, LEAST_SENSOR_NOISE * spread, Decimal(1)))

    def gain(prior: Matrix) -> Matrix:
        return solve(C @ prior @ C.T + R, C @ prior).T

    A = loop.A @ (eye - gain(start) @ C)
    G = C.T @ solve(C @ start @ C.T + R, C)
    change = A @ start @ loop.A.T + loop.state_noise - start
    for _ in range(DOUBLINGS):
        damped_A, damped_change = np.hsplit(solve(eye + change @ G, np.hstack((A, change))), 2)
        growth = A @ damped_change @ A.T
        A, G, change = A @ damped_A, G + A.T @ G @ damped_A, change + growth
        if (np.abs(growth.diagonal()) <= KALMAN_TOLERANCE * np.abs(start.diagonal())).all():
            break
    prior = start + change
    K = gain(prior)
    return KalmanFilter(prior - K @ C @ prior, K, C @ prior @ C.T + loop.R)
