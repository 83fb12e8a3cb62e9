"""`StreamEstimator`: time-stamped messages in, and the estimate at any time out."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import instance, levels, warn, warn_unused
from ..model.design import Design
from ..model.note import Note
from ..model.scenario import make_scenario
from ..numerics.arrays import Array
from ..schemes.rivals import StochasticDesign
from .clocks import MOST_AHEAD, Clock, Grid, Time, nearest_period
from .receiver import (
    STATUSES,
    UNDATED,
    UNHEARD,
    Estimates,
    Event,
    Receiver,
    Status,
    Stretch,
    estimates_of,
    shown_states,
)
from .setup import Setup
from .timeline import (
    SNAPSHOT_VERSION,
    Timeline,
    event_rows,
    events_from,
    filled,
    fingerprint,
    plain,
)

Outcome = Literal["taken", "duplicate", "too_late"]
DEFAULT_WINDOW_PERIODS = 1000
MAX_ROWS = 10_000_000
# Messages in so many successive periods, all far behind the newest, show that its stamp was wrong.
# Fewer will do if they carry on from where the stamps leapt. Far is the window, or at least this.
TO_GO_BACK, TO_UNDO_LEAP, LEAST_FAR_PERIODS = 5, 2, 100
NEEDS_ARRIVAL = Note(
    "needs_arrival",
    "this design's delay is allowed for only if each reading is used from its arrival. Give push "
    "arrival=, or the newest estimates have no promise, and may be worse.",
)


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
        A reading with no valid number marks its sensor as missing until its next reading, and not
        just for that period.
    xhat0, P0 : array_like, optional
        The first estimate, which is zero by default, and a Kalman filter's covariance of it.

    Attributes
    ----------
    dropped : int
        How many messages have been answered with "too_late".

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
        plant, self._window = design.plant, float(DEFAULT_WINDOW_PERIODS)
        self._grid = Grid(plant.dt) if start is None else Grid(plant.dt).starting_at(start)
        if window is not None:
            seconds = levels("window", window, 1, allow_inf=True).item()
            self._window = float(np.ceil(seconds / (plant.dt or 1)))
        if P0 is not None and not design.estimator.is_kalman:
            warn_unused("P0", "on an estimator with fixed gains", "Give xhat0 alone")
        first = make_scenario(plant, {"xhat0": xhat0, "P0": P0})
        self._setup = setup = Setup(design, first, max_seconds, hold_nan)
        self._earliest = -math.inf if start is None else 0
        self._timeline = Timeline(Receiver.at_start(setup), self._earliest)
        self._newest = np.full(len(setup.names), -math.inf)
        self._previous_period = -math.inf
        self._clocks: dict[str, Clock] = {}
        self._far_behind: list[Event] = []
        self._needs_arrival = self._must_warn_of_delay = bool((setup.delays > setup.lag).any())
        self._say: Callable[[Note], object] = warn
        self.dropped = 0

    def push(
        self, time: Time, name: str, value: ArrayLike | None, *, arrival: Time | None = None
    ) -> Outcome:
        """Take one message.

        Parameters
        ----------
        time : float or datetime
            When the value was sampled or, failing that, when it arrived. An estimator with a
            `delay` takes the message that many periods after this time.
        name : str
            An output or an input. A node that runs the model sends "estimate", with a number per
            state, or each number under its state's name.
        value : float, array_like or None
            As the rig shows it. An input holds until its next value. None, NaN, infinity and a
            value outside the plant's `ranges` mean that a sensor took no sample, and leave an input
            as it was. A node that sends infinity is missing until its next estimate.
        arrival : float or datetime, optional
            Use the value from this time on, unless a newer one has come, and do not revise the
            past. It also takes the place of a stamp from a wrong clock, with a warning. A deadband
            with a `delay` is certified for this receiver, and warns once of a reading that lacks
            it.

        Returns
        -------
        {"taken", "duplicate", "too_late"}
            Only "taken" changes the estimate.

        Raises
        ------
        InputError
            If the name is unknown, or the time or the value is malformed. Nothing has changed.
        """
        outcome = self._push(time, name, value, arrival, revises=arrival is None)
        if self._must_warn_of_delay and arrival is None and name not in self._setup.plant.inputs:
            self._must_warn_of_delay = False
            self._say(NEEDS_ARRIVAL)
        return outcome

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
        return shown_states(self._setup, self._stretches(period, period)[0].xhat[0])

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
            and "dead" once it is, or "silent" if it has none. "missing" if it sent no valid number,
            "unheard" before its first message, and "unused" if the design does not need it.

        Raises
        ------
        InputError
            If the time has left the window.
        """
        period = self._grid.period(time)
        statuses = STATUSES[self._stretches(period, period)[0].statuses[0]].tolist()
        return dict(zip(self._setup.senders, statuses, strict=True))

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
        grid = self._grid.starting_at(first) if self._grid.origin is None else self._grid
        start, stop = grid.period(first), grid.period(last)
        if not 0 <= stop - start < MAX_ROWS:
            raise InputError(f"last must follow first, by fewer than {MAX_ROWS:,} periods")
        return estimates_of(self._setup, grid.times(start, stop + 1), self._stretches(start, stop))

    def snapshot(self) -> dict[str, Any]:
        """All that this receiver has learnt, for `restore`.

        Returns
        -------
        dict
            Plain values, which `json.dump` takes.
        """
        return {
            "version": SNAPSHOT_VERSION,
            "design": fingerprint(self._setup.design),
            "origin": self._grid.origin,
            "is_naive": self._grid.is_naive,
            "newest": plain(self._newest),
            "dropped": self.dropped,
            "timeline": self._timeline.record(),
            "far_behind": event_rows(self._far_behind),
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
        if snapshot.get("version") != SNAPSHOT_VERSION:
            raise InputError(f"this is no snapshot of version {SNAPSHOT_VERSION}")
        if snapshot.get("design") != fingerprint(self._setup.design):
            raise InputError("the snapshot is of another plant or sensor; start without it")
        try:
            origin = None if snapshot["origin"] is None else float(snapshot["origin"])
            grid = Grid(self._grid.dt, origin, bool(snapshot["is_naive"]))
            newest = filled(snapshot["newest"], self._newest, none=-math.inf)
            dropped, first = int(snapshot["dropped"]), Receiver.at_start(self._setup)
            timeline = Timeline.restored(snapshot["timeline"], first)
            far_behind = events_from(snapshot.get("far_behind", []), len(newest))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the snapshot is damaged ({error!r:.80}); start without it") from None
        self._grid, self._timeline, self._newest, self.dropped = grid, timeline, newest, dropped
        self._previous_period, self._clocks, self._far_behind = -math.inf, {}, far_behind

    def _push(
        self, time: Time, name: str, value: Any, arrival: Time | None, *, revises: bool
    ) -> Outcome:
        """One that `revises` the past is used from its stamp, if its arrival bears that out."""
        setup, values = self._setup, self._setup.split(name, value)
        channel, grid = min(values), self._grid_for(time, arrival)
        position, arrived = grid.position(time), grid.position(time if arrival is None else arrival)
        self._grid, lag, is_judged = grid, setup.lag_of(channel), False
        if arrival is not None:
            clock = self._clocks[name] = self._clocks.get(name) or setup.new_clock(channel)
            was_wrong, ahead = clock.is_wrong, position - arrived
            position, is_judged = clock.read(position, arrived, repr(values))
            if is_judged and not was_wrong:
                self._say(_wrong_clock(name, ahead, grid))
            self._newest[self._newest > arrived + MOST_AHEAD] = -math.inf
        left, alive = nearest_period(position), position
        # An estimator with a delay holds back a message that is early, in whatever order.
        if not (revises or (lag and nearest_period(arrived) <= left + lag)):
            if not is_judged and (refusal := self._refusal(position, values)):
                return refusal
            left, alive = nearest_period(arrived) - lag, max(position, arrived - clock.delay)
        if self._goes_back(nearest_period(arrived), left, alive, values):
            return "taken"
        return self._place(left, position, alive, values)

    def _push_stored(self, time: float | None, name: str, value: Any, now: float) -> Outcome:
        """A value that a broker has kept. With no time it is used from now, as no sign of life."""
        values, grid = self._setup.split(name, value), self._grid_for(time or now, now)
        position, self._grid = grid.position(time or now), grid
        left = nearest_period(position)
        if time is not None:
            return self._place(left, position, position, values)
        left = int(max(left - self._setup.lag_of(min(values)), self._timeline.edge))
        return "taken" if self._add(left, UNDATED, values) else "duplicate"

    def _grid_for(self, time: Time, arrival: Time | None) -> Grid:
        """The first message sets the sampling instants, unless its stamp is wild."""
        if self._grid.origin is not None:
            return self._grid
        grid = self._grid.starting_at(time)
        if arrival is not None and abs(grid.position(arrival)) > self._window:
            return grid.starting_at(arrival)
        return grid

    def _refusal(self, position: float, values: dict[int, float]) -> Outcome | None:
        """Why a message is of no use, if it is no newer than one that has been taken."""
        newest = self._newest[list(values)].max()
        if position > newest:
            return None
        self.dropped += int(position < newest)
        return "duplicate" if position == newest else "too_late"

    def _place(self, left: int, position: float, alive: float, values: dict[int, float]) -> Outcome:
        """Take a message as having left in the period `left`, if the window allows.

        `position` orders it among its signal's messages, and `alive` dates its sign of life.
        """
        timeline = self._timeline
        if left < timeline.edge:
            if refusal := self._refusal(position, values):
                return refusal
            if not self._setup.is_held(min(values)):
                self.dropped += 1
                return "too_late"
            left = int(timeline.edge)
        for channel, number in values.items():
            if math.isfinite(number):
                self._newest[channel] = max(self._newest[channel], position)
        if not self._add(left, alive, values):
            return "duplicate"
        if left != self._previous_period:
            # It takes two messages to move the window, so one wild stamp cannot shut out the rest.
            timeline.move_edge(min(left, self._previous_period) - self._window)
            self._previous_period = left
        return "taken"

    def _add(self, left: int, position: float, values: dict[int, float]) -> bool:
        self._timeline.begin_by(left)
        period = left + self._setup.lag_of(min(values))
        return any([self._timeline.add(Event(period, i, position, x)) for i, x in values.items()])

    def _goes_back(self, now: int, left: int, alive: float, values: dict[int, float]) -> bool:
        """Drop what lies far ahead of the latest messages, once there are enough of those."""
        timeline, setup, far = self._timeline, self._setup, max(self._window, LEAST_FAR_PERIODS)
        if not (self._earliest <= left and now < timeline.last_period - setup.lag - far):
            self._far_behind = []
            return False
        period = left + setup.lag_of(min(values))
        run = [
            each for each in self._far_behind if each.period != period or each.channel not in values
        ]
        self._far_behind = run = run + [Event(period, i, alive, x) for i, x in values.items()]
        periods = {event.period for event in run}
        first, last = min(periods), max(periods)
        has_leapt = last < timeline.edge and not timeline.events(first, timeline.edge)
        if len(periods) < (TO_UNDO_LEAP if has_leapt else TO_GO_BACK):
            return False
        ahead = timeline.last_period - last
        run = [event for event in run if event.period >= min(last - far, timeline.first_period)]
        first = min(event.period - setup.lag_of(event.channel) for event in run)
        # A value that still stands was only stamped wrongly.
        standing = {
            event.channel: event.value
            for event in timeline.events(last + 1)
            if setup.is_held(event.channel) and event.position > last and math.isfinite(event.value)
        }
        timeline.cut_after(last)
        timeline.begin_by(first)
        for channel in standing.keys() - {event.channel for event in run}:
            self._add(first, first, {channel: standing[channel]})
        for event in run:
            timeline.add(event)
        edge = max(last - setup.lag - self._window, timeline.first_period)
        timeline.edge = min(timeline.edge, edge)
        self._newest = np.minimum(self._newest, max(event.position for event in run))
        self._previous_period, self._far_behind = -math.inf, []
        self._say(_gone_back(ahead, self._grid))
        return True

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
            setup, count = self._setup, begun - first
            xhat0 = 0.0 if setup.start.xhat0 is None else setup.start.xhat0
            xhat = np.full((count, setup.plant.n_states), xhat0)
            u = np.zeros((count, setup.plant.n_inputs))
            stretches.append(Stretch(xhat, u, np.full((count, len(setup.senders)), UNHEARD)))
        if begun <= last:
            stretches += timeline.stretches(max(first, begun), last)
        return stretches


def _wrong_clock(name: str, ahead: float, grid: Grid) -> Note:
    return Note(
        "wrong_clock",
        f"The stamps of {name!r} are {grid.span(abs(ahead))} "
        f"{'ahead of' if ahead > 0 else 'behind'} their arrival. Its messages are timed by their "
        "arrival until its clock is right.",
    )


def _gone_back(ahead: float, grid: Grid) -> Note:
    return Note(
        "gone_back",
        f"The latest messages are all {grid.span(ahead)} behind the newest stamp, which is taken "
        "to be wrong. The receiver has gone back to them, and dropped what lay ahead.",
    )
