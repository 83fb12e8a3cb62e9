"""Triggers and estimators at work: in batches, over a log, or a sample at a time."""
