"""A plant from a log: subspace starts, maximum likelihood, and an order from held-out rows."""
