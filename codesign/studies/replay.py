"""A design run over a recorded log."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import DivergenceError
from ..identify.misfit import Misfit, full_rate_error, misfit, steady_offsets
from ..logs.screening import Screened
from ..model.design import Design
from ..model.link import Link, make_link, without_heartbeat
from ..model.note import Note, as_notes
from ..model.printable import Printable
from ..model.scenario import Seed
from ..numerics.arrays import Array, Mask
from ..numerics.threads import one_blas_thread
from ..simulation.playback import Clock, Playback, Run
from .advice import Advice, clock_advice

NO_TRUTH = Note(
    "no_truth",
    "A log has no true state, so the error cannot be measured. The distance is to the Kalman "
    "filter that is sent every sample, which has an error of its own.",
)
NOT_COVERED = (
    "The log is noisier than the model, or its dynamics differ, so the promise does not cover it."
)
NOISIER = Note("noisier", f"{NOT_COVERED} Estimate the noise from the log, and design again.")
QUIETER = Note(
    "quieter", "The log is quieter than the model, so a larger threshold may be possible."
)
AT_ONCE = Note(
    "delivered_at_once",
    "The replay delivers every message at once. Give it a link, or validate, to try late and "
    "lost ones.",
)
OVER_BUDGET = Note("over_budget", "The distance alone is over the budget.")
SLEW_ROUNDING = 1e-9  # 20.1 − 20.0 is a little over 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replay(Printable):
    """What a design would have done on a log. Print it to read it.

    Attributes
    ----------
    design : Design
    samples : int
        The rows of the log.
    messages, missing : tuple of int
        For each sensor, its messages and its missing samples. A node that sends its estimate
        shows its messages at every sensor.
    saving : float
        The share of the samples taken that was not sent.
    distance : float
        The RMS of ‖W (`xhat` − `full_rate_xhat`)‖, outside outages.
    estimated_error : float or None
        √(p² + distance²), where p is the full-rate filter's own RMS error, missing samples allowed
        for. None unless the log fits, since p is the model's.
    clock_messages : tuple of int
        For each sensor, the messages with which periodic sampling and a Kalman filter come as near
        the full-rate estimate.
    clock_period : int
        That clock's period, in rows.
    deviation_rms : ndarray
        For each sensor, the RMS of what it left unsent: of the gap, for a node that sends its
        estimate.
    max_slew : ndarray
        For each output, its largest change in one step.
    noise_ratio : ndarray
        For each output, the RMS of the full-rate filter's innovations over what the model predicts.
    fits : bool
        Whether every ratio is near 1, in a log that is neither stuck nor reported on change.
    is_judged : bool
        False for such a log, whose repeated readings can neither bear out a model nor refute it.
    sent, xhat, full_rate_xhat : ndarray
        With one row for each row of the log.
    notes : tuple of str
        What was assumed of the log, and where it breaks the design's assumptions.
    advice : str or None
        If the design sends more than the clock, a sentence that says so, and what would do better.
    """

    design: Design
    samples: int
    messages: tuple[int, ...]
    missing: tuple[int, ...]
    saving: float
    distance: float
    estimated_error: float | None
    clock_messages: tuple[int, ...]
    clock_period: int
    deviation_rms: Array
    max_slew: Array
    noise_ratio: Array
    fits: bool
    is_judged: bool
    sent: Mask
    xhat: Array
    full_rate_xhat: Array
    notes: tuple[Note, ...]
    advice: Advice | None


@one_blas_thread()
def replay_log(
    design: Design, screened: Screened, link: Link | None = None, seed: Seed = 0
) -> Replay:
    """By default a sensor that books its link runs on it, and any other on a perfect one."""
    log, is_own = screened.log, design.trigger.own is not None
    if is_designed_link := link is None:
        is_booked = not is_own and design._sensor.books_link
        link = design.link if is_booked else make_link(design.plant.n_sensors, {})
    assert link is not None
    playback, taken = Playback(design.plant, design._goal.W, log), np.isfinite(log.y)
    run = playback.run(design.trigger, design.estimator, link, seed)
    distance, messages = playback.distance(run), run.sent.sum(axis=0)
    clock = playback.matching_clock(distance, _needed(design), without_heartbeat(link))
    unsent = np.where(taken & ~run.sent, run.deviation, 0)
    deviation = np.sqrt(np.sum(unsent**2, axis=0) / taken.sum(axis=0))
    slew = np.array([max_slew(column) for column in log.y.T])
    found = misfit(log, playback.full_rate)
    fits = not (found.is_noisier or found.is_quieter or screened.hides_signal)
    own_error = full_rate_error(design.plant, design._goal.W, taken[playback.is_scored])

    notes: list[str] = [NO_TRUTH, *screened.notes]
    notes += steady_offsets(design.plant, log, playback.full_rate.prediction)
    if not screened.hides_signal:
        notes += _noise_notes(design, found, fits=fits)
    notes += _outage_notes(playback)
    if not is_own:
        notes += _broken_assumptions(design, deviation, is_complete=bool(taken.all()))
        notes += _link_notes(design, slew)
    if (
        is_designed_link
        and link.is_perfect
        and (design.link.delay.any() or design.link.max_lost.any())
    ):
        notes.append(AT_ONCE)
    if distance > design.rms_max:
        notes.append(OVER_BUDGET)
    return Replay(
        design=design,
        samples=len(log.y),
        messages=tuple(messages.tolist()),
        missing=tuple((~taken).sum(axis=0).tolist()),
        saving=float(1 - np.sum(run.sent & taken) / taken.sum()),
        distance=distance,
        # The Kalman error is orthogonal to all that a receiver computes, so the squares add.
        estimated_error=math.hypot(own_error, distance) if fits and own_error < math.inf else None,
        clock_messages=clock.messages,
        clock_period=clock.period,
        deviation_rms=deviation,
        max_slew=slew,
        noise_ratio=found.noise_ratio,
        fits=fits,
        is_judged=not screened.hides_signal,
        sent=run.sent,
        xhat=run.xhat,
        full_rate_xhat=playback.full_rate.xhat,
        notes=as_notes(notes),
        advice=None if is_own else _advice(design, playback, run, clock, found, link),
    )


def _needed(design: Design) -> Mask:
    return design.trigger._needed(design.plant)


def max_slew(column: Array) -> float:
    """Across missing samples this is the mean change per step, which some step must have had."""
    rows = np.flatnonzero(np.isfinite(column))
    return float(np.max(np.abs(np.diff(column[rows])) / np.diff(rows), initial=0))


def _noise_notes(design: Design, found: Misfit, *, fits: bool) -> list[Note]:
    notes = [NOISIER] if found.is_noisier else [QUIETER] if found.is_quieter else []
    coloured = "The innovations are correlated: the noise is not white, or the dynamics differ."
    if found.is_coloured and design.noise == "white":
        notes.append(
            Note("coloured", f"{coloured} A design for white noise promises nothing for this log.")
        )
    elif found.is_coloured and fits:
        notes.append(Note("coloured", f"{coloured} The figure for the error is only rough."))
    return notes


def _outage_notes(playback: Playback) -> list[Note]:
    notes = {}
    if playback.outages:
        notes["outage"] = (
            f"The distance leaves out {sum(map(len, playback.outages)):,} rows of outage, in which "
            "no scheme has a sample."
        )
    if any(gap.start > 0 and gap.stop < len(playback.log.y) for gap in playback.breaks):
        notes["fresh_start"] = (
            "The model cannot predict across an outage with no record of the inputs, or a long one "
            "of an unstable plant. After each such outage both ends start afresh."
        )
    return [Note(*note) for note in notes.items()]


def _broken_assumptions(design: Design, deviation: Array, *, is_complete: bool) -> list[Note]:
    if design.certificate is None:
        return []
    notes = {}
    if design.assumes_even_deviation and (deviation > design.deviation_limit).any():
        notes["uneven"] = "The deviation's RMS exceeds Delta/sqrt(3): only worst_case_rms applies."
    if not is_complete:
        notes["missing_samples"] = (
            "The observer only predicts over a missing sample. No certificate covers that."
        )
    return [Note(*note) for note in notes.items()]


def _link_notes(design: Design, slew: Array) -> list[Note]:
    link = design.link
    notes = [
        f"{name!r} changes by up to {seen:.4g} in a step, which passes the design's max_slew of "
        f"{allowed:.4g}. "
        + (
            f"The promise does not cover this log: design again with max_slew above {seen:.4g}."
            if blind_steps
            else "On a perfect link the promise does not rest on that."
        )
        for name, seen, allowed, blind_steps in zip(
            design.plant.outputs, slew, link.max_slew, link.blind_steps, strict=True
        )
        if seen > allowed * (1 + SLEW_ROUNDING)
    ]
    return [Note("slew_passed", note) for note in notes]


def _advice(
    design: Design, playback: Playback, run: Run, clock: Clock, found: Misfit, link: Link
) -> Advice | None:
    def beats_clock(rival: Design) -> bool:
        if rival.noise == "white" and (found.is_coloured or found.is_noisier):
            return False
        try:
            trial = playback.run(rival.trigger, rival.estimator, link)
        except DivergenceError:
            return False
        distance, messages = playback.distance(trial), trial.sent.sum()
        if distance > design.rms_max or messages >= run.sent.sum():
            return False
        return messages <= sum(
            playback.matching_clock(distance, _needed(rival), without_heartbeat(link)).messages
        )

    samples = int(np.isfinite(playback.log.y).sum())
    rate, clock_rate = run.sent.sum() / samples, sum(clock.messages) / samples
    return clock_advice(design, rate, clock_rate, beats_clock)
