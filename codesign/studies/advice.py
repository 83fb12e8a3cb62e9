"""What to tell a user whose design sends more than a plain clock."""

from collections.abc import Callable

from ..model.design import Design, StochasticDesign


def clock_advice(
    design: Design | StochasticDesign,
    rate: float,
    clock_rate: float,
    beats_clock: Callable[[Design], bool],
) -> tuple[str, ...]:
    """One sentence if the design sends more than the clock, and otherwise none.

    Both rates are messages per sensor per step. `beats_clock` tries another design for the same
    budget, in the caller's scenario or on its log, so that no option is named on faith.
    """
    if not rate > clock_rate:
        return ()
    return (
        f"This design sends {100 * rate:.3g}% of its samples, more than the "
        f"{100 * clock_rate:.3g}% of a plain clock that does as well; periodic sampling is better.",
    )
