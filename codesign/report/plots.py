"""Figures. Each function takes a result and optional axes, and returns the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model.arguments import count, instance
from ..model.ends import as_trigger
from ..model.plant import Plant
from ..numerics.arrays import Array
from ..simulation.result import SimulationResult, Traces
from ..studies.comparison import Comparison, Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION, SKY_BLUE, BLACK = COLOURS[0], COLOURS[1], COLOURS[5], COLOURS[6]
MARKERS = "osD^vP*X<>p"
STATES_SHOWN = 6
# A log axis gets one tick in each decade beyond the first span, and three beyond the second.
WIDE_SPAN, MEDIUM_SPAN = 300, 5


def plot_signal(
    result: SimulationResult, ax: "Axes | None" = None, *, sensor: int = 0, run: int = 0
) -> "Axes":
    """One sensor's measurement, with its reference, its band and the messages sent.

    For a `ModelTrigger`, which does not compare measurements, it is the gap and its threshold.

    Parameters
    ----------
    result : SimulationResult
        From `simulate` with `traces=True`.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.
    sensor, run : int
        Counted from 0.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the result has no traces, or no such sensor or run.
    """
    traces, plant = _traces(result, sensor, run), result.plant
    ax, time, channel = axes_or_new(ax), _time(plant, result.steps), np.s_[run, :, sensor]
    threshold, lost = traces.threshold[channel], traces.lost[channel]
    if as_trigger(result.trigger).sends_estimate:
        signal, label = traces.deviation[channel], "Gap to the receiver"
        _band(ax, time, np.zeros(len(time)), threshold)
        ax.plot(time, signal, color=BLUE, lw=1, label="gap")
    else:
        signal, label = traces.y[channel], literal(with_unit(plant, plant.outputs[sensor]))
        # Before the first message the reference has no meaning.
        reference = np.r_[signal[0], traces.reference[channel][1:]]
        _band(ax, time, reference - threshold, reference + threshold)
        ax.plot(time, signal, color=BLUE, lw=1, label="measured")
        if as_trigger(result.trigger).own is None:
            ax.step(time, reference, color=BLACK, lw=0.7, label="reference")
    delivered = traces.sent[channel] & ~lost
    ax.plot(time[delivered], signal[delivered], "o", color=VERMILION, ms=3.5, label="sent")
    if lost.any():
        ax.plot(time[lost], signal[lost], "x", color=BLACK, label="lost")
    return with_labels(ax, _time_label(plant), label, columns=5)


def plot_error(result: SimulationResult, ax: "Axes | None" = None, *, run: int = 0) -> "Axes":
    """The estimation error of each state, or of the six with the largest.

    Parameters
    ----------
    result, ax, run
        As for `plot_signal`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    traces, plant = _traces(result, 0, run), result.plant
    ax, time = axes_or_new(ax), _time(plant, result.steps)
    largest = np.argsort(-result.rms_per_state)[:STATES_SHOWN]
    shown = np.sort(largest[~np.isnan(result.rms_per_state[largest])])
    for colour, state in zip(COLOURS, shown, strict=False):
        error = traces.x[run, :, state] - traces.xhat[run, :, state]
        ax.plot(
            time, error, color=colour, lw=1, label=literal(with_unit(plant, plant.states[state]))
        )
    return with_labels(ax, _time_label(plant), "Estimation error", columns=STATES_SHOWN)


