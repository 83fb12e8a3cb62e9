"""The studies of a log, which take it as a file or as a `Log`."""

from typing import Any

from ..errors import InputError
from ..files.text import FilePath
from ..model.arguments import instance
from ..model.design import Design
from ..model.log import Log, check_log
from ..model.plant import Plant, check_plant
from ..studies.identification import likeliest_noise
from ..studies.replay import Replay, replay_log
from .reader import read_log


def replay(design: Design, log: Log | FilePath, **reading: Any) -> Replay:
    """Run a design over a recorded log. Further keywords go to `read_log`."""
    instance("design", design, Design, "a Design, as from design_max_delta or load_design")
    return replay_log(design, _as_log(log, design.plant, reading))


def estimate_noise(plant: Plant, log: Log | FilePath, **reading: Any) -> Plant:
    """A copy of `plant` with the `w_rms` and `v_rms` under which the log is likeliest.

    The noise is taken as white, Gaussian and uncorrelated, and the plant's own levels are ignored.
    Error in the model counts as disturbance. Further keywords go to `read_log`.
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
