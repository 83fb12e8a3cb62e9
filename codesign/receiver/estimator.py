"""`StreamEstimator`: time-stamped messages in, and the estimate at any time out."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import DivergenceError, InputError
from ..model.arguments import instance, levels
from ..model.design import Design
from ..model.scenario import make_scenario
from ..numerics.arrays import Array
from ..schemes.rivals import StochasticDesign
from . import snapshot as snapshots
from .channels import Channels
from .grid import Grid, Time, nearest_period
from .heartbeat import allows_for_delay
from .receiver import Event, Receiver, Status, Stretch
from .setup import make_setup
from .timeline import Timeline

Outcome = Literal["taken", "duplicate", "too_late"]
DEFAULT_WINDOW_PERIODS = 1000
MAX_ROWS = 10_000_000
NEEDS_ARRIVAL = (
    "this design's delay is allowed for only if each reading is used from its arrival. Give push "
    "arrival=, or the newest estimates have no promise, and may be worse."
)


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates of successive periods, time first, from `StreamEstimator.between`.

    Attributes
    ----------
    seconds : ndarray
        Each period's time. Datetimes count from 1970.
    xhat : ndarray
        The states, as deviations from the operating point.
    yhat : ndarray
        The outputs that they imply, as the rig shows them.
    status : mapping of str to ndarray
        Each sensor's status, as from `StreamEstimator.status`.
    """

    seconds: Array
    xhat: Array
    yhat: Array
    status: Mapping[str, NDArray[np.str_]]


