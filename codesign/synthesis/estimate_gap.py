"""The bound of a sensor that sends its estimate: its own filter's, and the gap that it allows."""

import math
from dataclasses import replace

import numpy as np

from ..errors import budget_too_tight
from .route import ErrorBound

# The part of the budget that is left unspent, so that rounding cannot exceed it.
UNSPENT = 1e-12


def largest_gap(node: ErrorBound, budget: float) -> float:
    assert node.certificate is not None
    gap = node.certificate.largest_gap(budget * (1 - UNSPENT))
    if not gap > 0:
        raise budget_too_tight(budget, node.rms, "the sensor's own filter")
    return gap


def with_gap(node: ErrorBound, gap: float) -> ErrorBound:
    """An infinite gap goes with a node that has no gain, and so never parts from the receiver."""
    assert node.certificate is not None
    rms = node.certificate.bound_with_gap(gap) if math.isfinite(gap) else node.rms
    return replace(node, allowances=np.array([gap]), rms=rms, worst_case_certificate=None)
