"""The receiving end of a real link, whose messages come with time stamps and in any order."""

from .estimator import StreamEstimator

__all__ = ["StreamEstimator"]