class StreamEstimator:
    """Run a design's estimator on time-stamped messages, which may come late, twice or never.

    Each time counts as the nearest sampling instant. A time is a number of seconds or a datetime,
    or a number of steps if the plant has no `dt`. One thread at a time may use the object.

    Parameters
    ----------
    design : Design or StochasticDesign
    window : float, optional
        How far a message, or a question, may lag the newest messages, in seconds. Memory grows
        with it. The default is 1,000 periods.
    start : float or datetime, optional
        The first sampling instant. The default is the time of the first message.
    max_seconds : float, optional
        The sensors' heartbeat, if it is not the design's. Infinity means that they have none.
    hold_nan : bool, default False
        A NaN marks its sensor as missing until its next reading, and not just for that period.
    xhat0, P0 : array_like, optional
        The first estimate, which is zero by default, and a Kalman filter's covariance of it.

    Attributes
    ----------
    dropped : int
        How many messages have come too late to be used.

    Raises
    ------
    InputError
        If `design` is no design, or a keyword is out of range.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0.01, dt=2, outputs=["level"])
    >>> receiver = cs.StreamEstimator(cs.design_observer(plant, 0.25), max_seconds=60)
    >>> receiver.push(100, "level", 3.0), receiver.push(100, "level", 3.0)
    ('taken', 'duplicate')
    >>> receiver.at(150).round(2), receiver.status(150), receiver.status(200)
    (array([3.]), {'level': 'steady'}, {'level': 'dead'})
    """

    def __init__(
        self,
        design: Design | StochasticDesign,
        *,
        window: float | None = None,
        start: Time | None = None,
        max_seconds: float | None = None,
        hold_nan: bool = False,
        xhat0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
    ) -> None:
        instance("design", design, Design | StochasticDesign, "a design, as from load_design")
        instance("hold_nan", hold_nan, bool | np.bool_, "True or False")
        self._design, self._channels = design, Channels(design)
        self._grid = Grid(design.plant.dt) if start is None else self._grid_from(start)
        self._window: float = DEFAULT_WINDOW_PERIODS
        if window is not None:
            seconds = levels("window", window, 1, allow_inf=True).item()
            self._window = float(np.ceil(seconds / (design.plant.dt or 1)))
        first = make_scenario(design.plant, {"xhat0": xhat0, "P0": P0})
        self._setup = make_setup(design, len(self._channels.senders), first, max_seconds, hold_nan)
        self._timeline = Timeline(Receiver.at_start(self._setup), has_begun=start is not None)
        self._newest = np.full(len(self._channels.names), -math.inf)
        self._previous_period = -math.inf
        self._must_warn_of_delay = allows_for_delay(design)
        self.dropped = 0

    def push(
        self, time: Time, name: str, value: ArrayLike | None, *, arrival: Time | None = None
    ) -> Outcome:
        """Take one message.

        Parameters
        ----------
        time : float or datetime
            When the value was sampled or, failing that, when it arrived.
        name : str
            An output or an input. A node that runs the model sends "estimate", with a number per
            state, or each number under its state's name.
        value : float, array_like or None
            As the rig shows it. An input holds until its next value. None, NaN and infinity mean
            that a sensor took no sample, and leave an input as it was.
        arrival : float or datetime, optional
            Use the value from this time on, unless a newer one has come, and do not revise the
            past. That is the receiver which a design with `delay` certifies, and with such a
            design a reading that lacks it draws one warning.

        Returns
        -------
        {"taken", "duplicate", "too_late"}
            Only "taken" changes the estimate.

        Raises
        ------
        InputError
            If the name is unknown, or the time or the value is malformed. Nothing has changed.
        """
        values, grid = self._channels.split(name, value), self._grid
        if grid.origin is None:
            grid = self._grid_from(time)
        position, timeline = grid.position(time), self._timeline
        period = nearest_period(position) if arrival is None else grid.period(arrival)
        if self._must_warn_of_delay and arrival is None and name not in self._design.plant.inputs:
            self._must_warn_of_delay = False
            warnings.warn(NEEDS_ARRIVAL, stacklevel=2)
        self._grid, newest = grid, self._newest[list(values)].max()
        if arrival is not None or period < timeline.edge:
            if position == newest:
                return "duplicate"
            if position < newest or (period < timeline.edge and not self._is_held(min(values))):
                self.dropped += 1
                return "too_late"
            period = int(max(period, timeline.edge))
        is_news = False
        for channel, number in values.items():
            is_news |= timeline.add(period, channel, Event(position, number))
            if not math.isnan(number):
                self._newest[channel] = max(self._newest[channel], position)
        if is_news and period != self._previous_period:
            # It takes two messages to move the window, so one wild stamp cannot shut out the rest.
            timeline.move_edge(min(period, self._previous_period) - self._window)
            self._previous_period = period
        return "taken" if is_news else "duplicate"

    def at(self, time: Time) -> Array:
        """The estimate x̂, from the messages so far. Asking changes no later answer.

        Parameters
        ----------
        time : float or datetime
            Within the window, or any time after it. Periods with no message count as silent.

        Returns
        -------
        ndarray
            The states, as deviations from the operating point. A state in a growing mode that no
            sensor sees and no weight counts is NaN.

        Raises
        ------
        InputError
            If the time has left the window.
        DivergenceError
            If an unstable model has overflowed for want of readings. The next one restarts it.
        """
        period = self._grid.period(time)
        return self._shown(self._stretches(period, period)[0].xhat[0])

    def status(self, time: Time) -> dict[str, Status]:
        """What is known of each sensor, or under "estimate" of a node that runs the model.

        Parameters
        ----------
        time : float or datetime
            As for `at`.

        Returns
        -------
        dict of str to str
            "fresh" if it sent in this period. If not, "steady" while its heartbeat is not overdue
            and "dead" once it is, or "silent" if it has none. "missing" if it sent NaN, "unheard"
            before its first message, and "unused" if the design does not need it.

        Raises
        ------
        InputError
            If the time has left the window.
        """
        period = self._grid.period(time)
        statuses = self._stretches(period, period)[0].statuses
        return dict(zip(self._channels.senders, statuses, strict=True))

    def between(self, first: Time, last: Time) -> Estimates:
        """The estimates, outputs and statuses of every period from `first` to `last`, inclusive.

        Parameters
        ----------
        first, last : float or datetime
            As for `at`.

        Returns
        -------
        Estimates

        Raises
        ------
        InputError, DivergenceError
            As for `at`, or if the times are in the wrong order or too far apart.
        """
        grid, plant = self._grid, self._design.plant
        if grid.origin is None:
            grid = self._grid_from(first)
        start, stop = grid.period(first), grid.period(last)
        if not 0 <= stop - start < MAX_ROWS:
            raise InputError(f"last must follow first, by fewer than {MAX_ROWS:,} periods")
        stretches = self._stretches(start, stop)
        lengths = [len(stretch.xhat) for stretch in stretches]
        xhat = np.concatenate([stretch.xhat for stretch in stretches])
        u = np.repeat([stretch.u for stretch in stretches], lengths, axis=0)
        statuses = np.repeat([stretch.statuses for stretch in stretches], lengths, axis=0)
        shown, yhat = self._shown(xhat), plant.y0 + xhat @ plant.C.T + u @ plant.D.T
        return Estimates(
            seconds=(grid.origin or 0.0) + np.arange(start, stop + 1) * (plant.dt or 1),
            xhat=shown,
            yhat=np.where(self._setup.outputs_left_out, np.nan, yhat),
            status=dict(zip(self._channels.senders, statuses.T, strict=True)),
        )

    def snapshot(self) -> dict[str, Any]:
        """All that this receiver has learnt, for `restore`.

        Returns
        -------
        dict
            Plain values, which `json.dump` takes.
        """
        return {
            "version": snapshots.VERSION,
            "design": snapshots.fingerprint(self._design),
            "origin": self._grid.origin,
            "is_naive": self._grid.is_naive,
            "newest": snapshots.plain(self._newest),
            "dropped": self.dropped,
            "timeline": snapshots.timeline_record(self._timeline),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go on from a snapshot, in place of whatever this receiver has been sent.

        Parameters
        ----------
        snapshot : mapping
            From `snapshot`, of a receiver for the same plant and kind of sensor.

        Raises
        ------
        InputError
            If it is damaged, or of another design. Nothing has changed.
        """
        instance("snapshot", snapshot, Mapping, "a mapping, as from StreamEstimator.snapshot")
        if snapshot.get("version") != snapshots.VERSION:
            raise InputError(f"this is no snapshot of version {snapshots.VERSION}")
        if snapshot.get("design") != snapshots.fingerprint(self._design):
            raise InputError("the snapshot is of another plant or sensor; start without it")
        try:
            origin = None if snapshot["origin"] is None else float(snapshot["origin"])
            grid = Grid(self._grid.dt, origin, bool(snapshot["is_naive"]))
            newest = snapshots.filled(snapshot["newest"], self._newest, none=-math.inf)
            dropped, first = int(snapshot["dropped"]), Receiver.at_start(self._setup)
            timeline = snapshots.restored_timeline(snapshot["timeline"], first, len(newest))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the snapshot is damaged ({error!r:.80}); start without it") from None
        self._grid, self._timeline, self._newest, self.dropped = grid, timeline, newest, dropped
        self._previous_period = -math.inf

    def _grid_from(self, time: Time) -> Grid:
        grid = Grid(self._design.plant.dt)
        grid.start_at(time)
        return grid

    def _is_held(self, channel: int) -> bool:
        """Whether a value stands until the next, so that it is of use however late it comes."""
        is_input = channel >= len(self._channels.message)
        return is_input or getattr(self._design.trigger, "reference", None) == "last"

    def _shown(self, xhat: Array) -> Array:
        if not np.isfinite(xhat).all():
            raise DivergenceError(
                "the estimate has overflowed, as an unstable model does with no readings; check "
                "the sensors' status and the unit of the times"
            )
        return np.where(self._setup.unread, np.nan, xhat)

    def _stretches(self, first: int, last: int) -> list[Stretch]:
        timeline = self._timeline
        if first < timeline.edge:
            raise InputError(
                f"that time is {timeline.edge - first:.0f} periods before the receiver's start or "
                "its window. Ask sooner, or give a longer window."
            )
        begun = last + 1 if self._grid.origin is None else min(timeline.first_period, last + 1)
        stretches = []
        if first < begun:
            unheard: tuple[Status, ...] = tuple("unheard" for _ in self._channels.senders)
            plant, xhat0 = self._design.plant, self._setup.start.xhat0
            xhat = np.full((begun - first, plant.n_states), 0.0 if xhat0 is None else xhat0)
            stretches.append(Stretch(xhat, np.zeros(plant.n_inputs), unheard))
        if begun <= last:
            stretches += timeline.stretches(max(first, begun), last)
        return stretches
