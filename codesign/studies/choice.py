"""Which sensor should I use? Each certified scheme beside the clock."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..model.arguments import choice
from ..model.budgets import Rate
from ..schemes.register import SENSORS
from .comparison import Comparison, Outcome
from .schemes import CERTIFIED_SCHEMES, CLOCK, SCHEMES

CANDIDATES = (CLOCK, *CERTIFIED_SCHEMES)
# A scheme that asks more must send at most this part of the messages of one that asks less.
WORTHWHILE = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class SensorChoice(Comparison):
    """What `choose_sensor` found. Print it to read the table and the answer."""

    def best(self, sensor: str = "model", *, white: bool = True) -> Outcome | None:
        """The scheme with the fewest messages that holds, or at a `Rate` with the least error.

        Parameters
        ----------
        sensor : {"deadband", "adaptive", "model"}
            The most that the sensor can do. A prediction needs as much as "model" does.
        white : bool
            Whether the noise may be taken as white. The clock's figure always takes it so.

        Returns
        -------
        Outcome or None
            Of two within 5% of each other, the one that asks less. It may be the clock. One is
            passed over if it is sensitive to rounding, if it runs on the model alone, or if a wrong
            model gives it twice the error allowed.
        """
        abilities: list[str] = list(SENSORS)
        most = abilities.index(choice("sensor", sensor, SENSORS))

        def is_allowed(outcome: Outcome) -> bool:
            needed = abilities.index(SCHEMES[outcome.scheme].ability)
            return needed <= most and (white or outcome.noise == "any")

        return _cheapest(filter(is_allowed, self.outcomes))


def objection(outcome: Outcome) -> str:
    """Why a scheme that holds is still not to be recommended, if it is not."""
    if outcome.is_sensitive_to_rounding:
        return "needs exactly equal ends"
    if not outcome.trigger._can_send().any():
        return "runs on the model alone"
    if not all(trial.is_survived for trial in outcome.wrong_models):
        return "fails with a wrong model"
    return ""


def _cheapest(outcomes: Iterable[Outcome]) -> Outcome | None:
    def cost(outcome: Outcome) -> float:
        return outcome.rms if isinstance(outcome.budget, Rate) else outcome.rate

    holding = [each for each in outcomes if each.verdict == "holds" and not objection(each)]
    least = min(map(cost, holding), default=0)
    return next((outcome for outcome in holding if WORTHWHILE * cost(outcome) <= least), None)
