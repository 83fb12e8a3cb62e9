"""Models and noise levels from a log."""
