"""The figures that the commands save."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model.arguments import choice
from ..model.design import Design
from ..model.scenario import make_scenario
from ..report.plots import plot_error, plot_intervals, plot_signal, plot_trade_off
from ..simulation.batch import Experiment
from ..studies.comparison import Comparison
from ..studies.trials import stabilised

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MESSAGES_SHOWN = 40
SENSORS_SHOWN = 4


def check_format(path: str | None) -> None:
    if path is not None:
        choice("figure format", Path(path).suffix.lower(), (".png", ".svg", ".pdf"))


def save_run(design: Design, scenario: Mapping[str, Any], seed: int, path: str) -> None:
    """A stretch of the design at work, long enough to show some messages."""
    plant = design.plant
    experiment = Experiment(
        plant, design.weights, stabilised(plant, make_scenario(plant, scenario))
    )
    scheme = design.trigger, design.estimator
    rate = experiment.run(*scheme, steps=10_000, runs=1, seed=seed).rates.max()
    steps = int(np.clip(MESSAGES_SHOWN / rate, 200, 10_000))
    result = experiment.run(*scheme, steps=steps, runs=1, seed=seed, traces=True)
    sensors = np.sort(np.argsort(-result.rates)[:SENSORS_SHOWN])
    figure = _figure(9, 2.3 * (len(sensors) + 2))
    *signals, error, intervals = figure.subplots(len(sensors) + 2, sharex=True)
    for ax, sensor in zip(signals, sensors, strict=True):
        plot_signal(result, ax, sensor=sensor)
        plot_intervals(result, intervals, sensor=sensor, label=f"sensor {sensor + 1}")
    plot_error(result, error)
    for ax in figure.axes:
        ax.label_outer()
    _save(figure, path)


def save_trade_off(comparison: Comparison, path: str) -> None:
    figure = _figure(8.5, 4.8)
    plot_trade_off(comparison, figure.subplots())
    _save(figure, path)


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def _save(figure: "Figure", path: str) -> None:
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
