"""What the sensors that keep a ledger have in common."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import levels, probability, vector
from ..model.ends import Accounts
from ..model.link import Link, as_link, only_losses
from ..model.losses import holding_odds, unbooked_share
from ..model.plant import Plant, state_noise
from ..model.sensor import CPart, DeviationLimit, Sensor, Settings
from ..model.statistics import row_variances
from ..numerics.arrays import SINGLE_MAX, SINGLE_ROUNDOFF, SINGLE_TINY, Array, listed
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
# In a float, the carried sum errs by about roundoff² × horizon × cap of the allowance.
LARGEST_HORIZON_TIMES_CAP = 2.0**28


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
        variances = groups @ row_variances(rows, drift)
        drift_steps[variances < allowances**2] *= 2
        A, drift = A @ A, gramian(A, drift, doublings=1)
    return HORIZON_PER_DRIFT_STEP * drift_steps


def ledger_part(plant: Plant, trigger: Any, is_single: bool) -> CPart:
    """The ledger in C."""
    accounts, senders = trigger._accounts(plant), 1 if trigger.sends_estimate else plant.n_sensors
    size = accounts.allowance.size if trigger.sends_estimate else senders
    sigmas, horizons, tolerances, own_rms = (
        np.broadcast_to(each, size).astype(float)
        for each in (accounts.allowance, accounts.horizon, accounts.tolerance, accounts.own_rms)
    )
    if is_single:
        _check_single(sigmas, horizons, accounts.cap)
    has_price = np.isfinite(tolerances) & np.isfinite(sigmas)
    odds = holding_odds(trigger.link, plant.n_sensors, unbooked_share(accounts.outside))
    fields = {
        "accounts": size,
        "allowance": sigmas**2,
        "horizon": horizons,
        "cap": float(accounts.cap),
        "has_tolerance": has_price.any(),
        "price": np.where(has_price, sigmas**2 / accounts.outside, 0),
        "tolerance": tolerances,
        "needs_erfc": own_rms[has_price].any(),
        "spread": math.sqrt(2) * own_rms,
        "is_lossy": trigger.link is not None,
        "tail": odds.weights.shape[1] - 1,
        "odds": odds.weights[:senders],
        "again": odds.again[:senders],
        "repeats": odds.repeats[:senders].astype(int),
    }
    return CPart(Path(__file__).with_suffix(".c.in"), fields, ("allowance", "tolerance"))


def _check_single(sigmas: Array, horizons: Array, cap: float) -> None:
    """Refuse an adaptive rule whose account a float cannot keep."""
    for sigma, horizon in zip(sigmas.tolist(), horizons.tolist(), strict=True):
        if not 0 < sigma < math.inf:
            continue
        least_change = SINGLE_ROUNDOFF * sigma * sigma / horizon
        if least_change < SINGLE_TINY or 2 * cap * sigma * sigma > SINGLE_MAX:
            raise InputError(
                f"the square of the allowance {sigma:g} does not fit in a float; use "
                "precision='double', or other units"
            )
        if horizon * cap > LARGEST_HORIZON_TIMES_CAP:
            raise InputError(
                f"with a horizon of {horizon:g} and a cap of {cap:g}, rounding in a float could "
                "break the allowance; use precision='double'"
            )
