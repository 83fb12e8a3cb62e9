"""The one place that talks to SDP solvers, and helpers for writing LMIs."""

import threading
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ...errors import SolverError
from ...model.arguments import choice
from ...progress import count_equation

SETTINGS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 20_000},
}
_CVXPY = threading.Lock()  # it compiles problems through global state


def solver_name(solver: object) -> str:
    """The solver's cvxpy name, if it is installed and takes SDPs."""
    if solver is None:
        return "CLARABEL"
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

    able = [
        name
        for name, interface in SOLVER_MAP_CONIC.items()
        if {cone.__name__ for cone in interface.SUPPORTED_CONSTRAINTS} & {"PSD", "SvecPSD"}
        and interface.is_installed()
    ]
    return choice("SDP solver", solver.upper() if isinstance(solver, str) else solver, able)


def solve(problem: cp.Problem, solver: str) -> None:
    """Leave a candidate in the variables. Its status proves nothing: callers check the values."""
    count_equation()
    try:
        with _CVXPY, warnings.catch_warnings():
            # Accuracy is measured afterwards, by the certificate check.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=solver, **SETTINGS.get(solver, {}))
    except cp.SolverError as error:
        raise SolverError(f"{solver} failed. Try another solver, or name none.") from error
    if any(x.value is None or not np.isfinite(x.value).all() for x in problem.variables()):
        raise SolverError(f"{solver} gave no solution ({problem.status}). Try another solver.")


def symmetric(lower: Sequence[Sequence[Any]]) -> Any:
    """The symmetric block matrix with this lower triangle. A 0 is a zero block."""
    sizes = [row[-1].shape[0] for row in lower]

    def block(i: int, j: int) -> Any:
        if j > i:
            return block(j, i).T
        return np.zeros((sizes[i], sizes[j])) if isinstance(lower[i][j], int) else lower[i][j]

    present = [i for i, size in enumerate(sizes) if size]
    return cp.bmat([[block(i, j) for j in present] for i in present])


def diagonal(gamma: Any) -> Any:
    return cp.diag(gamma) if gamma.size > 1 else cp.reshape(gamma, (1, 1), order="C")
