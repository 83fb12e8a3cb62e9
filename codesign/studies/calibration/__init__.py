"""Thresholds found by simulation."""
