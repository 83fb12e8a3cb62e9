"""Everything that uses cvxpy."""
