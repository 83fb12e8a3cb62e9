"""Designs from a log."""
