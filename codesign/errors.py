"""Every error the package raises on purpose. All survive pickling."""

import math
from typing import Any


class CodesignError(Exception):
    """Base of the package's errors."""


class InputError(CodesignError, ValueError):
    """An argument or a file is wrong. The message names it and what was expected."""


class InfeasibleError(CodesignError):
    """No threshold meets the budget. `best_rms` is the least error the method can reach."""

    def __init__(self, message: str, best_rms: float = math.inf) -> None:
        super().__init__(message)
        self.best_rms = best_rms


class UndetectableError(InfeasibleError):
    """A mode that does not decay is hidden from the sensors. `mode` is its eigenvalue."""

    def __init__(self, message: str, mode: complex = math.nan) -> None:
        super().__init__(message)
        self.mode = mode


class PoorLinkError(InfeasibleError):
    """The budget could be met on a perfect link."""


class RowInfeasibleError(InfeasibleError):
    """The limits of the rows cannot all be kept. `best` can, and `row` is the one most over."""

    def __init__(self, message: str, row: int = 0, best: Any = ()) -> None:
        super().__init__(message, math.hypot(*best))
        self.row, self.best = row, best


class SolverError(CodesignError):
    """The numerics gave no answer that passes the check. The problem may still be feasible."""


class DivergenceError(CodesignError):
    """A simulation grew until its figures meant nothing."""


def budget_too_tight(rms_max: float, best_rms: float, method: str) -> InfeasibleError:
    return InfeasibleError(
        f"rms_max = {rms_max:.6g} is too tight: with every sample sent, {method} reaches "
        f"{best_rms:.6g} at best. Raise rms_max above that, or use better or more sensors.",
        best_rms,
    )
