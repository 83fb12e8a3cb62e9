"""The studies of a log, which take it as a file or as a `Log`."""

from typing import Any

from ..errors import InputError
from ..files.text import FilePath
from ..model.arguments import instance
from ..model.design import Design
from ..model.log import Log, check_log
from ..model.plant import Plant, check_plant
from ..studies.noise_levels import likeliest_noise
from ..studies.replay import Replay, replay_log
from .reader import read_log


def replay(design: Design, log: Log | FilePath, **reading: Any) -> Replay:
    """Run a design over a recorded log.

    Parameters
    ----------
    design : Design
        From `design_max_delta`, `design_observer` or `load_design`.
    log : Log, path or DataFrame
        With a column for each of the plant's outputs and inputs.
    **reading
        The keywords of `read_log`, unless `log` is a `Log` already.

    Returns
    -------
    Replay
        The messages, and how near the estimate stayed to that of a filter sent every sample.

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
    return replay_log(design, _as_log(log, design.plant, reading))


def estimate_noise(plant: Plant, log: Log | FilePath, **reading: Any) -> Plant:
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
        The keywords of `read_log`, unless `log` is a `Log` already.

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
    return likeliest_noise(plant, _as_log(log, plant, reading))


def _as_log(log: Log | FilePath, plant: Plant, reading: dict[str, Any]) -> Log:
    if not isinstance(log, Log):
        log = read_log(log, plant, **reading)
    elif reading:
        raise InputError(f"{', '.join(reading)} applies only to a log in a file")
    check_log(log, plant)
    return log