def plot_intervals(
    result: SimulationResult,
    ax: "Axes | None" = None,
    *,
    sensor: int = 0,
    run: int = 0,
    **style: Any,
) -> "Axes":
    """The steps between one sensor's messages.

    Parameters
    ----------
    result, ax, sensor, run
        As for `plot_signal`.
    **style
        Keywords of Matplotlib's `plot`, such as `label`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    steps = np.flatnonzero(_traces(result, sensor, run).sent[run, :, sensor])
    ax, time = axes_or_new(ax), _time(result.plant, result.steps)
    style = {"marker": "o", "ms": 3.5, "ls": "", "color": _colour(len(ax.lines)), **style}
    ax.plot(time[steps[1:]], np.diff(steps), **style)
    return with_labels(ax, _time_label(result.plant), "Steps between messages", columns=4)


def plot_trade_off(comparison: Comparison, ax: "Axes | None" = None) -> "Axes":
    """Error against rate for each scheme: simulated (filled) and its own bound (hollow).

    Parameters
    ----------
    comparison : Comparison
        From `compare` or `trade_off`.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    instance("comparison", comparison, Comparison, "the result of compare or trade_off")
    ax, outcomes = axes_or_new(ax), comparison.outcomes
    for index, scheme in enumerate(dict.fromkeys(outcome.scheme for outcome in outcomes)):
        _scheme_curve(ax, comparison.of(scheme), index)
    ax.plot([], [], "-o", color="grey", label="filled: simulated")
    ax.plot([], [], "--o", color="grey", lw=0.8, mfc="none", label="hollow: claimed")
    if len({outcome.budget for outcome in outcomes}) == 1:
        if np.isfinite(budget := outcomes[0].rms_max):
            ax.axhline(budget, color="grey", ls=":", label="budget")
        for clock in (o for o in outcomes if o.scheme == "periodic" and o.rate > 0):
            ax.axvline(100 * clock.rate, color="grey", ls="-.", lw=0.8, label="the clock's rate")
    if not any(outcome.rate > 0 for outcome in outcomes):
        ax.set(xlim=(0.1, 100))
    _plain_log_axes(ax)
    ax.set(xlabel="Messages per sensor per step (%)", ylabel="RMS error")
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax


def _scheme_curve(ax: "Axes", outcomes: list[Outcome], index: int) -> None:
    label = outcomes[0].scheme
    sending = sorted((o for o in outcomes if o.rate > 0), key=lambda outcome: outcome.rms_max)
    if not sending:
        if outcomes[-1].rate == 0:
            ax.plot([], [], " ", label=f"{label}: sends nothing")
        return
    if (numbers := sending[0].numbers_per_message) > 1:
        label += f" ({numbers} numbers each)"
    rate, rms, bound = np.transpose([(100 * o.rate, o.rms, o.rms_bound) for o in sending])
    bound[np.isinf(bound)] = np.nan
    colour, marker = _colour(index), MARKERS[index % len(MARKERS)]
    ax.plot(rate, rms, color=colour, marker=marker, ms=5.5, lw=1.4, label=label)
    ax.plot(rate, bound, color=colour, marker=marker, ms=5.5, lw=0.8, ls="--", mfc="none")
    ax.vlines(rate, rms, bound, color=colour, lw=0.6, alpha=0.5)


def _plain_log_axes(ax: "Axes") -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    ax.set(xscale="log", yscale="log")
    for axis, (low, high) in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
        span = high / low
        ticks = (1,) if span > WIDE_SPAN else (1, 2, 5) if span > MEDIUM_SPAN else range(1, 10)
        axis.set_major_locator(LogLocator(subs=tuple(ticks)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def _band(ax: "Axes", time: Array, low: Array, high: Array) -> None:
    """Where the sensor stays silent. A trigger with no threshold has none."""
    if np.isfinite(high).all():
        ax.fill_between(time, low, high, step="pre", color=SKY_BLUE, alpha=0.3, lw=0, label="band")


def _colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def _traces(result: SimulationResult, sensor: int, run: int) -> Traces:
    instance("result", result, SimulationResult, "the result of simulate")
    if result.traces is None:
        raise InputError("this plot needs every step; simulate with traces=True")
    for name, index, size in (
        ("sensor", sensor, result.plant.n_sensors),
        ("run", run, result.runs),
    ):
        if count(name, index, least=0) >= size:
            raise InputError(f"{name} must be below {size}; got {index}")
    return result.traces


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(8, 4.2), layout="constrained")[1]


def _time(plant: Plant, steps: int) -> Array:
    return np.arange(steps) * (plant.dt or 1)


def _time_label(plant: Plant) -> str:
    return "Step" if plant.dt is None else "Time (s)"


def with_unit(plant: Plant, name: str) -> str:
    return f"{name} ({plant.units[name]})" if plant.units.get(name) else name


def literal(text: str) -> str:
    """Matplotlib would typeset text between dollar signs, and hide a label that starts with "_"."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def with_labels(ax: "Axes", xlabel: str, ylabel: str, columns: int) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            fontsize="small",
            ncols=columns,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            frameon=False,
            borderaxespad=0,
        )
    return ax
