"""A sensor that moves its threshold, and so holds the RMS of its deviation to the allowance."""

import numpy as np

from ...errors import InputError
from ...numerics.arrays import Array
from ...numerics.equations import gramian
from ..plant import Plant, state_noise
from ..triggers import AdaptiveTrigger
from .sensor import Sensor, Settings

# A horizon of about four message intervals is this many times the steps in which the noise moves
# the signal by σ. Beyond the limit on those steps, a long horizon only delays the savings.
HORIZON_PER_DRIFT_STEP = 16
MAX_DRIFT_DOUBLINGS = 4


class Adaptive(Sensor):
    trigger_type = AdaptiveTrigger

    def trigger(self, settings: Settings) -> AdaptiveTrigger:
        plant, thresholds = settings.plant, settings.thresholds
        return AdaptiveTrigger(
            thresholds,
            horizon=horizons(plant, plant.C, np.eye(plant.n_sensors), thresholds),
            max_interval=self.max_interval,
            min_interval=self.link.min_interval,
            reference=self.reference,
            gain=settings.gain if self.reference == "prediction" else None,
        )

    def own_assumptions(self) -> tuple[str, ...]:
        held_back = ", or to what min_interval holds back" if self.least_threshold.any() else ""
        return (
            "The sensor follows the adaptive rule, which holds the RMS of its unsent deviation "
            f"to Delta for any signal{held_back}. It does not count the error that a lost "
            "message leaves.",
        )

    def check(self) -> None:
        if self.link.max_lost.any():
            raise InputError(
                "sensor='adaptive' cannot allow for max_lost: it is not told of a loss, and the "
                "lost step can be several times its allowance. Use sensor='deadband', or a link "
                "that repeats a message until it arrives, and give its delay."
            )
        super().check()


def horizons(plant: Plant, rows: Array, groups: Array, allowances: Array) -> Array:
    """For each allowance, which covers the `rows` of the state that its row of `groups` marks."""
    drift_steps = np.ones(len(allowances))
    A, drift = plant.A, state_noise(plant)
    for _ in range(MAX_DRIFT_DOUBLINGS):
        variances = groups @ np.sum(rows @ drift * rows, axis=1)
        drift_steps[variances < allowances**2] *= 2
        A, drift = A @ A, gramian(A, drift, doublings=1)
    return HORIZON_PER_DRIFT_STEP * drift_steps
