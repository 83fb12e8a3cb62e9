"""A filter for the any-noise certificate that settles sooner, at nearly the same bound."""

from contextlib import suppress

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array
from ..certificates.filter import Filter
from ..start_up import Loop, sped_up
from .central_filter import CentralFilter, central_filter, with_slack, with_storage_function


def faster_filter(found: Filter, powers: Array, slack_per_loss: float) -> Filter | None:
    """None if there is no need or no way. Each part of loss allows γ `slack_per_loss` more."""
    system, L, _, gamma = found

    def redesign(extra: Array, loss: float) -> CentralFilter | None:
        return central_filter(system, with_slack(gamma, powers, loss * slack_per_loss), extra)

    # 1/γ plays the part of a sensor's noise variance. The weighted error limits the noise too.
    innovations = np.sqrt(gamma[system.n_disturbances :, None]) * system.C @ system.A
    loop = Loop(system.error_dynamics(L), np.vstack((innovations, system.W)))
    with suppress(SolverError, np.linalg.LinAlgError):
        faster = sped_up(loop, redesign, lambda central: system.error_dynamics(central.gain))
        return faster and with_storage_function(system, faster, powers)
    return None
