"""The keywords of a design that needs no simulation, checked once."""

from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.arguments import choice, instance, vector
from ..model.link import LINK_KEYWORDS, LinkKeywords, make_link
from ..model.plant import Plant
from ..model.promise import KINDS, Noise
from ..model.sensors.register import SENSORS, SensorName
from ..model.sensors.sensor import Sensor
from ..model.triggers import Reference, SendOnDelta
from .routes import Search


class DesignKeywords(LinkKeywords, total=False):
    """What `design_max_delta` and `design_observer` share. The first describes them."""

    sensor: SensorName
    noise: Noise
    reference: Reference
    shared_node: bool
    max_interval: ArrayLike | None
    solver: str | None
    search: Search
    mean_step: ArrayLike | None


DESIGN_KEYWORDS = tuple(DesignKeywords.__annotations__)


class Options(NamedTuple):
    sensor: Sensor
    certificate: str
    solver: str | None
    search: Search
    mean_step: ArrayLike | None


def read_options(plant: Plant, method: str, keywords: DesignKeywords) -> Options:
    m = plant.n_sensors
    name = keywords.get("sensor", "deadband")
    choice("sensor", name, SENSORS)
    noise = choice("noise", keywords.get("noise", "any"), get_args(Noise))
    reference = keywords.get("reference", "last")
    choice("reference", reference, get_args(Reference))
    shared_node = keywords.get("shared_node", False)
    instance("shared_node", shared_node, bool | np.bool_, "True or False")
    link = make_link(m, keywords)
    if KINDS[method] != "certified":
        refuse_certified_options(method, keywords)
    sensor = SENSORS[name](method, link, reference, keywords.get("max_interval"))
    sensor.check()
    if sensor.max_interval is not None:
        longest = vector("max_interval", sensor.max_interval, m, allow_inf=True)
        SendOnDelta(0, max_interval=longest, min_interval=link.min_interval)
    if reference == "prediction" and m > 1 and not shared_node:
        raise InputError(
            f"reference='prediction' needs each sensor to compute the receiver's prediction, "
            f"which depends on the messages of all {m} sensors. If they sit on one node, give "
            "shared_node=True, or sensor='model'. Otherwise use reference='last'."
        )
    return Options(
        sensor,
        certificate_name(method, noise),
        keywords.get("solver"),
        keywords.get("search", "auto"),
        keywords.get("mean_step"),
    )


def certificate_name(method: str, noise: str) -> str:
    return noise if KINDS[method] == "certified" else method


def refuse_certified_options(method: str, keywords: DesignKeywords) -> None:
    """For the methods that take neither another sensor or noise, nor a link."""
    defaults = {"sensor": "deadband", "noise": "any", "reference": "last"}
    for name in (*defaults, "max_interval", *LINK_KEYWORDS):
        value = keywords.get(name)
        if value is not None and not (isinstance(value, str) and value == defaults.get(name)):
            setting = f"{name}={value!r}" if name in defaults else name
            raise InputError(
                f"{method} cannot allow for {setting}. Use a certified method: "
                "'poly_quadratic', which is the default, or 'worst_case'."
            )
