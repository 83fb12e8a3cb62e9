"""The schemes that can be compared: what each needs of the sensor, and how it is asked for."""

from typing import NamedTuple

from ..model.promise import KINDS
from ..synthesis.options import DesignKeywords


class CertifiedScheme(NamedTuple):
    needs: str
    keywords: DesignKeywords


RULE, PREDICTS, FILTERS = "a few lines of code", "an observer, u", "the filter, u"

# Each gives `design_max_delta` these keywords. Those that ask less of the user come first.
CERTIFIED_SCHEMES = {
    "adaptive": CertifiedScheme(RULE, {"sensor": "adaptive"}),
    "adaptive_prediction": CertifiedScheme(
        PREDICTS, {"sensor": "adaptive", "reference": "prediction"}
    ),
    "white": CertifiedScheme("a deadband", {"noise": "white"}),
    "adaptive_white": CertifiedScheme(RULE, {"sensor": "adaptive", "noise": "white"}),
    "adaptive_white_prediction": CertifiedScheme(
        PREDICTS, {"sensor": "adaptive", "noise": "white", "reference": "prediction"}
    ),
    "model": CertifiedScheme(FILTERS, {"sensor": "model"}),
    "model_white": CertifiedScheme(FILTERS, {"sensor": "model", "noise": "white"}),
}

NEEDS = {
    **dict.fromkeys(KINDS, "a deadband"),
    "prediction": "a return link",
    "stochastic_zero": "random numbers",
    "stochastic_last": "random numbers",
    "stochastic_scaled_last": "random numbers, a model",
    "stochastic_prediction": "random numbers, a return link",
    "periodic": "a clock",
    **{name: scheme.needs for name, scheme in CERTIFIED_SCHEMES.items()},
}


def scheme_keywords(scheme: str, n_sensors: int) -> DesignKeywords:
    """What selects a scheme, beside its method. Several sensors can predict only on one node."""
    keywords = CERTIFIED_SCHEMES[scheme].keywords.copy() if scheme in CERTIFIED_SCHEMES else {}
    if "reference" in keywords and n_sensors > 1:
        keywords["shared_node"] = True
    return keywords


def as_options(keywords: DesignKeywords | dict[str, object]) -> str:
    """As they are typed in a call."""
    return ", ".join(f"{name}={value!r}" for name, value in keywords.items())
