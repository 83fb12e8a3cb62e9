"""What to tell a user whose design sends more than a plain clock."""

from collections.abc import Callable, Iterator
from typing import Any

from ..errors import CodesignError
from ..model.design import Design
from ..model.link import PERFECT, make_link
from ..model.note import Note
from ..model.promise import KINDS
from ..progress import progress_bar
from ..schemes.rivals import StochasticDesign
from ..synthesis.options import make_request
from ..synthesis.thresholds import max_delta_design
from .schemes import OTHER_SENSORS, as_flags, as_options, scheme_keywords, sends_estimate

# Above this many states times sensors, only the model sensor is quick enough to design in passing.
QUICK_SIZE = 100
DEFAULT_METHOD = "poly_quadratic"


class Advice(Note):
    """`in_flags` is the same sentence for the command line."""

    in_flags: str


def clock_advice(
    design: Design | StochasticDesign,
    rate: float,
    clock_rate: float,
    beats_clock: Callable[[Design], bool],
) -> Advice | None:
    """A sentence if the design sends more than the clock.

    Both rates are messages per sensor per step. `beats_clock` tries another design for the same
    budget, in the caller's scenario or on its log, so that no option is named on faith.
    """
    # The plant of a design from a log only stands in for it, and is no ground for another design.
    is_tuned = isinstance(design, Design) and design.measurement is not None
    if not rate > clock_rate or design._goal.rate is not None or is_tuned:
        return None
    ours, theirs = _percentages(rate, clock_rate)
    clock = f"more than the {theirs} of a plain clock that does as well"
    if not clock_rate:
        clock = "more than a plain clock, which needs none here"
    option, size = _better_option(design, beats_clock)
    remedy = "a design with {} " + (
        f"sends fewer messages, of {size} numbers each" if size > 1 else "does better"
    )
    if not option:
        remedy = "sample periodically, as no option tried wins"
    text = f"This design sends {ours} of its samples, {clock}; {remedy}."
    advice = Advice("clock_wins", text.format(as_options(option)))
    advice.in_flags = text.format(as_flags(option))
    return advice


def _percentages(*rates: float) -> list[str]:
    """With as many digits as it takes to tell them apart."""
    for digits in range(3, 10):
        texts = [f"{100 * rate:.{digits}g}%" for rate in rates]
        if len(set(texts)) > 1:
            break
    return texts


def _better_option(
    design: Design | StochasticDesign, beats_clock: Callable[[Design], bool]
) -> tuple[dict[str, Any], int]:
    """The keywords to change, and the numbers in a message."""
    plant = design.plant
    keeps_method = isinstance(design, Design) and KINDS[design.method] == "certified"
    method = design.method if isinstance(design, Design) and keeps_method else DEFAULT_METHOD
    options = list(_other_options(design))
    with progress_bar(len(options), "option") as advance:
        for option in options:
            # Another sensor would have to live with the same link, and a node has one heartbeat.
            link = design.link if isinstance(design, Design) else PERFECT
            if sends_estimate(option):
                link = make_link(plant.n_sensors, {"max_interval": link.max_interval.min()}, link)
            try:
                request = make_request(plant, design._goal, method, {"link": link, **option})  # type: ignore[typeddict-item]
                if not request.sensor.must_be_calibrated:
                    rival = max_delta_design(request, design.weights)
                    if not rival.is_sensitive_to_rounding and beats_clock(rival):
                        named = option if keeps_method else {"method": method, **option}
                        return named, rival.numbers_per_message
            except CodesignError:
                pass
            advance(1)
    return {}, 1


def _other_options(design: Design | StochasticDesign) -> Iterator[dict[str, Any]]:
    plant, own = design.plant, None
    if isinstance(design, Design) and KINDS[design.method] == "certified":
        own = design.sensor, design.noise, design.reference
    is_quick = plant.n_states * plant.n_sensors <= QUICK_SIZE
    for scheme in OTHER_SENSORS.values():
        option = scheme_keywords(scheme, plant.n_sensors)
        sensor, noise = option.get("sensor", "deadband"), option.get("noise", "any")
        # One who has vouched for white noise would only lose by giving that up.
        is_step_back = own is not None and own[1] == "white" and noise == "any"
        is_new = (sensor, noise, option.get("reference", "last")) != own
        if is_new and not is_step_back and (is_quick or sends_estimate(option)):
            yield option
