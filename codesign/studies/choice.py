"""Which sensor should I use? Each certified scheme beside the clock."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Unpack

from numpy.typing import ArrayLike

from ..model.arguments import check_keywords, choice, instance, positive
from ..model.link import LinkKeywords
from ..model.plant import Plant
from ..model.sensors.register import SENSORS, SensorName
from ..synthesis.options import DesignKeywords
from .comparison import Comparison, Outcome, StudyKeywords, run_schemes
from .schemes import scheme_keywords

# Those that ask less of the sensor and of the noise come first.
SCHEMES = (
    *("periodic", "worst_case", "poly_quadratic", "white", "adaptive", "adaptive_white"),
    *("adaptive_prediction", "adaptive_white_prediction", "model", "model_white"),
)
# A scheme that asks more must send at most this part of the messages of one that asks less.
WORTHWHILE = 0.95


class RadioKeywords(LinkKeywords, total=False):
    """The link's limits and the heartbeat, as `design_max_delta` takes them."""

    max_interval: ArrayLike | None


@dataclass(frozen=True, eq=False, repr=False)
class SensorChoice(Comparison):
    """What `choose_sensor` found. Print it to read the table and the answer."""

    def best(self, sensor: SensorName = "model", *, white: bool = True) -> Outcome | None:
        """The scheme with the fewest messages that holds, which may be the clock.

        Parameters
        ----------
        sensor : {"deadband", "adaptive", "model"}
            The most that the sensor can do. A prediction needs as much as "model" does.
        white : bool
            Whether the noise may be taken as white. The clock's figure always takes it so.

        Returns
        -------
        Outcome or None
            Of two within 5% of each other, the one that asks less. One that is sensitive to
            rounding is passed over.
        """
        abilities: list[str] = list(SENSORS)
        most = abilities.index(choice("sensor", sensor, SENSORS))

        def is_allowed(outcome: Outcome) -> bool:
            keywords = scheme_keywords(outcome.scheme, 1)
            needed = "model" if "reference" in keywords else keywords.get("sensor", "deadband")
            is_white = outcome.scheme == "periodic" or "noise" in keywords
            return abilities.index(needed) <= most and (white or not is_white)

        return _cheapest(filter(is_allowed, self.outcomes))


def _cheapest(outcomes: Iterable[Outcome]) -> Outcome | None:
    holding = [o for o in outcomes if o.verdict == "holds" and not o.is_sensitive_to_rounding]
    least = min((outcome.rate for outcome in holding), default=0)
    return next((outcome for outcome in holding if WORTHWHILE * outcome.rate <= least), None)


def choose_sensor(
    plant: Plant,
    rms_max: float,
    *,
    link: RadioKeywords | None = None,
    **options: Unpack[StudyKeywords],
) -> SensorChoice:
    """Design each certified kind of sensor for one budget, and simulate it beside the clock.

    Parameters
    ----------
    plant : Plant
    rms_max : float
        The budget.
    link : dict, optional
        `max_slew`, `min_interval`, `delay`, `max_lost` and `max_interval`, as for
        `design_max_delta`. Its delay is simulated too.
    **options
        As for `trade_off`. Give the known input `u`, which can change the answer.

    Returns
    -------
    SensorChoice

    Examples
    --------
    >>> found = cs.choose_sensor(cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0.01), 0.3, seed=0)
    >>> found.best("adaptive").scheme
    'adaptive_white'
    """
    check_keywords(options, choose_sensor, StudyKeywords.__annotations__)
    limits = DesignKeywords()
    if link is not None:
        instance("link", link, dict, "a dict, such as {'max_slew': 0.1, 'delay': 2}")
        for name in link:
            choice("key of link", name, RadioKeywords.__annotations__)
        limits.update(link)  # type: ignore[typeddict-item]
    found = run_schemes(plant, [positive("rms_max", rms_max)], SCHEMES, limits, options)
    return SensorChoice(plant, found.outcomes, found.notes)
