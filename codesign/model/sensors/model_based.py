"""A node that runs the filter itself, and sends its estimate."""

import numpy as np

from ...errors import InputError
from ..triggers import ModelTrigger
from .adaptive import horizons
from .sensor import Sensor, Settings


class ModelBased(Sensor):
    trigger_type = ModelTrigger
    sends_estimate = True

    def trigger(self, settings: Settings) -> ModelTrigger:
        plant, W, allowance, gain = settings
        assert gain is not None
        return ModelTrigger(
            allowance,
            gain,
            weights=W,
            horizon=horizons(plant, W, np.ones((1, len(W))), allowance),
            max_interval=self.max_interval,
        )

    def own_assumptions(self) -> tuple[str, ...]:
        return (
            "All sensors sit on one node, which knows the input, runs the filter and follows the "
            "adaptive rule. A message holds its whole estimate. After a lost message the receiver "
            "stays wrong until the next.",
        )

    def check(self) -> None:
        if self.reference != "last":
            raise InputError(
                "sensor='model' takes no reference: it always compares its estimate with the "
                "receiver's prediction. Leave reference out."
            )
        if faults := " and ".join(self.link.faults):
            raise InputError(
                f"sensor='model' cannot allow for {faults}: max_slew limits the output, but "
                "not how far the receiver's model runs off while it waits. Use "
                "sensor='deadband', or 'adaptive' if no message is lost."
            )
