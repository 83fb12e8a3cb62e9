"""Which ways of computing a design to try, in order, and how large a plant each takes."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from ..errors import InputError
from ..model.arguments import choice
from ..model.design import Design
from ..numerics.arrays import Array, Mask
from .allocation.traffic import Traffic
from .baselines.kalman_rule import KalmanRule
from .certificates.any_noise import Certified
from .problem import Problem

SEARCHES = ("auto", "riccati", "lmi", "line")
MAX_STATES = {"riccati": 500, "lmi": 60, "line": 30}
MAX_SENSORS = 64
MAX_MEAN_SQUARE_STATES = 50
MAX_MEAN_SQUARE_SENSORS = 6
# The Riccati route holds an n × n slope per noise channel, and the printed (14) an n × n block
# per transmission pattern.
MAX_RICCATI_ENTRIES = 3e7
MAX_PRINTED_ROWS = 100


class Designer(Protocol):
    def fixed(self, deltas: Array) -> Any: ...
    def widest(self, used: Mask, traffic: Traffic, budget: float) -> Any: ...
    def design(self, solution: Any) -> Design: ...


class Route(NamedTuple):
    search: str
    solver: str = "CLARABEL"

    def __str__(self) -> str:
        return (
            "the Riccati route" if self.search == "riccati" else f"{self.search} on {self.solver}"
        )


def routes(problem: Problem, method: str, search: Any, solver: Any) -> Iterator[Route]:
    """The route asked for, then its fallbacks. Refuses a plant too large for the first."""
    search = choice("search", search, SEARCHES)
    first = Route(search)
    if solver is not None:
        from .lmi.solving import solver_name

        if search == "riccati":
            raise InputError("search='riccati' uses no solver; leave solver out")
        first = Route(search, solver_name(solver))
    if method == "mean_square" and search == "riccati":
        raise InputError("mean_square has no Riccati route; use search='auto' or 'line'")
    if method == "kalman":
        first = Route("riccati")
    elif search == "auto":
        needs_lmi = solver is not None or method == "mean_square"
        first = first._replace(search="lmi" if needs_lmi else "riccati")
    if refusal := _too_large(problem, method, first.search):
        raise InputError(refusal)
    fallbacks = [] if method == "kalman" else [Route("lmi"), Route("riccati")]
    return (
        route
        for route in dict.fromkeys([first, *fallbacks])
        if not _too_large(problem, method, route.search)
    )


def designer(problem: Problem, method: str, route: Route, mean_step: Array) -> Designer:
    if method == "kalman":
        return KalmanRule(problem)
    if method == "mean_square" and route.search != "riccati":
        from .certificates.mean_square import MeanSquare

        return MeanSquare(problem, mean_step, *route)
    # (18) is also the last resort of (19): its certificate holds for any probabilities.
    return Certified(problem, method, *route)


def _too_large(problem: Problem, method: str, search: str) -> str:
    n, m = problem.plant.n_states, problem.plant.n_sensors
    if n > MAX_STATES["riccati"] or m > MAX_SENSORS:
        return (
            f"the plant has {n} states and {m} sensors; no route takes more than "
            f"{MAX_STATES['riccati']} and {MAX_SENSORS}. Reduce the model first."
        )
    if method == "mean_square" and (n > MAX_MEAN_SQUARE_STATES or m > MAX_MEAN_SQUARE_SENSORS):
        return (
            f"mean_square takes up to {MAX_MEAN_SQUARE_STATES} states and "
            f"{MAX_MEAN_SQUARE_SENSORS} sensors, since its check grows as 2^m; the plant has {n} "
            f"and {m}. Use method='poly_quadratic', whose Riccati route takes it."
        )
    if n > MAX_STATES[search]:
        better = "the compact LMI" if method == "mean_square" else "the Riccati route"
        return (
            f"the {search} route takes up to {MAX_STATES[search]} states, and the plant has {n}. "
            f"Leave out solver and search, and {better} will take it."
        )
    if method == "mean_square" and search == "line" and (2**m + 1) * n > MAX_PRINTED_ROWS:
        return (
            f"the printed mean-square LMI takes (2^m + 1) n up to {MAX_PRINTED_ROWS}. Leave out "
            "search, and the compact LMI will take this plant."
        )
    channels = problem.plant.Bw.shape[1] + m
    if method != "kalman" and channels * n**2 > MAX_RICCATI_ENTRIES:
        return (
            f"with {n} states the Riccati route takes {int(MAX_RICCATI_ENTRIES / n**2)} "
            f"disturbances and sensors together, and the plant has {channels}. Give Bw fewer "
            "columns, or use method='kalman' or 'calibrated'."
        )
    return ""
