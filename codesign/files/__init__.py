"""Problem, matrix and design files."""
