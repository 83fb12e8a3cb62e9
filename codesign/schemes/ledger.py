"""What the sensors that keep a ledger have in common."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import levels, probability, vector
from ..model.ends import Accounts
from ..model.link import Link, as_link, only_losses
from ..model.plant import Plant, state_noise
from ..model.sensor import DeviationLimit, Sensor, Settings
from ..numerics.arrays import Array, listed
from ..numerics.equations import gramian

# The defaults: four intervals at one message in 50 steps, and up to about 7 σ.
HORIZON, CAP = 200, 50
# A horizon of about four message intervals is this many times the steps in which the noise moves
# the signal by σ. Beyond the limit on those steps, a long horizon only delays the savings.
HORIZON_PER_DRIFT_STEP = 16
MAX_DRIFT_DOUBLINGS = 4
# A step outside a tolerance is dear, so the horizon must hold this many of them.
STEPS_OUTSIDE_PER_HORIZON = 10
# A ledger may spend in the measured steps of a simulation what it saved in the burn-in.
SAVINGS = 1.02


def ledger_fields(
    horizon: ArrayLike,
    cap: float,
    link: Link | None,
    tolerance: ArrayLike | None,
    share: float | None,
    size: int | None = None,
) -> dict[str, Any]:
    """`size` is the number of accounts, if that is known."""
    if (tolerance is None) != (share is None):
        raise InputError("give tolerance and share together, or neither")
    return {
        "horizon": _at_least_one("horizon", horizon, size),
        "cap": _at_least_one("cap", cap, 1).item(),
        "link": None if link is None else only_losses(as_link(link)),
        "tolerance": None if tolerance is None else levels("tolerance", tolerance, size),
        "share": None if share is None else probability("share", share),
    }


def link_timer(name: str, given: ArrayLike | None, link: Link | None) -> ArrayLike | None:
    """A trigger's own timer, or else that of its link."""
    return getattr(as_link(link), name) if given is None and link is not None else given


def ledger_accounts(trigger: Any, own_rms: Array | None = None) -> Accounts:
    accounts = Accounts(trigger.delta, trigger.horizon, trigger.cap)
    if trigger.tolerance is None:
        return accounts
    own = 0.0 if own_rms is None else own_rms
    return accounts._replace(tolerance=trigger.tolerance, own_rms=own, outside=1 - trigger.share)


def _at_least_one(name: str, value: ArrayLike, size: int | None) -> Array:
    array = vector(name, value, size)
    if (array < 1).any():
        raise InputError(f"{name} must be at least 1; got {array.min():g}")
    return array


class LedgerSensor(Sensor):
    """It books the expected cost of what the receiver holds, and sends when it cannot afford it."""

    always_watches = True

    def ledger_keywords(self, settings: Settings, rows: Array, groups: Array) -> dict[str, Any]:
        """Each account covers the `rows` of the state that its row of `groups` marks."""
        keywords: dict[str, Any] = {
            "horizon": _horizons(settings.plant, rows, groups, settings.thresholds),
            "cap": 1 if settings.is_peak else CAP,
            "link": only_losses(self.link),
        }
        if (chances := settings.chances) is not None:
            least = np.ceil(STEPS_OUTSIDE_PER_HORIZON / chances.outside)
            keywords["horizon"] = np.maximum(keywords["horizon"], least)
            keywords |= {"tolerance": chances.tolerance, "share": 1 - chances.outside}
        return keywords

    def describe(self, trigger: Any, plant: Plant) -> str:
        aim = "holds the RMS of what it leaves unsent to Delta"
        if trigger.tolerance is not None:
            aim = "moves its threshold from Delta, by its chance of being outside the tolerance"
        elif trigger.cap == 1 and trigger.link is None:
            aim = "keeps its threshold at Delta, since a peak cannot be saved up for"
        return f"{self.name}: {aim} (horizon {listed(trigger.horizon)}, cap {trigger.cap:g})"

    @property
    def deviation_limit(self) -> DeviationLimit:
        unsent = "Gap" if self.sends_estimate else "Deviation"
        return DeviationLimit(f"{unsent} RMS, held to Delta", slack=SAVINGS)


def _horizons(plant: Plant, rows: Array, groups: Array, allowances: Array) -> Array:
    drift_steps = np.ones(len(allowances))
    A, drift = plant.A, state_noise(plant)
    for _ in range(MAX_DRIFT_DOUBLINGS):
        variances = groups @ np.sum(rows @ drift * rows, axis=1)
        drift_steps[variances < allowances**2] *= 2
        A, drift = A @ A, gramian(A, drift, doublings=1)
    return HORIZON_PER_DRIFT_STEP * drift_steps
