"""A design run over a recorded log."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import DivergenceError, SolverError
from ..model.design import Design
from ..model.printable import Printable
from ..model.promise import deviation_spread
from ..model.statistics import full_rate_kalman, weighted_rms
from ..numerics.arrays import Array, Mask
from ..numerics.threads import one_blas_thread
from .advice import clock_advice
from .misfit import steady_offsets
from .playback import Clock, Playback, Run
from .screening import Screened

NO_TRUTH = (
    "A log has no true state, so the error cannot be measured. The distance is to the Kalman "
    "filter that is sent every sample, which has an error of its own."
)
# The log fits if its innovations are within this factor of the size that the model predicts,
# widened by this many standard errors of their RMS.
FIT_TOLERANCE = 1.2
CHANCE = 3
LEAST_VARIANCE = 1e-200  # a model with no noise predicts none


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
        √(p² + distance²), where p is the full-rate filter's own RMS error. None unless the log
        fits, since p is the model's.
    clock_messages : tuple of int
        For each sensor, the messages with which periodic sampling and a Kalman filter come as near
        the full-rate estimate.
    clock_period : int
        That clock's period, in rows.
    deviation_rms : ndarray
        For each sensor, the RMS of what it left unsent.
    max_slew : ndarray
        For each output, its largest change in one step.
    noise_ratio : ndarray
        For each output, the RMS of the full-rate filter's innovations over what the model predicts.
    fits : bool
        Whether every ratio is near 1, in a log that is neither stuck nor reported on change.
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
    sent: Mask
    xhat: Array
    full_rate_xhat: Array
    notes: tuple[str, ...]
    advice: str | None


@one_blas_thread()
def replay_log(design: Design, screened: Screened) -> Replay:
    log = screened.log
    playback, taken = Playback(design.plant, design.weights, log), np.isfinite(log.y)
    run = playback.run(design.trigger, design.estimator)
    distance, messages = playback.distance(run), run.sent.sum(axis=0)
    clock = playback.matching_clock(distance, _needed(design))
    unsent = np.where(taken & ~run.sent, log.y - run.reference, 0)
    deviation = np.sqrt(np.sum(unsent**2, axis=0) / taken.sum(axis=0))
    slew = np.array([_max_slew(column) for column in log.y.T])

    ratio = _noise_ratio(log.y, playback.full_rate)
    allowed = FIT_TOLERANCE * (1 + CHANCE / np.sqrt(2 * taken.sum(axis=0)))
    is_noisier, is_quieter = (ratio > allowed).any(), (ratio < 1 / allowed).any()
    fits = not (is_noisier or is_quieter or screened.hides_signal)

    notes = [NO_TRUTH, *screened.notes]
    notes += steady_offsets(design.plant, log, playback.full_rate.prediction)
    if is_noisier and not screened.hides_signal:
        notes.append(
            "The log is noisier than the model, or its dynamics differ, so the promise does not "
            "cover it. Estimate the noise from the log, and design again."
        )
    elif is_quieter and not screened.hides_signal:
        notes.append("The log is quieter than the model, so a larger threshold may be possible.")
    notes += _outage_notes(playback)
    notes += _broken_assumptions(design, deviation, slew, is_complete=bool(taken.all()))
    return Replay(
        design=design,
        samples=len(log.y),
        messages=tuple(messages.tolist()),
        missing=tuple((~taken).sum(axis=0).tolist()),
        saving=float(1 - np.sum(run.sent & taken) / taken.sum()),
        distance=distance,
        estimated_error=modelled_error(design, distance) if fits else None,
        clock_messages=clock.messages,
        clock_period=clock.period,
        deviation_rms=deviation,
        max_slew=slew,
        noise_ratio=ratio,
        fits=fits,
        sent=run.sent,
        xhat=run.xhat,
        full_rate_xhat=playback.full_rate.xhat,
        notes=tuple(notes),
        advice=_advice(design, playback, run, clock),
    )


def modelled_error(design: Design, distance: float) -> float | None:
    """The Kalman error is orthogonal to all that a receiver computes, so the squares add."""
    try:
        posterior = full_rate_kalman(design.plant).posterior
    except SolverError:
        return None
    return math.hypot(weighted_rms(design.weights, posterior), distance)


def _needed(design: Design) -> Mask:
    return np.broadcast_to(np.isfinite(design.deltas), design.plant.n_sensors)


def _noise_ratio(y: Array, full_rate: Run) -> Array:
    squares = (y - full_rate.prediction) ** 2 / np.maximum(full_rate.variance, LEAST_VARIANCE)
    return np.sqrt(np.nanmean(squares, axis=0))


def _max_slew(column: Array) -> float:
    """Across missing samples this is the mean change per step, which some step must have had."""
    rows = np.flatnonzero(np.isfinite(column))
    return float(np.max(np.abs(np.diff(column[rows])) / np.diff(rows), initial=0))


def _outage_notes(playback: Playback) -> list[str]:
    notes = []
    if playback.outages:
        notes.append(
            f"The distance leaves out {sum(map(len, playback.outages)):,} rows of outage, in which "
            "no scheme has a sample."
        )
    if any(gap.start > 0 and gap.stop < len(playback.log.y) for gap in playback.breaks):
        notes.append(
            "The model cannot predict across an outage with no record of the inputs, or a long one "
            "of an unstable plant. After each such outage both ends start afresh."
        )
    return notes


def _broken_assumptions(
    design: Design, deviation: Array, slew: Array, *, is_complete: bool
) -> list[str]:
    notes = []
    if design.certificate is not None:
        if (deviation > deviation_spread(design.method) * design.deltas).any():
            notes.append("The deviation's RMS exceeds Delta/sqrt(3): only worst_case_rms applies.")
        if not is_complete:
            notes.append(
                "The observer only predicts over a missing sample. No certificate covers that."
            )
    return notes


def _advice(design: Design, playback: Playback, run: Run, clock: Clock) -> str | None:
    def beats_clock(rival: Design) -> bool:
        try:
            trial = playback.run(rival.trigger, rival.estimator)
        except DivergenceError:
            return False
        distance = playback.distance(trial)
        its_clock = playback.matching_clock(distance, _needed(rival))
        return distance <= design.rms_max and trial.sent.sum() < sum(its_clock.messages)

    samples = int(np.isfinite(playback.log.y).sum())
    rate, clock_rate = run.sent.sum() / samples, sum(clock.messages) / samples
    return " ".join(clock_advice(design, rate, clock_rate, beats_clock)) or None
