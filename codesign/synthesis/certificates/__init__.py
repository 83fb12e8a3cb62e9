"""The promises that can be proved, and their checks."""
