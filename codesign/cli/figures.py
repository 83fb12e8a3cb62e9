"""The figures that the commands save."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model.arguments import choice
from ..model.design import Design
from ..model.scenario import make_scenario
from ..report.plots import literal, plot_error, plot_intervals, plot_signal, plot_trade_off
from ..studies.comparison import Comparison
from ..studies.trials import Ends, MonteCarlo

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MESSAGES_SHOWN = 40
SENSORS_SHOWN = 4
MIN_STEPS, MAX_STEPS = 200, 10_000


def check_format(path: str | None) -> None:
    if path is not None:
        choice("figure format", Path(path).suffix.lower(), (".png", ".svg", ".pdf"))


def save_run(design: Design, scenario: Mapping[str, Any], seed: int, path: str) -> None:
    """A stretch of the design at work, long enough to show some messages."""
    conditions = make_scenario(design.plant, scenario, design._scenario)
    scheme = Ends(design.trigger, design.estimator)
    experiment = MonteCarlo(design.plant, design._goal, conditions, scheme, None).experiment
    plant = design.plant
    rate = experiment.run(*scheme, steps=MAX_STEPS, runs=1, seed=seed).rates.max()
    steps = int(np.clip(MESSAGES_SHOWN / rate, MIN_STEPS, MAX_STEPS))
    result = experiment.run(*scheme, steps=steps, runs=1, seed=seed, traces=True)
    is_one_node = design.trigger.sends_estimate
    sensors = np.sort(np.argsort(-result.rates)[: 1 if is_one_node else SENSORS_SHOWN])
    figure = new_figure(9, 2.3 * (len(sensors) + 2))
    *signals, error, intervals = figure.subplots(len(sensors) + 2, sharex=True)
    for ax, sensor in zip(signals, sensors, strict=True):
        plot_signal(result, ax, sensor=sensor)
        name = "the node" if is_one_node else literal(plant.outputs[sensor])
        plot_intervals(result, intervals, sensor=sensor, label=name)
    plot_error(result, error)
    for ax in figure.axes:
        ax.label_outer()
    save(figure, path)


def save_trade_off(comparison: Comparison, path: str) -> None:
    figure = new_figure(8.5, 4.8)
    plot_trade_off(comparison, figure.subplots())
    save(figure, path)


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def save(figure: "Figure", path: str) -> None:
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
