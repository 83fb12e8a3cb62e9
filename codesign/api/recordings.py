"""The studies of a log, which take it as a file, a DataFrame or a `Log`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..errors import InputError
from ..identify.fitting import FittedPlant, Order, fit_log
from ..identify.misfit import likeliest_noise
from ..logs.options import LogKeywords, LogSource, Reading
from ..logs.reader import read_samples
from ..logs.screening import Screened, screen, screen_arrays
from ..model.arguments import check_keywords, choice, count, instance, positive
from ..model.design import Design
from ..model.link import Link, make_link
from ..model.log import PERIOD_TOLERANCE, Log, check_log
from ..model.plant import Plant, check_plant
from ..model.scenario import Seed
from ..studies.replay import Replay, replay_log
from ..studies.tuning.result import replay_readings


def replay(
    design: Design,
    log: "Log | LogSource",
    *,
    trigger: Any = None,
    estimator: Any = None,
    link: Link | Mapping[str, Any] | None = None,
    seed: Seed = 0,
    **reading: Unpack[LogKeywords],
) -> Replay:
    """Run a design over a recorded log.

    Parameters
    ----------
    design : Design
        From `design_max_delta`, `design_observer` or `load_design`.
    log : Log, path or DataFrame
        With a column for each of the plant's outputs and inputs.
    trigger, estimator : optional
        In place of the design's. They may be your own, as for `simulate`.
    link : Link, optional
        The link to play the messages through, with losses drawn from `seed`. By default a sensor
        that books its link runs on that, and any other on a perfect one.
    **reading
        The keywords of `read_log`. A `Log` takes only `missing` and `keep_outliers`.

    Returns
    -------
    Replay
        The messages, how near the estimate stayed to that of a filter sent every sample, and
        the messages with which a clock gets as near. For a design from `tune` that estimate is the
        reading itself, as a device would get it.

    Raises
    ------
    InputError
        If the log cannot be read, or does not have the plant's signals.
    DivergenceError
        If the estimate grows without bound on this log.

    Examples
    --------
    >>> plant = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0.01)
    >>> design = cs.design_observer(plant, 0.25)
    >>> cs.replay(design, cs.Log([0.0, 0.1, 0.2, 0.3, 0.4, 0.3])).messages
    (2,)
    """
    instance("design", design, Design, "a Design, as from design_max_delta or load_design")
    ends = {"trigger": trigger, "estimator": estimator}
    design = replace(design, **{name: end for name, end in ends.items() if end is not None})
    given = None if link is None else make_link(design.plant.n_sensors, {"link": link})
    play = replay_log if design.measurement is None else replay_readings
    return play(design, _screened_for(design.plant, log, reading), given, seed)


def estimate_noise(plant: Plant, log: "Log | LogSource", **reading: Unpack[LogKeywords]) -> Plant:
    """Estimate a plant's noise levels from a log, by maximum likelihood.

    The noise is taken as white, Gaussian and uncorrelated, so error in the model counts as
    disturbance.

    Parameters
    ----------
    plant : Plant
        The dynamics and the operating point. Its own noise levels are ignored.
    log : Log, path or DataFrame
        With a column for each of the plant's outputs and inputs.
    **reading
        The keywords of `read_log`. A `Log` takes only `missing` and `keep_outliers`.

    Returns
    -------
    Plant
        A copy of `plant` with new `w_rms` and `v_rms`.

    Raises
    ------
    InputError
        If the log cannot be read, or is too short or too still to show the noise.
    SolverError
        If the likelihood cannot be computed.

    Examples
    --------
    >>> w, v = np.random.default_rng(0).normal(size=(2, 5000))
    >>> walk = cs.Plant(A=1, C=1, w_rms=0, v_rms=0)
    >>> plant = cs.estimate_noise(walk, cs.Log(np.cumsum(0.1 * w) + 0.3 * v))
    >>> plant.w_rms.round(1), plant.v_rms.round(1)
    (array([0.1]), array([0.3]))
    """
    check_plant(plant)
    return likeliest_noise(plant, _screened_for(plant, log, reading))


def fit_plant(
    source: "Log | LogSource",
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    dt: float | None = None,
    order: Order | None = None,
    **reading: Unpack[LogKeywords],
) -> FittedPlant:
    """Fit a linear plant, its noise levels and its operating point to a log.

    Models of growing order are fitted by maximum likelihood, and compared on rows that they have
    not seen. If none beats a local level or trend for each output, that is the result.

    Parameters
    ----------
    source : Log, path or DataFrame
        The samples, which may be quantised or missing.
    outputs, inputs : sequence of str, optional
        The columns to use. For a `Log` with no names of its own, the names to give its columns.
    dt : float, optional
        The sampling period in seconds. By default, the log's own.
    order : int, "level" or "trend", optional
        The number of states, or one of the two simple models. By default it is chosen.
    **reading
        The other keywords of `read_log`. A `Log` takes only `missing` and `keep_outliers`.

    Returns
    -------
    Plant
        With a `report` on the fit, to print. The states are the fit's own, so design with
        ``weights="outputs"``.

    Raises
    ------
    InputError
        If the log cannot be read, an output never changes, or there are too few samples.
    SolverError
        If no model of the order given has a finite likelihood.

    Examples
    --------
    >>> w, v = np.random.default_rng(0).normal(size=(2, 2000))
    >>> plant = cs.fit_plant(cs.Log(20 + np.cumsum(0.1 * w) + 0.3 * v))
    >>> plant.report.order, plant.v_rms.round(1)
    ('level', array([0.3]))
    """
    order = checked_order(order)
    check_keywords(reading, fit_plant, LogKeywords.__annotations__)
    return fit_log(screened_signals(source, outputs, inputs, dt, reading), order)


def checked_order(order: object) -> Order | None:
    if isinstance(order, str):
        return "level" if choice("order", order, ("level", "trend")) == "level" else "trend"
    return None if order is None else count("order", order)


def screened_signals(
    source: "Log | LogSource",
    outputs: Sequence[str] | None,
    inputs: Sequence[str] | None,
    dt: float | None,
    reading: LogKeywords,
    plant: Plant | None = None,
) -> Screened:
    """The signals that are named, or else those of the `plant`."""
    if isinstance(source, np.ndarray | list | tuple):
        raise InputError("expected a path, a DataFrame or a Log; give arrays as Log(y, u)")
    if isinstance(source, Log):
        log, raw = source if plant else _selected(source, outputs, inputs, dt), None
    elif outputs is None and plant is None:
        raise InputError("give outputs: the names of the columns to fit")
    else:
        log, raw = read_samples(source, plant, outputs, inputs, dt, reading)
    if plant:
        check_log(log, plant)
        log = replace(log, outputs=log.outputs or plant.outputs)
    return screen_arrays(log, Reading(reading)) if raw is None else screen(log, raw)


def _screened_for(plant: Plant, source: "Log | LogSource", reading: LogKeywords) -> Screened:
    return screened_signals(source, None, None, None, reading, plant)


def _selected(
    log: Log, outputs: Sequence[str] | None, inputs: Sequence[str] | None, dt: float | None
) -> Log:
    if dt is not None and log.dt and abs(log.dt / positive("dt", dt) - 1) > PERIOD_TOLERANCE:
        raise InputError(
            f"the log's period is {log.dt:.6g} s, but dt is {dt:.6g} s. Give dt to read_log, "
            "which resamples."
        )
    y, u = _columns("outputs", outputs, log.outputs), _columns("inputs", inputs, log.inputs)
    if y == [] or not log.y.size:
        raise InputError("there are no outputs; expected at least one to fit")
    named: dict[str, Any] = {"outputs": outputs, "inputs": inputs}
    return replace(
        log,
        y=log.y[:, y],
        u=log.u[:, u],
        dt=log.dt if dt is None else dt,
        **{key: names for key, names in named.items() if names is not None},
        report_on_change=np.array(log.report_on_change)[y].tolist(),
        bands=np.array(log.bands)[y].tolist(),
    )


def _columns(
    argument: str, wanted: Sequence[str] | None, known: tuple[str, ...] | None
) -> list[int] | slice:
    """Where the names wanted stand among the log's. With no names to go by, all its columns."""
    if wanted is None:
        return slice(None)
    instance(argument, wanted, str | list | tuple, "a list of names")
    names = [wanted] if isinstance(wanted, str) else wanted
    if known is None:
        return slice(None) if names else []
    return [known.index(choice(f"name in {argument}", name, known)) for name in names]
