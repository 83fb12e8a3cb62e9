"""Covariances that are semidefinite only up to the rounding of their entries."""

import numpy as np

from .arrays import Array

# Relative errors of a matrix that was computed in double and in single precision.
DOUBLE_ROUNDING = 1e-8
SINGLE_ROUNDING = 1e-6
# A product in single precision can lose this much of its symmetry, through cancellation.
ASYMMETRY = 1e-4
# A zero variance that was computed as a difference is off by this much of the largest.
CANCELLATION = 16 * float(np.finfo(float).eps)
# Shorter entries are taken as exact to this many digits, so that [[1, 2], [2, 1]] is an error.
LEAST_DIGITS = 3
# Digits past these may be left by a change of units, as in 1e-3 * 0.3086.
MOST_DIGITS = 12
# Longer entries may have had only these digits, before they were scaled or made single precision.
HIDDEN_DIGITS = 4
# The eigenvalues allowed and returned, in units of the worst that rounding can do. The first is
# short of -1, which only a tie in every entry reaches; the second keeps the result clear of zero.
LEAST_ACCEPTED = -0.99
LEAST_RETURNED = 1e-6


def is_symmetric(Q: Array) -> bool:
    return bool((np.abs(_correlations(Q - Q.T, Q)) <= ASYMMETRY).all())


def semidefinite_cover(Q: Array) -> Array | None:
    """A semidefinite matrix within rounding of the symmetric Q, or None if there is none.

    It is at least Q in every direction, so whatever is certified for it holds for Q.
    """
    least = np.linalg.eigvalsh(_correlations(Q, Q)).min(initial=0)
    if least >= -DOUBLE_ROUNDING and (Q.diagonal() >= 0).all():
        return Q
    used = np.ix_(Q.any(axis=0), Q.any(axis=0))
    unit = np.sqrt(_rounding_allowance(Q[used]))
    values, vectors = np.linalg.eigh(Q[used] / np.outer(unit, unit))
    if not values[0] > LEAST_ACCEPTED:
        return None
    lift = unit[:, None] * vectors * np.sqrt(np.maximum(LEAST_RETURNED - values, 0))
    cover = Q.copy()
    cover[used] += lift @ lift.T
    return cover


def _correlations(X: Array, Q: Array) -> Array:
    """X in units of Q's deviations, so that a small channel is not lost beside a large one."""
    scale = np.sqrt(np.abs(Q.diagonal()))
    scale[scale == 0] = scale.max(initial=0) * np.sqrt(DOUBLE_ROUNDING) or 1e-100
    return X / np.outer(scale, scale)


def _rounding_allowance(Q: Array) -> Array:
    """A diagonal that outweighs any rounding error in Q, by Gershgorin's theorem."""
    variance = np.abs(Q.diagonal())
    error = np.maximum(_printing_error(Q), SINGLE_ROUNDING * np.sqrt(np.outer(variance, variance)))
    error += np.diag(CANCELLATION * np.abs(Q).max() * (Q.diagonal() <= 0))
    size = np.sqrt(variance + error.diagonal())
    return size * (error @ (1 / size))


def _printing_error(Q: Array) -> Array:
    """Half a unit in each entry's last place, whether digits or decimals were fixed in printing."""
    written = [f"{abs(entry):.{MOST_DIGITS - 1}e}".partition("e") for entry in Q[Q != 0]]
    first = np.array([int(exponent) for _, _, exponent in written])
    lengths = np.array([len(mantissa.replace(".", "").rstrip("0")) for mantissa, _, _ in written])
    digits = max(LEAST_DIGITS, lengths.max())
    fixed_place = min((first - lengths).min(), first.max() - LEAST_DIGITS) + 1
    place = np.full(Q.shape, float(fixed_place))
    place[Q != 0] = np.maximum(fixed_place, first - digits + 1)
    is_long = lengths.mean() > HIDDEN_DIGITS
    return 0.5 * np.maximum(10**place, is_long * 10.0 ** (1 - HIDDEN_DIGITS) * np.abs(Q))
