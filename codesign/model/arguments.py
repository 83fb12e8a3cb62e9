"""Turn users' arguments into checked, read-only values."""

import difflib
import inspect
import math
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array, frozen
from ..numerics.semidefinite import is_symmetric, semidefinite_cover


def set_fields(instance: object, **fields: object) -> None:
    """Fill a frozen dataclass while it is being built."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def warn(message: str) -> None:
    """Give a `UserWarning` that points at the user's own call, however deep the package is."""
    inside = __name__.partition(".")[0] + "."
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def warn_unused(name: str, reason: str, remedy: str = "Leave it out") -> None:
    """For a keyword that changes nothing. It is no error, since released programs must go on."""
    warn(f"{name} has no effect {reason}. {remedy}.")


def numbers(name: str, value: Any, *, allow_inf: bool = False, allow_nan: bool = False) -> Array:
    """`value` as an array of real numbers. Masked values and pandas' nulls count as NaN."""
    try:
        raw = np.asarray(_unmasked(value.toarray() if hasattr(value, "toarray") else value))
        if value is None or raw.dtype.kind not in "iufO":
            raise TypeError
        # A null of pandas can only be present if the caller has imported it.
        if raw.dtype.kind == "O" and (pandas := sys.modules.get("pandas")):
            raw = np.where(pandas.isna(raw), np.nan, raw)
        array = frozen(raw)
    except (TypeError, ValueError, OverflowError, RecursionError):
        if isinstance(value, timedelta | np.timedelta64):
            raise InputError(f"{name} must be a plain number; got the duration {value}") from None
        raise InputError(
            f"{name} must be real numbers, in rows of equal length; got {value!r:.60}"
        ) from None
    if not allow_nan and np.isnan(array).any():
        raise InputError(
            f"{name} contains NaN or a missing (masked or null) value; expected finite numbers"
        )
    if not allow_inf and np.isinf(array).any():
        raise InputError(f"{name} contains an infinite value; expected finite numbers")
    return array


def _unmasked(value: Any) -> Any:
    """`value` with NaN for each masked entry, since `np.asarray` would drop the masks."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data) if value.mask.any() else value.data
    if isinstance(value, list | tuple | deque):
        return [item if isinstance(item, float) else _unmasked(item) for item in value]
    return value


def by_name(value: Any, names: Sequence[str]) -> Any:
    """A pandas Series that is labelled with these names, in their order. Anything else as it is."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.Series) and set(value.index) == set(names):
        return value[list(names)]
    return value


def positive(name: str, value: Any) -> float:
    array = numbers(name, value)
    if array.size != 1 or array.item() <= 0:
        raise InputError(f"{name} must be one positive number; got {value!r:.60}")
    return array.item()


def probability(name: str, value: Any, *, above: float = 0.0) -> float:
    number = positive(name, value)
    if not above < number < 1:
        raise InputError(f"{name} must lie between {above:g} and 1; got {number:g}")
    return number


def count(name: str, value: Any, *, least: int = 1) -> int:
    array = numbers(name, value)
    if array.size != 1 or array.item() != math.floor(array.item()) or array.item() < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r:.60}")
    return int(array.item())


def vector(
    name: str,
    value: Any,
    size: int | None = None,
    *,
    allow_inf: bool = False,
    allow_nan: bool = False,
) -> Array:
    """One number per channel. A single number applies to each."""
    array = numbers(name, value, allow_inf=allow_inf, allow_nan=allow_nan)
    if array.size and array.size not in (1, *array.shape):
        raise InputError(f"{name} must be a number or a flat list; got shape {array.shape}")
    if size is None:
        size = max(array.size, 1)
    if array.size not in (1, size):
        raise InputError(f"{name} has {array.size} values; expected {size}, or one for all")
    return frozen(np.broadcast_to(array.ravel(), size))


def levels(name: str, value: Any, size: int | None = None, *, allow_inf: bool = False) -> Array:
    """A `vector` of numbers that are not negative."""
    array = vector(name, value, size, allow_inf=allow_inf)
    if (array < 0).any():
        raise InputError(f"{name} must not be negative; got {array.min():g}")
    return array


def whole_numbers(
    name: str, value: Any, unit: str, *, least: int = 0, allow_inf: bool = False
) -> Array:
    array = levels(name, value, allow_inf=allow_inf)
    if (array < least).any() or (array != np.floor(array)).any():
        raise InputError(
            f"{name} must be a whole number of {unit}, at least {least}; got {value!r:.60}"
        )
    return array


def positive_levels(name: str, value: Any, size: int | None = None) -> Array:
    array = vector(name, value, size)
    if (array <= 0).any():
        raise InputError(f"{name} must be positive; got {array.min():g}")
    return array


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """A matrix with the sizes given. A flat list is read as the row or column that fits."""
    array = numbers(name, value)
    given = array.shape
    if array.ndim < 2:
        is_row = array.size == columns if columns is not None else rows == 1
        array = array.reshape((1, -1) if is_row else (-1, 1))
    if array.ndim != 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        expected = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise InputError(f"{name} has shape {given}; expected ({expected})")
    return array


def covariance(name: str, value: Any, size: int | None = None) -> Array:
    """A matrix that is positive semidefinite up to its rounding. A flat list gives a diagonal."""
    array = numbers(name, value)
    if array.ndim < 2:
        return frozen(np.diag(levels(name, array, size)))
    size = len(array) if size is None else size
    array = matrix(name, array, size, size)
    if not is_symmetric(array):
        raise InputError(f"{name} is not symmetric; expected a positive semidefinite matrix")
    covering = semidefinite_cover((array + array.T) / 2)
    if covering is None:
        raise InputError(
            f"{name} has a negative eigenvalue, beyond what rounding its entries explains; "
            "expected positive semidefinite. Check its correlations, or give all its digits."
        )
    return frozen(covering)


def weight_matrix(weights: Any, n_states: int) -> Array:
    """W of the error norm ‖W (x − x̂)‖."""
    if weights is None:
        return frozen(np.eye(n_states))
    if numbers("weights", weights).ndim < 2:
        W = frozen(np.diag(levels("weights", weights, n_states)))
    else:
        W = matrix("weights", weights, columns=n_states)
    if not W.any():
        raise InputError("weights are all zero; expected at least one state to count")
    return W


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """`value` if it is one of `options`; else an error that suggests the nearest."""
    known = list(options)
    if isinstance(value, str) and value in known:
        return value
    by_folded = {option.casefold(): option for option in known}
    near = difflib.get_close_matches(str(value).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean {by_folded[near[0]]!r}?" if near else ""
    raise InputError(f"unknown {name} {value!r:.60}.{hint} Expected one of: {', '.join(known)}")


def check_keywords(given: Iterable[str], function: Callable[..., Any], more: Iterable[str]) -> None:
    """Refuse a name in `**keywords` that is not in `more`, suggesting the function's own too."""
    for name in given:
        choice("keyword", name, (*more, *(inspect.unwrap(function).__kwdefaults__ or ())))


def instance(name: str, value: object, kinds: Any, example: str) -> None:
    """Refuse a `value` of none of the `kinds`. `example` completes "must be ..."."""
    if not isinstance(value, kinds):
        raise InputError(f"{name} must be {example}; got {value!r:.60}")


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    """A private copy of the seed, so that spawning from it leaves the caller's unchanged."""
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"seed must be a whole number, at least 0, or None; got {seed!r:.60}")
    return np.random.SeedSequence(None if seed is None else int(seed))
