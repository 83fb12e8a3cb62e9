"""Figures. Each function takes a result and optional axes, and returns the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model.arguments import count, instance
from ..model.plant import Plant
from ..model.triggers import SendOnDelta
from ..simulation.result import SimulationResult, Traces
from ..studies.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP*X<>p"


def plot_signal(
    result: SimulationResult, ax: "Axes | None" = None, *, sensor: int = 0, run: int = 0
) -> "Axes":
    """One sensor's measurement, with its reference, its band and the messages sent."""
    traces, plant = _traces(result, sensor, run), result.plant
    ax, time = _axes(ax), _time(plant, result.steps)
    y, reference = traces.y[run, :, sensor], traces.reference[run, :, sensor].copy()
    sent, received = traces.sent[run, :, sensor], traces.received[run, :, sensor]
    # Before the first message the reference has no meaning.
    reference[0] = y[0]
    if isinstance(result.trigger, SendOnDelta):
        delta = np.broadcast_to(result.trigger.delta, plant.n_sensors)[sensor]
        if np.isfinite(delta):
            low, high = reference - delta, reference + delta
            ax.fill_between(
                time, low, high, step="pre", color=COLOURS[5], alpha=0.3, lw=0, label="band"
            )
    ax.plot(time, y, color=COLOURS[0], lw=1, label="measured")
    ax.step(time, reference, color=COLOURS[6], lw=0.7, label="reference")
    ax.plot(time[received], y[received], "o", color=COLOURS[1], ms=3.5, label="sent")
    if (lost := sent & ~received).any():
        ax.plot(time[lost], y[lost], "x", color=COLOURS[6], label="lost")
    return _labelled(ax, _time_label(plant), _with_unit(plant, plant.outputs[sensor]), columns=5)


def plot_error(result: SimulationResult, ax: "Axes | None" = None, *, run: int = 0) -> "Axes":
    """The estimation error of each state, or of the six with the largest."""
    traces, plant = _traces(result, 0, run), result.plant
    ax, time = _axes(ax), _time(plant, result.steps)
    for colour, state in zip(COLOURS, np.sort(np.argsort(-result.rms_per_state)[:6]), strict=False):
        error = traces.x[run, :, state] - traces.xhat[run, :, state]
        ax.plot(time, error, color=colour, lw=1, label=_with_unit(plant, plant.states[state]))
    return _labelled(ax, _time_label(plant), "Estimation error", columns=6)


def plot_intervals(
    result: SimulationResult,
    ax: "Axes | None" = None,
    *,
    sensor: int = 0,
    run: int = 0,
    **style: Any,
) -> "Axes":
    """The steps between one sensor's messages. `style` goes to Matplotlib's `plot`."""
    steps = np.flatnonzero(_traces(result, sensor, run).sent[run, :, sensor])
    ax, time = _axes(ax), _time(result.plant, result.steps)
    style = {"marker": "o", "ms": 3.5, "ls": "", "color": COLOURS[len(ax.lines) % 7], **style}
    ax.plot(time[steps[1:]], np.diff(steps), **style)
    return _labelled(ax, _time_label(result.plant), "Steps between messages", columns=4)


def plot_trade_off(comparison: Comparison, ax: "Axes | None" = None) -> "Axes":
    """Error against rate for each scheme: simulated (filled) and its own bound (hollow)."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    instance("comparison", comparison, Comparison, "the result of compare or trade_off")
    ax, outcomes = _axes(ax), comparison.outcomes
    for index, scheme in enumerate(dict.fromkeys(outcome.scheme for outcome in outcomes)):
        points = sorted(
            (o.rms_max, 100 * o.rate, o.rms, o.rms_bound)
            for o in comparison.of(scheme)
            if o.rate > 0
        )
        if points:
            _, rate, rms, bound = np.array(points).T
            style = {"color": COLOURS[index % 7], "marker": MARKERS[index % 11], "ms": 5.5}
            ax.plot(rate, rms, lw=1.4, label=scheme, **style)  # type: ignore[arg-type]
            ax.plot(rate, bound, ls="--", lw=0.8, mfc="none", **style)  # type: ignore[arg-type]
            ax.vlines(rate, rms, bound, color=COLOURS[index % 7], lw=0.6, alpha=0.5)
        elif comparison.of(scheme)[-1].rate == 0:
            ax.plot([], [], " ", label=f"{scheme}: sends nothing")
    ax.plot([], [], "-o", color="grey", label="filled: simulated")
    ax.plot([], [], "--o", color="grey", lw=0.8, mfc="none", label="hollow: claimed")
    if len(budgets := {outcome.rms_max for outcome in outcomes}) == 1:
        ax.axhline(budgets.pop(), color="grey", ls=":", label="budget")
    if not any(outcome.rate > 0 for outcome in outcomes):
        ax.set(xlim=(0.1, 100))
    ax.set(xscale="log", yscale="log")
    for axis, (low, high) in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else range(1, 10)
        axis.set_major_locator(LogLocator(subs=tuple(steps)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    ax.set(xlabel="Messages per sensor per step (%)", ylabel="RMS error")
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return ax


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


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(8, 4.2), layout="constrained")[1]


def _time(plant: Plant, steps: int) -> Any:
    return np.arange(steps) * (plant.dt or 1)


def _time_label(plant: Plant) -> str:
    return "Step" if plant.dt is None else "Time (s)"


def _with_unit(plant: Plant, name: str) -> str:
    text = f"{name} ({plant.units[name]})" if name in plant.units else name
    # Matplotlib would typeset text between dollar signs, and hide a label that starts with "_".
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _labelled(ax: "Axes", xlabel: str, ylabel: str, columns: int) -> "Axes":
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
