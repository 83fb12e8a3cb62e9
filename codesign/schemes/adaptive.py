"""A sensor that moves its threshold, and so holds the RMS of its deviation to the allowance."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import levels, set_fields
from ..model.ends import Accounts, Estimator
from ..model.link import Link
from ..model.losses import Gap
from ..model.plant import Plant, state_noise
from ..model.sensor import KNOWS_U, CPart, FilterRule, Scheme, Sensor, Settings
from ..model.statistics import STEP_DOUBLINGS, modelled_mean_step
from ..numerics.arrays import Array
from ..numerics.equations import gramian
from .ledger import (
    CAP,
    HORIZON,
    LedgerSensor,
    ledger_accounts,
    ledger_fields,
    ledger_part,
    link_timer,
)
from .readings import (
    ReadingSensor,
    ReadingTrigger,
    Reference,
    fixed_rule,
    reading_fields,
    reading_keywords,
)


@dataclass(frozen=True, eq=False, init=False)
class AdaptiveTrigger(ReadingTrigger):
    """Move the threshold so that the RMS of what goes unsent stays within σ, for any signal.

    The sensor keeps its squared threshold D, which starts at σ². It sends the first sample, and
    then whenever (y − μ)² > D. With δ = y − μ if it stayed silent and 0 if it sent,

        D ← min(D + (σ² − δ²) / horizon, cap σ²).

    So Σ δ² ≤ T σ² over the first T samples. A missing sample leaves D alone.

    Parameters
    ----------
    delta : array_like
        The allowance σ, per sensor or one for all.
    horizon : array_like
        The steps over which D adapts, at least 1. About four message intervals works well.
    cap : float
        The largest D / σ², at least 1.
    reference, gain, max_interval, min_interval, grid
        As for `SendOnDelta`. A deviation that `min_interval` holds back is booked as a debt.
    link : Link, optional
        With its losses, δ² is the receiver's expected squared deviation. A message does not bring
        that to zero, so the sensor repeats itself while D is below it.
    tolerance, share : optional
        Keep the deviation within `tolerance` for this share of the time, in place of its RMS within
        σ. D then starts at σ² and falls only with the chance of being outside.

    Raises
    ------
    InputError
        If `horizon` or `cap` is below 1, or as for `SendOnDelta`.

    Examples
    --------
    A step of 1.5 σ passes at first, and is sent once it has used up what the quiet saved.

    >>> plant = cs.Plant(A=1, C=1, w_rms=1, v_rms=0)
    >>> sensor = cs.OnlineSensor(plant, cs.AdaptiveTrigger(1, horizon=2))
    >>> [sensor.step(y).item() for y in (0, 0, 0, 0, 1.5, 1.5, 1.5)]
    [0.0, nan, nan, nan, nan, nan, 1.5]
    """

    rule = "adaptive"

    delta: Array
    horizon: Array
    cap: float
    reference: Reference
    gain: Array | None
    max_interval: Array
    min_interval: Array
    link: Link | None
    tolerance: Array | None
    share: float | None
    grid: Array | None

    def __init__(
        self,
        delta: ArrayLike,
        *,
        horizon: ArrayLike = HORIZON,
        cap: float = CAP,
        reference: Reference = "last",
        gain: ArrayLike | None = None,
        max_interval: ArrayLike | None = None,
        min_interval: ArrayLike | None = None,
        link: Link | None = None,
        tolerance: ArrayLike | None = None,
        share: float | None = None,
        grid: ArrayLike | None = None,
    ) -> None:
        max_interval = link_timer("max_interval", max_interval, link)
        min_interval = link_timer("min_interval", min_interval, link)
        set_fields(
            self,
            delta=levels("delta", delta, allow_inf=True),
            **ledger_fields(horizon, cap, link, tolerance, share),
            **reading_fields(max_interval, min_interval, reference, gain, grid),
        )
        if self.link is not None and reference != "last":
            raise InputError("a link's losses can be booked only with reference='last'")

    def _accounts(self, plant: Plant) -> Accounts:
        return ledger_accounts(self)

    def _sensor(self, method: str, link: Link) -> Sensor:
        return Adaptive(method, link, self.reference)


class Adaptive(LedgerSensor, ReadingSensor):
    name = "adaptive"
    ability = "can run a few lines of code"
    needs = "a few lines of code"
    trigger_type = AdaptiveTrigger

    @classmethod
    def schemes(cls) -> dict[str, Scheme]:
        plain = super().schemes()
        return plain | {
            f"{name}_prediction": Scheme(
                "an observer, u", "model", scheme.keywords | {"reference": "prediction"}, KNOWS_U
            )
            for name, scheme in plain.items()
        }

    def trigger(self, settings: Settings) -> AdaptiveTrigger:
        plant = settings.plant
        return AdaptiveTrigger(
            settings.thresholds,
            min_interval=self.link.min_interval,
            **self.ledger_keywords(settings, plant.C, np.eye(plant.n_sensors)),
            **reading_keywords(self, settings),
        )

    def c_parts(
        self, plant: Plant, trigger: Any, estimator: Estimator, is_single: bool
    ) -> list[CPart]:
        parts = [ledger_part(plant, trigger, is_single)]
        if any(each is not None for each in (trigger.link, trigger.tolerance, trigger.grid)):
            parts.append(CPart(Path(__file__).with_suffix(".c.in"), {"weighs": True}))
        return [*parts, *self.reading_parts(trigger, estimator)]

    def filter_rule(self, trigger: Any, index: int) -> FilterRule | None:
        if trigger.link is not None or trigger.tolerance is not None:
            return None
        if not 0 < (sigma := trigger.delta[index].item()) < np.inf:
            return fixed_rule(sigma, is_strict=True)
        horizon = np.broadcast_to(trigger.horizon, trigger.delta.size)[index].item()
        decide = (
            f"const double sigma = {sigma!r};  // the RMS that may go unsent",
            "const double allowance = sigma * sigma;",
            "static double threshold = allowance;  // squared",
            "bool send = change * change > threshold;",
        )
        settle = (
            f"threshold += (allowance - (send ? 0 : change * change)) / {horizon!r};",
            f"threshold = std::fmin(threshold, {trigger.cap!r} * allowance);",
        )
        return FilterRule(decide, settle)

    @property
    def books_link(self) -> bool:
        """A limit on the slew proves more, so it is used wherever it covers the link."""
        link = self.link
        return "max_lost" in link.faults or bool(np.isinf(link.drift(link.blind_steps)).any())

    def gap(self, plant: Plant, W: Array, gain: Array | None) -> Gap:
        """Of s = ((A − I) x, y − the value held, v), which settles even with an integrator."""
        if np.isnan(modelled_mean_step(plant)).any():
            raise InputError(
                "sensor='adaptive' cannot allow for this link on an unstable plant: its readings "
                "then depend on the feedback, and so on what the link holds back. "
                "Use sensor='model'."
            )
        from scipy.linalg import block_diag

        (m, n), H = plant.C.shape, state_noise(plant)
        change, one, none = plant.A - np.eye(n), np.eye(m), np.zeros((m, m))
        A = block_diag(plant.A, one, none)
        A[n : n + m, :n], A[n : n + m, n + m :] = plant.C, -one
        by_w, by_v = np.vstack((change, plant.C, 0 * plant.C)), np.vstack((0 * plant.C.T, one, one))
        moving = gramian(plant.A, change @ H @ change.T, STEP_DOUBLINGS)
        noise = by_w @ H @ by_w.T + by_v @ plant.R @ by_v.T
        return Gap(A, noise, block_diag(moving, none, plant.R), np.eye(n + 2 * m)[n : n + m])

    def own_assumptions(self) -> tuple[str, ...]:
        if self.may_run_into_debt:
            return (
                "The sensor follows the adaptive rule, which holds the RMS by which the receiver's "
                "value is off to Delta. The signal must be slow enough that sending as often as "
                "the link allows would do so. The plant's noise is, if it is white; a fast input "
                "may not be. No feedback of the estimate acts on the plant.",
            )
        held_back = ", or to what min_interval holds back" if self.least_threshold.any() else ""
        return (
            "The sensor follows the adaptive rule, which holds the RMS of its unsent deviation "
            f"to Delta for any signal{held_back}. It does not count the error that a lost "
            "message leaves.",
        )
