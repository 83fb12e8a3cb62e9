"""Thresholds and gains from LMIs and Riccati equations, and the checks on them."""
