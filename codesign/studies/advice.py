"""What to tell a user whose design sends more than a plain clock."""

from collections.abc import Callable, Iterator

import numpy as np

from ..errors import CodesignError
from ..model.design import Design, StochasticDesign
from ..model.promise import KINDS
from ..progress import progress_bar
from ..synthesis.options import DesignKeywords
from ..synthesis.thresholds import max_delta_design
from .schemes import CERTIFIED_SCHEMES, as_options, scheme_keywords

# Above this many states times sensors, only the model sensor is quick enough to design in passing.
QUICK_SIZE = 100
DEFAULT_METHOD = "poly_quadratic"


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
    ours, theirs = _percentages(rate, clock_rate)
    clock = f"more than the {theirs} of a plain clock that does as well"
    if not clock_rate:
        clock = "more than a plain clock, which needs none here"
    remedy = _better_option(design, beats_clock) or "sample periodically, as no option tried wins"
    return (f"This design sends {ours} of its samples, {clock}; {remedy}.",)


def _percentages(*rates: float) -> list[str]:
    """With as many digits as it takes to tell them apart."""
    for digits in range(3, 10):
        texts = [f"{100 * rate:.{digits}g}%" for rate in rates]
        if len(set(texts)) > 1:
            break
    return texts


def _better_option(
    design: Design | StochasticDesign, beats_clock: Callable[[Design], bool]
) -> str | None:
    plant = design.plant
    keeps_method = isinstance(design, Design) and KINDS[design.method] == "certified"
    method = design.method if isinstance(design, Design) and keeps_method else DEFAULT_METHOD
    options = list(_other_options(design))
    with progress_bar(len(options), "option") as advance:
        for option in options:
            try:
                keywords = _kept_keywords(design, option) | option
                rival = max_delta_design(plant, design.weights, design.rms_max, method, **keywords)
                is_better = not rival.is_sensitive_to_rounding and beats_clock(rival)
            except CodesignError:
                is_better = False
            if is_better:
                named = as_options(option if keeps_method else {"method": method, **option})
                if rival.numbers_per_message > 1:
                    size = rival.numbers_per_message
                    return f"a design with {named} sends fewer messages, of {size} numbers each"
                return f"a design with {named} does better"
            advance(1)
    return None


def _other_options(design: Design | StochasticDesign) -> Iterator[DesignKeywords]:
    plant, own = design.plant, None
    if isinstance(design, Design) and KINDS[design.method] == "certified":
        own = design.sensor, design.noise, design.reference
    is_quick = plant.n_states * plant.n_sensors <= QUICK_SIZE
    for scheme in CERTIFIED_SCHEMES:
        option = scheme_keywords(scheme, plant.n_sensors)
        sensor, noise = option.get("sensor", "deadband"), option.get("noise", "any")
        # One who has vouched for white noise would only lose by giving that up.
        is_step_back = own is not None and own[1] == "white" and noise == "any"
        is_new = (sensor, noise, option.get("reference", "last")) != own
        if is_new and not is_step_back and (is_quick or sensor == "model"):
            yield option


def _kept_keywords(design: Design | StochasticDesign, option: DesignKeywords) -> DesignKeywords:
    """The link and the timers, which another sensor would have to live with too."""
    if not isinstance(design, Design):
        return {}
    link, heartbeat = design.link, design.trigger.max_interval
    kept: DesignKeywords = {
        "max_slew": link.max_slew,
        "min_interval": np.maximum(link.min_interval, getattr(design.trigger, "min_interval", 1)),
        "delay": link.delay,
        "max_lost": link.max_lost,
    }
    if np.isfinite(heartbeat).any():
        kept["max_interval"] = heartbeat.min() if option.get("sensor") == "model" else heartbeat
    return kept
