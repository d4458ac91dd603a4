"""`control`: the best of all stationary policies."""
