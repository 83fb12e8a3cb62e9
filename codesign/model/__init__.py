"""Frozen values and the linear algebra they share."""
