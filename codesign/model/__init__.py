"""Frozen values: plants, triggers, estimators, designs and logs."""
