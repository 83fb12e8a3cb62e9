"""The kinds of sensor: how each turns an allowance into its settings, and back."""
