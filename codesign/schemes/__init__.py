"""A file for each kind of sensor, and the estimators."""
