"""A filter for the any-noise certificate that settles sooner, at nearly the same bound."""

from contextlib import suppress

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array
from ...numerics.equations import gramian
from ..certificates.filter import Filter
from ..start_up import Loop, sped_up
from .central_filter import CentralFilter, central_filter, with_slack, with_storage_function

# The bound is blind to noise in states that have no weight, but a sensor that predicts is not. So
# over a forecast of 2 to this power steps, a faster gain may add no more than the squared bound.
FORECAST_DOUBLINGS = 5


def faster_filter(found: Filter, powers: Array, slack_per_loss: float) -> Filter | None:
    """None if there is no need or no way. Each part of loss allows γ `slack_per_loss` more."""
    system, L, _, gamma = found

    def redesign(extra: Array, loss: float) -> CentralFilter | None:
        trial = central_filter(system, with_slack(gamma, powers, loss * slack_per_loss), extra)
        if trial is None or forecast_noise(trial.gain) > forecast_noise(L) + powers @ gamma:
            return None
        return trial

    def forecast_noise(gain: Array) -> float:
        """The mean square that white noise in the sensors leaves in a weighted forecast."""
        forecast = gramian(system.A.T, system.W.T @ system.W, FORECAST_DOUBLINGS)
        noise = gain * powers[system.n_disturbances :] @ gain.T
        error = gramian(system.error_dynamics(gain), noise)
        return float(np.vdot(forecast, error)) / 2**FORECAST_DOUBLINGS

    # 1/γ plays the part of a sensor's noise variance. The weighted error limits the noise too.
    innovations = np.sqrt(gamma[system.n_disturbances :, None]) * system.C @ system.A
    loop = Loop(system.error_dynamics(L), np.vstack((innovations, system.W)))
    with suppress(SolverError, np.linalg.LinAlgError):
        faster = sped_up(loop, redesign, lambda central: system.error_dynamics(central.gain))
        return faster and with_storage_function(system, faster.gain, faster.gamma, powers)
    return None
